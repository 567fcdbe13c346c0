"""The nearest point for large sparse working sets: an augmented Lagrangian, by Newton's method."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.penalised import PENALTIES, Penalised, beyond
from grabp_dist._methods.exact.subsystem import Equilibrated, Sides

_PRECISION = 0.1  # the share of its allowance by which a row may be missed
_MOST_UPDATES = 60
_MOST_IDLE_UPDATES = 8
_ROUGH_COLUMNS = 4000  # with more, an exact point costs far more than a scan
_ROUGH_GAIN = 30


class Newton:
    """Minimises |d|^2 / 2 + penalty |the part of W d + y / penalty outside the sides|^2 / 2, where
    d = z - anchor, and then takes penalty times that part as the new multipliers y.

    It gives a point once that is feasible, complementary and stationary. While scans still bring
    much worse rows, it gives a `rough` one sooner, but only one that plainly violates a row, so
    that it cannot be taken for the answer.
    """

    name = "newton"

    def __init__(self, anchor: Floats, poll: Callable[[], None]) -> None:
        self._anchor, self._inner = anchor, Penalised(len(anchor), poll)
        self._y = np.zeros(0)
        self.needed: Indices = np.zeros(0, np.int64)
        self.rough = False
        self._penalty, self._left = PENALTIES[0], 0.0  # where the last rough point left off

    def solve(self, system: Equilibrated) -> Floats | None:
        W, numbers = sparse.csr_array(system.W), system.subsystem.rows.known_numbers
        sides = Sides(*(side - W @ self._anchor for side in system.sides))
        order = np.argsort(numbers)
        y = np.zeros(len(numbers))
        y[order[numbers.searchsorted(self.needed, sorter=order)]] = self._y
        penalty, previous, idle = self._penalty, np.inf, 0
        worst = np.abs(beyond(W @ self._inner.d, sides)).max(initial=0)
        early = len(self._inner.d) > _ROUGH_COLUMNS and not system.subsystem.whole
        enough = worst / _ROUGH_GAIN if early and worst > 2 * self._left else 0.0
        for _ in range(_MOST_UPDATES):
            shifted = Sides(*(side - y / penalty for side in sides))
            earlier = y
            y, stationary = self._inner.minimise(W, shifted, penalty, earlier / penalty)
            # This is a row's violation, or its slack if it had a multiplier.
            change = np.abs(y - earlier) / penalty
            z = self._anchor + self._inner.d
            noise = system.noise(z)
            allowed = _PRECISION * np.where(y + earlier > 0, *system.allowance) + noise
            self.rough = bool(change.max() < enough) and _plainly_violates(system, z, noise)
            if self.rough or (stationary and (change <= allowed).all()):
                self.needed, self._y = numbers[y != 0], y[y != 0]
                self._penalty, self._left = (
                    (penalty, change.max()) if self.rough else (PENALTIES[0], 0.0)
                )
                return z
            if change.max() > previous / 4:
                idle += bool(penalty == PENALTIES[1] and change.max() > previous / 2)
                penalty = min(10 * penalty, PENALTIES[1])
            if idle > _MOST_IDLE_UPDATES:
                break
            previous = change.max()
        return None


def _plainly_violates(system: Equilibrated, z: Floats, noise: Floats) -> bool:
    outside = beyond(system.W @ z, system.sides)
    allowed = np.where(outside > 0, *system.allowance) + noise
    return bool((np.abs(outside) > 100 * allowed).any())
