"""`minimize`, `relax` and `project` on the models of `models.py`, against other methods.

Each run has a process of its own, which is ended at the time limit.
"""

import argparse
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from threadpoolctl import threadpool_limits

import grabp_dist as gd
from benchmarks import models, peer_solvers, row_generation
from benchmarks.systems import DATA
from benchmarks.timing import heading, row

Arguments = dict[str, Any]
Solver = Callable[[str, Arguments], np.ndarray | None]
_SECONDS_OF_REPEATS = 2.0


def ours(call: str, model: Arguments) -> np.ndarray | None:
    result = getattr(gd, call)(**model, seed=0)
    return result.x if result.success else None


def baseline(call: str, model: Arguments) -> np.ndarray:
    """`textbook.py`, beside the public data: Mehrotra's method on all rows, on one thread."""
    import textbook

    with threadpool_limits(1):
        return textbook.solve(call, model, limit=math.inf)[0]


def system_of(model: Arguments) -> peer_solvers.System:
    problem = gd.Problem(
        model["A"], model["b"], lower=model.get("lower"), bounds=model.get("bounds")
    )
    return peer_solvers.System.of(problem, cost=model.get("cost", np.zeros(model["A"].shape[1])))


def side_weights(call: str, model: Arguments) -> np.ndarray:
    above = np.zeros(len(model["b"])) + model.get("weights", 1.0 if call == "relax" else np.inf)
    return np.array([above, np.zeros(len(above)) + model.get("lower_weights", above)])


def objective(call: str, model: Arguments, x: np.ndarray) -> float:
    """Infinite if x clearly breaks a hard side."""
    system, weights = system_of(model), side_weights(call, model)
    values, sides = system.A @ x, np.array([system.upper, -system.lower])
    violations, hard = np.maximum([values, -values] - sides, 0), weights == np.inf
    if (violations > 1e-6 * (1 + np.abs(sides)))[hard].any():
        return math.inf
    if call == "project":
        return float(np.linalg.norm(x - model["point"]))
    penalty = model.get("penalty", "sum")
    terms = weights[~hard] * violations[~hard] ** (2 if penalty == "squares" else 1)
    Q = model.get("quadratic", np.zeros(len(x)))
    cost = system.cost @ x + x @ (Q * x if Q.ndim == 1 else Q @ x) / 2
    return float(cost + (terms.max() if penalty == "max" else terms.sum()))


def lifted(model: Arguments) -> Arguments:
    """The least largest violation, with unit weights, as a linear programme."""
    A = np.vstack([model["A"], -model["A"]])
    level = np.arange(A.shape[1] + 1) == A.shape[1]
    rows = np.column_stack([A, np.full(len(A), -1.0)])
    return {"A": rows, "b": np.append(model["b"], -model["lower"]), "cost": 1.0 * level}


def highs_on_the_dual(call: str, model: Arguments) -> np.ndarray:
    """Of a quantile regression: a bounded weight for each row, and an equation for each column."""
    above, below = side_weights(call, model)
    columns, limits = sparse.csr_array(model["A"].T), np.column_stack([-below, above])
    found = linprog(model["b"], A_eq=columns, b_eq=np.zeros(columns.shape[0]), bounds=limits)
    return found.eqlin.marginals


def piqp(call: str, model: Arguments) -> np.ndarray:
    """Its sparse solver, with a variable for the violation of each soft side."""
    import piqp

    n = model["A"].shape[1]
    if model.get("penalty") == "max":
        return piqp_on(piqp, "minimize", lifted(model))[:n]
    return piqp_on(piqp, call, model)[:n]


def piqp_on(library: Any, call: str, model: Arguments) -> np.ndarray:
    system, weights = system_of(model), side_weights(call, model)
    side, rows = np.nonzero((weights < np.inf) & np.isfinite([system.upper, system.lower]))
    (m, n), k, prices = system.A.shape, len(rows), weights[side, rows]
    give = sparse.csc_array((2.0 * side - 1, (rows, np.arange(k))), (m, k))
    G, squares = (
        sparse.hstack([sparse.csc_array(system.A), give]),
        model.get("penalty") == "squares",
    )
    P = sparse.diags_array(np.append(np.full(n, 1.0 * (call == "project")), 2 * prices * squares))
    cost = np.append(-model["point"] if call == "project" else system.cost, prices * (not squares))
    bounds = np.append(system.low, np.zeros(k)), np.append(system.high, np.full(k, np.inf))
    solver = library.SparseSolver()
    if not k:
        solver.settings.kkt_solver = library.KKTSolver.sparse_ldlt_cond
    P, G = sparse.csc_matrix(P), sparse.csc_matrix(G)
    solver.setup(P, cost, None, None, G, system.lower, system.upper, *bounds)
    solver.solve()
    return np.array(solver.result.x)


RIVALS: dict[str, Solver] = {
    "baseline": baseline,
    "PIQP": piqp,
    "row generation": row_generation.solve,
    "HiGHS on the dual": highs_on_the_dual,
}


def applies(rival: str, name: str, call: str, model: Arguments) -> bool:
    if rival == "row generation":
        return row_generation.applies(call, model)
    return name in models.SMALL if rival == "HiGHS on the dual" else True


def serve(solver: Solver, call: str, model: Arguments, parent: Connection) -> None:
    by_row = model.keys() & {"A", "b", "lower", "weights", "lower_weights"}
    few = model | {name: model[name][:300] for name in by_row if np.ndim(model[name])}
    if solver in (ours, baseline):  # to compile, or to load what was compiled
        small = models.counts(300)[1]
        solver("relax", small | {"A": sparse.csr_array(small["A"])})
    if solver is ours:
        getattr(gd, call)(**few, time_limit=1)
    parent.send("ready")
    while parent.recv():
        started = time.perf_counter()
        x = solver(call, model)
        parent.send((time.perf_counter() - started, x))


def measure(solver: Solver, call: str, model: Arguments, limit: float) -> tuple[float, float]:
    """The best time and the objective; both infinite if there is no answer in time."""
    here, there = (context := get_context("fork")).Pipe()
    process = context.Process(target=serve, args=(solver, call, model, there))
    process.start()
    there.close()
    times, x = [], None
    try:
        here.recv()
        while sum(times) < _SECONDS_OF_REPEATS:
            here.send(True)
            if not here.poll(limit):
                break
            seconds, x = here.recv()
            times.append(seconds)
    except EOFError:
        pass
    finally:
        process.kill()
        process.join()
    return min(times, default=math.inf), math.inf if x is None else objective(call, model, x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(models.MODELS), choices=models.MODELS)
    parser.add_argument("--rivals", nargs="*", default=list(RIVALS), choices=list(RIVALS))
    parser.add_argument("--limit", type=float, default=600, help="seconds for us and the baseline")
    parser.add_argument("--peer-limit", type=float, default=30, help="seconds for the others")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sys.path.append(str(DATA.parent))
    has_baseline = (DATA.parent / "textbook.py").exists()
    rivals, ratios = [name for name in options.rivals if has_baseline or name != "baseline"], []
    heading("model", "size", "grabp-dist", *rivals, "baseline over ours")
    for name in options.models:
        call, model = models.MODELS[name]()
        (seconds, least), cells, ratio = measure(ours, call, model, options.limit), [], ""
        for rival in rivals:
            if not applies(rival, name, call, model):
                cells.append("")
                continue
            limit = options.limit if rival == "baseline" else options.peer_limit
            theirs, value = measure(RIVALS[rival], call, model, limit)
            assert value >= least - 1e-5 * abs(least), f"{rival} beats our optimum of {name}"
            is_right = value <= least + 1e-5 * abs(least)
            cells.append(theirs if is_right else "misses" if theirs < math.inf else f"> {limit:g}")
            if rival == "baseline" and is_right:
                ratios.append(ratio := theirs / seconds)
        row(name, " x ".join(f"{size:,}" for size in model["A"].shape), seconds, *cells, ratio)
    if ratios:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.3g}, least {min(ratios):.2g}.")


if __name__ == "__main__":
    main()
