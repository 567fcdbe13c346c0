"""Proximal terms, with which no optimal set is unbounded and no Newton system singular."""

import numpy as np

from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.interior.variables import Direction, Variables
from grabp_dist._methods.solvers.program import Program


class Regularisation:
    """A step pays rho |G dz|^2 / 2, which fades with mu. That offsets the barrier's push where
    nothing stops z, and is the same however nearly dependent the columns are. delta does likewise
    for y, which has no bound if there is no interior.
    """

    def __init__(self, program: Program, at: Variables, length: float, is_sample: bool) -> None:
        """A sample of the constraints may leave z free, so it is held by G'G's diagonal instead."""
        self._program, self._length, self._origin = program, length, at.z
        self._may_be_flat = bool(program.cost and not program.curvature.any())
        self._count, self._is_sample = len(at.y), is_sample
        if self._may_be_flat and is_sample:
            self._diagonal = at.rows.normal_diagonal(np.ones(len(at.y))) + 0.01
        self.rho: Floats | float = 0.0
        self.has_rho, self._held_in_z = self._may_be_flat and not is_sample, np.zeros(len(at.z))
        self._reaches: Floats | None = None
        self.shift = program.curvature  # It is added to the normal matrix's diagonal.
        self.delta: Floats | float = 0.0
        self.has_delta, self._compliance = False, _compliance(program, at.first_mu / length**2)
        self._delta_share, self._left_by_delta = 1.0, np.inf
        self._first_mu, self._dual_radius = at.first_mu, settings.RADIUS * at.first_mu / length

    def loosen_far_rows(self, slack: Floats) -> None:
        """For a second try, since on even rows it takes more steps."""
        self._reaches = _squared_reaches(self._program, slack, self._first_mu, self._length)

    def update(self, at: Variables, factored: bool) -> None:
        self.delta = self._delta_share * self._usual_delta(at, factored)
        self.has_delta = isinstance(self.delta, np.ndarray) or self.delta > 0
        if not self._may_be_flat:
            return
        # The radius grows as z goes, so that a far optimum is reached and a ray is followed.
        away, squared = at.z - self._origin, (settings.RADIUS * self._length) ** 2
        if self._is_sample:
            squared += float(self._diagonal @ away**2) / self._count
            self._held_in_z = at.mu / squared * self._diagonal
        else:
            travel = at.rows.times(away)
            squared += float(travel @ travel) / len(travel)
            own = 0.0 if self._reaches is None else at.own(self._reaches)
            self.rho = at.mu / (squared + own)
        # Rounding errors in the gradient must not move z along dependent columns.
        linear, hessian = self._program.linear, self._program.hessian
        terms = np.abs(linear) + hessian.sizes(at.z) if hessian else linear
        noise = settings.GRADIENT_NOISE * (np.linalg.norm(at.y) + np.linalg.norm(terms))
        self.shift = self._held_in_z + noise / (self._length + np.abs(away).max())
        if hessian:
            self.shift += hessian.diagonal

    def held_by_rho(self, image: Floats) -> float:
        """For a step that moves the rows by so much."""
        if isinstance(self.rho, np.ndarray):
            return float(self.rho * image @ image)
        return self.rho and self.rho * float(image @ image)

    def held_back(self, step: Direction) -> float:
        """The part of the gap that these terms keep this step from closing."""
        by_rho = step.held + float(self._held_in_z @ step.z**2)
        return self._held_by_delta(step) + by_rho

    def review(self, step: Direction, gap: float, residual_ratio: float) -> None:
        """Weaken delta once it is what stops the residuals from falling."""
        if held := self._held_by_delta(step):
            left, before = float(np.linalg.norm(self.delta * step.y)), self._left_by_delta
            is_stuck = residual_ratio < 1e-4 and left > 0.9 * before and held > gap / 100
            if is_stuck or (left > before / 2 and held > gap):
                self._delta_share /= 10
            self._left_by_delta = left

    def _held_by_delta(self, step: Direction) -> float:
        return float((self.delta * step.y) @ step.y) if self.has_delta else 0.0

    def _usual_delta(self, at: Variables, factored: bool) -> Floats | float:
        curvature, hard = self._program.curvature, at.sides.hard
        if curvature.any():
            usual = curvature.max() if factored else np.median(curvature)
            return settings.DUAL_REGULARISATION[not factored] / float(usual)
        if not self._may_be_flat or not hard.any():
            return 0.0
        y = at.y[hard] if self._program.is_soft else at.y
        delta = (at.mu or self._first_mu * EPSILON) / (self._dual_radius**2 + y @ y / len(y))
        if self._compliance > 0:
            shares = np.where(at.sides.equation, *settings.BESIDE_CURVATURE)
            return np.where(hard, np.maximum(delta, shares * self._compliance), 0.0)
        return np.where(hard, delta, 0.0) if self._program.is_soft else float(delta)


def _squared_reaches(program: Program, slack: Floats, mu: float, length: float) -> Floats | None:
    """How far each soft row may have to move, if some may go far beyond the usual length.

    A row that is far from its kink, or that costs little, must not hold z back as the others do.
    """
    if not program.is_soft:
        return None
    sides = program.constraints
    widths = np.maximum(mu / (sides.cap - sides.floor), np.sqrt(mu * sides.compliance))
    reaches = np.where(sides.hard, 0, np.maximum(np.abs(slack), widths))
    return (settings.RADIUS * reaches) ** 2 if reaches.max() > settings.RADIUS * length else None


def _compliance(program: Program, barrier: float) -> float:
    """One over the objective's curvature, if the hard sides must not be much stiffer; or else 0.

    That curvature does not grow as mu falls, so a factor would lose sight of it.
    """
    sides, hessian = program.constraints, program.hessian
    if not (hessian or (program.cost and program.cost.loss.is_squared and sides.equation.any())):
        return 0.0
    curvature = (1 / sides.compliance[sides.compliance > 0]).sum() / len(program.columns)
    return float(1 / (barrier + curvature + (hessian.diagonal.mean() if hessian else 0)))
