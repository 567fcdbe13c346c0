"""The primal and dual variables of the constraints that take part.

With G z + s - v - compliance y = level + t, the pairs (s, y - floor) and (v, cap - y) are driven to
complementarity. With a cost t is 0; with none, the program is to minimise t.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from grabp_dist._blocks.scaling import frozen_vector
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.effort import Effort, pieces
from grabp_dist._methods.placement.picked_rows import PickedRows
from grabp_dist._methods.placement.picking import pick_rows
from grabp_dist._methods.solvers.interior import kernels
from grabp_dist._methods.solvers.program import Program

Value = TypeVar("Value")
WORK_PER_PASS = 150  # A kernel takes so much for one constraint.


class Direction(NamedTuple):
    z: Floats
    t: float
    y: Floats
    slacks: Floats
    primal_reach: float  # The slacks stay positive up to a step of this length.
    dual_reach: float
    firm_reach: float  # Those of the uncapped constraints do so up to this one.
    gap_slopes: tuple[float, float, float]
    held: float  # This is rho |G z|^2.
    is_coupled: bool  # A quadratic cost makes the two lengths one.

    def lengths(self, share: float = 1.0, overshoot: float = 1.0) -> tuple[float, float]:
        primal = min(1, share * min(self.firm_reach, overshoot * self.primal_reach))
        dual = min(1, share * overshoot * self.dual_reach)
        return (min(primal, dual),) * 2 if self.is_coupled else (primal, dual)


def in_pieces(effort: Effort, count: int, kernel: Callable[..., Value], *rest: Any) -> list[Value]:
    effort.spend(WORK_PER_PASS * count)
    return effort.map(lambda run: kernel(*run, *rest), pieces(count, WORK_PER_PASS * count))


class Variables:
    def __init__(
        self, program: Program, picks: Indices | None, effort: Effort, every_row: PickedRows | None
    ) -> None:
        """`picks` are some of the constraints, in rising order, or None for `every_row`."""
        self.picks, self._effort = picks, effort
        self.sides = sides = program.constraints.take(picks)
        shared = every_row if picks is None else None
        self.rows = shared or pick_rows(program.W, sides.row, effort, sides.sign)
        count, capped = len(sides.row), int(np.count_nonzero(sides.cap < np.inf))
        self.pairs = int(np.count_nonzero(sides.floor > -np.inf)) + capped
        self.slacks, self.duals = np.empty((2, 1 + program.is_capped, count))
        self.y, self.z = np.empty(count), np.zeros(len(program.columns))
        self.pull = np.zeros(len(self.z))  # This is G'y over the inactive constraints.
        self.t = self.gap = self.first_mu = 0.0

    @property
    def mu(self) -> float:
        return self.gap / max(1, self.pairs)

    def each(self, kernel: Callable[..., Value], *arguments: Any) -> list[Value]:
        return in_pieces(self._effort, len(self.y), kernel, *arguments)

    def own(self, values: Any) -> Any:
        """Of values for every constraint, those of the ones that take part."""
        return values if self.picks is None else values[self.picks]

    def centre(self, slack: Floats, mu: float, length: float) -> None:
        sides = self.sides
        prices = map(frozen_vector, (sides.floor, sides.cap, sides.compliance))
        self.each(kernels.centre, slack, *prices, mu, length, self.slacks, self.duals, self.y)
        self.gap, self.first_mu = mu * self.pairs, mu

    def gap_after(self, step: Direction, primal: float, dual: float) -> float:
        by_primal, by_dual, by_both = step.gap_slopes
        return max(0.0, self.gap + primal * by_primal + dual * (by_dual + primal * by_both))

    def move(self, step: Direction, primal: float, dual: float) -> None:
        self.z, self.t = self.z + primal * step.z, self.t + primal * step.t
        arrays = self.slacks, self.duals, self.y, step.slacks, step.y
        mu = max(self.gap_after(step, primal, dual) / max(1, self.pairs), self.mu / 100)
        self.gap = sum(self.each(kernels.move, *arrays, float(primal), float(dual), mu))

    def limit(self, step: Direction) -> tuple[Floats, Floats]:
        """The z and y that a full Newton step gives, with each pair's smaller part made zero."""
        y = np.clip(self.y + step.y, self.sides.floor, self.sides.cap)
        ends = (1, self.sides.floor), (-1, self.sides.cap)
        for s, p, ds, (sign, end) in zip(self.slacks, self.duals, step.slacks, ends, strict=False):
            np.copyto(y, end, where=sign * step.y * s < ds * p)
        return self.z + step.z, y
