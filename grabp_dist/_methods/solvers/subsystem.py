"""The rows that the driver holds."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks import kernels
from grabp_dist._blocks.scaling import frozen_operand, power_of_two, reciprocal, row_norms
from grabp_dist._core.cached import cached_property
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.placement.matrix import by_blocks, largest_entries, stacked
from grabp_dist._methods.solvers.equilibration import EVEN_ENOUGH, evening_scale
from grabp_dist._methods.stopping import Rule

# The share of its allowance by which a solver may miss a row. Aiming well inside the rule finds
# a conflict that the rule would let pass, where rows are tiny and columns huge.
PRECISION = 1e-3
ROUNDING = (
    "rounding errors in A x are as large as the tolerance. Shift the variables so that the "
    "feasible region lies near 0."
)
LOOSE_TOL = 1e-5  # A stall advises this where it has been seen to help.
NO_LIMIT = 1e19  # A side beyond this stands in for none, and tells nothing of scale.


def advising(tol: float) -> str:
    return f" Try a larger tol, such as {tol:g}."


def quantile(values: Floats, share: float) -> float:
    """0 if there are none. `np.quantile` takes ten times as long on a few."""
    if not len(values):
        return 0.0
    rank, values = int(share * (len(values) - 1) + 0.5), values.copy()
    values.partition(rank)
    return float(values[rank])


def stops_at_bounds(cost: Floats, low: Floats, high: Floats) -> bool:
    """Whether the bounds alone give a linear cost an optimum, for a dual method to start from."""
    stops = np.abs(np.where(cost > 0, low, high)) < NO_LIMIT
    return bool(cost.any() and stops[cost != 0].all())


class Sides(NamedTuple):
    upper: Floats
    lower: Floats


@dataclass
class Subsystem:
    """The user's own rows, in float64, with the bounds among them."""

    rows: Rows
    norms: Floats
    first_bound: int  # Rows are bounds from this number on.
    whole: bool  # If true, these are all the rows that there are.
    rule: Rule

    @classmethod
    def of(cls, rows: Rows, first_bound: int, whole: bool, rule: Rule) -> "Subsystem":
        return cls(rows, row_norms(rows.A), first_bound, whole, rule)

    @property
    def size(self) -> int:
        return len(self.norms)

    @cached_property
    def is_bound(self) -> Mask:
        return self.rows.known_numbers >= self.first_bound

    @cached_property
    def bound_rows(self) -> Indices:
        return self.is_bound.nonzero()[0]

    @cached_property
    def original_numbers(self) -> Indices:
        """A copy of row k that was made for a subproblem has the number ~k, and here k."""
        return np.maximum(self.rows.known_numbers, ~self.rows.known_numbers)

    @property
    def is_soft_equation(self) -> Mask:
        """Or else its sides cross. Such a row is broken at nearly every x."""
        above, below = self.rows.side_weights
        is_soft = (np.minimum(above, below) < np.inf) & (above > 0) & (below > 0)
        return np.asarray((self.sides.upper <= self.sides.lower) & is_soft)

    @cached_property
    def has_say(self) -> Mask:
        return self.rows.has_say

    @cached_property
    def longest(self) -> float:
        """The greatest length of a row that has a say."""
        return float(self.norms[self.has_say].max(initial=0))

    @cached_property
    def sides(self) -> Sides:
        return Sides(self.rows.upper, self.rows.lower_or_infinite)

    @property
    def has_side(self) -> Mask:
        return np.isfinite(self.sides.upper) | np.isfinite(self.sides.lower)

    @cached_property
    def allowance(self) -> Sides:
        return Sides(*(self.rule.allowance(self.norms, side) for side in self.sides))

    @cached_property
    def bounds(self) -> Sides:
        """On each variable."""
        n = self.rows.A.shape[1]
        bounds = Sides(np.full(n, np.inf), np.full(n, -np.inf))
        columns = self.rows.known_numbers[self.bound_rows] - self.first_bound
        for values, side in zip(bounds, self.sides, strict=True):
            values[columns] = side[self.bound_rows]
        return bounds

    def part(self, picks: Indices) -> "Subsystem":
        return replace(self, rows=take_rows(self.rows, picks), norms=self.norms[picks], whole=False)

    def without_soft_sides(self) -> "Subsystem":
        return self if self.rows.weights is None else replace(self, rows=self.rows.hard())

    def hard(self) -> "Subsystem":
        """Only the sides that may not be broken, and only the rows that have one."""
        hard = self.without_soft_sides()
        picks = np.flatnonzero(hard.has_side)
        return hard if len(picks) == self.size else hard.part(picks)

    def excess(self, x: Floats) -> Sides:
        values = self.rows.A @ x
        return Sides(values - self.sides.upper, self.sides.lower - values)

    def stops(self, cost: Floats) -> bool:
        """See `stops_at_bounds`."""
        return len(self.bound_rows) > 0 and stops_at_bounds(cost, *self.bounds[::-1])

    def violation(self, x: Floats) -> float:
        return float(np.maximum(*self.excess(x)).max(initial=0, where=self.has_say))

    def distances(self, x: Floats) -> Floats:
        """How far x is past each row's boundary; -inf for a zero row."""
        return np.where(self.norms > 0, self.rows.excess(self.rows.A @ x) / self.norms, -np.inf)

    def unreachable_row(self) -> Indices:
        """A row, if there is one, that every x within the bounds clearly breaks."""
        least, most = stacked(by_blocks(self.rows.A, partial(_activity_ranges, self.bounds))).T
        (upper, lower), (above, below) = self.sides, self.allowance
        excess = np.maximum(least - upper - 10 * above, lower - most - 10 * below)
        worst = np.argmax(np.where(excess > 0, excess * reciprocal(self.norms), 0), keepdims=True)
        return np.asarray(worst[excess[worst] > 0])

    def column_maxima(self) -> Floats:
        """Of the sizes of the entries, bounds apart."""
        return largest_entries(self.rows.A, self.is_bound | ~self.has_say)

    def with_tol(self, tol: float) -> "Subsystem":
        return replace(self, rule=replace(self.rule, tol=tol))

    def is_met_by(self, x: Floats) -> bool:
        pairs = zip(self.excess(x), self.allowance, strict=True)
        return all((excess <= allowed).all() for excess, allowed in pairs)

    def scale_by_largest(self) -> Floats | None:
        """Powers of two that give each column a largest entry near 1; None if all have one.

        In a sum of penalties the rows share their units, and are not to be evened out.
        """
        largest = self.column_maxima()
        scale = 1 / power_of_two(np.where(largest > 0, largest, 1))
        return scale if scale.max() > EVEN_ENOUGH[0] * scale.min() else None

    def column_scale(self) -> Floats | None:
        """Powers of two that even out the columns of the unit rows; None if they are even."""
        silent = self.size - np.count_nonzero(self.has_say)
        if silent and (self.longest < self.norms.max() or 2 * silent > self.size):
            return self.part(np.flatnonzero(self.has_say)).column_scale() if self.longest else None
        return evening_scale(self.rows.A, self.norms)


def _activity_ranges(bounds: Sides, A: Matrix) -> Floats:
    least, most = ranges = np.empty((2, A.shape[0]))
    kernels.activity_ranges(frozen_operand(A), bounds.lower, bounds.upper, least, most)
    return ranges.T
