"""Matrix products in twice the working precision, for sums that nearly cancel."""

import math
from typing import Any

import numpy as np

from grabp_dist._blocks.jit import kernel
from grabp_dist._blocks.row_ops import exact_residual
from grabp_dist._blocks.scaling import frozen, frozen_operand
from grabp_dist._core.types import Floats, Matrix


def accurate_excess(A: Matrix, x: Floats, sides: Floats | None = None) -> Floats:
    """A x - sides, rounded once. A has been checked, and an infinite side gives an infinity."""
    sides = np.zeros(A.shape[0]) if sides is None else sides
    if isinstance(A, np.ndarray):
        if 2 * len(used := np.flatnonzero(x)) < len(x):
            A, x = A[:, used], x[used]
        A = np.ascontiguousarray(A, np.float64)
    x, sides = (frozen(np.ascontiguousarray(vector, np.float64)) for vector in (x, sides))
    _fill_excess(frozen_operand(A), x, sides, out := np.empty(len(sides)))
    if (overflowed := np.isnan(out)).any():  # splitting a number near 1e300 overflows
        out[overflowed] = A[overflowed] @ x - sides[overflowed]
    return out


def accurate_products(A: Matrix, vectors: Floats) -> Floats:
    """A @ vectors.T, with each entry rounded once."""
    products = np.empty((A.shape[0], len(vectors)))
    for k, vector in enumerate(vectors):
        products[:, k] = accurate_excess(A, vector)
    return products


@kernel
def _fill_excess(A: Any, x: Floats, sides: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = exact_residual(A, i, x, sides[i]) if math.isfinite(sides[i]) else -sides[i]
