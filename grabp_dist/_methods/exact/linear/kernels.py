"""Compiled loops over picked rows, and over a triangular factor.

A matrix is as `row_ops` takes it. Entry (i, j) of a factor is `factor[offsets[i] + j]`, for j from
`firsts[i]` to i.
"""

from typing import Any

import numpy as np

from grabp_dist._blocks.jit import kernel, vector_kernel
from grabp_dist._blocks.row_ops import add_row, add_squares, dot
from grabp_dist._core.types import Floats, Indices

_AHEAD = 3  # rows to prefetch


@kernel
def products(A: Any, picks: Indices, x: Floats, out: Floats) -> None:
    for k in range(picks.size):
        out[k] = dot(A, picks[k], picks[min(k + _AHEAD, picks.size - 1)], x, x)


@kernel
def weighted_sum(A: Any, picks: Indices, weights: Floats, out: Floats) -> None:
    for k in range(picks.size):
        add_row(A, picks[k], weights[k], out)


@kernel
def weighted_squares(A: Any, picks: Indices, weights: Floats, out: Floats) -> None:
    for k in range(picks.size):
        add_squares(A, picks[k], weights[k], out)


@kernel
def normal_product(A: Any, picks: Indices, weights: Floats, x: Floats, out: Floats) -> None:
    """out += A' diag(weights) A x, reading each row once."""
    for k in range(picks.size):
        value = dot(A, picks[k], picks[min(k + _AHEAD, picks.size - 1)], x, x)
        add_row(A, picks[k], weights[k] * value, out)


@kernel
def scaled_rows(
    A: Any, picks: Indices, rows: Floats, columns: Floats, scratch: Floats, out: Any
) -> None:
    """out = diag(rows) A diag(columns), densely and in the type of `out`."""
    for k in range(picks.size):
        add_row(A, picks[k], rows[k], scratch)
        for j in range(scratch.size):
            out[k, j] = scratch[j] * columns[j]
            scratch[j] = 0.0


@kernel
def add_outer_products(
    A: Any,
    picks: Indices,
    weights: Floats,
    columns: Floats,
    start: int,
    stop: int,
    scratch: Floats,
    offsets: Indices,
    factor: Any,
) -> None:
    """Adds rows start:stop of the lower triangle of B' diag(weights) B, for B = A diag(columns).

    A is in CSR form, with sorted indices.
    """
    data, indices, indptr = A
    for k in range(picks.size):
        first, last = np.uint64(indptr[picks[k]]), np.uint64(indptr[picks[k] + 1])
        for p in range(first, last):
            i = indices[p]
            if i >= stop:
                break
            scratch[p - first] = value = data[p] * columns[np.uint64(i)]
            if i >= start:
                value, offset = value * weights[k], offsets[np.uint64(i)]
                for q in range(first, p + np.uint64(1)):
                    factor[np.uint64(offset + indices[q])] += value * scratch[q - first]


@kernel
def first_neighbours(indices: Any, indptr: Any, positions: Indices, firsts: Indices) -> None:
    """Lowers firsts[i] to the least position of a column that shares a row with position i."""
    for row in range(indptr.size - 1):
        least = positions.size
        for p in range(indptr[row], indptr[row + 1]):
            least = min(least, positions[indices[p]])
        for p in range(indptr[row], indptr[row + 1]):
            i = positions[indices[p]]
            firsts[i] = min(firsts[i], least)


@vector_kernel
def substitute(factor: Any, offsets: Indices, firsts: Indices, x: Floats) -> None:
    """x = (L L')^-1 x."""
    for i in range(x.size):
        row, known = factor[offsets[i] + firsts[i] : offsets[i] + i], x[firsts[i] : i]
        total = 0.0
        for j in range(row.size):
            total += row[j] * known[j]
        x[i] = (x[i] - total) / factor[offsets[i] + i]
    for i in range(x.size - 1, -1, -1):
        x[i] = value = x[i] / factor[offsets[i] + i]
        row, unknown = factor[offsets[i] + firsts[i] : offsets[i] + i], x[firsts[i] : i]
        for j in range(row.size):
            unknown[j] -= value * row[j]
