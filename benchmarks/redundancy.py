"""`reduce`: python -m benchmarks.redundancy [daqp] [small] [sizes] [grid] [limits]."""

from functools import partial

import numpy as np
from scipy.optimize import linprog

import grabp_dist as gd
from benchmarks.grid import Grid
from benchmarks.timing import heading, peak_memory, race, race_for, row, run_parts

_VERTICES = 500


def polytope(m: int, n: int, count: int, gap: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and the rows that are needed: tangents of the unit ball.

    Each of the others touches their region at one of its vertices, and is then moved out by up to
    `gap` of its distance.
    """
    rng = np.random.default_rng(0)
    tangents = rng.standard_normal((count, n))
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    optima = (
        linprog(cost, tangents, np.ones(count), bounds=(None, None))
        for cost in rng.standard_normal((_VERTICES, n))
    )
    A, homes = np.empty((m, n)), np.array_split(rng.permutation(m), _VERTICES)
    for optimum, rows in zip(optima, homes, strict=True):
        facets = tangents[np.argsort(optimum.slack)[:n]]
        A[rows] = rng.dirichlet(np.ones(n), len(rows)) @ facets
    b, needed = 1 + gap * rng.random(m), np.sort(rng.choice(m, count, replace=False))
    A[needed], b[needed] = tangents, 1
    return A, b, needed


def daqp() -> None:
    from daqp import minrep

    heading("20,000 x 14", "rows needed", "seconds", "DAQP's `minrep`, s", "ratio")
    rng = np.random.default_rng(0)
    systems = {
        "Gaussian rows": (rng.standard_normal((20_000, 14)), rng.uniform(1, 30, 20_000)),
        "the others within 1%": polytope(20_000, 14, 350, 0.01)[:2],
    }
    for name, (A, b) in systems.items():
        [(ours, result)] = race(partial(gd.reduce, A, b, seed=0), rounds=3)
        [(theirs, is_redundant)] = race(partial(minrep, A, b), rounds=1)
        assert set(result.kept) <= set(np.flatnonzero(np.asarray(is_redundant) == 0))
        row(name, len(result.kept), ours, theirs, theirs / ours)


def small() -> None:
    from daqp import minrep

    heading("Gaussian rows", "rows needed", "`reduce`, ms", "DAQP's `minrep`, ms", "ratio")
    for m, n, most in (780, 12, 2), (780, 12, 30), (300, 6, 2), (200, 20, 2), (100, 3, 2):
        rng = np.random.default_rng(0)
        A, b = rng.standard_normal((m, n)), rng.uniform(1, most, m)
        rivals = partial(gd.reduce, A, b, seed=0), partial(minrep, A, b)
        (ours, result), (theirs, is_redundant) = race_for(2, *rivals)
        assert set(result.kept) <= set(np.flatnonzero(np.asarray(is_redundant) == 0))
        name = f"{m} x {n}, b from 1 to {most}"
        row(name, len(result.kept), 1e3 * ours, 1e3 * theirs, theirs / ours)


def _measure(name: str, system: dict, needed: np.ndarray | None = None) -> None:
    gd.reduce(**system, time_limit=0.5)  # which loads the kernels
    with peak_memory() as peak:
        result = gd.reduce(**system, seed=0)
    assert result.status == "feasible"
    assert needed is None or np.array_equal(result.kept, needed)
    size, kept = "{:,} x {}".format(*system["A"].shape), len(result.kept) + len(result.lower_kept)
    row(name, size, f"{kept:,}", result.seconds, result.iterations, round(peak.growth / 1e6))


def _planted(*cases: tuple[int, int, int, float]) -> None:
    heading("the others lie", "size", "sides kept", "seconds", "rounds", "MB beyond A")
    for m, n, count, gap in cases:
        A, b, needed = polytope(m, n, count, gap)
        _measure(f"within {100 * gap:g}%", {"A": A, "b": b}, needed)


def sizes() -> None:
    _planted((10**6, 12, 400, 10), *((m, 12, 400, 1e-4) for m in (250_000, 10**6, 2 * 10**6)))


def limits() -> None:
    _planted((20_000, 12, 10_000, 0.01), (20_000, 50, 400, 0.01), (20_000, 100, 400, 0.01))


def grid() -> None:
    heading("grid", "size", "sides kept", "seconds", "rounds", "MB beyond A")
    network = Grid.read("case118_ieee")
    network.limits = 2 * network.limits
    model = network.dispatch()
    _measure("case118_ieee", {name: model[name] for name in ("A", "b", "lower", "bounds")})


if __name__ == "__main__":
    run_parts(__doc__, daqp, small, sizes, grid, limits)
