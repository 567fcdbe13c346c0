"""Mehrotra's predictor and corrector, with Gondzio's further corrections."""

from collections.abc import Iterator

import numpy as np

from grabp_dist._core.cached import cached_property
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.placement.picking import pick_rows
from grabp_dist._methods.solvers.interior import kernels
from grabp_dist._methods.solvers.interior.newton import Aim, NewtonSystem
from grabp_dist._methods.solvers.interior.reduction import Reduction
from grabp_dist._methods.solvers.interior.start import start
from grabp_dist._methods.solvers.interior.variables import Direction, Variables, in_pieces
from grabp_dist._methods.solvers.interior.work import WORK_PER_ITERATION, Work


class PathFollowing:
    def __init__(
        self, work: Work, z: Floats, rng: np.random.Generator, cautious: bool = False
    ) -> None:
        """A `cautious` path is the textbook's, on all constraints and from far out."""
        self.work, self.rng = work, rng
        self.program, self.effort = program, effort = work.program, work.effort
        sides, self._normal = program.constraints, work.normal
        self._overshoot = settings.OVERSHOOT if program.cost and not cautious else 1
        self._reduction = Reduction(work, rng) if work.is_reduced and not cautious else None
        self._every_row = pick_rows(program.W, sides.row, effort, sides.sign)
        self._price(z)
        picks = self._reduction.first_picks(self.slack) if self._reduction else None
        self.at = at = Variables(program, picks, effort, self._every_row)
        at.z = z
        self.length = start(program, at, at.own(self.slack), work.normal.factored, cautious)
        self._newton = NewtonSystem(work, at, self.length)
        if cautious:
            self._newton.regularisation.loosen_far_rows(self.slack)
        self.residual_ratio = 1.0  # This share of the first residuals is left.
        self.last_move = np.zeros(len(z))

    @property
    def noise(self) -> float:
        """The rounding error of a slack."""
        return float(2 * EPSILON * np.abs(self.at.z).max())

    @property
    def weights(self) -> Floats:
        """y for every constraint."""
        return self._for_all(self.at.y)

    @cached_property
    def predictor(self) -> Direction:
        if self._reduction and self.residual_ratio < 1:
            self.at = self._reduction.revised(self.at, self.slack, self._newton)
        self.effort.spend(WORK_PER_ITERATION)
        self._newton.linearise(self.at, self.at.own(self.slack))
        return self._newton.direction(Aim())

    def limit(self) -> tuple[Floats, Floats]:
        """The z and the weights at which the path is aiming."""
        step = self.predictor
        return self._balanced(*self.at.limit(step))

    def next_point(self) -> tuple[Floats, Floats]:
        """Those that the predictor can reach. Every constraint that takes part has a weight."""
        step, at = self.predictor, self.at
        primal, dual = step.lengths(settings.TO_THE_BOUNDARY)
        return self._balanced(at.z + primal * step.z, at.y + dual * step.y)

    def _balanced(self, z: Floats, y: Floats) -> tuple[Floats, Floats]:
        if self._normal.factored and not self.program.curvature.any():
            z, y = self._newton.rebalanced(z, y)
        return z, self._for_all(y)

    def has_settled(self) -> bool:
        """Whether the weights rule out every point that another step or two could reach."""
        pull = np.linalg.norm(self.at.rows.weighted_sum(self.at.y))
        return bool(
            self.residual_ratio < 1e-3 or self.at.t > 2 * np.linalg.norm(self.last_move) * pull
        )

    def has_converged(self, allowed: float) -> bool:
        """Whether the gap is so small, and a Newton step could be taken but gained no more."""
        step, at = self.predictor, self.at
        noise = 8 * self.noise
        if min(step.lengths()) < 0.5 or not at.gap <= allowed + noise * np.abs(at.y).sum():
            return False
        if self.program.curvature @ step.z**2 / 2 <= allowed:
            return True
        # Where the rows barely fix z, their rounding errors alone move it further than that.
        return bool(self.residual_ratio < 1e-9 and np.abs(at.rows.times(step.z)).max() <= noise)

    def iterations(self) -> Iterator[int]:
        """Steps, for as long as they get anywhere."""
        first_mu, gap, residual_ratio, reached = self.at.mu, np.inf, np.inf, 0
        for k in range(settings.MOST_ITERATIONS):
            step = self._direction()
            if not np.isfinite(step.z.sum() + sum(step.gap_slopes)):
                return
            self._move(step)
            yield k
            admitted = self._reduction and len(self._reduction.joining)
            if (
                admitted
                or self.at.gap < settings.GAIN * gap
                or self.residual_ratio < settings.GAIN * residual_ratio
            ):
                gap, residual_ratio, reached = self.at.gap, self.residual_ratio, k
            if (
                k - reached > settings.MOST_IDLE_ITERATIONS
                or not 1e-40 * first_mu <= self.at.mu <= 1e20 * first_mu
            ):
                return

    def _direction(self) -> Direction:
        predictor, at, newton = self.predictor, self.at, self._newton
        if not at.pairs:
            return predictor
        lengths = predictor.lengths()
        centring = min(1, at.gap_after(predictor, *lengths) / at.gap) ** 3
        # The gap must not run ahead of the residuals that regularisation holds back.
        centring = max(centring, min(1, 0.01 * newton.regularisation.held_back(predictor) / at.gap))
        # A predictor that was blocked early says little of the second-order term.
        aim = Aim(centring * at.mu, np.sqrt(min(lengths)), centring=centring)
        step = newton.direction(aim, predictor)
        aim = aim._replace(target=max(centring, 0.01) * at.mu)
        for _ in range(min(settings.MOST_CORRECTIONS, self._normal.spare_solves)):
            if min(step.lengths()) > 0.9:
                break
            primal, dual = (min(1, 1.5 * length + 0.1) for length in step.lengths())
            longer = newton.direction(aim._replace(primal=primal, dual=dual), step)
            if not sum(longer.lengths()) > sum(step.lengths()) + 0.02:
                break
            step = longer
        return step

    def _move(self, step: Direction) -> None:
        primal, dual = step.lengths(settings.TO_THE_BOUNDARY, self._overshoot)
        at, slack = self.at, self.slack
        self._price(at.z + primal * step.z)
        if self._reduction:
            share = self._reduction.share_of_step(at, slack, self.slack, primal * step.t)
            if share < 1:
                arrays = self.slack, slack, self.program.constraints.scale, share
                self.violation = max(in_pieces(self.effort, len(slack), kernels.shorten, *arrays))
                primal *= share
                dual = primal if step.is_coupled else dual
        gap = at.gap
        at.move(step, primal, dual)
        if at.gap > gap and self.residual_ratio < settings.NEAR_THE_END:
            self._overshoot = 1
        del self.predictor
        self.last_move = primal * step.z
        self.residual_ratio *= 1 - min(primal, dual, 0.9) * (self.residual_ratio > 1e-12)
        self._newton.review(step, self.residual_ratio)

    def _price(self, z: Floats) -> None:
        sides, self.slack = self.program.constraints, self._every_row.times(z)
        arrays = self.slack, sides.level, sides.scale
        self.violation = max(in_pieces(self.effort, len(self.slack), kernels.to_slacks, *arrays))

    def _for_all(self, y: Floats) -> Floats:
        if self.at.picks is None or not self._reduction:
            return y.copy()
        weights = self._reduction.inactive_weights.copy()
        weights[self.at.picks] = y
        return weights
