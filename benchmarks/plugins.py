"""Quadratic costs and the plug-ins: python -m benchmarks.plugins [quadratic] [quantile] [cvxpy]."""

import multiprocessing
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import grabp_dist as gd
from benchmarks import row_generation
from benchmarks.objectives import gaussian, quantreg, random_cost
from benchmarks.timing import heading, peak_memory, race, row, run_parts

ACCURACY = 1e-6  # of a peer's objective
PATIENCE = 20  # times our own time, after which a peer is stopped; or once another has beaten it


def quadratic() -> None:
    import piqp

    heading(
        "`minimize`, 100,000 x 80", "seconds", "passes", "PIQP, s", "row generation, s", "ratio"
    )
    problem, cost = random_cost(100_000, 80)
    factor, columns = (
        np.random.default_rng(1).standard_normal((160, 80)),
        np.asfortranarray(problem.A),
    )

    def by_piqp(Q: np.ndarray) -> float:
        solver = piqp.DenseSolver()
        solver.setup(np.asfortranarray(Q), cost, None, None, columns, None, problem.b)
        assert solver.solve() == piqp.Status.PIQP_SOLVED
        return solver.result.info.primal_obj

    matrices = {"identity": np.eye(80), "dense Q": factor.T @ factor / 160}
    for name, Q in (matrices | {"Q of rank 20": factor[:20].T @ factor[:20] / 20}).items():
        model = {"A": problem.A, "b": problem.b, "cost": cost, "quadratic": Q}
        [(whole, least)] = race(partial(by_piqp, Q), rounds=2)
        (ours, result), (theirs, x) = race(
            partial(gd.minimize, **model, seed=0), partial(row_generation.solve, "minimize", model)
        )
        assert result.status == "optimal"
        assert np.isclose(result.objective, least, ACCURACY)
        is_right = np.isclose(cost @ x + x @ Q @ x / 2, least, ACCURACY)
        best = min(whole, theirs) if is_right else whole
        row(name, ours, result.passes, whole, theirs if is_right else "misses", best / ours)


def quantile() -> None:
    """The 0.9 quantile, with an intercept. A peer is left out where it would take many minutes."""
    from sklearn import linear_model
    from statsmodels.api import QuantReg

    from grabp_dist.sklearn import QuantileRegressor

    heading("rows", "alpha", "seconds", "MB beyond X", "scikit-learn", "statsmodels", "quantreg")
    for m, alpha in (20_000, 0), (20_000, 0.01), (200_000, 0), (10**6, 0), (10**7, 0):
        X, values, rng = gaussian(m, 30)
        y, options = values + rng.standard_t(3, m), {"quantile": 0.9, "alpha": alpha}

        def loss(
            x: np.ndarray, X: np.ndarray = X, y: np.ndarray = y, alpha: float = alpha
        ) -> float:
            errors = y - X @ x[:-1] - x[-1]
            return np.maximum(0.9 * errors, -0.1 * errors).mean() + alpha * np.abs(x[:-1]).sum()

        def fit(kind: Any, X: np.ndarray = X, y: np.ndarray = y, options: Any = options) -> Any:
            fitted = kind(**options).fit(X, y)
            return np.append(fitted.coef_, fitted.intercept_)

        [(ours, x)] = race(partial(fit, QuantileRegressor), rounds=3)
        with peak_memory() as peak:
            fit(QuantileRegressor)
        peers: list[Any] = [None] * 3
        if m <= 20_000:
            [peers[0]] = race(partial(fit, linear_model.QuantileRegressor), rounds=1)
        if not alpha:
            X = np.column_stack([X, np.ones(m)])
            peers[2] = quantreg(X, y, 0.9, 3 if m < 10**7 else 1)
        if not alpha and m <= 10**6:
            [peers[1]] = race(lambda X=X, y=y: QuantReg(y, X).fit(0.9).params, rounds=1)
        assert all(
            0 <= loss(found) / loss(x) - 1 + 1e-8 < ACCURACY for _, found in filter(None, peers)
        )
        cells = (f"{peer[0]:.3g} ({peer[0] / ours:.3g})" if peer else "" for peer in peers)
        row(f"{m:,}", alpha, ours, round(peak.growth / 1e6), *cells)


def cvxpy_models(m: int, n: int) -> dict[str, Any]:
    import cvxpy as cp

    A, values, rng = gaussian(m, n)
    y, x, level = values + rng.standard_t(3, m), cp.Variable(n), cp.Variable()
    errors, margins = A @ x - y, 1 - (np.sign(y)[:, None] * A) @ x
    losses = -(0.02 * A + 0.01 * A[:, :1] + np.linspace(0, 0.002, n)) @ x
    models = {
        "`norm1`": (cp.norm1(errors), []),
        "`norm_inf`, with bounds": (cp.norm_inf(errors), [cp.abs(x) <= 2]),
        "`pos`, with a ridge": (cp.sum(cp.pos(margins)) / m + cp.sum_squares(x) / 1e3, []),
        "pinball, with a lasso": (
            cp.sum(cp.maximum(0.1 * errors, -0.9 * errors)) / m + cp.norm1(x) / 100,
            [],
        ),
        "tail risk, on a simplex": (
            level + cp.sum(cp.pos(losses - level)) / (0.05 * m),
            [x >= 0, cp.sum(x) == 1],
        ),
        "`sum_squares`, with x >= 0": (cp.sum_squares(errors) / m, [x >= 0]),
        "`sum_squares`, with a lasso": (cp.sum_squares(errors) / m + cp.norm1(x) / 2, []),
    }
    return {name: cp.Problem(cp.Minimize(cost), rows) for name, (cost, rows) in models.items()}


def _solved(
    problem: Any, solver: Any, begun: Callable[[], None], **options: Any
) -> tuple[float, ...]:
    """The seconds in CVXPY, those in the solver with its set-up, and the objective at its x."""
    for variable in problem.variables():
        variable.value = None
    started = time.perf_counter()
    data, chain, inverse = problem.get_problem_data(solver)
    compiled = time.perf_counter()
    begun()
    solution = chain.solve_via_data(problem, data, solver_opts=options)
    seconds = time.perf_counter() - compiled
    problem.unpack_results(solution, chain, inverse)
    is_met = all(np.max(rows.violation()) < ACCURACY for rows in problem.constraints)
    return compiled - started, seconds, problem.objective.value if is_met else np.nan


def _in_a_process(
    problem: Any, solver: str, limit: float, **options: Any
) -> tuple[float, ...] | None:
    """So that it can be stopped, whatever it is doing."""
    here, there = multiprocessing.Pipe()

    def work() -> None:
        there.send(_solved(problem, solver, lambda: there.send(None), **options))

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    there.close()
    try:
        here.recv()
        return here.recv() if here.poll(limit) else None
    finally:
        process.kill()
        process.join()


def cvxpy() -> None:
    from grabp_dist.cvxpy import Solver

    peers = {"CLARABEL": {}, "HIGHS": {}, "OSQP": {"eps_abs": ACCURACY, "eps_rel": ACCURACY}}
    heading("200,000 x 50", "CVXPY compiles, s", "seconds", *peers, "ratio")
    for name, problem in cvxpy_models(200_000, 50).items():
        runs = [_solved(problem, Solver(), lambda: None) for _ in range(3)]
        compiling, ours, least = runs[0][0], min(run[1] for run in runs), runs[0][2]
        best, cells = PATIENCE * ours, []
        for peer, options in peers.items():
            found = _in_a_process(problem, peer, best, **options)
            is_right = found and abs(found[2] - least) <= ACCURACY * (1 + abs(least))
            cells.append(f"over {best:.3g}" if not found else found[1] if is_right else "misses")
            best = found[1] if found and is_right else best
        row(name, compiling, ours, *cells, best / ours)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, quadratic, quantile, cvxpy)
