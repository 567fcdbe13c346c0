"""The terms as they are about one point, where each is linear or a square on a piece of its own.

A few near terms stay whole, and the others are added up. That smaller problem has the same optimum
if no other term leaves its piece. Its limits are never tighter, so a conflict in it is one in all.
"""

import numpy as np
from scipy import sparse

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._plugins.sums.terms import Prices, Sums


class Pieces:
    def __init__(self, sums: Sums, x: Floats, lengths: Floats) -> None:
        """Distances are measured in the `lengths` of the rows."""
        self.sums, self.x, (above, below, compliance) = sums, x, sums.prices
        self.residuals = residuals = sums.residuals(x)
        is_hard = sums.prices.is_hard
        low, high = np.where(compliance > 0, [-compliance * below[0], compliance * above[0]], 0)
        is_above = (residuals > high) & ~is_hard
        self._is_curved = (residuals > low) & ~is_above & (compliance > 0)
        is_below = ~(is_above | self._is_curved)
        self._start = np.where(is_below, -np.inf, np.where(is_above, high, low))
        self._end = np.where(is_above, np.inf, np.where(is_below, low, high))
        self._slopes = np.where(is_above, above, np.where(is_below & ~is_hard, -below, 0))
        self.distances = np.minimum(residuals - self._start, self._end - residuals) / lengths
        self.distances[is_hard & (below[0] > 0)] = -np.inf  # An equation always takes part.

    def nearest(self, count: int, is_taken: Mask) -> Indices:
        """So many more. A term without an end to its piece is never among them."""
        return largest_keys(np.where(is_taken, -np.inf, -self.distances.clip(-1e300)), count)

    def narrowed(self, is_near: Mask, fence: Indices, reach: float) -> Sums:
        """Its rows are the near terms, and then the fence.

        A term of the fence has a hard row, which stops x at `reach` times the way to its end.
        """
        sums, near, Q = self.sums, np.flatnonzero(is_near), self.sums.Q
        slopes, level = np.where(is_near, 0, self._slopes), sums.level
        if len(far := np.flatnonzero(self._is_curved & ~is_near)):
            roots = scaled(sums.A[far], sums.prices.compliance[far] ** -0.5)
            Q = Q + sparse.csc_array(roots.T @ roots)
            slopes[0, far] = -level[far] / sums.prices.compliance[far]
        linear, residuals = slopes @ sums.A, self.residuals[fence]
        up, down = self._end[fence] - residuals, residuals - self._start[fence]
        signs = np.where(up < down, 1.0, -1.0)
        stops = signs * (level[fence] + residuals) + reach * np.minimum(up, down)
        A = scaled(sums.A[np.append(near, fence)], np.append(np.ones(len(near)), signs))
        hard = Prices.hard(0, len(fence)).with_limits(sums.prices.limits)
        rows = A, np.append(level[near], stops), Prices.joined(sums.prices.take(near), hard)
        limits = sums.limits + linear[1:], sums.ceilings + slopes[1:] @ level
        return Sums(Q, sums.cost + linear[0], *rows, *limits)

    def crossed(self, x: Floats, is_near: Mask) -> Indices:
        """The far terms that x takes off their pieces, unless they are only in limits that hold."""
        sums, residuals = self.sums, self.sums.residuals(x)
        past = np.maximum(self._start - residuals, residuals - self._end)
        picks = np.flatnonzero((past > 0) & ~is_near)
        noise = 4 * EPSILON * (abs(sums.A[picks]) @ np.abs(x) + np.abs(sums.level[picks]))
        picks, matters = picks[past[picks] > noise], np.append(True, sums.excess(x, residuals) >= 0)
        above, below, _ = sums.prices.take(picks)
        return np.asarray(picks[(above + below)[matters].any(axis=0)])

    def crossed_along(self, ray: Floats, is_near: Mask) -> Indices:
        rates = self.sums.A @ ray
        noise = 1e3 * EPSILON * (abs(self.sums.A) @ np.abs(ray))
        ends = np.where(rates > 0, self._end, self._start)
        return np.flatnonzero((np.abs(rates) > noise) & np.isfinite(ends) & ~is_near)

    def slopes(self, x: Floats, multipliers: Floats) -> Floats:
        """Each term's, if x is on its piece. The objective and each limit have a multiplier."""
        slopes, compliance = multipliers @ self._slopes, self.sums.prices.compliance
        if multipliers[0] and (is_curved := self._is_curved).any():
            slopes[is_curved] = self.sums.residuals(x)[is_curved] / compliance[is_curved]
        return np.asarray(slopes)
