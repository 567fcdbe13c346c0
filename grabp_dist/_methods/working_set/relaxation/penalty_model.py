"""A sum of penalties over all rows, as few rows and one vector.

The model is the penalty's tangent at the last point scanned, which workers sum over all rows, plus
what a sample of rows adds to that tangent, each times the number of rows that it stands for. Rows
near their boundary stand only for themselves. So the model is exact as long as no other row is
crossed, as in Portnoy and Koenker's method, and an unbiased estimate beyond that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grabp_dist._blocks.pricing import Prices
from grabp_dist._blocks.scaling import column_squares, reciprocal
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows, gather, take_rows
from grabp_dist._core.types import Floats


@dataclass(frozen=True)
class PenaltyModel:
    sample: Rows
    multiples: Floats
    slopes: Floats  # (k, 2): of each side's penalty, in the tangent
    gradient: Floats
    intercept: float
    squares: bool

    @classmethod
    def of_sample(cls, rows: Rows, all_rows: int, squares: bool) -> "PenaltyModel":
        """Before any scan, a uniform sample stands for all rows."""
        weights = np.column_stack(rows.side_weights)
        soft = np.flatnonzero(((weights > 0) & (weights < np.inf)).any(axis=1))
        multiple = all_rows / max(1, int(np.count_nonzero(rows.known_numbers < all_rows)))
        slopes, gradient = np.zeros((len(soft), 2)), np.zeros(rows.A.shape[1])
        return cls(
            take_rows(rows, soft), np.full(len(soft), multiple), slopes, gradient, 0, squares
        )

    @classmethod
    def of_scan(cls, prices: Prices, columns: int, squares: bool) -> "PenaltyModel":
        sample, tally = prices.sample, prices.tally
        rows = gather(sample.parts) if sample.parts else Rows(np.zeros((0, columns)), np.zeros(0))
        return cls(rows, sample.multiples, sample.slopes, tally.gradient, tally.intercept, squares)

    @property
    def size(self) -> int:
        return len(self.multiples)

    @cached_property
    def levels(self) -> Floats:
        """(k, 2): each side as an upper one; 0 where there is no soft side."""
        return np.where(self.weights > 0, self._sides, 0)

    @cached_property
    def weights(self) -> Floats:
        weights = np.column_stack(self.sample.side_weights)
        return np.where((weights < np.inf) & (self._sides < np.inf), weights, 0)

    @cached_property
    def _sides(self) -> Floats:
        return np.column_stack([self.sample.upper, -self.sample.lower_or_infinite])

    @property
    def rows(self) -> Rows:
        return self.sample.weighted(*(self.weights * self.multiples[:, None]).T)

    def without_multiples(self) -> "PenaltyModel":
        """A model that is nowhere above the penalty."""
        return replace(self, multiples=np.ones(self.size))

    @cached_property
    def folded(self) -> tuple[Floats, float]:
        """The linear term and the constant that go with `rows`."""
        pull = self.multiples * (self.slopes @ [1.0, -1.0])
        gradient = self.gradient - self.sample.A.T @ pull
        # What is left of a column that the sample holds whole is rounding error.
        gradient[np.abs(gradient) < 1e-13 * (abs(self.sample.A).T @ np.abs(pull))] = 0
        return gradient, self.intercept - float(self.multiples @ self._intercepts(self.slopes))

    def excess(self, x: Floats) -> Floats:
        return np.asarray(np.outer(self.sample.A @ x, [1, -1]) - self.levels)

    def violations(self, x: Floats) -> Floats:
        return np.asarray(np.maximum(self.excess(x), 0) * (self.weights > 0))

    def at(self, x: Floats) -> float:
        linear, constant = self.folded
        penalties = self.weights * self.violations(x) ** (1 + self.squares)
        return float(linear @ x + constant + self.multiples @ penalties.sum(axis=1))

    def predicts_no_gain(self, start: Floats, x: Floats, objective: Objective, tol: float) -> bool:
        before, after = (self.at(point) + objective.at(point) for point in (start, x))
        return abs(before - after) <= tol * abs(after)

    def bound(self, duals: Floats) -> tuple[float, float, Floats] | None:
        """The soft rows' share in a lower bound, from the dual weights of the model's optimum.

        Also returns the size of its terms, and each sampled row's own signed weight. There is no
        bound if a row would need a weight beyond its own.
        """
        own = self.slopes + (duals - self.multiples[:, None] * self.slopes)
        uncrossed = self._sides.sum(axis=1, keepdims=True) >= 0
        own = np.where(uncrossed, own - own.min(axis=1, keepdims=True), own)
        highest = np.where(self.weights > 0, np.inf, 0) if self.squares else self.weights
        rounding = 1e-13 * self.multiples[:, None] * np.maximum(self.slopes, np.abs(own))
        if (own < -rounding).any() or (own > highest + rounding).any():
            return None
        new, old = self._intercepts(own.clip(0, highest)), self._intercepts(self.slopes)
        size = abs(self.intercept) + np.abs(new).sum() + np.abs(old).sum()
        own[np.abs(own) <= rounding] = 0
        return float(self.intercept + (new - old).sum()), float(size), own @ [1.0, -1.0]

    def column_weights(self) -> Floats:
        """One over each column's length in the sample, so that a rare column makes a row matter."""
        lengths = np.sqrt(column_squares(self.sample.A, np.sqrt(self.weights.max(axis=1))))
        seen = lengths[lengths > 0]
        return reciprocal(np.where(lengths > 0, lengths, seen.min() / 1e3 if len(seen) else 1))

    def _intercepts(self, slopes: Floats) -> Floats:
        """For each row, the value at 0 of the tangents to its penalty that have these slopes."""
        curved = slopes * reciprocal(4 * self.weights) if self.squares else 0
        return np.asarray(-(slopes * (self.levels + curved)).sum(axis=1))
