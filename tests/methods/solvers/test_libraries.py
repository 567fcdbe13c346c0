"""Sparse models that are not tall, which PIQP or Clarabel solves and our tests prove."""

import signal

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.sparse import libraries, method
from tests.methods.peers import optimum


@pytest.fixture(params=["piqp", "clarabel"])
def library(request, monkeypatch):
    """It comes before the simplex method too."""
    monkeypatch.setattr("grabp_dist._methods.solvers.budgets._suits_simplex", lambda _: False)
    if request.param == "clarabel":
        monkeypatch.setattr(settings, "MOST_PIQP_ENTRIES", 0)
    return request.param


def ramps(n=600, seed=0):
    """A noisy signal, rows that limit its steps and bends, and a budget."""
    rng = np.random.default_rng(seed)
    steps = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n), format="csr")
    A = sparse.vstack([steps, steps[1:] - steps[:-1], np.ones((1, n))], "csr")
    b = np.append(rng.uniform(0.05, 0.2, 2 * n - 3), 0)
    return {"A": A, "b": b, "lower": -b}, np.sin(np.arange(n) / 20) + rng.normal(0, 0.3, n)


CALLS = {
    "linear": lambda y: ("minimize", {"cost": y, "bounds": (-2, 2)}),
    "quadratic": lambda y: ("minimize", {"cost": -y, "quadratic": 1 + y * y}),
    "sum": lambda y: ("relax", {"cost": -y, "quadratic": np.ones(len(y)), "penalty": "sum"}),
    "squares": lambda y: ("relax", {"cost": y, "bounds": (-1, 1), "penalty": "squares"}),
}


@pytest.mark.parametrize("kind", CALLS)
def test_optima(kind, library):
    model, y = ramps()
    call, keywords = CALLS[kind](y)
    model |= keywords
    if call == "relax":
        weights = np.full(len(model["b"]), 0.3)
        model |= {"weights": weights, "lower_weights": weights}
    result = getattr(gd, call)(**model, seed=0)
    assert (result.status, result.stage) == ("optimal", library)
    assert gd.check(**model, x=result.x, duals=result.duals).ok
    assert result.objective == pytest.approx(optimum(**model)[1], rel=1e-6)


def test_a_conflict_and_a_ray(library):
    model, y = ramps()
    low, high = np.full((2, len(y)), [[-np.inf], [np.inf]])
    low[100], high[150] = 10, -10
    result = gd.minimize(**model, bounds=(low, high), quadratic=np.ones(len(y)), seed=0)
    assert result.status == "infeasible"
    assert gd.check(**model, bounds=(low, high), certificate=result.certificate).ok
    model["b"][-1], model["cost"] = np.inf, -np.ones(len(y))
    result = gd.minimize(**model, seed=0)
    assert result.status == "unbounded"
    assert gd.check(**model, x=result.x, ray=result.ray).ok


@pytest.mark.parametrize(
    "spoil",
    [
        lambda found: found._replace(x=0.999 * found.x),
        lambda found: found._replace(x=found.x * np.nan),
        lambda found: found._replace(is_infeasible=True),
        lambda found: found._replace(is_unbounded=True),
    ],
)
def test_a_wrong_answer_is_never_a_verdict(spoil, monkeypatch):
    model, y = ramps()
    model |= CALLS["quadratic"](y)[1]
    least, solve = gd.minimize(**model).objective, libraries.Clarabel.solve
    monkeypatch.setattr(method, "by_piqp", lambda *given: spoil(libraries.by_piqp(*given)))
    monkeypatch.setattr(libraries.Clarabel, "solve", lambda self: spoil(solve(self)))
    result = gd.minimize(**model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least, rel=1e-7))


@pytest.mark.parametrize("unit", [1e-7, 1e5])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_raw_units(unit, origin, library):
    model, y = ramps()
    tame = gd.project(**model, point=y).x
    shift = model["A"] @ np.full(len(y), unit * origin)
    sides = {name: unit * model[name] + shift for name in ("b", "lower")}
    result = gd.minimize(model["A"], **sides, cost=-unit * (y + origin), quadratic=np.ones(len(y)))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x / unit - origin, tame, atol=1e-4)


def test_ctrl_c_is_heard_within_clarabel(monkeypatch):
    model, y = ramps(30_000)
    solve, finished = libraries.Clarabel.solve, []

    def interrupted(self):
        signal.raise_signal(signal.SIGINT)
        finished.append(solve(self))

    monkeypatch.setattr(libraries.Clarabel, "solve", interrupted)
    monkeypatch.setattr("grabp_dist._methods.effort._SECONDS_BETWEEN_POLLS", 0)
    result = gd.minimize(**model, **CALLS["quadratic"](y)[1], seed=0)
    assert (result.status, result.stage, finished) == ("interrupted", "clarabel", [])


def test_a_factor_that_fills_in_or_does_not_fit_is_not_begun(monkeypatch):
    monkeypatch.setattr(libraries.Clarabel, "solve", lambda _: pytest.fail("it was begun"))
    monkeypatch.setattr(method, "by_piqp", lambda *_: pytest.fail("it was begun"))
    A = sparse.random_array(
        (8000, 4000), density=2e-3, rng=0, data_sampler=np.random.default_rng(0).normal
    )
    point = np.random.default_rng(1).standard_normal(4000)
    assert gd.project(A, np.ones(8000), point=point, memory_limit="60MB", seed=0).success
