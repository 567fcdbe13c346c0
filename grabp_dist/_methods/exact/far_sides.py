"""Sides so far away that their slacks would set the scale of a solver's start and tolerances.

Such a side is a stand-in for no limit, or its row is all noise. It is left out until it is broken.
"""

from dataclasses import replace

import numpy as np

from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.rounding import NOISE, ZERO_SIDE
from grabp_dist._core.types import Floats, Mask
from grabp_dist._methods.exact.subsystem import NO_LIMIT, Subsystem, quantile

_FAR = 1e9  # times the usual distance of a side from the origin
_STRAYED = 1e6  # the same, for an x that only such sides have stopped


class FarSides:
    def __init__(self, subsystem: Subsystem, x: Floats) -> None:
        self._all, (upper, lower) = subsystem, subsystem.sides
        sides, few = np.array([upper, -lower]), slice(None, None, subsystem.size // 1024 | 1)
        sides[sides == np.inf] = 0
        self._distances = sides * reciprocal(subsystem.norms)
        is_real = np.abs(sides[:, few]) < NO_LIMIT
        is_real &= subsystem.norms[few] > NOISE * subsystem.longest
        some = np.abs(self._distances[:, few])[is_real]
        usual = quantile(some[some > ZERO_SIDE], 0.25) or quantile(some[some > 0], 0.25) or 1.0
        self.start = x
        if np.abs(x).max() > _STRAYED * usual and self._distances.max(initial=0) > _FAR * usual:
            home = np.clip(0, subsystem.bounds.lower, subsystem.bounds.upper)
            if subsystem.distances(x).max() > subsystem.distances(home).max():
                self.start = home
        self._is_far: Mask = self._distances > _FAR * max(usual, float(np.abs(self.start).max()))

    @property
    def near(self) -> Subsystem:
        """The rows, with only the other sides."""
        if not self._is_far.any():
            return self._all
        upper, lower = np.where(self._is_far, [[np.inf], [-np.inf]], self._all.sides)
        return replace(self._all, rows=replace(self._all.rows, upper=upper, lower=lower))

    def broken_by(self, x: Floats) -> Mask | None:
        """None if no far side is."""
        if not self._is_far.any():
            return None
        is_broken = self._is_far & (np.array(self._all.excess(x)) > 0)
        return is_broken if is_broken.any() else None

    def admit(self, broken: Mask) -> None:
        """The nearest of these, and all that are not far beside it."""
        self._is_far &= self._distances > _FAR * self._distances[broken].min()
