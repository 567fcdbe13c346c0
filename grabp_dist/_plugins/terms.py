"""An objective and limits that are sums of terms, each a convex function of one row's residual."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from grabp_dist._core.types import Floats, Indices, Mask, Matrix

_SPECIMEN_ROWS, _SPECIMEN_ROWS_PER_COLUMN = 200, 4


class Prices(NamedTuple):
    """As in `Loss.cap_and_compliance`, but for each row by itself.

    A residual r costs the most that y r - compliance y^2 / 2 can be, for y from -below to above.
    That is a hard row, a kink, a square or Huber's loss. The first line of prices is the
    objective's, and each further one a limit's, which has only kinks.
    """

    above: Floats
    below: Floats
    compliance: Floats

    @classmethod
    def hard(cls, equations: int, rows: int) -> "Prices":
        below = np.where(np.arange(rows) < equations, np.inf, 0)
        return cls(np.full((1, rows), np.inf), below[None], np.zeros(rows))

    @classmethod
    def joined(cls, *parts: "Prices") -> "Prices":
        return cls._make(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True))

    @property
    def limits(self) -> int:
        return len(self.above) - 1

    @property
    def is_hard(self) -> Mask:
        return np.asarray((self.above[0] == np.inf) & (self.compliance == 0))

    @property
    def is_limited(self) -> Mask:
        return np.asarray((self.above[1:] + self.below[1:]).any(axis=0))

    def take(self, picks: Indices | slice) -> "Prices":
        if isinstance(picks, slice):
            return Prices._make(part[..., picks] for part in self)
        return Prices._make(part.take(picks, axis=-1) for part in self)

    def times(self, factors: Floats | float) -> "Prices":
        return Prices(self.above * factors, self.below * factors, self.compliance / factors)

    def with_limits(self, count: int) -> "Prices":
        """So many more, in which these rows have no part."""
        above, below = (np.pad(side, [(0, count), (0, 0)]) for side in self[:2])
        return Prices(above, below, self.compliance)

    def slopes(self, residuals: Floats) -> Floats:
        """Those of the objective's terms that have a compliance."""
        return np.asarray((residuals / self.compliance).clip(-self.below[0], self.above[0]))


@dataclass(frozen=True)
class Sums:
    """The least x'Qx / 2 + cost.x + the objective's prices of A x - level.

    For each k, limits[k].x + that limit's prices is at most ceilings[k].
    """

    Q: Matrix
    cost: Floats
    A: Matrix
    level: Floats
    prices: Prices
    limits: Floats
    ceilings: Floats
    _last: list[Floats] = field(default_factory=list, init=False)

    @classmethod
    def without_limits(
        cls, Q: Matrix, cost: Floats, A: Matrix, level: Floats, prices: Prices
    ) -> "Sums":
        return cls(Q, cost, A, level, prices, np.zeros((0, len(cost))), np.zeros(0))

    @property
    def is_mixed(self) -> bool:
        """Whether it is more than one call of `relax` can say."""
        prices = self.prices
        has_slope = (prices.above[0] < np.inf).any()
        return bool(prices.limits or (has_slope and prices.compliance.any()))

    def residuals(self, x: Floats) -> Floats:
        """The last are kept, for a point that has been tested is often the next centre."""
        if not (self._last and self._last[0] is x):
            self._last[:] = x, self.A @ x - self.level
        return self._last[1]

    def excess(self, x: Floats, residuals: Floats) -> Floats:
        """By how much each limit is broken."""
        above, below = self.prices.above[1:], self.prices.below[1:]
        terms = above @ np.maximum(residuals, 0) + below @ np.maximum(-residuals, 0)
        return np.asarray(self.limits @ x + terms - self.ceilings)


def spread_over(rows: Indices, columns: int) -> Indices:
    """Enough of them to show the weak directions. A fixed stride could fall in with a period."""
    count = _SPECIMEN_ROWS + _SPECIMEN_ROWS_PER_COLUMN * columns
    if len(rows) <= count:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), count, replace=False))]
