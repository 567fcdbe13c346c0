"""The working set as the exact methods see it: equilibrated, and one side at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import reciprocal, row_norms, scaled
from grabp_dist._blocks.tolerance import row_unit
from grabp_dist._core.cached import cached_property
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.loss import SUM, Loss
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.placement.matrix import fit_to_scale
from grabp_dist._methods.solvers.subsystem import Subsystem


@dataclass(frozen=True)
class Cost:
    """In the user's units: linear.x + offset + x'Qx / 2 + the price of broken sides; or else
    |x - anchor|^2 / 2.
    """

    linear: Floats
    offset: float = 0.0
    hessian: Hessian | None = None
    anchor: Floats | None = None
    loss: Loss = SUM
    unit: float = 1.0  # The objective is wanted to within tol (unit + its size).
    size: float | None = None  # It is given if the held rows alone do not tell it.
    # If positive, an x within this share of the optimum will do, unproved.
    inexact_tol: float = 0.0
    nearness: float = 1.0  # x is likely to move by this share of a soft side's usual slack.

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_squared or self.anchor is not None or self.hessian is not None

    def gradient_and_sizes(self, x: Floats) -> tuple[Floats, Floats]:
        """Without the sides. The sizes are those of the gradient's terms."""
        if self.anchor is not None:
            return x - self.anchor, np.abs(x) + np.abs(self.anchor)
        if self.hessian is None:
            return self.linear, np.abs(self.linear)
        return self.linear + self.hessian @ x, np.abs(self.linear) + self.hessian.sizes(x)


class Basis(NamedTuple):
    """Where a solver has ended. A side's key is twice its row's number, plus 1 for a lower one."""

    active: Indices
    at_limit: Indices = np.zeros(0, np.int64)  # These soft sides are broken.
    is_at_cap: Mask = np.zeros(0, bool)  # Otherwise an equation is broken from below.

    @property
    def numbers(self) -> Indices:
        return np.append(self.active, self.at_limit) // 2


NO_BASIS = Basis(np.zeros(0, np.int64))


class Constraints(NamedTuple):
    """sign W[row] z <= level, in the order of the rows, with a dual weight y from floor to cap.

    A violation v costs cap v, or v^2 / (2 compliance); a hard side has no cap and no compliance.
    A row whose sides are equal is one constraint, with a negative floor for its lower side.
    """

    row: Indices
    sign: Floats
    level: Floats
    scale: Floats  # The user's row was multiplied by this.
    unit: Floats  # The "rows" rule measures by no less than this.
    allowance: Floats
    floor: Floats
    cap: Floats
    compliance: Floats
    hard: Mask
    equation: Mask  # These are hard on both sides.

    def take(self, picks: Indices | None) -> "Constraints":
        return self if picks is None else Constraints._make(field[picks] for field in self)


def thinned(values: Floats) -> Floats:
    """Enough of them to tell their median."""
    return values[:: len(values) // 4096 | 1]


def typical_size(slack: Floats, allowance: Floats, z: Floats, unit: Floats | float = 1.0) -> float:
    """The median slack, leaving out those that are as good as 0 while there are others."""
    sizes, largest = np.abs(slack), float(np.abs(z).max(initial=0))
    telling = sizes > 1e3 * EPSILON * largest
    for picked in (telling & (sizes > allowance), telling):
        if picked.any():
            return float(np.median(thinned((sizes / unit)[picked])))
    return largest or 1.0


class Program:
    """W is A with rows of unit length, and x = columns * z. Zero rows are left to the scans.

    With no cost only hard sides count, and an equation is two, so that both can give way.
    """

    def __init__(self, subsystem: Subsystem, columns: Floats | None, cost: Cost | None) -> None:
        self.subsystem = subsystem = subsystem if cost else subsystem.without_soft_sides()
        self.cost = cost
        A, n = fit_to_scale(subsystem.rows.A, subsystem.norms), subsystem.rows.A.shape[1]
        some = A[:: len(A) // 256 + 1] if cost and isinstance(A, np.ndarray) else np.zeros(0)
        if 5 * np.count_nonzero(some) < some.size:
            A = sparse.csr_array(A)  # Dummy variables are mostly zeros.
        self.rows = reciprocal(subsystem.norms if columns is None else row_norms(A, columns))
        self.columns = np.ones(n) if columns is None else columns
        self.W: Matrix = scaled(A, self.rows, columns)
        self.constraints = self._constraints()
        self.is_soft = not self.constraints.hard.all()
        self.is_capped = self.is_soft and not (cost and cost.loss.is_squared)
        self.linear = np.zeros(n) if cost is None else cost.linear * self.columns
        self.hessian = cost.hessian.scaled(self.columns) if cost and cost.hessian else None
        # They give the distance from an anchor.
        self.curvature, self.centre = np.zeros(n), np.zeros(n)
        if cost is not None and cost.anchor is not None:
            self.curvature, self.centre = self.columns**2, cost.anchor / self.columns

    @cached_property
    def bound_column(self) -> Indices:
        """For each constraint, the variable that it bounds; negative for a row of A."""
        return self.subsystem.rows.known_numbers[self.constraints.row] - self.subsystem.first_bound

    @cached_property
    def keys(self) -> Indices:
        sides = self.constraints
        return np.asarray(2 * self.subsystem.original_numbers[sides.row] + (sides.sign < 0))

    def gradient(self, z: Floats) -> Floats:
        if self.hessian:
            return self.linear + self.hessian @ z
        return self.linear + self.curvature * (z - self.centre)

    def slack(self, z: Floats) -> Floats:
        sides = self.constraints
        return np.asarray(sides.level - sides.sign * (self.W @ z)[sides.row])

    def violation(self, z: Floats) -> float:
        """The largest, in the user's units."""
        return float(-(self.slack(z) / self.constraints.scale).min(initial=0))

    def clipped(self, z: Floats) -> Floats:
        high, low = self.subsystem.bounds
        return np.clip(z * self.columns, low, high) / self.columns

    def noise(self, z: Floats, wanted: Mask | None = None) -> Floats:
        """The usual size of the rounding error in each slack; perhaps 0 if that is not wanted."""
        row = self.constraints.row
        if wanted is None or 4 * np.count_nonzero(wanted) > len(self.rows):
            return np.asarray(2 * EPSILON * row_norms(self.W, z)[row])
        noise = np.zeros(len(row))
        noise[wanted] = 2 * EPSILON * row_norms(self.W[row[wanted]], z)
        return noise

    def missed(self, z: Floats) -> Floats:
        """By how much to tighten each hard side that z misses on the user's own rows, or 0."""
        if not (sides := self.constraints).hard.any():
            return np.zeros(len(sides.row))
        over, under = (side[sides.row] for side in self.subsystem.excess(self.columns * z))
        excess = np.where(sides.sign > 0, over, under) * sides.scale
        excess = np.where(sides.equation, np.abs(excess), excess)
        noise = self.noise(z, sides.hard & (excess > sides.allowance - EPSILON * np.abs(z).max()))
        excess += noise / 4 * (self.bound_column < 0)
        return np.where(~(excess <= sides.allowance) & sides.hard, np.maximum(excess, noise), 0)

    def by_row(self, weights: Floats) -> Floats:
        """Weights on the constraints, as signed weights on the user's rows."""
        sides = self.constraints
        return np.bincount(sides.row, sides.sign * weights, len(self.rows)) * self.rows

    def by_side(self, duals: Floats) -> Floats:
        """The other way round. A weight that no side can bear is dropped."""
        sides = self.constraints
        weights = sides.sign * duals[sides.row] / sides.scale
        return np.minimum(np.maximum(weights, sides.floor), sides.cap)

    def _constraints(self) -> Constraints:
        subsystem, (upper, lower), cost = self.subsystem, self.subsystem.sides, self.cost
        above, below = subsystem.rows.side_weights
        is_soft = subsystem.rows.weights is not None and cost is not None
        present = np.column_stack([upper < np.inf, lower > -np.inf]) & (self.rows > 0)[:, None]
        merged = (upper == lower) & (cost is not None)
        if is_soft and cost:
            present &= np.column_stack([above > 0, below > 0])
            alike = above == below if cost.loss.is_squared else (above < np.inf) == (below < np.inf)
            merged &= alike & present[:, 0] & present[:, 1]
        present[:, 1] &= ~merged
        flat = np.flatnonzero(present)
        row, is_lower = flat >> 1, (flat & 1).astype(bool)
        # Where each row is one constraint, nothing need be copied.
        rows = slice(None) if len(row) == len(upper) and present.any(axis=1).all() else row
        level, scale = np.where(is_lower, -lower[rows], upper[rows]), self.rows[rows]
        norms, merged = subsystem.norms[rows], merged[rows]
        cap, compliance = (np.broadcast_to(value, len(row)) for value in (np.inf, 0.0))
        floor, hard = np.where(merged, -np.inf, 0.0), np.ones(len(row), bool)
        if is_soft and cost:
            weights = np.where(is_lower, below[rows], above[rows])
            hard = weights == np.inf
            cap, compliance = cost.loss.cap_and_compliance(weights, scale)
            floor = np.where(merged, -cost.loss.cap_and_compliance(below[rows], scale)[0], 0.0)
        allowance = subsystem.rule.allowance(norms, level) * scale
        sizes = level * scale, scale, row_unit(norms) * scale, allowance
        prices = floor, cap, compliance, hard, hard & merged
        return Constraints(row, 1.0 - 2 * is_lower, *sizes, *prices)
