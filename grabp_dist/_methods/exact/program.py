"""The working set as the exact methods see it: equilibrated, and one side at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.scaling import reciprocal, row_norms, scaled
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.exact.subsystem import EPSILON, Subsystem


@dataclass(frozen=True)
class Cost:
    """linear.x + offset + |x - anchor|^2 / 2 + the price of broken sides, in the user's units."""

    linear: Floats
    offset: float = 0.0
    anchor: Floats | None = None
    squares: bool = False  # whether a side's weight multiplies its squared violation
    unit: float = 1.0  # the objective is wanted to within tol (unit + its size)
    roughness: float = 0.0  # if positive, an x within this share of the optimum will do, unproved
    nearness: float = 1.0  # how far x is likely to move, as a share of a soft side's usual slack

    @property
    def is_quadratic(self) -> bool:
        return self.squares or self.anchor is not None


class Constraints(NamedTuple):
    """sign W[row] z <= level + v, in the order of the rows; or = level, for an equation.

    The violation v costs cap v, or v^2 / (2 compliance). On a hard side the cap is infinite and
    the compliance 0.
    """

    row: Indices
    sign: Floats
    level: Floats
    allowance: Floats
    cap: Floats
    compliance: Floats
    equation: Mask

    @property
    def hard(self) -> Mask:
        return np.asarray((self.cap == np.inf) & (self.compliance == 0))

    def take(self, picks: Indices) -> "Constraints":
        return Constraints._make(field[picks] for field in self)


def typical_size(slack: Floats, allowance: Floats, z: Floats) -> float:
    """The median slack, leaving out those that are as good as 0 while there are others."""
    sizes, largest = np.abs(slack), float(np.abs(z).max(initial=0))
    telling = sizes > 1e3 * EPSILON * largest
    for picked in (sizes[telling & (sizes > allowance)], sizes[telling]):
        if len(picked):
            return float(np.median(picked))
    return largest or 1.0


class Program:
    """W is A with rows of unit length, and x = columns * z. Zero rows are left to the scans.

    With no cost, an equation is two sides, so that both can give way.
    """

    def __init__(self, subsystem: Subsystem, columns: Floats | None, cost: Cost | None) -> None:
        self.subsystem, self.cost = subsystem, cost
        A, n = subsystem.rows.A, subsystem.rows.A.shape[1]
        self.rows = reciprocal(subsystem.norms if columns is None else row_norms(A, columns))
        self.columns = np.ones(n) if columns is None else columns
        self.W: Matrix = scaled(A, self.rows, columns)
        self.constraints = self._constraints()
        self.linear = np.zeros(n) if cost is None else cost.linear * self.columns
        self.curvature, self.centre = np.zeros(n), np.zeros(n)
        if cost is not None and cost.anchor is not None:
            self.curvature, self.centre = self.columns**2, cost.anchor / self.columns

    @cached_property
    def bound_column(self) -> Indices:
        """For each constraint, the variable that it bounds; negative for a row of A."""
        return self.subsystem.rows.known_numbers[self.constraints.row] - self.subsystem.first_bound

    def gradient(self, z: Floats) -> Floats:
        return self.linear + self.curvature * (z - self.centre)

    def slack(self, z: Floats) -> Floats:
        sides = self.constraints
        return np.asarray(sides.level - sides.sign * (self.W @ z)[sides.row])

    def clipped(self, z: Floats) -> Floats:
        high, low = self.subsystem.bounds
        return np.clip(z * self.columns, low, high) / self.columns

    def noise(self, z: Floats) -> Floats:
        """The usual size of the rounding error in each constraint's slack."""
        return np.asarray(2 * EPSILON * row_norms(self.W, z)[self.constraints.row])

    def missed(self, z: Floats) -> Floats:
        """By how much to tighten each hard side that z misses on the user's own rows, or 0."""
        sides, noise = self.constraints, self.noise(z)
        over, under = (side[sides.row] for side in self.subsystem.excess(self.columns * z))
        excess = np.where(sides.sign > 0, over, under) * self.rows[sides.row]
        excess = np.where(sides.equation, np.abs(excess), excess)
        excess += noise / 4 * (self.bound_column < 0)
        return np.where(~(excess <= sides.allowance) & sides.hard, np.maximum(excess, noise), 0)

    def by_row(self, weights: Floats) -> Floats:
        """Weights on the constraints, as signed weights on the user's rows."""
        sides = self.constraints
        return np.bincount(sides.row, sides.sign * weights, len(self.rows)) * self.rows

    def _constraints(self) -> Constraints:
        subsystem, (upper, lower) = self.subsystem, self.subsystem.sides
        rows = subsystem.rows
        weights = None if rows.weights is None else np.column_stack(rows.side_weights)
        levels = np.column_stack([upper, -lower])
        present = np.isfinite(levels) & (self.rows > 0)[:, None]
        equation = (upper == lower) & (self.cost is not None)
        if weights is not None:
            present &= weights > 0
            equation &= (weights == np.inf).all(axis=1)
        present[equation, 1] = False
        flat = np.flatnonzero(present)
        row, level = flat >> 1, levels.ravel()[flat]
        scale = self.rows[row]
        allowance = subsystem.rule.allowance(subsystem.norms[row], level) * scale
        cap, compliance = (np.broadcast_to(value, len(row)) for value in (np.inf, 0.0))
        if weights is not None and self.cost is not None and self.cost.squares:
            compliance = scale**2 / (2 * weights.ravel()[flat])
        elif weights is not None:
            cap = weights.ravel()[flat] / scale
        sign = 1.0 - 2 * (flat & 1)
        return Constraints(row, sign, level * scale, allowance, cap, compliance, equation[row])
