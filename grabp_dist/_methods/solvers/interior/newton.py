"""The Newton system of one iteration, reduced to the normal equations."""

from typing import NamedTuple

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.interior import kernels
from grabp_dist._methods.solvers.interior.regularisation import Regularisation
from grabp_dist._methods.solvers.interior.variables import Direction, Variables
from grabp_dist._methods.solvers.interior.work import Work


class Aim(NamedTuple):
    """See `kernels.aim`. By default it is the predictor's."""

    target: float = 0.0
    curve: float = 0.0
    primal: float = 0.0
    dual: float = 0.0
    centring: float = 0.0  # This share of mu, and so of delta's pull, is to be left.


class NewtonSystem:
    def __init__(self, work: Work, at: Variables, length: float) -> None:
        self._program, self._normal, self._length = work.program, work.normal, length
        is_sample = at.picks is not None and not work.is_mostly_soft
        self.regularisation = Regularisation(work.program, at, length, is_sample)
        self._t_column: Floats | None = None
        self._cg_tightening = 1.0  # The error of conjugate gradients is cut by this factor.

    def linearise(self, at: Variables, slack: Floats) -> None:
        """`slack` is the true one of each constraint that takes part."""
        program, normal, compliance = self._program, self._normal, at.sides.compliance
        self._at, self._D, proximal = at, np.empty(len(slack)), self.regularisation
        self._room, resistance = slack + at.t if at.t else slack, np.zeros(0)
        proximal.update(at, normal.factored)
        if program.cost and program.cost.loss.is_squared:
            self._room, resistance = slack + compliance * at.y, compliance
        if proximal.has_delta:
            resistance = compliance + proximal.delta
        at.each(kernels.linearise, at.slacks, at.duals, resistance, self._D)
        weights = self._D + proximal.rho if proximal.has_rho else self._D
        normal.update(at.rows, weights, proximal.shift)
        self._last_dz: Floats | None = None
        self._accuracy = settings.NEWTON_ACCURACY[not normal.factored] / self._cg_tightening
        if program.cost is None:
            # t is eliminated along (u, 1), which is conjugate to every change of z alone.
            u = normal.solve(at.rows.weighted_sum(self._D), self._accuracy, start=self._t_column)
            self._t_column, self._t_image = u, at.rows.times(u) - 1
            self._t_pull = self._D * self._t_image
            # The objective is t + t^2 / (2 depth), or x would run off where there is room.
            depth = settings.DEPTH * self._length
            self._t_slope = 1 + at.t / depth + at.y @ self._t_image
            self._t_curvature = self._t_pull @ self._t_image + 1 / depth

    def direction(self, aim: Aim, last: Direction | None = None) -> Direction:
        at, D = self._at, self._D
        slacks, dy, weights = np.empty_like(at.slacks), np.empty_like(D), np.empty_like(D)
        earlier = (last.slacks, last.y) if last else (slacks, dy)
        room, proximal = self._room, self.regularisation
        if aim.centring and proximal.has_delta and not self._program.curvature.any():
            room = room + aim.centring * proximal.delta * at.y
        point = at.slacks, at.duals, at.y, D, room
        at.each(kernels.aim, *point, *earlier, tuple(map(float, aim[:4])), slacks, dy, weights)
        target = -self._program.gradient(at.z) - at.pull - at.rows.weighted_sum(weights)
        dz = self._normal.solve(target, self._accuracy, 1e-9 * at.mu, self._last_dz)
        self._last_dz, dt, image = dz, 0.0, at.rows.times(dz)
        if self._t_column is not None:
            slope = self._t_slope + dy @ self._t_image + image @ self._t_pull
            dt = -float(slope / self._t_curvature)
            dz = dz + dt * self._t_column
            image += dt * self._t_image
        parts = at.each(kernels.complete, at.slacks, at.duals, D, image, slacks, dy)
        columns = list(zip(*parts, strict=True))
        primal, dual, firm = (1 / max(falls) for falls in columns[:3])
        by_primal, by_dual, by_both = map(sum, columns[3:])
        coupled = bool(self._program.cost and self._program.cost.is_quadratic)
        slopes, held = (by_primal, by_dual, by_both), proximal.held_by_rho(image)
        return Direction(dz, dt, dy, slacks, primal, dual, firm, slopes, held, coupled)

    def review(self, step: Direction, residual_ratio: float) -> None:
        """After a step. Without a factor, a short one is a sign that the solves are too rough."""
        if not self._normal.factored:
            is_short = min(step.lengths()) < settings.SHORT_STEP
            self._cg_tightening = float(
                np.clip(
                    self._cg_tightening * (3 if is_short else 2 / 3), 1, settings.MOST_CG_TIGHTENING
                )
            )
        self.regularisation.review(step, self._at.gap, residual_ratio)

    def rebalanced(self, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Weights that cancel the cost better, by the factor at hand. None leaves its limit.

        Few rows may hold the optimum of a quadratic cost, so there z must move too.
        """
        at, program = self._at, self._program
        for _ in range(2):
            free = self._D * ((at.sides.floor < y) & (y < at.sides.cap))
            dz = self._normal.rough_solve(-program.gradient(z) - at.pull - at.rows.weighted_sum(y))
            y = np.clip(y + free * at.rows.times(dz), at.sides.floor, at.sides.cap)
            z = z + dz if program.hessian else z
        return z, y

    def leverages(self, rng: np.random.Generator) -> Floats:
        """Roughly, each constraint's share in the normal matrix along its own direction."""
        rows, roots, probes = self._at.rows, np.sqrt(self._D), 3
        total = np.zeros(len(roots))
        for _ in range(probes):
            probe = rows.weighted_sum(roots * rng.standard_normal(len(roots)))
            total += np.square(roots * rows.times(self._normal.rough_solve(probe)))
        return total / probes
