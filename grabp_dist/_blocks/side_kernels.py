"""Compiled loops over picked rows.

A matrix is as `row_ops` takes it. A side is twice a row's place, plus 1 if the row is negated.
"""

from typing import Any

import numpy as np

from grabp_dist._blocks.jit import inlined, kernel
from grabp_dist._blocks.row_ops import add_row, add_sizes, add_squares, dot
from grabp_dist._core.types import Floats, Indices

_AHEAD = 3  # rows to prefetch


@inlined
def _sign(side: int) -> float:
    return 1.0 - 2.0 * (side & 1)


@inlined
def _is_last(sides: Indices, k: int) -> bool:
    """Whether the next side is of another row."""
    return bool(k + 1 == sides.size or sides[np.uint64(k + 1)] ^ sides[k] > 1)


@inlined
def _value(A: Any, sides: Indices, k: int, x: Floats) -> Any:
    return dot(A, sides[k] >> 1, sides[np.uint64(min(k + _AHEAD, sides.size - 1))] >> 1, x, x)


@kernel
def products(A: Any, sides: Indices, x: Floats, out: Floats) -> None:
    row, value = -1, 0.0
    for k in range(sides.size):
        if sides[k] >> 1 != row:
            row, value = sides[k] >> 1, _value(A, sides, k, x)
        out[k] = _sign(sides[k]) * value


@kernel
def weighted_sum(A: Any, sides: Indices, weights: Floats, out: Floats) -> None:
    weight = 0.0
    for k in range(sides.size):
        weight += _sign(sides[k]) * weights[k]
        if weight != 0.0 and _is_last(sides, k):
            add_row(A, sides[k] >> 1, weight, out)
            weight = 0.0


@kernel
def weighted_sizes(A: Any, sides: Indices, weights: Floats, out: Floats) -> None:
    for k in range(sides.size):
        if weights[k] != 0.0:
            add_sizes(A, sides[k] >> 1, abs(weights[k]), out)


@kernel
def weighted_squares(A: Any, sides: Indices, weights: Floats, out: Floats) -> None:
    weight = 0.0
    for k in range(sides.size):
        weight += weights[k]
        if _is_last(sides, k):
            add_squares(A, sides[k] >> 1, weight, out)
            weight = 0.0


@kernel
def normal_product(A: Any, sides: Indices, weights: Floats, x: Floats, out: Floats) -> None:
    """out += A' diag(weights) A x, reading each row once."""
    weight = 0.0
    for k in range(sides.size):
        weight += weights[k]
        if _is_last(sides, k):
            add_row(A, sides[k] >> 1, weight * _value(A, sides, k, x), out)
            weight = 0.0


@kernel
def scaled_rows(
    A: Any,
    sides: Indices,
    weights: Floats,
    columns: Floats,
    least: float,
    scratch: Floats,
    out: Any,
) -> tuple[int, int]:
    """Fills `out` from diag(sqrt(weights)) A diag(columns). Returns sides read and rows made."""
    weight, filled = 0.0, 0
    for k in range(sides.size):
        weight += weights[k]
        if weight != 0.0 and _is_last(sides, k):
            add_row(A, sides[k] >> 1, np.sqrt(weight), scratch)
            row = out[filled]
            for j in range(scratch.size):
                value = scratch[j] * columns[j]
                row[j], scratch[j] = value if abs(value) > least else 0.0, 0.0
            weight, filled = 0.0, filled + 1
            if filled == len(out):
                return k + 1, filled
    return sides.size, filled


@kernel
def add_outer_products(
    A: Any,
    sides: Indices,
    weights: Floats,
    columns: Floats,
    positions: Indices,
    values: Floats,
    places: Any,
    offsets: Indices,
    entries: Any,
) -> None:
    """Adds B' diag(weights) B below the diagonal, for B = A diag(columns) and A in CSR form.

    Column j is at positions[j]. `values` and `places` are scratch.
    """
    data, indices, indptr = A
    weight, one = 0.0, np.uint64(1)
    for k in range(sides.size):
        weight += weights[k]
        if weight == 0.0 or not _is_last(sides, k):
            continue
        row = np.uint64(sides[k] >> 1)
        first = np.uint64(indptr[row])
        length = np.uint64(indptr[row + one]) - first
        for p in range(length):  # an insertion sort, with nothing to do in the given order
            j, q = np.uint64(indices[first + p]), np.uint64(p)
            while q and places[q - one] > np.uint64(positions[j]):
                places[q], values[q] = places[q - one], values[q - one]
                q -= one
            places[q], values[q] = positions[j], data[first + p] * columns[j]
        for p in range(one, length):
            value, offset = weight * values[p], np.uint64(offsets[places[p]])
            for r in range(p):
                entries[offset + places[r]] += value * values[r]
        weight = 0.0
