"""The default method against other solvers, to one accuracy that is checked here.

Each run has a process of its own, which shares A with this one and is ended at the time limit.
Times include set-up, but not imports or compilation.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import psutil
from scipy import sparse

from benchmarks import peer_solvers, systems
from benchmarks.timing import heading, peak_memory, row
from grabp_dist._io.generate import paper_problem

SOLVERS: dict[str, Callable[[], peer_solvers.Solver]] = {
    "grabp-dist": peer_solvers.grabp,
    "SupPy": peer_solvers.suppy,
    "L-BFGS-B": peer_solvers.lbfgsb,
    "HiGHS simplex": partial(peer_solvers.highs, presolve="off"),
    "HiGHS IPM": partial(peer_solvers.highs, presolve="off", solver="ipm", run_crossover="off"),
    "PDLP": peer_solvers.pdlp,
    "SCS": peer_solvers.scs,
}
CANNOT_PROVE = ("SupPy", "L-BFGS-B")
_PAPER_SHAPES = [
    ("dense", 1000, 100),
    ("dense", 5000, 500),
    ("sparse", 5000, 500),
    ("dense", 1_000_000, 100),
    ("dense", 500_000, 500),
    ("sparse", 2_000_000, 500),
]
SYSTEMS: dict[str, tuple[Callable[[], systems.System], str]] = {
    **{
        f"{kind} {m:,} x {n}": (partial(paper_problem, kind, m, n, 0), "feasible")
        for kind, m, n in _PAPER_SHAPES
    },
    "sparse 5,000,000 x 200,000": (systems.wide_sparse, "feasible"),
    **(systems.PUBLIC if systems.DATA.exists() else {}),
    **systems.LARGE_HARD,
}
_SECONDS_OF_REPEATS = 3.0
_MOST_REPEATS = 15
_LEAST_FREE_MEMORY = 3e9


class Outcome(NamedTuple):
    text: str
    seconds: float = math.inf  # to a right answer
    megabytes: int = 0


def serve(name: str, A: Any, b: np.ndarray, parent: Connection) -> None:
    solve = SOLVERS[name]()
    solve(*paper_problem("sparse" if sparse.issparse(A) else "dense", 400, 20, 0))
    parent.send("ready")
    while parent.recv():
        started = time.perf_counter()
        x = solve(A, b)
        parent.send((time.perf_counter() - started, x))


def measure(name: str, A: Any, b: np.ndarray, truth: str, limit: float) -> Outcome:
    if truth == "infeasible" and name in CANNOT_PROVE:
        return Outcome("cannot")
    context = get_context("fork")
    here, there = context.Pipe()
    process = context.Process(target=serve, args=(name, A, b, there))
    process.start()
    there.close()
    try:
        here.recv()
        times: list[float] = []
        with peak_memory(process.pid, interval=0.02) as peak:
            while sum(times) < _SECONDS_OF_REPEATS and len(times) < _MOST_REPEATS:
                here.send(True)
                deadline = time.monotonic() + limit
                while not here.poll(0.1):
                    if psutil.virtual_memory().available < _LEAST_FREE_MEMORY:
                        return Outcome("memory")
                    if time.monotonic() > deadline:
                        return Outcome("limit")
                seconds, x = here.recv()
                times.append(seconds)
    except EOFError:
        return Outcome("failed")
    finally:
        process.kill()
        process.join()
    if x is None:
        right = truth == "infeasible"
    else:
        right = bool((A @ x <= peer_solvers.ceiling(peer_solvers.row_norms(A), b)).all())
    if not right:
        return Outcome("wrong" if x is None else "misses")
    megabytes = round(peak.growth / 1e6)
    return Outcome(f"{min(times):.3g} ({megabytes:,})", min(times), megabytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=30, help="seconds for each run")
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS), choices=list(SYSTEMS))
    parser.add_argument("--peers", nargs="+", default=list(SOLVERS)[1:], choices=list(SOLVERS)[1:])
    arguments = parser.parse_args()
    names = ["grabp-dist", *arguments.peers]
    print("Best seconds (peak MB beyond A), and the fastest peer's time over ours.")
    heading("system", *names, "ratio")
    for label in arguments.systems:
        build, truth = SYSTEMS[label]
        A, b = build()
        ours, *peers = (measure(name, A, b, truth, arguments.limit) for name in names)
        fastest = min(peer.seconds for peer in peers)
        ratio = f"{min(fastest, arguments.limit) / ours.seconds:.3g}"
        row(
            label, *(outcome.text for outcome in (ours, *peers)), "> " * math.isinf(fastest) + ratio
        )


if __name__ == "__main__":
    main()
