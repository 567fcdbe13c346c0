"""One pass over a chunk's soft sides: what breaking them costs, and which rows matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import inlined, kernel, subroutine
from grabp_dist._blocks.row_ops import (
    add_row,
    add_rows_and_sizes,
    add_sizes,
    dot_and_norm,
    scaled_squares,
)
from grabp_dist._blocks.simd import larger
from grabp_dist._blocks.tolerance import row_unit, side_scale
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.loss import Loss
from grabp_dist._core.rounding import ZERO_SIDE
from grabp_dist._core.types import Floats, Indices

_SUM, _SQUARES, _MAX = range(3)  # The loop over a tile is compiled once for each.
SLOPE, BROKEN = 0, 1  # the rows of `marks`: each row's slope, and its violation if it is broken
_TIED = 0.03  # of the level: rows that are nearer are no more important, or ties would be all
_NEGLIGIBLE = 0.01  # of tol: a change to a row's slope that is not worth listing

# Rows are priced a tile at a time. Its fields lie at fixed offsets in one array, so the compiler
# can see that they do not overlap. The last four gather over all tiles.
_TILE = 256
_VALUE, _NORM, _SIDE, _W, _PULL, _BROKEN_BY, _ROW_WEIGHT, _DOUBT, _KEY = range(0, 9 * _TILE, _TILE)
_TOTAL, _WINSORISED, _KEPT, _LARGEST = range(9 * _TILE, 13 * _TILE, _TILE)

Sides = tuple[Floats, Floats, Floats, Floats]  # upper, lower, and their weights


@by_reference
class Terms(NamedTuple):
    loss: Loss
    tol: float
    # By these a row's leverage is judged. They are empty if no sample is wanted.
    column_weights: Floats = np.zeros(0)
    # Under `max`, the weighted violation that is expected. Else how far a row's value may move.
    level: float = 0.0
    cutoff: float = math.inf  # a side that is broken by more has been given up
    rounding: float = CANCELLED  # the share of a row's terms that the gap excuses
    least_weight: float = 0.0  # A lighter side of a sum is sampled as if it had this weight.


@inlined
def _kind(terms: Terms) -> int:
    return _MAX if terms.loss.is_max else _SQUARES if terms.loss.power == 2 else _SUM


@inlined
def _side(sides: Sides, i: int, k: int) -> tuple[float, float]:
    """As an upper one, with its weight. A side that is not there weighs nothing."""
    if k and not sides[1].size:
        return math.inf, 0.0
    side, weight = (-sides[1][i], sides[3][i]) if k else (sides[0][i], sides[2][i])
    return side, weight if side < math.inf else 0.0


@inlined
def _slope(kind: int, weight: float, excess: float, allowance: float) -> float:
    if kind == _SQUARES:
        return 2.0 * weight * max(excess, 0.0)
    return weight if kind == _SUM and excess > allowance else 0.0


@subroutine
def _beyond_rounding(A: Any, i: int, x: Floats, side: float, excess: float, terms: Terms) -> float:
    noise = terms.rounding * (abs(side) + math.sqrt(scaled_squares(A, i, x, 1.0)))
    return math.copysign(max(abs(excess) - noise, 0.0), excess)


@inlined
def _price_sides(tile: Floats, terms: Terms, kind: int, sign: float) -> None:
    """One side of each row of a tile. No branch depends on the data, so it is vectorised."""
    tol, level, zero = terms.tol, terms.level, ZERO_SIDE if terms.tol > 0.0 else 0.0
    for j in range(_TILE):
        value, norm, side, weight = tile[_VALUE + j], tile[_NORM + j], tile[_SIDE + j], tile[_W + j]
        is_soft = (weight > 0.0) & (weight < math.inf) & (side < math.inf)
        unit, excess = row_unit(norm), sign * value - side if is_soft else -1.0
        weight, scale = weight if is_soft else 0.0, side_scale(norm, side) if is_soft else 1.0
        excess = 0.0 if (norm == 0.0) & (excess > 0.0) & (excess <= zero) else excess
        is_broken, violation = not excess <= tol * scale, 0.0 if excess < 0.0 else excess
        least = violation if violation < abs(value) + unit else abs(value) + unit
        tile[_LARGEST + j] = larger(tile[_LARGEST + j], excess)
        tile[_ROW_WEIGHT + j] = larger(tile[_ROW_WEIGHT + j], weight if is_broken else 0.0)
        tile[_BROKEN_BY + j] = larger(excess if is_broken else 0.0, tile[_BROKEN_BY + j])
        if kind == _MAX:
            key = (excess - level / weight) / (norm if norm else 1.0)
            tile[_TOTAL + j] = larger(tile[_TOTAL + j], weight * violation)
            tile[_WINSORISED + j] = larger(tile[_WINSORISED + j], weight * least)
            tile[_DOUBT + j] = larger(tile[_DOUBT + j], weight * violation)
        else:
            is_soft &= excess <= terms.cutoff
            if kind == _SQUARES:
                reach = larger(level, 1e-12 * scale)
                key = weight * reach / larger(-excess, reach) ** 2
                slope, violation, least = 2.0 * weight * violation, violation**2, least**2
            else:
                distance = abs(excess) + 1e-12 * scale + _TIED * level
                reach = level if (level != 0.0) & (level < distance) else distance
                key = larger(weight, terms.least_weight) * reach / (distance * distance)
                slope = weight if is_broken else 0.0
                tile[_DOUBT + j] += violation if is_soft & (not is_broken) else 0.0
            tile[_PULL + j] += sign * slope if is_soft else 0.0
            tile[_KEPT + j] += 1.0 if is_soft & is_broken else 0.0
            tile[_TOTAL + j] += weight * violation if is_soft else 0.0
            tile[_WINSORISED + j] += weight * least if is_soft else 0.0
        tile[_KEY + j] = larger(tile[_KEY + j], key if is_soft else -math.inf)


@subroutine
def _unavoidable(
    A: Any, sides: Sides, i: int, x: Floats, value: float, norm: float, terms: Terms
) -> float:
    """Where the sides cross by less than the rule allows, the part of the gap that every x has."""
    (upper, above), (lower, below) = _side(sides, i, 0), _side(sides, i, 1)
    if not (_kind(terms) == _SUM and upper + lower < 0.0 < min(above, below) < math.inf):
        return 0.0
    total = 0.0
    for excess, side, weight in (value - upper, upper, above), (-value - lower, lower, below):
        if excess > terms.tol * side_scale(norm, side):
            return 0.0
        part = _beyond_rounding(A, i, x, side, excess, terms)
        total += part if weight < math.inf else -abs(part)
    return min(above, below) * total


@subroutine
def _with_gap(
    A: Any, sides: Sides, i: int, x: Floats, value: float, norm: float, terms: Terms, gap: float
) -> float:
    """The gap so far, with what no slope accounts for in this row."""
    for k in range(2):
        side, weight = _side(sides, i, k)
        excess = (-value if k else value) - side
        if 0.0 < weight < math.inf and excess > 0.0:
            if _kind(terms) == _MAX:
                gap = max(gap, weight * _beyond_rounding(A, i, x, side, excess, terms))
            elif excess <= min(terms.cutoff, terms.tol * side_scale(norm, side)):
                gap += weight * _beyond_rounding(A, i, x, side, excess, terms)
    return gap - _unavoidable(A, sides, i, x, value, norm, terms)


@kernel
def price(
    A: Any,
    sides: Sides,
    scratch: Any,
    tile: Floats,
    pulling: Indices,
    ahead: int,
    x: Floats,
    terms: Terms,
    keys: Floats,
    marks: Floats,
    sums: Floats,
) -> tuple[int, float, float, float, float, float, float]:
    """Adds the penalty's gradient and its terms' sizes to `sums`, and fills `keys` and `marks`.

    Under `max` a row's key is its distance past the level. Otherwise it is its importance: its
    leverage, over its distance from the nearest kink. `tile` starts as zeros.

    Returns a row that is not finite, or -1; and then the numbers of a `Tally`.
    """
    rows, gap, broken = sides[0].size, 0.0, 0.0
    is_max = _kind(terms) == _MAX
    for start in range(0, rows, _TILE):
        count, pulls = min(_TILE, rows - start), np.uint64(0)
        for j in range(count):
            value, norm = dot_and_norm(A, start + j, min(start + j + ahead, rows - 1), x, scratch)
            if not norm < math.inf:
                return start + j, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            tile[_VALUE + j], tile[_NORM + j] = value, norm
        for j in range(_W, _TOTAL):
            tile[j] = 0.0 if j < _KEY else -math.inf
        for k in range(2 if sides[1].size else 1):
            sign, own, weights = 1.0 - 2.0 * k, sides[k], sides[2 + k]
            for j in range(count):
                row = np.uint64(start + j)
                tile[_SIDE + j], tile[_W + j] = sign * own[row], weights[row]
            if is_max:
                _price_sides(tile, terms, _MAX, sign)
            elif _kind(terms) == _SQUARES:
                _price_sides(tile, terms, _SQUARES, sign)
            else:
                _price_sides(tile, terms, _SUM, sign)
        for j in range(count):
            i, key, norm = start + j, tile[_KEY + j], tile[_NORM + j]
            if tile[_DOUBT + j] > gap * is_max:
                gap = _with_gap(A, sides, i, x, tile[_VALUE + j], norm, terms, gap)
            if terms.column_weights.size and key > 0.0:
                key *= scaled_squares(A, i, terms.column_weights, 1.0)
            keys[i] = key if norm > 0.0 or is_max else -np.inf
            marks[SLOPE, i], marks[BROKEN, i] = tile[_PULL + j], tile[_BROKEN_BY + j]
            broken += tile[_ROW_WEIGHT + j]
        for j in range(count):
            pull = tile[_PULL + j]
            pulling[pulls], tile[np.uint64(_W) + pulls] = start + j, pull
            pulls += np.uint64(pull != 0.0)
        add_rows_and_sizes(A, pulling[:pulls], tile[_W:], sums)
    total, winsorised, kept_broken, largest = 0.0, 0.0, 0.0, 0.0
    for j in range(_TILE):
        part, least = tile[_TOTAL + j], tile[_WINSORISED + j]
        total = max(total, part) if is_max else total + part
        winsorised = max(winsorised, least) if is_max else winsorised + least
        kept_broken, largest = kept_broken + tile[_KEPT + j], max(largest, tile[_LARGEST + j])
    return -1, total, winsorised, gap, broken, kept_broken, largest


def new_tile() -> tuple[Floats, Indices]:
    return np.zeros(_LARGEST + _TILE), np.empty(_TILE, np.int64)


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
    Duals that come `with_slopes` are rewritten without them. Under `max`, the second result is the
    sum of the soft sides' weights as shares of their own, and the gap lacks the level.
    """
    gap, shares = 0.0, 0.0
    for place in range(picks.size):
        i = picks[place]
        value, norm = dot_and_norm(A, i, i, x, scratch)
        (upper, above), (lower, below) = _side(sides, i, 0), _side(sides, i, 1)
        slope = 0.0
        for k, (side, weight) in enumerate(((upper, above), (lower, below))):
            if 0.0 < weight < math.inf:
                allowance = terms.tol * side_scale(norm, side)
                part = _slope(_kind(terms), weight, (-value if k else value) - side, allowance)
                slope += -part if k else part
        y = duals[place] if with_slopes else duals[place] + slope
        if _kind(terms) == _SUM:
            y = min(max(y, -below), above)
        y = min(max(y, -math.inf if below else 0.0), math.inf if above else 0.0)
        if not norm > 0.0 and _kind(terms) != _MAX:
            y = slope
        if abs(y - slope) <= _NEGLIGIBLE * min(terms.tol, 1e-8) * abs(slope) * with_slopes:
            duals[place] = 0.0
            continue
        duals[place] = y - slope
        add_row(A, i, y - slope, sums[0])
        add_sizes(A, i, abs(y - slope), sums[1])
        on_upper, gap = max(y, 0.0), gap + _unavoidable(A, sides, i, x, value, norm, terms)
        if upper + lower < 0.0 and above and below and min(above, below) < math.inf:
            # Both of two crossed sides are broken at once.
            if _kind(terms) == _SUM:
                on_upper = min(above, y + below)
            elif _kind(terms) == _SQUARES:
                both = (y / below - 2.0 * (upper + lower)) / (1.0 / above + 1.0 / below)
                on_upper = max(on_upper, both)
        for k, (side, weight) in enumerate(((upper, above), (lower, below))):
            if not weight:
                continue
            part, excess = on_upper - y * k, (-value if k else value) - side
            if weight == math.inf:
                gap += part * abs(_beyond_rounding(A, i, x, side, excess, terms))
            elif _kind(terms) == _MAX:
                gap, shares = gap - part * excess, shares + part / weight
            elif _kind(terms) == _SQUARES:
                surplus = _beyond_rounding(
                    A, i, x, side, max(excess, 0.0) - part / (2.0 * weight), terms
                )
                gap += weight * surplus**2 - part * _beyond_rounding(
                    A, i, x, side, min(excess, 0.0), terms
                )
            else:
                # `price` has counted a side that is passed by less than the rule allows.
                is_broken = excess > terms.tol * side_scale(norm, side)
                gap += (weight * is_broken - part) * _beyond_rounding(A, i, x, side, excess, terms)
    return gap, shares
