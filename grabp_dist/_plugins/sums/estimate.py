"""A point near the optimum: that of a sample, and then of ever fewer terms nearest to it.

This is Portnoy and Koenker's method, with limits. No verdict rests on it.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._plugins.sums.path import Path
from grabp_dist._plugins.sums.pieces import Pieces
from grabp_dist._plugins.sums.scaling import Scaled, basis_of, row_lengths
from grabp_dist._plugins.terms import Sums

_FEWEST_ROWS, _ROWS_PER_COLUMN = 800, 15  # With fewer, a step costs hardly less.
_SAMPLE_SHARE = 0.4  # A sample has this share of the first band's rows.
_NEARLY_ALL = 2  # All rows are taken if they are only so many times a band.
_ROWS_PER_CROSSED = 12
_ROUGH, _FINE = 3e-3, 1e-8  # These are the accuracies of a path.
_GROWTH = 2
_FAR_SHARE = 0.3  # So much of a band stands for the other terms, and keeps x from running off.
_MOST_PATHS, _RESCALING = 4, 1e-3  # A path is followed again if the residuals have shrunk so much.


class Estimate:
    """Its `x` is the best so far, also if a poll has raised an error."""

    def __init__(self, sums: Sums, rng: np.random.Generator, effort: Effort) -> None:
        (m, n), self.sums, self._rng, self._effort = sums.A.shape, sums, rng, effort
        self._fewest = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n)
        self._band = max(self._fewest, int(m ** (2 / 3) * n ** (1 / 3)))
        self.x: Floats = np.zeros(n)
        self.has_read_all = False

    def of(self, sums: Sums, x: Floats) -> "Estimate":
        """It goes on from x, perhaps in other coordinates."""
        estimate = self if sums is self.sums else Estimate(sums, self._rng, self._effort)
        estimate.x = x
        return estimate

    def from_a_sample(self) -> None:
        sums, size = self.sums, max(self._fewest, int(_SAMPLE_SHARE * self._band))
        if len(sums.level) > _NEARLY_ALL * size:
            sums = _sample(sums, self._lengths, size, self._rng)
        self._move_to_optimum(sums, _ROUGH)

    def from_bands(self) -> None:
        """A band that has missed a few terms is followed by a narrow one about its optimum."""
        size, least, before = self._band, self._fewest, math.inf
        accuracy = _ROUGH if size > _NEARLY_ALL * least else _FINE
        while len(self.sums.level) > _NEARLY_ALL * size:
            chances = _chances(pieces := self.pieces(), size)
            near = np.flatnonzero(self._rng.random(len(chances)) < chances)
            has_ended = self._move_to_optimum(pieces.narrowed(near, 1 / chances[near]), accuracy)
            crossed = len(pieces.crossed(self.x, chances == 1))
            if has_ended and accuracy == _FINE and crossed <= len(self.x) // 20:
                return
            if has_ended and crossed <= max(before, size):
                size = max(least, min(_ROWS_PER_CROSSED * crossed, _GROWTH * size))
                before, least = crossed, _GROWTH * least
            else:  # The band was too narrow to tell where the optimum lies.
                self.x = pieces.x
                size = least = _GROWTH**2 * size
            accuracy = _FINE
        self.from_all()

    def from_all(self) -> None:
        self._move_to_optimum(self.sums, _FINE)
        self.has_read_all = True

    def pieces(self) -> Pieces:
        return Pieces(self.sums, self.x, self._lengths)

    @cached_property
    def _lengths(self) -> Floats:
        """Those of the rows, in a basis that suits them."""
        return row_lengths(self.sums.A, basis_of(self.sums, self.x), self._rng)

    def _move_to_optimum(self, sums: Sums, accuracy: float) -> bool:
        """Returns whether the path has come to its end."""
        for _ in range(_MOST_PATHS):
            scaled, basis = Scaled.of(sums, self.x)
            has_ended = (path := Path(scaled, self._effort)).follow(accuracy)
            if not np.isfinite(x := self.x + basis @ path.z).all():
                return False
            self.x, residuals = x, scaled.residuals(path.z)[~sums.prices.is_hard]
            if not quantile(np.abs(residuals), 0.3) < _RESCALING:
                break
        return has_ended


def _chances(pieces: Pieces, size: int) -> Floats:
    """The nearest terms are in a band for sure. Far squares need not be, as they are added up."""
    is_hard = pieces.sums.prices.is_hard
    is_sure = (is_hard & (np.count_nonzero(is_hard) <= size)) | (pieces.distances <= 0)
    is_sure[pieces.nearest(int((1 - _FAR_SHARE) * size), is_sure)] = True
    nearness = np.where(is_sure | pieces.is_curved, 0, 1 / pieces.distances)
    return np.where(is_sure, 1, np.minimum(1, _FAR_SHARE * size * nearness / (nearness.sum() or 1)))


def _sample(sums: Sums, lengths: Floats, size: int, rng: np.random.Generator) -> Sums:
    """Each sum, and the hard rows, get a share of it. A term's chance follows its weight there."""
    prices = sums.prices
    is_kink = ~prices.is_hard & (prices.compliance == 0)
    weights = np.where(is_kink, (prices.above + prices.below) * lengths, 0)
    curvature = np.where(prices.compliance > 0, lengths**2 / prices.compliance, 0)
    groups = np.vstack([weights, curvature, prices.is_hard])
    groups = groups[groups.any(axis=1)]
    shares = groups / groups.sum(axis=1, keepdims=True)
    chances = np.minimum(1, size / max(1, len(groups) - 1) * shares.sum(axis=0))
    chances[prices.is_hard & (prices.below[0] > 0)] = 1
    picks = np.flatnonzero(rng.random(len(chances)) < chances)
    own = prices.take(picks).times(1 / chances[picks])
    return replace(sums, A=sums.A[picks], level=sums.level[picks], prices=own)
