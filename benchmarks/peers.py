"""The default method against other solvers, to one accuracy that is checked here.

Each run has a process of its own, which shares A with this one and is ended at the time limit.
Times include set-up, but not imports. Run `grabp compile` first.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import psutil
from scipy import sparse

import grabp_dist as gd
from benchmarks import peer_solvers, systems
from benchmarks.applications import APPLICATIONS
from benchmarks.other_kinds import OTHER_KINDS
from benchmarks.peer_solvers import System
from benchmarks.timing import heading, peak_memory, row, summarise
from grabp_dist._io.generate import paper_problem

SOLVERS: dict[str, Callable[[], peer_solvers.Solver]] = {
    "grabp-dist": peer_solvers.grabp,
    "PIQP": peer_solvers.piqp,
    "HiGHS, row generation": peer_solvers.row_generation,
    "L-BFGS-B": peer_solvers.lbfgsb,
    "Clarabel": peer_solvers.clarabel,
    "SupPy": peer_solvers.suppy,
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
PLAIN: dict[str, tuple[Callable[[], systems.System], str]] = {
    **{
        f"{kind} {m:,} x {n}": (partial(paper_problem, kind, m, n, 0), "feasible")
        for kind, m, n in _PAPER_SHAPES
    },
    "sparse 5,000,000 x 200,000": (systems.wide_sparse, "feasible"),
    **(systems.PUBLIC if systems.DATA.exists() else {}),
    **systems.LARGE_HARD,
}
SETS: dict[str, dict[str, Any]] = {
    "applications": APPLICATIONS,
    "other": OTHER_KINDS,
    "plain": PLAIN,
}
_FIRST_LIMIT = 2.0  # seconds, within which a quick peer spares the others their full limit
_SECONDS_OF_REPEATS = 2.0
_MOST_REPEATS = 15
_LEAST_FREE_MEMORY = 3e9


class Outcome(NamedTuple):
    text: str
    seconds: float = math.inf  # to a right answer
    megabytes: int = 0


def serve(name: str, system: System, parent: Connection) -> None:
    solve = SOLVERS[name]()
    kind = "sparse" if sparse.issparse(system.A) else "dense"
    A, b = paper_problem(kind, 3000, 20, 0)
    for shift in (0, 1) if name == "grabp-dist" else (0,):  # the second reaches a subproblem solver
        solve(System.of(gd.Problem(A, b - shift * b.std())))
    parent.send("ready")
    while parent.recv():
        started = time.perf_counter()
        x = solve(system)
        parent.send((time.perf_counter() - started, x))


def measure(name: str, system: System, truth: str, limit: float) -> Outcome:
    if truth == "infeasible" and name in CANNOT_PROVE:
        return Outcome("cannot")
    context = get_context("fork")
    here, there = context.Pipe()
    process = context.Process(target=serve, args=(name, system, there))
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
                        return Outcome(f"> {limit:.2g}")
                seconds, x = here.recv()
                times.append(seconds)
    except EOFError:
        return Outcome("failed")
    finally:
        process.kill()
        process.join()
    right = truth == "infeasible" if x is None else system.is_met(x)
    if not right:
        return Outcome("wrong" if x is None else "misses")
    megabytes = round(peak.growth / 1e6)
    return Outcome(f"{min(times):.3g} ({megabytes:,})", min(times), megabytes)


def measure_peers(names: list[str], system: System, truth: str, limit: float) -> list[Outcome]:
    """Only the fastest counts, so a peer is stopped once it is slower than another."""
    outcomes: dict[str, Outcome] = {}
    for longest in (min(_FIRST_LIMIT, limit), limit):
        for name in names:
            fastest = min((outcome.seconds for outcome in outcomes.values()), default=math.inf)
            if name not in outcomes or (outcomes[name].text[0] == ">" and fastest > _FIRST_LIMIT):
                outcomes[name] = measure(name, system, truth, min(longest, max(fastest, 1)))
    return list(outcomes.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", nargs="?", default="applications", choices=list(SETS))
    parser.add_argument("--limit", type=float, default=30, help="seconds for each run")
    parser.add_argument("--systems", nargs="+", help="names from the set; by default all")
    parser.add_argument("--peers", nargs="+", default=list(SOLVERS)[1:5], choices=list(SOLVERS)[1:])
    arguments = parser.parse_args()
    print("Best seconds (peak MB beyond A), and the fastest peer's time over ours.")
    heading("system", "size", "grabp-dist", *arguments.peers, "ratio")
    ratios = []
    for label in arguments.systems or SETS[arguments.set]:
        build, truth = SETS[arguments.set][label]
        built = build()
        problem = gd.Problem(*built) if isinstance(built, tuple) else built
        system = System.of(problem, 0 if label.startswith("log2") else peer_solvers.TOL)
        ours = measure("grabp-dist", system, truth, arguments.limit)
        peers = measure_peers(arguments.peers, system, truth, arguments.limit)
        fastest = min(peer.seconds for peer in peers)
        ratios.append(fastest / ours.seconds if fastest < math.inf else math.inf)
        ratio = f"{ratios[-1]:.2g}" if fastest < math.inf else ""
        size = " x ".join(f"{size:,}" for size in system.A.shape)
        row(label, size, *(outcome.text for outcome in (ours, *peers)), ratio)
    summarise(ratios)


if __name__ == "__main__":
    main()
