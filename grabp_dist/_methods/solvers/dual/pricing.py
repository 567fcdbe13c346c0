"""The sides as the dual method reads them, in place, and the search for one that is broken.

Side p is the upper side of row p / 2, or the lower one if p is odd. It is read as if its row had
unit length in z, where x = columns * z. A row whose sides are equal has only the upper one, and a
weight that may be negative.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import inlined, subroutine
from grabp_dist._blocks.row_ops import dot as row_dot
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.solvers.dual.tableau import dot

LISTED, VARIABLES, STRIDE, CONFLICTING, USED_ROWS = range(5)  # These index `Sides.counts`.
# These are a row's flags, of which side p has `ACTIVE << (p & 1)`. A plain row has none, and
# matters only if it is broken.
ACTIVE, USED, EXCUSED = 1, 4, 8


@by_reference
class Sides(NamedTuple):
    """An empty array stands for lower sides, prices or variables that no row has."""

    upper: Floats
    lower: Floats
    above: Floats  # These are the prices of the upper sides.
    below: Floats
    norms: Floats  # They are in the user's units, for the tolerance.
    lengths: Floats  # These are the rows' lengths in z.
    columns: Floats
    tol: float
    precision: float  # A side is met if it is within this share of its allowance.
    is_squared: bool
    weights: Floats  # A side that has a slot has its weight there, and 0 here.
    variables: Indices  # One of these holds a side's violation that is squared; 0 means none.
    flags: Any
    used: Indices  # These rows have flags. Only their weights have been set.
    expiry: Floats  # A plain row is met until the odometer reads this.
    shortlist: Indices  # Only these sides are priced at every step. New ones push out the oldest.
    broken: Indices
    gains: Floats
    counts: Indices
    x: Floats
    last_priced: Floats  # This was z when all rows were last priced. The odometer follows it.


@inlined
def level_of(sides: Sides, p: int) -> float:
    """In the user's units, as an upper side."""
    return float(-sides.lower[p >> 1] if p & 1 else sides.upper[p >> 1])


@subroutine
def limits_of(sides: Sides, p: int) -> tuple[float, float, float]:
    """The side's floor, cap and compliance. One that is not there has a floor and a cap of 0."""
    i, length = p >> 1, sides.lengths[p >> 1]
    above, below = (sides.above[i], sides.below[i]) if sides.above.size else (math.inf, math.inf)
    is_merged = sides.lower.size > 0 and sides.upper[i] == sides.lower[i] and min(above, below) > 0
    is_merged &= above == below if sides.is_squared else (above < math.inf) == (below < math.inf)
    price = below if p & 1 else above
    if not (price and length) or (p & 1 and is_merged):
        return 0.0, 0.0, 0.0
    if sides.is_squared:
        return -math.inf if is_merged else 0.0, math.inf, 0.5 / (price * length * length)
    return -below * length if is_merged else 0.0, price * length, 0.0


@inlined
def allowance_of(sides: Sides, p: int) -> float:
    scale = side_scale(sides.norms[p >> 1], level_of(sides, p))
    return float(sides.tol * scale / sides.lengths[p >> 1])


@subroutine
def _judge(sides: Sides, p: int, value: float, z: Floats, noise: float) -> tuple[float, float]:
    """The side's excess, or 0 if its weight is to stay; and the range of that weight."""
    floor, cap, _ = limits_of(sides, p)
    flags, level = sides.flags[p >> 1], level_of(sides, p)
    if floor == cap or level == math.inf:
        return 0.0, 0.0
    excess = ((-value if p & 1 else value) - level) / sides.lengths[p >> 1]
    if sides.variables.size and sides.variables[p]:
        excess -= z[sides.variables[p]]
    share = 0.5 if flags & EXCUSED else sides.precision
    if abs(excess) <= share * allowance_of(sides, p) + noise:
        return 0.0, 0.0
    if flags & (ACTIVE << (p & 1)):
        return excess, 0.0
    weight = sides.weights[p] if flags else 0.0
    return (0.0, 0.0) if weight == (cap if excess > 0 else floor) else (excess, cap - floor)


@inlined
def _locate(sides: Sides, z: Floats) -> float:
    """Sets x. Returns the rounding error of a slack."""
    for j in range(sides.x.size):
        sides.x[j] = sides.columns[j] * z[j]
    return 4.0 * EPSILON * math.sqrt(dot(z, z))


@subroutine
def refill_shortlist(A: Any, sides: Sides, z: Floats, usual_weight: float) -> tuple[int, int]:
    """Prices every row of the present stride, and lists the best of each run of broken sides.

    Returns how many sides are broken, or -1 if only active ones are; and the rows that were read.
    """
    noise, x, before, squares = _locate(sides, z), sides.x, sides.last_priced, 0.0
    for j in range(x.size):
        squares, before[j] = squares + (z[j] - before[j]) ** 2, z[j]
    odometer = before[-1] = (before[-1] + math.sqrt(squares)) * (1.0 + 1e-9) + noise
    upper, lower, lengths, expiry = sides.upper, sides.lower, sides.lengths, sides.expiry
    flags, suspects, values, count, read = sides.flags, sides.broken, sides.gains, 0, 0
    for row in range(0, upper.size, sides.counts[STRIDE]):  # No branch here depends on the data.
        suspects[read] = row
        read += not expiry[np.uint64(row)] > odometer
    for k in range(read):
        i = np.uint64(suspects[k])
        value = row_dot(A, suspects[k], suspects[min(k + 8, read - 1)], x, x)
        slack = min(upper[i] - value, value - lower[i]) if lower.size else upper[i] - value
        expiry[i] = odometer + slack / lengths[i] * (flags[i] == 0)
        suspects[count], values[count] = i, value
        count += (slack < 0.0) | (flags[i] != 0)
    # The lists are long enough for both sides of each suspect, if those are written from the end.
    last, is_accurate = suspects.size, True
    for k in range(count - 1, -1, -1):
        first, value = 2 * suspects[k], values[k]
        for p in range(first + (lower.size > 0), first - 1, -1):
            excess, room = _judge(sides, p, value, z, noise)
            is_accurate &= room > 0.0 or not excess
            if room:
                last -= 1
                suspects[last], values[last] = p, abs(excess) * min(room, usual_weight)
    count, shortlist = suspects.size - last, sides.shortlist
    runs = min(count, shortlist.size // 2)
    for run in range(runs):
        best = last + run * count // runs
        for k in range(best + 1, last + (run + 1) * count // runs):
            best = k if values[k] > values[best] else best
        shortlist[sides.counts[LISTED] % shortlist.size] = suspects[best]
        sides.counts[LISTED] += 1
    return count if count or is_accurate else -1, read


@subroutine
def best_listed(A: Any, sides: Sides, z: Floats, usual_weight: float) -> tuple[int, float]:
    """A soft side whose weight has little room gains little, and so waits until z has settled."""
    chosen, chosen_excess, best, noise, x = -1, 0.0, 0.0, _locate(sides, z), sides.x
    for k in range(min(sides.counts[LISTED], sides.shortlist.size)):
        p = sides.shortlist[k]
        value = row_dot(A, p >> 1, p >> 1, x, x)
        over, i = (-value if p & 1 else value) - level_of(sides, p), p >> 1
        is_equation = sides.lower.size > 0 and sides.lower[i] == sides.upper[i]
        over = abs(over) if sides.flags[i] or is_equation else over
        may_have_variable = sides.is_squared and sides.flags[i] != 0
        if over * usual_weight <= best * sides.lengths[i] and not may_have_variable:
            continue
        excess, room = _judge(sides, p, value, z, noise)
        if abs(excess) * min(room, usual_weight) > best:
            chosen, chosen_excess, best = p, excess, abs(excess) * min(room, usual_weight)
    return chosen, chosen_excess
