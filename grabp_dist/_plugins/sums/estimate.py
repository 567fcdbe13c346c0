"""A point near the optimum: that of a sample, and then of ever fewer terms nearest to it.

This is Portnoy and Koenker's method, with limits. No verdict rests on it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._plugins.sums.path import Path
from grabp_dist._plugins.sums.pieces import Pieces
from grabp_dist._plugins.sums.scaling import Scaled, basis_of, row_lengths
from grabp_dist._plugins.sums.terms import Sums

_FEWEST_ROWS, _ROWS_PER_COLUMN = 800, 15  # With fewer, a step costs hardly less.
_SAMPLE_SHARE = 0.4  # A sample has this share of the first band's rows.
_NEARLY_ALL = 2  # All rows are taken if they are only so many times a band.
_ROWS_PER_CROSSED = 12
_ROUGH, _FINE = 1e-3, 1e-8  # These are the accuracies of a path.
_FENCE_ROWS_PER_COLUMN, _FENCE_REACH = 3, 2.0  # It only keeps x from running off.
_MOST_PATHS, _RESCALING = 4, 1e-3  # A path is followed again if the residuals have shrunk so much.


class Estimate:
    """Its `x` is the best so far, also if `poll` has raised an error."""

    def __init__(self, sums: Sums, rng: np.random.Generator, poll: Callable[[], None]) -> None:
        (m, n), self._sums, self._rng, self._poll = sums.A.shape, sums, rng, poll
        self._fewest = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * n)
        self._band = max(self._fewest, int(m ** (2 / 3) * n ** (1 / 3)))
        self.x: Floats = np.zeros(n)

    def from_a_sample(self) -> None:
        sums, size = self._sums, max(self._fewest, int(_SAMPLE_SHARE * self._band))
        if len(sums.level) > _NEARLY_ALL * size:
            sums = _sample(sums, self.lengths(), size, self._rng)
        self._move_to_optimum(sums, _ROUGH)

    def from_bands(self) -> None:
        """A band that has missed a few terms is followed by a narrow one about its optimum."""
        sums, size, n, lengths = self._sums, self._band, len(self.x), self.lengths()
        is_hard, least = sums.prices.is_hard, self._fewest
        are_few = np.count_nonzero(is_hard) <= size
        while len(sums.level) > _NEARLY_ALL * size:
            pieces, is_near = Pieces(sums, self.x, lengths), is_hard & are_few
            is_near |= pieces.distances < 0
            is_near[pieces.nearest(size, is_near)] = True
            fence = pieces.nearest(_FENCE_ROWS_PER_COLUMN * n, is_near)
            is_rough = size == self._band > _NEARLY_ALL * least
            narrowed = pieces.narrowed(is_near, fence, _FENCE_REACH)
            self._move_to_optimum(narrowed, _ROUGH if is_rough else _FINE)
            crossed = len(pieces.crossed(self.x, is_near))
            if crossed > size:  # The band has let x run off, or to where it tells nothing.
                self.x = pieces.x
            if crossed <= n // 20 and not is_rough:
                return
            size, least = max(least, min(_ROWS_PER_CROSSED * crossed, 2 * size)), 2 * least
        self._move_to_optimum(sums, _FINE)

    def lengths(self) -> Floats:
        """Those of the rows, in a basis that suits them."""
        return row_lengths(self._sums.A, basis_of(self._sums, self.x), self._rng)

    def _move_to_optimum(self, sums: Sums, accuracy: float) -> None:
        for _ in range(_MOST_PATHS):
            scaled, basis = Scaled.of(sums, self.x)
            z = Path(scaled).follow(accuracy, self._poll)
            if not np.isfinite(x := self.x + basis @ z).all():
                return
            self.x, residuals = x, scaled.residuals(z)[~sums.prices.is_hard]
            if not quantile(np.abs(residuals), 0.3) < _RESCALING:
                return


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
