"""Compiled loops over a `Triangle` and its envelope."""

from typing import Any

from grabp_dist._blocks.jit import kernel, vector_kernel
from grabp_dist._core.types import Floats, Indices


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
