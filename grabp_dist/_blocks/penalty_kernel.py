"""One pass over a chunk's soft sides: what breaking them costs, and which rows matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.jit import kernel
from grabp_dist._blocks.row_ops import add_row, dot_and_norm, scaled_squares
from grabp_dist._core.types import Floats

SUM, SQUARES, MAX = 0, 1, 2
# Columns of `marks`: the penalty's slope on the upper and the lower side, and the violation.
BROKEN = 2
_NOISE = 1e-4  # of the tolerance. A side that is passed by less is taken to be met exactly.


class Terms(NamedTuple):
    penalty: int
    tol: float
    column_weights: Floats  # by which a row's leverage is judged
    # For MAX, the weighted violation that is expected. Else how far a row's value may move.
    level: float = 0.0
    cutoff: float = math.inf  # a side that is broken by more has been given up


@kernel
def price(
    A: Any,
    upper: Floats,
    lower: Floats,
    upper_weights: Floats,
    lower_weights: Floats,
    scratch: Any,
    ahead: int,
    x: Floats,
    terms: Terms,
    keys: Floats,
    marks: Floats,
    gradient: Floats,
) -> tuple[int, float, float, float, float, float]:
    """Adds the penalty's gradient to `gradient`, and fills in `keys` and `marks`.

    For MAX a row's key is its distance past the level. Otherwise it is its importance: its
    leverage, over its distance from the nearest kink.

    Returns a row that is not finite, or -1; the penalty; the value at 0 of its tangent; the weight
    of the broken rows; how many sides are broken but not given up; and the largest violation.
    """
    total, intercept, broken, kept_broken, largest = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(upper.size):
        value, norm = dot_and_norm(A, i, min(i + ahead, upper.size - 1), x, scratch)
        if not norm < math.inf:
            return i, 0.0, 0.0, 0.0, 0.0, 0.0
        key, row_weight, broken_by = -math.inf, 0.0, 0.0
        marks[i, 0] = marks[i, 1] = 0.0
        for k in range(2 if lower.size else 1):
            side, weight = (-lower[i], lower_weights[i]) if k else (upper[i], upper_weights[i])
            if side == math.inf or not 0.0 < weight < math.inf:
                continue
            excess = (-value if k else value) - side
            scale = min(1.0, norm) + abs(side)
            largest = max(largest, excess)
            if not excess <= terms.tol * scale:
                row_weight, broken_by = max(row_weight, weight), max(excess, broken_by)
            if terms.penalty == MAX:
                total = max(total, weight * excess)
                key = max(key, (excess - terms.level / weight) / norm)
            elif excess <= terms.cutoff:
                violation = max(excess, 0.0)
                kept_broken += excess > terms.tol * scale
                if terms.penalty == SQUARES:
                    key = max(key, weight / max(-excess, terms.level, 1e-12 * scale))
                    marks[i, k] = slope = 2.0 * weight * violation
                    total += weight * violation * violation
                    intercept -= slope * (side + violation / 2.0)
                else:
                    distance = abs(excess) + 1e-12 * scale
                    reach = min(1.0, terms.level / distance) if terms.level else 1.0
                    key = max(key, weight * reach / distance)
                    marks[i, k] = slope = weight * (excess > _NOISE * terms.tol * scale)
                    total += weight * violation
                    intercept -= slope * side
        marks[i, BROKEN] = broken_by
        broken += row_weight
        if marks[i, 0] != marks[i, 1]:
            add_row(A, i, marks[i, 0] - marks[i, 1], gradient)
        if terms.penalty != MAX and key > 0.0:
            key *= scaled_squares(A, i, terms.column_weights, 1.0)
        keys[i] = key if norm > 0.0 else -np.inf
    return -1, total, intercept, broken, kept_broken, largest
