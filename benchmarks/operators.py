"""Rows by formula, against row generation that never forms A either.

python -m benchmarks.operators [grids] [largest] [pairs]
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import grabp_dist as gd
from benchmarks.sequences import shared_sequences
from benchmarks.timing import heading, peak_memory, race, row, run_parts


def dispatch(grid: dict[str, Any], operators: int) -> dict[str, Any]:
    """The peer's own formula, for so many shares of the outages."""
    shared, count = shared_sequences(), len(grid["outages"])
    shares = np.array_split(np.arange(count), operators)
    formulas = [shared.OutageRows(grid, share) for share in shares]
    A = [gd.RowOperator(rows.shape, rows.__matmul__, rows.__getitem__) for rows in formulas]
    return shared.priced(grid, [*A, np.ones(grid["H"].shape[1])])


def _relaxed(grid: dict[str, Any], operators: int) -> gd.Result:
    return gd.relax(**dispatch(grid, operators), seed=0)


def grids() -> None:
    """Both sides' times include making the sides and the formula."""
    shared = shared_sequences()
    heading("grid", "size", "1 operator, s", "8 operators, s", "passes", "peer, s", "ratio")
    for case in "case1354_pegase", "case2869_pegase":
        grid = shared.network(case)
        ours = (partial(_relaxed, grid, operators) for operators in (1, 8))
        *found, (theirs, peer) = race(*ours, partial(shared.lazy_constraints, grid), rounds=3)
        for _, result in found:
            assert result.status == "optimal"
            assert np.isclose(result.objective, peer.objective, 1e-7)
        (one, _), (eight, result) = found
        ratios = f"{theirs / one:.2g}; {theirs / eight:.2g}"
        row(case, _size(grid), one, eight, result.passes, theirs, ratios)


def largest(case: str = "case9241_pegase") -> None:
    """The peer needs some 19 GB."""
    shared = shared_sequences()
    grid = shared.network(case)
    heading(f"{case}, {_size(grid)}", "objective", "seconds", "peak memory, GB")
    for operators in 1, 8:
        result = _measured(f"{operators} operators", partial(_relaxed, grid, operators))
        assert result.status == "optimal"
    model, started = dispatch(grid, 8), time.perf_counter()
    assert gd.check(**model, x=result.x, duals=result.duals).ok
    row("`check`", "", time.perf_counter() - started, "")
    del model
    _measured("peer", partial(shared.lazy_constraints, grid))


def _measured(name: str, solve: Callable[[], Any]) -> Any:
    with peak_memory(interval=0.02) as peak:
        started = time.perf_counter()
        result = solve()
        row(name, f"{result.objective:,.2f}", time.perf_counter() - started, peak.bytes / 1e9)
    return result


def _size(grid: dict[str, Any]) -> str:
    lines, units = grid["H"].shape
    return f"{lines * len(grid['outages']) + 1:,} x {units:,}"


class Separations:
    """Row (i, j) is the distance of point i from point j, along the axes of a diagonal metric."""

    def __init__(self, first: np.ndarray, points: np.ndarray) -> None:
        self.first, self.points = first, points
        self.shape = len(first) * len(points), points.shape[1]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        left = np.column_stack(
            [2 * x * self.first, -(self.first**2) @ x, -np.ones(len(self.first))]
        )
        right = np.column_stack([self.points, np.ones(len(self.points)), self.points**2 @ x])
        return (left @ right.T).ravel()

    def __getitem__(self, numbers: np.ndarray) -> np.ndarray:
        i, j = np.divmod(numbers, len(self.points))
        return -((self.first[i] - self.points[j]) ** 2)


def pairs(count: int = 20_000, n: int = 20) -> None:
    """The cheapest weights for the axes, under which any two points are at least 1 apart."""
    rng = np.random.default_rng(71)
    points = rng.standard_normal((count, n)) * rng.uniform(0.5, 2, n)
    b = np.full(count**2, -1.0)
    b[:: count + 1] = np.inf  # A point is not kept from itself.
    cost, bounds = points.var(axis=0) * rng.uniform(0.5, 1.5, n), (0, 1e6)
    formulas = [Separations(first, points) for first in np.array_split(points, 40)]
    A = [gd.RowOperator(rows.shape, rows.__matmul__, rows.__getitem__) for rows in formulas]
    heading(f"all pairs, {count**2:,} x {n}", "objective", "seconds", "peak memory, GB")
    result = _measured("40 operators", partial(gd.minimize, A, b, cost=cost, bounds=bounds, seed=0))
    # SciPy finds every pair apart, and no cheaper x for the rows that have weights.
    scaled, binding = points * np.sqrt(result.x), Separations(points, points)[result.duals.rows]
    for first in np.array_split(scaled, 40):
        assert np.count_nonzero(cdist(first, scaled) < 1 - 1e-8) == len(first)
    assert np.isclose(linprog(cost, binding, -np.ones(len(binding))).fun, result.objective)


if __name__ == "__main__":
    run_parts(__doc__, grids, largest, pairs)
