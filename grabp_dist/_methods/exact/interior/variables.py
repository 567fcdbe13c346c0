"""The primal and dual variables of the constraints that take part, and where they start.

With G z + s - v - compliance y = level + t, the pairs (s, y) and (v, cap - y) are driven to
complementarity. A hard side has no v, and an equation no s. With a cost t is 0; with none, the
program is to minimise t.
"""

from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.types import Floats, Mask
from grabp_dist._methods.exact.program import Program, typical_size
from grabp_dist._methods.exact.selection import Selection

# Times what would balance the cost. Duals that start too small jam the path, above all on the way
# to a far nearest point; but large ones slow conjugate gradients.
_LINEAR_PRODUCT, _NEAREST_PRODUCT = 10, 300
_SOFT_PRODUCT = 2  # at the start, times a typical soft side's penalty


class Direction(NamedTuple):
    z: Floats
    t: float
    y: Floats
    slacks: Floats
    duals: Floats
    primal_reach: float  # the longest step that keeps the slacks positive
    dual_reach: float

    @property
    def reach(self) -> float:
        return min(1, self.primal_reach) + min(1, self.dual_reach)


class Variables(NamedTuple):
    """`slacks` is s followed by v, and `duals` their partners."""

    selection: Selection
    inequalities: Any  # an index for the sides that have an s
    capped: Any  # and for those that have a v
    z: Floats
    t: float
    y: Floats
    slacks: Floats
    duals: Floats

    @classmethod
    def of(
        cls, selection: Selection, z: Floats, t: float, s: Floats, v: Floats, y: Floats
    ) -> "Variables":
        sides = selection.sides
        inequalities, capped = _where(~sides.equation), _where(sides.cap < np.inf)
        slacks = np.append(s[inequalities], v[capped])
        duals = np.append(y[inequalities], (sides.cap - y)[capped])
        return cls(selection, inequalities, capped, z, t, y, slacks, duals)

    @property
    def gap(self) -> float:
        return float(self.slacks @ self.duals)

    def products_after(self, step: Direction, primal: float, dual: float) -> Floats:
        return (self.slacks + primal * step.slacks) * (self.duals + dual * step.duals)

    def moved(self, step: Direction, primal: float, dual: float) -> "Variables":
        return self._replace(
            z=self.z + primal * step.z,
            t=self.t + primal * step.t,
            slacks=self.slacks + primal * step.slacks,
            y=self.y + dual * step.y,
            duals=self.duals + dual * step.duals,
        )

    def by_side(self, values: Floats, sign: float) -> Floats:
        """For each side, its value for s plus `sign` times that for v."""
        total = np.zeros(len(self.y))
        split = len(total[self.inequalities])
        if split == len(values) == len(total):
            return values
        total[self.inequalities] = values[:split]
        total[self.capped] += sign * values[split:]
        return total

    def limit(self, step: Direction) -> tuple[Floats, Floats]:
        """The z and y that a full Newton step gives, with each pair's smaller part made zero."""
        loose, cap = step.duals / self.duals < step.slacks / self.slacks, self.selection.sides.cap
        y = self.y + step.y
        free, capped = (np.arange(len(y))[part] for part in (self.inequalities, self.capped))
        y[free] = np.where(loose[: len(free)], 0, np.clip(y[free], 0, cap[free]))
        broken = capped[loose[len(free) :]]
        y[broken] = cap[broken]
        return self.z + step.z, y


def starting_point(
    program: Program, selection: Selection, z: Floats, slack: Floats, factored: bool, boost: float
) -> tuple[Variables, float]:
    """All pairs get one product, as far out as z is likely to move. Also returns that length."""
    sides, hard = selection.sides, selection.sides.hard
    violation = np.where(sides.equation, np.abs(slack), -slack)[hard].max(initial=0)
    typical = typical_size(slack, sides.allowance, z)
    length = float(max(violation, 1e-3 * typical)) if violation > 0 else typical
    if program.cost is None:
        s = slack + 1.5 * length
        return Variables.of(selection, z, 1.5 * length, s, s, 1 / s / (1 / s).sum()), length

    s, soft = np.maximum(slack, 0) + length, np.flatnonzero(~hard)
    if len(soft):
        move = typical * program.cost.nearness
        mu = (
            _SOFT_PRODUCT
            * move
            * float(np.median(np.minimum(sides.cap, move / sides.compliance)[soft]))
        )
    else:
        pull = np.linalg.norm(program.gradient(z)) + length * np.linalg.norm(program.curvature)
        mu = float(pull / np.sqrt(len(s)) / (1 / s).mean())
        if factored:
            mu *= _NEAREST_PRODUCT if program.curvature.any() else _LINEAR_PRODUCT
    mu, v = boost * (mu or length), s.copy()
    s[soft], v[soft] = _central(sides.cap[soft], sides.compliance[soft], slack[soft], mu)
    start = Variables.of(selection, z, 0.0, s, v, np.where(sides.equation, 0, mu / s))
    return start._replace(duals=mu / start.slacks), length  # cap - y would cancel


def _central(cap: Floats, compliance: Floats, slack: Floats, mu: float) -> tuple[Floats, Floats]:
    """s and v on the central path, for soft sides."""
    capped, middle = cap < np.inf, mu / cap
    root = np.hypot(slack, np.where(capped, 2 * middle, 2 * np.sqrt(compliance * mu)))
    large = (root + np.abs(slack)) / 2
    small = np.where(capped, middle**2, compliance * mu) / large
    return middle + np.where(slack > 0, large, small), middle + np.where(slack > 0, small, large)


def _where(mask: Mask) -> Any:
    """An index for the true entries, which copies nothing if they are all or none."""
    return slice(None) if mask.all() else np.flatnonzero(mask) if mask.any() else slice(0)
