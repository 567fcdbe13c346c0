"""One pass over a chunk's soft sides: what breaking them costs, and which rows matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.jit import inlined, kernel
from grabp_dist._blocks.row_ops import add_row, add_sizes, dot_and_norm, scaled_squares
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices

SUM, SQUARES, MAX = 0, 1, 2
CODES = {"sum": SUM, "count": SUM, "squares": SQUARES, "max": MAX}
SLOPE, BROKEN = 0, 1  # the rows of `marks`: each row's slope, and its violation if it is broken
_TIED = 0.03  # of the level: rows that are nearer are no more important, or ties would be all
_NEGLIGIBLE = 0.01  # of tol: a change to a row's slope that is not worth listing

Sides = tuple[Floats, Floats, Floats, Floats]  # upper, lower, and their weights


class Terms(NamedTuple):
    penalty: int
    tol: float
    column_weights: Floats  # by which a row's leverage is judged; empty if no sample is wanted
    # For MAX, the weighted violation that is expected. Else how far a row's value may move.
    level: float = 0.0
    cutoff: float = math.inf  # a side that is broken by more has been given up


@inlined
def _side(sides: Sides, i: int, k: int) -> tuple[float, float]:
    """As an upper one, with its weight. A side that is not there weighs nothing."""
    if k and not sides[1].size:
        return math.inf, 0.0
    side, weight = (-sides[1][i], sides[3][i]) if k else (sides[0][i], sides[2][i])
    return side, weight if side < math.inf else 0.0


@inlined
def _slope(penalty: int, weight: float, excess: float, allowance: float) -> float:
    if penalty == SQUARES:
        return 2.0 * weight * max(excess, 0.0)
    return weight if penalty == SUM and excess > allowance else 0.0


@inlined
def _beyond_rounding(A: Any, i: int, x: Floats, side: float, excess: float) -> float:
    noise = CANCELLED * (abs(side) + math.sqrt(scaled_squares(A, i, x, 1.0)))
    return math.copysign(max(abs(excess) - noise, 0.0), excess)


@kernel
def price(
    A: Any,
    sides: Sides,
    scratch: Any,
    ahead: int,
    x: Floats,
    terms: Terms,
    keys: Floats,
    marks: Floats,
    sums: Floats,
) -> tuple[int, float, float, float, float, float, float]:
    """Adds the penalty's gradient and its terms' sizes to `sums`, and fills `keys` and `marks`.

    For MAX a row's key is its distance past the level. Otherwise it is its importance: its
    leverage, over its distance from the nearest kink.

    Returns a row that is not finite, or -1; and then the numbers of a `Tally`.
    """
    total, winsorised, gap, broken, kept_broken, largest = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    rows, gradient, sizes = sides[0].size, sums[0], sums[1]
    for i in range(rows):
        value, norm = dot_and_norm(A, i, min(i + ahead, rows - 1), x, scratch)
        if not norm < math.inf:
            return i, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        key, row_weight, broken_by, pull, unit = -math.inf, 0.0, 0.0, 0.0, min(1.0, norm)
        for k in range(2):
            side, weight = _side(sides, i, k)
            if not 0.0 < weight < math.inf:
                continue
            excess, scale = (-value if k else value) - side, unit + abs(side)
            is_broken = not excess <= terms.tol * scale
            violation = max(excess, 0.0)
            least, largest = min(violation, abs(value) + unit), max(largest, excess)
            row_weight = max(row_weight, weight * is_broken)
            broken_by = max(excess if is_broken else 0.0, broken_by)
            if terms.penalty == MAX:
                total, winsorised = max(total, weight * excess), max(winsorised, weight * least)
                if weight * excess > gap:
                    gap = max(gap, weight * _beyond_rounding(A, i, x, side, excess))
                key = max(key, (excess - terms.level / weight) / (norm or 1.0))
            elif excess <= terms.cutoff:
                kept_broken += is_broken
                slope = _slope(terms.penalty, weight, excess, terms.tol * scale)
                pull += -slope if k else slope
                if terms.penalty == SQUARES:
                    key = max(key, weight / max(-excess, terms.level, 1e-12 * scale))
                    total += weight * violation * violation
                    winsorised += weight * least * least
                else:
                    distance = abs(excess) + 1e-12 * scale + _TIED * terms.level
                    reach = min(distance, terms.level) if terms.level else distance
                    key = max(key, weight * reach / (distance * distance))
                    total += weight * violation
                    winsorised += weight * least
                    if (excess > 0.0) != is_broken:
                        gap += weight * _beyond_rounding(A, i, x, side, excess)
        marks[SLOPE, i], marks[BROKEN, i] = pull, broken_by
        broken += row_weight
        if pull:
            add_row(A, i, pull, gradient)
            add_sizes(A, i, abs(pull), sizes)
        if terms.column_weights.size and key > 0.0:
            key *= scaled_squares(A, i, terms.column_weights, 1.0)
        keys[i] = key if norm > 0.0 or terms.penalty == MAX else -np.inf
    return -1, total, winsorised, gap, broken, kept_broken, largest


@kernel
def account(
    A: Any,
    sides: Sides,
    scratch: Any,
    x: Floats,
    terms: Terms,
    picks: Indices,
    duals: Floats,
    with_slopes: bool,
    sums: Floats,
) -> tuple[float, float]:
    """What dual weights on some rows add to the `sums` of `price`, and to its gap.

    A row's whole weight is the penalty's slope at x plus its dual, as far as its sides can bear it.
    Duals that come `with_slopes` are rewritten without them. For MAX, the second result is the sum
    of the soft sides' weights as shares of their own, and the gap lacks the level.
    """
    gap, shares = 0.0, 0.0
    for place in range(picks.size):
        i = picks[place]
        value, norm = dot_and_norm(A, i, i, x, scratch)
        (upper, above), (lower, below) = _side(sides, i, 0), _side(sides, i, 1)
        slope = 0.0
        for k, (side, weight) in enumerate(((upper, above), (lower, below))):
            if 0.0 < weight < math.inf:
                allowance = terms.tol * (min(1.0, norm) + abs(side))
                part = _slope(terms.penalty, weight, (-value if k else value) - side, allowance)
                slope += -part if k else part
        y = duals[place] if with_slopes else duals[place] + slope
        if terms.penalty == SUM:
            y = min(max(y, -below), above)
        y = min(max(y, -math.inf if below else 0.0), math.inf if above else 0.0)
        if not norm > 0.0 and terms.penalty != MAX:
            y = slope
        if abs(y - slope) <= _NEGLIGIBLE * min(terms.tol, 1e-8) * abs(slope) * with_slopes:
            duals[place] = 0.0
            continue
        duals[place] = y - slope
        add_row(A, i, y - slope, sums[0])
        add_sizes(A, i, abs(y - slope), sums[1])
        on_upper = max(y, 0.0)
        if upper + lower < 0.0 and above and below and min(above, below) < math.inf:
            # Both of two crossed sides are broken at once.
            if terms.penalty == SUM:
                on_upper = min(above, y + below)
            elif terms.penalty == SQUARES:
                both = (y / below - 2.0 * (upper + lower)) / (1.0 / above + 1.0 / below)
                on_upper = max(on_upper, both)
        for k, (side, weight) in enumerate(((upper, above), (lower, below))):
            if not weight:
                continue
            part, excess = on_upper - y * k, (-value if k else value) - side
            if weight == math.inf:
                gap += part * abs(_beyond_rounding(A, i, x, side, excess))
            elif terms.penalty == MAX:
                gap, shares = gap - part * excess, shares + part / weight
            elif terms.penalty == SQUARES:
                surplus = _beyond_rounding(A, i, x, side, max(excess, 0.0) - part / (2.0 * weight))
                gap += weight * surplus**2 - part * _beyond_rounding(
                    A, i, x, side, min(excess, 0.0)
                )
            else:
                # `price` has counted a side that is passed by less than the rule allows.
                is_broken = excess > terms.tol * (min(1.0, norm) + abs(side))
                gap += (weight * is_broken - part) * _beyond_rounding(A, i, x, side, excess)
    return gap, shares
