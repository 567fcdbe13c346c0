"""The CVXPY solver on limits and mixed losses, and models that are not tall.

python -m benchmarks.risk [tall] [growth] [scenarios] [flat] [public]
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.io import loadmat

import grabp_dist as gd
from benchmarks.systems import DATA
from benchmarks.timing import heading, race, race_for, row, run_parts, summarise
from grabp_dist.cvxpy import Solver


def returns(days: int, assets: int = 20) -> np.ndarray:
    """One market factor and heavy tails. The more volatile assets earn more."""
    shocks, ranks = (
        np.random.default_rng(81).standard_t(4, (days, assets + 1)),
        np.linspace(0, 1, assets),
    )
    return 0.007 * shocks[:, :1] + (0.007 + 0.013 * ranks) * shocks[:, 1:] + 2e-4 + 8e-4 * ranks


def best_return(R: np.ndarray, risk: Callable[[Any], Any], most: float) -> cp.Problem:
    shares = cp.Variable(R.shape[1])
    rows = [risk(R @ shares) <= most, shares >= 0, cp.sum(shares) == 1]
    return cp.Problem(cp.Maximize(R.mean(axis=0) @ shares), rows)


def tail(gains: Any) -> Any:
    return cp.cvar(-gains, 0.95)


def deviation_limit(days: int) -> cp.Problem:
    R = returns(days)
    shares, means = cp.Variable(20), R.mean(axis=0)
    rows = [cp.norm1((R - means) @ shares) <= 0.009 * days, shares >= 0, cp.sum(shares) == 1]
    return cp.Problem(cp.Maximize(means @ shares), rows)


def doses(voxels: int) -> cp.Problem:
    """Forty overlapping beams along a line, with a target between two organs."""
    places = np.random.default_rng(82).normal([[0.5], [0.1], [0.9]], 0.15, (3, voxels // 3))
    kernels = np.exp(-100 * np.square(places[..., None] - np.linspace(0, 1, 40)))
    beams = cp.Variable(40, nonneg=True)
    limits = [cp.cvar(kernel @ beams, 0.9) <= 0.8 for kernel in kernels[1:]]
    return cp.Problem(cp.Minimize(cp.sum_squares(kernels[0] @ beams - 1) / voxels), limits)


def fit(m: int, is_huber: bool) -> cp.Problem:
    rng, x = np.random.default_rng(83), cp.Variable(20)
    A = rng.standard_normal((m, 20))
    errors = A @ x - (A.sum(axis=1) + rng.standard_t(2 if is_huber else 3, m))
    if is_huber:
        return cp.Problem(cp.Minimize(cp.sum(cp.huber(errors, 1.35)) + 50 * cp.norm1(x)), [x <= 1])
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(cp.abs(errors) - 0.5)) + cp.sum_squares(x)))


def drawdown(days: int) -> cp.Problem:
    shares, below_peak = cp.Variable(20, nonneg=True), cp.Variable(days + 1, nonneg=True)
    rows = [cp.diff(below_peak) >= -returns(days) @ shares, below_peak[0] == 0, cp.sum(shares) == 1]
    return cp.Problem(cp.Minimize(cp.cvar(below_peak[1:], 0.95)), rows)


def trend_filter(n: int) -> cp.Problem:
    rng, x = np.random.default_rng(84), cp.Variable(n)
    y = rng.normal(0, 0.05, 20).repeat(n // 20).cumsum() + rng.standard_normal(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 100 * cp.norm1(cp.diff(x, 2))))


def total_variation(pixels: int) -> cp.Problem:
    rng, patch = np.random.default_rng(85), np.ones((int(pixels**0.5) // 10,) * 2)
    noisy = rng.normal(np.kron(rng.random((10, 10)), patch), 0.2)
    image = cp.Variable(noisy.shape)
    edges = sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))
    return cp.Problem(cp.Minimize(cp.sum_squares(image - noisy) + 0.3 * edges))


def control(variables: int, loss: Callable[[Any], Any]) -> cp.Problem:
    rng, steps = np.random.default_rng(86), variables // 12
    turn, push = 0.99 * np.linalg.qr(rng.standard_normal((8, 8)))[0], rng.standard_normal((8, 4))
    states, inputs = cp.Variable((8, steps + 1)), cp.Variable((4, steps))
    moved = turn @ states[:, :-1] + push @ inputs + rng.normal(0, 0.5, (8, steps))
    rows = [states[:, 1:] == moved, states[:, 0] == 1, cp.abs(inputs) <= 0.3]
    return cp.Problem(cp.Minimize(loss(states) + loss(inputs)), rows)


Builders = dict[str, Callable[[int], cp.Problem]]
TALL: Builders = {
    "tail limit": lambda days: best_return(returns(days), tail, 0.026),
    "impossible tail limit": lambda days: best_return(returns(days), tail, 0.015),
    "deviation limit": deviation_limit,
    "two dose limits": doses,
    "Huber, with a lasso": partial(fit, is_huber=True),
    "tube, with a ridge": partial(fit, is_huber=False),
}
FLAT: Builders = {
    "drawdown": drawdown,
    "trend filter": trend_filter,
    "total variation": total_variation,
    "control, squares": partial(control, loss=cp.sum_squares),
    "control, absolute values": partial(control, loss=lambda values: cp.sum(cp.abs(values))),
}


def _solved(problem: cp.Problem, solver: Any) -> cp.Problem:
    """A copy is compiled afresh. CVXPY cannot do that for `cvar` while variables have values."""
    for variable in problem.variables():
        variable.value = None
    problem = cp.Problem(problem.objective, problem.constraints)
    problem.solve(solver=solver)
    return problem


def _beside_clarabel(models: Builders, size: int) -> None:
    """Both times include CVXPY's own."""
    heading(f"size {size:,}", "seconds", "Clarabel, s", "ratio")
    ratios = []
    for name, build in models.items():
        rivals = (partial(_solved, build(size), solver) for solver in (Solver(), cp.CLARABEL))
        (ours, found), (theirs, peer) = race(*rivals, rounds=2)
        assert found.status == peer.status
        assert np.isclose(found.value, peer.value, 1e-4)
        row(name, ours, theirs, theirs / ours)
        ratios.append(theirs / ours)
    summarise(ratios)


def tall() -> None:
    _beside_clarabel(TALL, 15_000)


def flat() -> None:
    for size in 2000, 15_000:
        _beside_clarabel(FLAT, size)


def _compiled(problem: cp.Problem) -> Callable[[], Any]:
    return partial(Solver().solve_via_data, problem.get_problem_data(Solver())[0], False, False, {})


def growth() -> None:
    heading("the solver alone", "15,000 rows, s", "200,000 rows, s", "growth for each row")
    for name, build in TALL.items():
        (small, _), (large, found) = race(
            *(_compiled(build(m)) for m in (15_000, 200_000)), rounds=2
        )
        assert found["status"] in (cp.OPTIMAL, cp.INFEASIBLE)
        row(name, small, large, large / small * 15 / 200)


def scenarios(days: int = 100_000, assets: int = 100, most: float = 0.023) -> None:
    """cvqp takes arrays, so CVXPY's compilation is apart."""
    import cvqp

    R, started = returns(days, assets), time.perf_counter()
    ours = _compiled(problem := best_return(R, tail, most))
    compiling = time.perf_counter() - started
    rules = sparse.vstack([np.ones((1, assets)), sparse.eye_array(assets)], "csr")
    sides = np.append(1, np.zeros(assets)), np.append(1, np.full(assets, np.inf))
    theirs = partial(cvqp.solve, None, -R.mean(axis=0), -R, rules, *sides, 0.95, most)
    (seconds, _), (peer_seconds, peer) = race(ours, theirs, rounds=3)
    problem.solve(solver=Solver())
    heading(f"{days:,} x {assets}", "seconds", "return", "share over the limit", "least holding")
    for name, spent, x in (
        ("ours", seconds, problem.variables()[0].value),
        ("cvqp", peer_seconds, peer.x),
    ):
        risk = np.sort(-R @ x)[-days // 20 :].mean()
        row(name, spent, f"{R.mean(axis=0) @ x:.6g}", risk / most - 1, x.min())
    row("CVXPY's compilation", compiling, "", "", "")


def _by_piqp(A: Any, b: Any, lower: Any, bounds: Any, cost: Any, quadratic: Any) -> float:
    import piqp

    solver, equal = piqp.SparseSolver(), b == lower
    Q, equations, others = map(sparse.csc_matrix, (quadratic, A[equal], A[~equal]))
    solver.setup(Q, cost, equations, b[equal], others, lower[~equal], b[~equal], *bounds)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.info.primal_obj


def public() -> None:
    """Those of Maros and Meszaros's programmes that have over 1,000 rows and columns together."""
    heading("QP", "ms", "stage", "PIQP, ms", "ratio")
    ratios = []
    for path in sorted((DATA / "quadratic").glob("*.mat")):
        saved = loadmat(path)
        cost, low, high = (saved[key].astype(float).ravel() for key in "qlu")
        low, high, m = (
            np.where(low < -1e19, -np.inf, low),
            np.where(high > 1e19, np.inf, high),
            -len(cost),
        )
        if len(low) > 1000:
            A, Q = sparse.csr_array(saved["A"], dtype=float)[:m], saved["P"].astype(float)
            model = {"A": A, "b": high[:m], "lower": low[:m], "bounds": (low[m:], high[m:])}
            model |= {"cost": cost, "quadratic": Q}
            rivals = partial(gd.minimize, **model, seed=0), partial(_by_piqp, **model)
            (ours, result), (theirs, least) = race_for(0.5, *rivals)
            assert result.status == "optimal"
            assert np.isclose(result.objective, least, 1e-5)
            row(path.stem, 1e3 * ours, result.stage, 1e3 * theirs, theirs / ours)
            ratios.append(theirs / ours)
    summarise(ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, tall, growth, scenarios, flat, public)
