"""`minimize`, `relax` and `project` on the models of `models.py`, against other methods.

Each run has a process of its own, which is ended at the time limit. Run `grabp compile` first.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import grabp_dist as gd
from benchmarks import models, peer_solvers, row_generation
from benchmarks.timing import heading, row, summarise

Arguments = dict[str, Any]
Solver = Callable[[str, Arguments], np.ndarray | None]
_SECONDS_OF_REPEATS = 2.0


def ours(call: str, model: Arguments) -> np.ndarray | None:
    result = getattr(gd, call)(**model, seed=0)
    return result.x if result.success else None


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


class Program(NamedTuple):
    """The least of x'Px / 2 + cost.x, with a variable for the violation of each soft side."""

    P: Any
    system: peer_solvers.System


def program_of(call: str, model: Arguments) -> Program:
    if model.get("penalty") == "max":
        call, model = "minimize", lifted(model)
    system, weights = system_of(model), side_weights(call, model)
    side, rows = np.nonzero((weights < np.inf) & np.isfinite([system.upper, system.lower]))
    (m, n), k, prices = system.A.shape, len(rows), weights[side, rows]
    give = sparse.csc_array((2.0 * side - 1, (rows, np.arange(k))), (m, k))
    squares = model.get("penalty") == "squares"
    P = sparse.diags_array(np.append(np.full(n, 1.0 * (call == "project")), 2 * prices * squares))
    cost = np.append(-model["point"] if call == "project" else system.cost, prices * (not squares))
    bounds = np.append(system.low, np.zeros(k)), np.append(system.high, np.full(k, np.inf))
    G = sparse.hstack([sparse.csc_array(system.A), give], "csc")
    whole = system._replace(A=G, low=bounds[0], high=bounds[1], cost=cost)
    return Program(sparse.csc_matrix(P), whole)


def piqp(call: str, model: Arguments) -> np.ndarray:
    import piqp

    (P, system), n, solver = program_of(call, model), model["A"].shape[1], piqp.SparseSolver()
    if len(system.low) <= n + 1:  # With no slacks, the condensed system is the quicker.
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
    rows = sparse.csc_matrix(system.A), system.lower, system.upper
    solver.setup(P, system.cost, None, None, *rows, system.low, system.high)
    solver.solve()
    return np.array(solver.result.x)[:n]


def clarabel(call: str, model: Arguments) -> np.ndarray:
    (P, system), n = program_of(call, model), model["A"].shape[1]
    return np.array(peer_solvers.solved_by_clarabel(P, system.cost, system).x)[:n]


RIVALS: dict[str, Solver] = {
    "HiGHS on the dual": highs_on_the_dual,
    "row generation": row_generation.solve,
    "PIQP": piqp,
    "Clarabel": clarabel,
}


def applies(rival: str, name: str, call: str, model: Arguments) -> bool:
    if rival == "row generation":
        return row_generation.applies(call, model)
    return name in models.SMALL if rival == "HiGHS on the dual" else True


def serve(solver: Solver, call: str, model: Arguments, parent: Connection) -> None:
    by_row = model.keys() & {"A", "b", "lower", "weights", "lower_weights"}
    few = model | {name: model[name][:300] for name in by_row if np.ndim(model[name])}
    if solver is ours:  # This loads the kernels.
        small = models.counts(300)[1]
        solver("relax", small | {"A": sparse.csr_array(small["A"])})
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
    parser.add_argument("--limit", type=float, default=600, help="seconds for us")
    parser.add_argument("--peer-limit", type=float, default=30, help="seconds for the others")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    heading("model", "size", "grabp-dist", *options.rivals, "ratio")
    ratios = []
    for name in options.models:
        call, model = models.MODELS[name]()
        (seconds, least), cells, fastest = measure(ours, call, model, options.limit), [], math.inf
        for rival in options.rivals:
            if not applies(rival, name, call, model):
                cells.append("")
                continue
            limit = min(options.peer_limit, max(fastest, 1))  # Only the fastest counts.
            theirs, value = measure(RIVALS[rival], call, model, limit)
            assert value >= least - 1e-5 * abs(least), f"{rival} beats our optimum of {name}"
            if value <= least + 1e-5 * abs(least):
                cells.append(theirs)
                fastest = min(fastest, theirs)
            else:
                cells.append("misses" if theirs < math.inf else f"> {limit:.2g}")
        ratios.append(fastest / seconds)
        size = " x ".join(f"{size:,}" for size in model["A"].shape)
        row(name, size, seconds, *cells, ratios[-1] if fastest < math.inf else "")
    summarise(ratios)


if __name__ == "__main__":
    main()
