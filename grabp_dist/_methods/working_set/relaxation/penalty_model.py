"""A sum of penalties over all rows, as few rows and one vector.

The model is the penalty's tangent at the last point scanned, which workers sum over all rows, plus
what a sample of rows adds to that tangent, each times the number of rows that it stands for. Rows
near their boundary stand only for themselves. So the model is exact as long as no other row is
crossed, as in Portnoy and Koenker's method, and an unbiased estimate beyond that.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from grabp_dist._blocks.pricing import Prices
from grabp_dist._blocks.scaling import column_squares, reciprocal
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods.working_set.whereabouts import Whereabouts


@dataclass(frozen=True)
class PenaltyModel:
    sample: Rows
    multiples: Floats
    slopes: Floats  # of each row's penalty, in the tangent
    sums: Floats  # the tangent's gradient, and the size of its terms
    squares: bool
    # The last two points, with their `excess`. Where rows are spread, each costs an exchange.
    _recent: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def of_sample(cls, rows: Rows, layout: Layout, squares: bool) -> "PenaltyModel":
        """Before any scan, a uniform sample stands for all rows."""
        above, below = ((weights > 0) & (weights < np.inf) for weights in rows.side_weights)
        soft = np.flatnonzero(above | below)
        multiple = layout.rows / max(1, int(np.sum(rows.known_numbers < layout.first_bound)))
        sample = rows if len(soft) == len(above) else take_rows(rows, soft)
        multiples, sums = np.full(len(soft), multiple), np.zeros((2, rows.A.shape[1]))
        return cls(sample, multiples, np.zeros(len(soft)), sums, squares)

    @classmethod
    def of_scan(cls, prices: Prices, whereabouts: Whereabouts, squares: bool) -> "PenaltyModel":
        sample, nothing = (
            prices.sample,
            Rows(np.zeros((0, prices.tally.sums.shape[1])), np.zeros(0)),
        )
        rows = whereabouts.joined(sample.parts) if sample.parts else nothing
        return cls(rows, sample.multiples, sample.slopes, prices.tally.sums, squares)

    @property
    def size(self) -> int:
        return len(self.multiples)

    @cached_property
    def sides(self) -> Floats:
        """(2, k): each side as an upper one."""
        return np.array([self.sample.upper, -self.sample.lower_or_infinite])

    @cached_property
    def weights(self) -> Floats:
        """(2, k): 0 where there is no soft side."""
        weights = np.array(self.sample.side_weights)
        return np.where((weights < np.inf) & (self.sides < np.inf), weights, 0)

    @property
    def rows(self) -> Rows:
        return self.sample.weighted(*self.weights * self.multiples)

    def without_multiples(self) -> "PenaltyModel":
        """A model that is nowhere above the penalty."""
        return replace(self, multiples=np.ones(self.size))

    @cached_property
    def linear(self) -> Floats:
        """The term that goes with `rows`."""
        gradient = self.sums[0] - (self.multiples * self.slopes) @ self.sample.A
        # What is left of a column that the sample holds whole is rounding error.
        return np.where(np.abs(gradient) < 1e-13 * self.sums[1], 0, gradient)

    def excess(self, x: Floats) -> Floats:
        """(2, k); -inf where there is no soft side."""
        for point, excess in self._recent:
            if np.array_equal(point, x):
                return excess
        values = self.sample.A @ x
        excess = np.where(self.weights > 0, [values, -values] - self.sides, -np.inf)
        self._recent[:] = *self._recent[-1:], (x.copy(), excess)
        return excess

    def fall(self, start: Floats, x: Floats) -> float:
        """How much less the model is at x."""
        before, after = (np.maximum(self.excess(z), 0) ** (1 + self.squares) for z in (start, x))
        rows = (self.weights * (before - after)).sum(axis=0)
        return float(self.linear @ (start - x) + self.multiples @ rows)

    def own_duals(self, duals: Floats) -> tuple[Floats, bool]:
        """The rows' own weights at the model's optimum, and whether their sides can bear them."""
        own = self.slopes + (duals - self.multiples * self.slopes)
        above, below = np.where(self.weights > 0, np.inf, 0) if self.squares else self.weights
        rounding = 1e-11 * self.multiples * np.maximum(np.abs(self.slopes), np.abs(own))
        return own, bool((np.abs(own - own.clip(-below, above)) <= rounding).all())

    def column_weights(self) -> Floats:
        """One over each column's length in the sample, so that a rare column makes a row matter."""
        lengths = np.sqrt(column_squares(self.sample.A, np.sqrt(self.weights.max(axis=0))))
        seen = lengths[lengths > 0]
        return reciprocal(np.where(lengths > 0, lengths, seen.min() / 1e3 if len(seen) else 1))
