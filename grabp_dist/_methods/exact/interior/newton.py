"""The Newton system of one iteration, reduced to the normal equations."""

import numpy as np

from grabp_dist._blocks.jit import vector_kernel
from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.interior.variables import Direction, Variables
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.program import Program

# Each is for conjugate gradients with a factor, and without.
_ACCURACY = (1e-3, 3e-2)
_DUAL_REGULARISATION = (1e-11, 1e-3)  # relative to the curvature
_EQUATION_STIFFNESS = 1e2  # times that of a usual inequality
_LONGEST_STEP = 1e6  # times the length at the start
_DEPTH = 10  # the same, for how far inside a point is sought
_PROBES = 3


class NewtonSystem:
    def __init__(self, program: Program, normal: NormalEquations, length: float) -> None:
        self._program, self._normal, self._length = program, normal, length
        self._t_column: Floats | None = None
        # A proximal term for y, which bounds the weights in the normal matrix.
        self._delta: Floats | float = 0.0
        self._delta_share, self._equation_delta, self._left_by_delta = 1.0, np.inf, np.inf

    def linearise(self, at: Variables, slack: Floats, mu: float) -> None:
        """`slack` is the true one of each constraint that takes part."""
        selection, program, normal = at.selection, self._program, self._normal
        self._at, self._mu, compliance = at, mu, selection.sides.compliance
        self._delta = self._delta_share * self._regularisation()
        self._D = D = 1 / (at.by_side(at.slacks / at.duals, 1) + compliance + self._delta)
        self._residual = at.by_side(at.slacks, -1) - slack - at.t - compliance * at.y
        self._last_dz: Floats | None = None
        # This keeps a step finite along a direction that no constraint stops.
        proximal = 0 if program.cost is None else mu / (_LONGEST_STEP * self._length) ** 2
        shift = program.curvature + proximal
        normal.update(selection.rows, selection.by_row(D), shift)
        self._accuracy = _ACCURACY[not normal.factored]
        if program.cost is None:
            # t is eliminated along (u, 1), which is conjugate to every change of z alone.
            u = normal.solve(selection.weighted_sum(D), self._accuracy, start=self._t_column)
            self._t_column, self._t_image = u, selection.times(u) - 1

    def direction(self, change: Floats) -> Direction:
        """The Newton step that changes each pair's product by so much."""
        at, D, cost = self._at, self._D, self._program.cost
        dy = D * (self._residual + at.by_side(change / at.duals, -1))
        target = -self._program.gradient(at.z) - at.selection.weighted_sum(at.y + dy)
        dz = self._normal.solve(target, self._accuracy, 1e-9 * self._mu, self._last_dz)
        self._last_dz, dt = dz, 0.0
        if dz.any():
            dy += D * at.selection.times(dz)
        if self._t_column is not None:
            image = self._t_image
            # The objective is t + t^2 / (2 depth), or x would run off where there is room.
            depth = _DEPTH * self._length
            slope = 1 + at.t / depth + (at.y + dy) @ image
            dt = -float(slope / ((D * image) @ image + 1 / depth))
            dz, dy = dz + dt * self._t_column, dy + dt * D * image
        duals = dy[at.inequalities]
        if len(duals) < len(change):
            duals = np.append(duals, -dy[at.capped])
        slacks = np.empty(len(change))
        primal, dual = _complete(at.slacks, at.duals, change, duals, slacks)
        if cost and cost.is_quadratic:
            primal = dual = min(primal, dual)
        return Direction(dz, dt, dy, slacks, duals, primal, dual)

    def leverages(self, rng: np.random.Generator) -> Floats:
        """Roughly, each constraint's share in the normal matrix along its own direction."""
        selection, roots = self._at.selection, np.sqrt(self._D)
        total = np.zeros(len(roots))
        for _ in range(_PROBES):
            probe = selection.weighted_sum(roots * rng.standard_normal(len(roots)))
            total += np.square(roots * selection.times(self._normal.rough_solve(probe)))
        return total / _PROBES

    def held_back(self, step: Direction) -> float:
        """The part of the gap that the regularisation keeps this step from closing."""
        return float(np.sum(self._delta * step.y**2))

    def review(self, step: Direction, gap: float, lag: float) -> None:
        """Weaken the regularisation once it is what stops the residuals from falling."""
        left = float(np.linalg.norm(self._delta * step.y))
        held, before = self.held_back(step), self._left_by_delta
        is_stuck = lag < 1e-4 and left > 0.9 * before and held > gap / 100
        if is_stuck or (left > before / 2 and held > gap):
            self._delta_share /= 10
        self._left_by_delta = left

    def _regularisation(self) -> Floats | float:
        curvature, equation = self._program.curvature, self._at.selection.sides.equation
        if curvature.any():
            if self._normal.factored:
                return _DUAL_REGULARISATION[0] / float(curvature.max())
            return _DUAL_REGULARISATION[1] / float(np.median(curvature))
        if not equation.any():
            return 0.0
        usual = self._mu / np.square(self._at.duals).mean() if self._mu else 1.0
        self._equation_delta = min(self._equation_delta, usual / _EQUATION_STIFFNESS)
        return equation * self._equation_delta


@vector_kernel
def _complete(s: Floats, y: Floats, change: Floats, dy: Floats, ds: Floats) -> tuple[float, float]:
    """Fills in ds from y ds + s dy = change. Returns the longest steps that keep s and y >= 0."""
    primal, dual = 1e-3, 1e-3
    for i in range(s.size):
        ds[i] = (change[i] - s[i] * dy[i]) / y[i]
        primal, dual = max(primal, -ds[i] / s[i]), max(dual, -dy[i] / y[i])
    return 1 / primal, 1 / dual
