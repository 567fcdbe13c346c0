"""Limits on sums and mixed losses, through CVXPY. `make test-random` runs thousands of models."""

import os

import numpy as np
import pytest
from scipy import sparse

cp = pytest.importorskip("cvxpy", reason="it comes with the extra 'cvxpy'")

from grabp_dist._plugins.sums.path import Path  # noqa: E402
from grabp_dist.cvxpy import Solver  # noqa: E402
from tests.plugins.random_sums import KINKS, WAYS, kkt_error, sums_disagreement  # noqa: E402

BATCH = 10
BATCHES = max(1, int(os.environ.get("RANDOM_MODELS", 0)) // 2 // BATCH // len(WAYS))


@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.parametrize("way", WAYS)
def test_random_sums(way, batch):
    first = BATCH * batch * len(WAYS) + WAYS.index(way)
    seeds = range(first, first + BATCH * len(WAYS), len(WAYS))
    failures = {seed: sums_disagreement(seed, way) for seed in seeds}
    assert {seed: why for seed, why in failures.items() if why} == {}


@pytest.mark.parametrize(
    ("way", "seed"), [("shifted", 236), ("shifted", 536), ("rotated", 484), ("powers", 623)]
)
def test_a_tail_level_beside_an_intercept(way, seed):
    assert sums_disagreement(seed, way) is None


def market(days=2000, assets=8):
    rng = np.random.default_rng(0)
    returns = rng.standard_t(4, (days, assets)) * np.linspace(0.005, 0.02, assets)
    return returns + np.linspace(0, 0.002, assets), cp.Variable(assets, nonneg=True)


def best_return(most, days=2000):
    R, w = market(days)
    return cp.Problem(cp.Maximize(R.mean(0) @ w), [cp.cvar(-R @ w, 0.95) <= most, cp.sum(w) == 1])


def afresh(problem):
    """CVXPY cannot compile `cvar` while its variables have values."""
    for variable in problem.variables():
        variable.value = None
    return problem


def assert_like_clarabel(problem):
    least, truth = afresh(problem).solve(solver=cp.CLARABEL), problem.status
    assert afresh(problem).solve(solver=Solver()) == pytest.approx(least, rel=1e-5, abs=1e-8)
    assert problem.status == truth
    assert truth == cp.UNBOUNDED or kkt_error(problem) < 1e-6
    return truth


@pytest.mark.parametrize("kind", KINKS)
def test_several_limits_arrive_tall(kind, widths):
    R, w = market(600)
    (first, own), (second, more) = (KINKS[kind](-part @ w, 0.01) for part in np.split(R, 2))
    rows = [*own, *more, cp.sum(w) == 1]
    least = cp.Problem(cp.Minimize(cp.maximum(first, second)), rows).solve(solver=cp.CLARABEL)
    limits = [first <= 1.1 * least, second <= 1.5 * least]
    assert assert_like_clarabel(cp.Problem(cp.Maximize(R.mean(0) @ w), rows + limits)) == cp.OPTIMAL
    assert max(widths) <= w.size + 2


@pytest.mark.parametrize(
    ("most", "truth"), [(0.005, cp.INFEASIBLE), (0.015, cp.OPTIMAL), (10, cp.OPTIMAL)]
)
@pytest.mark.parametrize("error", [0, 1e-2, np.nan])
def test_no_verdict_rests_on_the_estimate(most, truth, error, monkeypatch):
    follow = Path.follow

    def astray(path, *arguments):
        follow(path, *arguments)
        path.z = path.z + error
        return True

    monkeypatch.setattr(Path, "follow", astray)
    assert assert_like_clarabel(best_return(most)) == truth


def test_a_limit_that_alone_bounds_the_optimum():
    """At any fixed price for the risk, the best portfolio is either 0 or without end."""
    R, w = market()
    problem = cp.Problem(cp.Maximize(R.mean(0) @ w), [cp.cvar(-R @ w, 0.99) <= 1])
    assert assert_like_clarabel(problem) == cp.OPTIMAL


@pytest.mark.parametrize(("most", "truth"), [(1, cp.UNBOUNDED), (-1, cp.INFEASIBLE)])
def test_a_ray_needs_a_point_that_meets_the_limits(most, truth):
    (R, w), free = market(), cp.Variable()
    problem = cp.Problem(cp.Minimize(free), [cp.norm1(R @ w) <= most])
    problem.solve(solver=Solver())
    assert problem.status == truth


def test_any_point_within_a_limit():
    R, w = market()
    problem = cp.Problem(cp.Minimize(0), [cp.norm1(R @ w) <= 15, cp.sum(w) == 1])
    assert assert_like_clarabel(problem) == cp.OPTIMAL


def test_sparse_rows_with_huber_and_a_limit(widths):
    rng, x = np.random.default_rng(0), cp.Variable(60)
    A = sparse.random_array((4000, 60), density=0.04, rng=rng, format="csr")
    errors = A @ (x - 1) + rng.standard_t(3, 4000)
    fit = cp.Minimize(cp.sum(cp.huber(errors[:2000])))
    assert_like_clarabel(cp.Problem(fit, [cp.sum(cp.pos(errors[2000:])) <= 1050]))
    assert max(widths) == 60


def test_three_planes_that_differ_only_in_a_small_column():
    rng, x = np.random.default_rng(0), cp.Variable(2)
    large, small = 1e9 * rng.standard_normal(300), 1e-9 * rng.standard_normal(300)
    r, other = large * x[0] + small * x[1] - 1, large * x[0] - 1
    loss = cp.sum(cp.maximum(r - 0.1, -other - 0.1, 0))
    tame = cp.Variable(2)
    r, other = large / 1e9 * tame[0] + small * 1e9 * tame[1] - 1, large / 1e9 * tame[0] - 1
    least = cp.Problem(cp.Minimize(cp.sum(cp.maximum(r - 0.1, -other - 0.1, 0)))).solve(
        solver="HIGHS"
    )
    assert cp.Problem(cp.Minimize(loss)).solve(solver=Solver()) == pytest.approx(least)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_limits_and_checkpoints(tmp_path):
    problem = best_return(0.015, 300)
    for limit in {"time_limit": 0}, {"max_iter": 0}:
        problem.solve(solver=Solver(), **limit)
        assert problem.status == cp.USER_LIMIT
    with pytest.raises(ValueError, match="time_limit"):
        problem.solve(solver=Solver(), time_limit=-1)
    least = problem.solve(solver=Solver())
    for _ in range(2):
        assert problem.solve(solver=Solver(), checkpoint=tmp_path / "run") == pytest.approx(least)


def test_powers_beyond_float64_get_no_verdict():
    rng, x = np.random.default_rng(0), cp.Variable(7)
    t = rng.integers(-20, 20, 500)
    errors = np.vander(t + 2010.0, 7) @ x - np.sin(t / 3) - rng.normal(0, 0.1, 500)
    with pytest.raises(cp.SolverError, match="Centre the variable"):
        cp.Problem(cp.Minimize(cp.sum(cp.huber(errors, 0.1)))).solve(solver=Solver())
