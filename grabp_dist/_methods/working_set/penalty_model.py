"""A sum of penalties over all rows, as few rows and one vector.

The model is the penalty's tangent at the last point scanned, which workers sum over all rows, plus
what a sample of rows adds to that tangent, each times the number of rows that it stands for. Rows
near their boundary stand only for themselves. So the model is exact as long as no other row is
crossed, as in Portnoy and Koenker's method, and an unbiased estimate beyond that.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from grabp_dist._blocks.pricing import Prices
from grabp_dist._blocks.scaling import column_squares, reciprocal
from grabp_dist._core.cached import cached_property
from grabp_dist._core.loss import Loss
from grabp_dist._core.rows import Rows, no_rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods.placement.policy import Placement
from grabp_dist._methods.solvers.program import thinned
from grabp_dist._methods.solvers.subsystem import quantile


@dataclass(frozen=True)
class PenaltyModel:
    sample: Rows
    sampling_weights: Floats
    slopes: Floats  # Each row's penalty has this slope in the tangent.
    sums: Floats  # These are the tangent's gradient, and the size of its terms.
    loss: Loss
    # The last two points are kept with their `excess`, for each may cost an exchange.
    _recent: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def of_sample(cls, rows: Rows, layout: Layout, loss: Loss) -> "PenaltyModel":
        """Before any scan, a uniform sample stands for all rows."""
        above, below = ((weights > 0) & (weights < np.inf) for weights in rows.side_weights)
        soft = np.flatnonzero(above | below)
        weight = layout.rows / max(1, int(np.sum(rows.known_numbers < layout.first_bound)))
        sample = rows if len(soft) == len(above) else take_rows(rows, soft)
        sampling_weights, sums = np.full(len(soft), weight), np.zeros((2, rows.A.shape[1]))
        return cls(sample, sampling_weights, np.zeros(len(soft)), sums, loss)

    @classmethod
    def of_scan(cls, prices: Prices, placement: Placement, loss: Loss) -> "PenaltyModel":
        sample, n = prices.sample, prices.tally.sums.shape[1]
        rows = placement.joined(sample.parts) if sample.parts else no_rows(n)
        return cls(rows, sample.sampling_weights, sample.slopes, prices.tally.sums, loss)

    @property
    def size(self) -> int:
        return len(self.sampling_weights)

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
        return self.sample.weighted(*self.weights * self.sampling_weights)

    def unweighted(self) -> "PenaltyModel":
        """A model that is nowhere above the penalty."""
        return replace(self, sampling_weights=np.ones(self.size))

    def slopes_at(self, x: Floats) -> Floats:
        """Of each row's own sum."""
        above, below = self.weights * (self.excess(x) > 0)
        return np.asarray(above - below)

    def narrowed(self, picks: Indices, slopes: Floats) -> "PenaltyModel":
        """Of these rows. The others join the tangent, with these slopes."""
        changes = self.sampling_weights * (slopes - self.slopes)
        changes[picks] = 0
        sums = np.array([self.sums[0] + changes @ self.sample.A, self.sums[1]])
        own = self.sampling_weights[picks], self.slopes[picks]
        return PenaltyModel(take_rows(self.sample, picks), *own, sums, self.loss)

    @cached_property
    def linear(self) -> Floats:
        """The term that goes with `rows`."""
        gradient = self.sums[0] - (self.sampling_weights * self.slopes) @ self.sample.A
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
        before, after = (np.maximum(self.excess(z), 0) ** self.loss.power for z in (start, x))
        rows = (self.weights * (before - after)).sum(axis=0)
        return float(self.linear @ (start - x) + self.sampling_weights @ rows)

    def broken_rows(self, x: Floats) -> float:
        """An estimate of how many there are among all rows."""
        return float(self.sampling_weights @ (self.excess(x).max(axis=0) > 1e-6 * self.slack(x)))

    def slack(self, x: Floats) -> float:
        """A typical distance from the soft sides."""
        return quantile(np.abs(thinned(self.excess(x)[self.weights > 0])), 0.9)

    def own_duals(self, duals: Floats) -> tuple[Floats, bool]:
        """The rows' own weights at the model's optimum, and whether their sides can bear them."""
        own = self.slopes + (duals - self.sampling_weights * self.slopes)
        unlimited = np.where(self.weights > 0, np.inf, 0)
        above, below = unlimited if self.loss.is_squared else self.weights
        rounding = 1e-11 * self.sampling_weights * np.maximum(np.abs(self.slopes), np.abs(own))
        return own, bool((np.abs(own - own.clip(-below, above)) <= rounding).all())

    def column_weights(self) -> Floats:
        """One over each column's length in the sample, so that a rare column makes a row matter."""
        lengths = np.sqrt(column_squares(self.sample.A, np.sqrt(self.weights.max(axis=0))))
        seen = lengths[lengths > 0]
        return reciprocal(np.where(lengths > 0, lengths, seen.min() / 1e3 if len(seen) else 1))
