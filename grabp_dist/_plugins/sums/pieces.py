"""The terms as they are about one point, where each is linear or a square on a piece of its own.

A few near terms stay whole, and the others are added up. That smaller problem has the same optimum
if no other term leaves its piece. Its limits are never tighter, so a conflict in it is one in all.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._blocks.scaling import column_maxima, scaled
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._plugins.terms import Prices, Sums


class Pieces:
    def __init__(self, sums: Sums, x: Floats, lengths: Floats) -> None:
        """Distances are measured in the `lengths` of the rows."""
        self.sums, self.x, (above, below, compliance) = sums, x, sums.prices
        self.residuals = residuals = sums.residuals(x)
        is_hard = sums.prices.is_hard
        low, high = np.where(compliance > 0, [-compliance * below[0], compliance * above[0]], 0)
        is_above = (residuals > high) & ~is_hard
        self.is_curved = (residuals > low) & ~is_above & (compliance > 0)
        is_below = ~(is_above | self.is_curved)
        self._start = np.where(is_below, -np.inf, np.where(is_above, high, low))
        self._end = np.where(is_above, np.inf, np.where(is_below, low, high))
        self._slopes = np.where(is_above, above, np.where(is_below & ~is_hard, -below, 0))
        self.distances = np.minimum(residuals - self._start, self._end - residuals) / lengths
        self.distances[lengths == 0] = np.inf  # A row of zeros stays where it is.
        self.distances[is_hard & (below[0] > 0)] = -np.inf  # An equation always takes part.

    def nearest(self, count: int, is_taken: Mask) -> Indices:
        """So many more. A term without an end to its piece is never among them."""
        return largest_keys(np.where(is_taken, -np.inf, -self.distances.clip(-1e300)), count)

    def narrowed(self, near: Indices, multiples: Floats | float = 1.0) -> Sums:
        """Its rows are the near terms. What each adds to its piece may count for several."""
        sums, slopes, Q = self.sums, self._slopes.copy(), self.sums.Q
        slopes[:, near] *= 1 - multiples
        if len(far := np.setdiff1d(np.flatnonzero(self.is_curved), near, assume_unique=True)):
            roots = scaled(sums.A[far], sums.prices.compliance[far] ** -0.5)
            Q = Q + sparse.csc_array(roots.T @ roots)
            slopes[0, far] = -sums.level[far] / sums.prices.compliance[far]
        linear = slopes @ sums.A
        rows = sums.A[near], sums.level[near], sums.prices.take(near).times(multiples)
        limits = sums.limits + linear[1:], sums.ceilings + slopes[1:] @ sums.level
        return Sums(Q, sums.cost + linear[0], *rows, *limits)

    def fenced(self, narrowed: Sums, fence: Indices) -> Sums:
        """With a hard row for each of these terms, which stops x halfway to its piece's end."""
        residuals = self.residuals[fence]
        up, down = self._end[fence] - residuals, residuals - self._start[fence]
        signs = np.where(up < down, 1.0, -1.0)
        stops = signs * (self.sums.level[fence] + residuals) + np.minimum(up, down) / 2
        stack = np.vstack if isinstance(narrowed.A, np.ndarray) else sparse.vstack
        hard = Prices.hard(0, len(fence)).with_limits(narrowed.prices.limits)
        A = stack([narrowed.A, scaled(self.sums.A[fence], signs)])
        prices = Prices.joined(narrowed.prices, hard)
        return replace(narrowed, A=A, level=np.append(narrowed.level, stops), prices=prices)

    def crossed(self, x: Floats, is_near: Mask) -> Indices:
        """The far terms that x takes off their pieces, unless they are only in limits that hold."""
        sums, residuals = self.sums, self.sums.residuals(x)
        past = np.maximum(self._start - residuals, residuals - self._end)
        picks = np.flatnonzero((past > 0) & ~is_near)
        noise = 4 * EPSILON * (abs(sums.A[picks]) @ np.abs(x) + np.abs(sums.level[picks]))
        picks, matters = picks[past[picks] > noise], np.append(True, sums.excess(x, residuals) >= 0)
        above, below, _ = sums.prices.take(picks)
        return np.asarray(picks[(above + below)[matters].any(axis=0)])

    def with_idle_columns_back(self, x: Floats, multipliers: Floats) -> Floats:
        """Those that are only in limits without a price, such as the level of a tail.

        They may take any value that meets those limits. It is x itself, unless the estimate's do.
        """
        sums, is_priced = self.sums, np.append(True, multipliers != 0)
        above, below = (side[is_priced] for side in sums.prices[:2])
        is_used = column_maxima(sums.A, ~(above + below).any(axis=0)) > 0
        is_used |= (
            sums.limits[is_priced[1:]].any(axis=0) | (sums.cost != 0) | (sums.Q.diagonal() != 0)
        )
        back = np.where(is_used, x, self.x)
        return back if (sums.excess(back, sums.residuals(back))[~is_priced[1:]] <= 0).all() else x

    def crossed_along(self, ray: Floats, is_near: Mask) -> Indices:
        rates = self.sums.A @ ray
        noise = 1e3 * EPSILON * (abs(self.sums.A) @ np.abs(ray))
        ends = np.where(rates > 0, self._end, self._start)
        return np.flatnonzero((np.abs(rates) > noise) & np.isfinite(ends) & ~is_near)

    def slopes(self, x: Floats, multipliers: Floats) -> Floats:
        """Each term's, if x is on its piece. The objective and each limit have a multiplier."""
        slopes, compliance = multipliers @ self._slopes, self.sums.prices.compliance
        if multipliers[0] and (is_curved := self.is_curved).any():
            slopes[is_curved] = self.sums.residuals(x)[is_curved] / compliance[is_curved]
        return np.asarray(slopes)
