"""The dense dual method against HiGHS and Clarabel, its warm start, and its budget."""

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._methods import settings
from grabp_dist._methods.refinement import loop as refinement
from grabp_dist._methods.solvers.budgets import Budgets
from grabp_dist._methods.solvers.dual.method import DenseDual
from grabp_dist._methods.solvers.interface import Failure
from tests.methods.modes import shrink_the_working_set
from tests.methods.peers import optimum
from tests.methods.reference import is_proof

KINDS = ("linear", "boxed", "diagonal", "singular", "ties", "equations", "sum", "squares", "max")


@pytest.fixture
def answers(monkeypatch):
    """Whatever the dual method has returned. Rounding decides whether it solves a sampled loss
    that is nearly unbounded, so those failures are left out.
    """
    solve, found = DenseDual.solve, []

    def recorded(self, subproblem, budget):
        answer = solve(self, subproblem, budget)
        if subproblem.broken is None or not isinstance(answer, Failure):
            found.append(answer)
        return answer

    monkeypatch.setattr(DenseDual, "solve", recorded)
    return found


def few_binding(kind, seed, m=1200, n=12):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    A, inside = rng.standard_normal((m, n)), rng.uniform(-1, 1, n)
    if kind == "ties":
        A, inside = rng.integers(-1, 2, (m, n)).astype(float), np.ones(n)
    room = rng.poisson(1, m) if kind == "ties" else rng.uniform(0.1, 2, m)
    model = {"A": A, "b": A @ inside + room, "cost": rng.normal(0, 3, n)}
    if kind == "boxed":
        model |= {"A": sparse.csr_array(A * (rng.random((m, n)) < 0.4)), "b": 5 + room}
        model["bounds"] = (-1, 2)
    if kind == "diagonal":
        model["quadratic"] = rng.lognormal(0, 1, n)
    if kind == "singular":
        model["quadratic"] = (factor := rng.standard_normal((3, n))).T @ factor
    if kind == "equations":
        model["b"][:4] = A[:4] @ inside
        model["lower"] = np.where(np.arange(m) < 4, model["b"], -np.inf)
    if kind not in ("sum", "squares", "max"):
        return "minimize", model
    model["b"][rng.choice(m, 8)] -= 5
    return "relax", {"A": A, "b": model["b"], "penalty": kind, "weights": rng.uniform(1, 3, m)}


@pytest.mark.parametrize("kind", KINDS)
def test_whole_and_in_rounds(kind, answers, monkeypatch):
    monkeypatch.setattr(Budgets, "dense_dual", lambda self, subproblem: 1e11)
    cases = [few_binding(kind, seed) for seed in range(3)]
    truths = [optimum(**model) for _, model in cases]
    for _ in "whole", "in rounds":
        for (call, model), (truth, least) in zip(cases, truths, strict=True):
            answers.clear()
            result = getattr(gd, call)(**model, seed=0)
            assert result.status == truth == "optimal"
            assert result.objective == pytest.approx(least, 1e-6, 1e-6)
            assert gd.check(**model, x=result.x, duals=result.duals).ok
            assert answers
            assert not any(isinstance(answer, Failure) for answer in answers)
        shrink_the_working_set(monkeypatch)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_ray_of_a_covering_model(seed):
    """The vertices are degenerate, and several artificial limits hold at once."""
    rng = np.random.default_rng(seed)
    A = (rng.random((400, 30)) < 0.2).astype(float)
    A[:, :5] *= A[:, 5:10]  # So each of the first columns can rise, if its partner falls.
    cost = -np.repeat([2.0, 1.0], [5, 25])
    result = gd.minimize(A, rng.integers(1, 9, 400), cost=cost, seed=0)
    assert result.status == "unbounded"
    assert cost @ result.ray < 0
    assert (A @ result.ray).max() <= 1e-9 * np.abs(result.ray).max()


@pytest.mark.parametrize("quadratic", [None, np.ones(12)], ids=["linear", "quadratic"])
def test_it_proves_a_conflict(quadratic):
    _, model = few_binding("linear", 0)
    A, b = model["A"], model["b"]
    A[700], b[700] = -A[:3].sum(axis=0), -b[:3].sum() - 0.01
    result = gd.minimize(**model, quadratic=quadratic, seed=0)
    assert (result.status, result.stage) == ("infeasible", "dual")
    assert is_proof(result.certificate, A, b)


def test_the_interior_point_method_takes_over_when_its_work_is_spent(answers, monkeypatch):
    monkeypatch.setattr(Budgets, "dense_dual", lambda self, subproblem: 1.0)
    _, model = few_binding("linear", 1)
    result = gd.minimize(**model, seed=0)
    assert [type(answer) for answer in answers] == [Failure]
    assert (result.status, result.stage) == ("optimal", "interior")
    assert result.objective == pytest.approx(optimum(**model)[1], 1e-6)


@pytest.mark.parametrize("kind", ["linear", "diagonal"])
def test_a_solve_that_takes_an_earlier_working_set_needs_one_round(kind, answers, monkeypatch):
    shrink_the_working_set(monkeypatch)
    monkeypatch.setattr(settings, "AMPLE_ROWS_PER_COLUMN", 4)
    _, model = few_binding(kind, 2, m=20_000)
    solve, kept = refinement.solve, []

    def remembering(run, task, earlier, screen):
        kept.append(solve(run, task, kept[0].working if kept else None, screen))
        return kept[-1]

    monkeypatch.setattr(refinement, "solve", remembering)
    cold, cold_rounds = gd.minimize(**model, seed=0), len(answers)
    warm = gd.minimize(**model, seed=1)
    assert cold_rounds > 1
    assert len(answers) == cold_rounds + 1
    assert warm.x == pytest.approx(cold.x, abs=1e-7)


@pytest.mark.parametrize("penalty", ["sum", "max"])
def test_a_cost_that_outweighs_the_soft_rows_is_unbounded(penalty, monkeypatch):
    rng = np.random.default_rng(3)
    A, b, cost = rng.standard_normal((900, 4)), rng.uniform(0, 1, 900), np.full(4, 1e4)
    for _ in "whole", "in rounds":
        result = gd.relax(A, b, cost=cost, penalty=penalty, seed=0)
        assert result.status == "unbounded"
        rates = np.maximum(A @ result.ray, 0)
        assert cost @ result.ray + getattr(rates, penalty)() < 0
        shrink_the_working_set(monkeypatch)


def test_few_broken_soft_rows_of_many_are_all_listed():
    _, model = few_binding("sum", 0, m=60_000, n=5)
    result = gd.relax(**model, seed=0)
    excess = model["A"] @ result.x - model["b"]
    assert set(np.flatnonzero(excess > 1e-6)) <= set(result.violated)
    assert excess[result.violated].min() > 0
    near = excess > -0.05  # The least on these rows alone is a lower bound.
    part = {name: model[name][near] for name in ("A", "b", "weights")}
    least = optimum(**part, penalty="sum")[1]
    assert model["weights"] @ np.maximum(excess, 0) == pytest.approx(least, 1e-7)
    assert result.objective == pytest.approx(least, 1e-7)


def test_an_optimum_between_no_sides_names_its_solver():
    result = gd.minimize(
        np.ones((3, 500)), np.full(3, np.inf), cost=np.ones(500), quadratic=np.ones(500)
    )
    assert result.x == pytest.approx(-np.ones(500))
    assert result.stage != "grabp"
