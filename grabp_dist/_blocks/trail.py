"""Safe row skipping: an upper bound on how far x has moved since a row was last read.

A row that held at x_j, at distance d from its boundary, holds while |x - x_j| < d. Iterates take
turns in a few slots. Each slot has an odometer, the length of the path through the iterates that
it has held, so by the triangle inequality

    |x - x_j| <= (odometer now - odometer then) + |x - the slot's iterate|.

A row keeps its slot and its expiry, d + odometer then. It is skipped while its expiry exceeds
the slot's horizon: odometer now + |x - the slot's iterate|, plus a margin for rounding. So a
skipped row is one whose computed residual would not have been positive, and it would have added
nothing to any sum: the iterates are the same, bit for bit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import kernel, vector_kernel
from grabp_dist._core.types import Floats, Indices

_MOST_SLOTS = 16
_MOST_ENTRIES = 2**18
_EPSILON = 2.0**-52
_UNDERFLOW = 1e-150  # a shorter step has a square of zero


class Position(NamedTuple):
    """What a kernel needs to know of the trail at the current x."""

    horizons: Floats
    slot: int
    odometer: float
    noise: float  # bounds the rounding error of a.x, for |a| = 1


class Trail:
    def __init__(self, columns: int) -> None:
        slots = min(_MOST_SLOTS, max(1, _MOST_ENTRIES // max(1, columns)))
        self._iterates = np.zeros((slots, columns))
        self._odometers = np.zeros(slots)
        self._horizons = np.zeros(slots)
        self._slot = 0

    def visit(self, x: Floats) -> Position:
        self._slot = slot = (self._slot + 1) % len(self._odometers)
        odometer, noise = _advance(self._iterates, self._odometers, self._horizons, slot, x)
        return Position(self._horizons.copy(), slot, odometer, noise)


@by_reference
class Clearances(NamedTuple):
    """What sweeps have learned about a chunk's rows, under these sides."""

    norms: Floats
    zero_rows: Indices
    expiry: Floats
    slots: Any
    upper: Floats
    lower: Floats  # It is empty if there are no such sides.


@kernel
def carry_over(known: Clearances, upper: Floats, lower: Floats, expiry: Floats) -> None:
    """The expiries under other sides: each row's falls by as much as a side has come nearer."""
    norms, old_expiry, old_upper, old_lower = known.norms, known.expiry, known.upper, known.lower
    for i in range(upper.size):
        expiry[i] = 0.0 if upper[i] == old_upper[i] else upper[i] - old_upper[i]
    for i in range(lower.size):
        was, now = old_lower[i] if old_lower.size else -math.inf, lower[i]
        gain = math.inf if now == -math.inf else 0.0 if now == was else was - now
        expiry[i] = gain if gain < expiry[i] else expiry[i]
    for i in range(upper.size):
        gain, before = expiry[i] / norms[i], old_expiry[i]
        after = before + gain - 4.0 * _EPSILON * (abs(before) + abs(gain))
        after = before if expiry[i] == 0.0 else after
        expiry[i] = after if after > -math.inf else -math.inf  # It may be NaN.


@vector_kernel
def _advance(
    iterates: Floats, odometers: Floats, horizons: Floats, slot: int, x: Floats
) -> tuple[float, float]:
    rounding = (x.size + 8) * _EPSILON
    squares = 0.0
    for j in range(x.size):
        squares += x[j] * x[j]
    noise = rounding * (math.sqrt(squares) + _UNDERFLOW)
    for other in range(odometers.size):
        squares = 0.0
        for j in range(x.size):
            squares += (x[j] - iterates[other, j]) ** 2
        travelled = (odometers[other] + math.sqrt(squares) + _UNDERFLOW) * (1 + rounding)
        # a.x is rounded twice, when the row was read and now; and so is the expiry.
        horizons[other] = travelled * (1 + 4 * rounding) + 4 * noise
        if other == slot:
            odometers[slot] = travelled
    for j in range(x.size):
        iterates[slot, j] = x[j]
    return odometers[slot], noise
