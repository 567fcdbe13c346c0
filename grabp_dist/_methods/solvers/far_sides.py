"""Sides so far away that their slacks would set the scale of a solver's start and tolerances.

Such a side is a stand-in for no limit, or its row is all noise. It is left out until it is broken.
"""

from dataclasses import replace

import numpy as np

from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.rounding import NOISE, ZERO_SIDE
from grabp_dist._core.types import Floats, Mask
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, Subsystem, quantile

_FAR = 1e9  # A far side lies so many times the usual distance from the origin.
_STRAYED = 1e6  # An x that only far sides have stopped lies at least so far out.


class FarSides:
    def __init__(self, subsystem: Subsystem, x: Floats) -> None:
        self._all, self.start, self._is_far = subsystem, x, np.zeros(0, bool)
        self._distances = _distances(subsystem, slice(None))
        sizes = np.abs(self._distances)
        if sizes.max(initial=0) <= _FAR * sizes.min(initial=1, where=sizes > 0):
            return  # No side can be far, whatever the usual distance is.
        usual = _usual_distance(subsystem)
        if np.abs(x).max() > _STRAYED * usual and self._distances.max(initial=0) > _FAR * usual:
            home = np.clip(0, subsystem.bounds.lower, subsystem.bounds.upper)
            if subsystem.distances(x).max() > subsystem.distances(home).max():
                self.start = home
        self._is_far = self._distances > _FAR * max(usual, float(np.abs(self.start).max()))

    @property
    def near(self) -> Subsystem:
        """The rows, with only the other sides."""
        if not self._is_far.any():
            return self._all
        upper, lower = self._all.sides
        upper = np.where(self._is_far[0], np.inf, upper)
        lower = np.where(self._is_far[-1], -np.inf, lower)
        return replace(self._all, rows=replace(self._all.rows, upper=upper, lower=lower))

    def broken_by(self, x: Floats) -> Mask | None:
        """None if no far side is."""
        if not self._is_far.any():
            return None
        is_broken = self._is_far & (np.array(self._all.excess(x)[: len(self._is_far)]) > 0)
        return is_broken if is_broken.any() else None

    def admit(self, broken: Mask) -> None:
        """The nearest of these, and all that are not far beside it."""
        self._is_far &= self._distances > _FAR * self._distances[broken].min()


def _distances(subsystem: Subsystem, picks: slice) -> Floats:
    """By how much the origin meets each upper side, and any lower ones; 0 if there is none."""
    upper, lower = subsystem.sides
    sides = np.array([upper[picks]] + [-lower[picks]] * (subsystem.rows.lower is not None))
    sides[sides == np.inf] = 0
    return np.asarray(sides * reciprocal(subsystem.norms[picks]))


def _usual_distance(subsystem: Subsystem) -> float:
    few = slice(None, None, subsystem.size // 1024 | 1)
    distances, norms = np.abs(_distances(subsystem, few)), subsystem.norms[few]
    some = distances[(distances * norms < NO_LIMIT) & (norms > NOISE * subsystem.longest)]
    return quantile(some[some > ZERO_SIDE], 0.25) or quantile(some[some > 0], 0.25) or 1.0
