"""Mehrotra's predictor and corrector, with Gondzio's further corrections.

Only constraints near their boundary take part. The others are priced after each step, and join
when z comes close, so that an iteration costs what a few times n rows do.
"""

from collections.abc import Iterator

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.interior.newton import NewtonSystem
from grabp_dist._methods.exact.interior.variables import Direction, Variables, starting_point
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.linear.picked_rows import PickedRows
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.selection import Selection, worst_and_random
from grabp_dist._methods.exact.subsystem import EPSILON

_WORK_PER_SIDE, _WORK_PER_PRICE, _WORK_PER_ITERATION = 6000, 400, 3e7
_SIDES_PER_COLUMN = (4, 2.5)  # that take part at first, at least: with a factor, and without
_FEWEST_KEPT = 0.35  # as a share of those
_NEGLIGIBLE_WEIGHT = 0.01  # as a share of those that matter
_NEGLIGIBLE_LEVERAGE = 0.01
_TO_THE_BOUNDARY = 0.99
_BOOSTS, _SHORT_STEP = (10, 100, 1e4), 0.3
_MOST_CORRECTIONS = 3
_MOST_ITERATIONS, _MOST_IDLE_ITERATIONS = 300, 10


def pricing_work(program: Program, normal: NormalEquations) -> float:
    return normal.product_work * len(program.rows) + _WORK_PER_PRICE * len(program.constraints.row)


def iteration_work(program: Program, normal: NormalEquations) -> tuple[int, float]:
    """How many constraints should take part at first, and the work of an iteration with them.

    Fewer than all take more iterations, so they are as many as cost what the rest of one does.
    """
    sides, n = program.constraints, len(program.columns)
    count, share = len(sides.row), len(program.rows) / max(1, len(sides.row))
    fixed = normal.work(0) + pricing_work(program, normal) + _WORK_PER_ITERATION
    each = normal.work(1) - normal.work(0) + _WORK_PER_SIDE
    size = int(max(_SIDES_PER_COLUMN[not normal.factored] * n + 50, fixed / each))
    if 1.5 * size > count or program.subsystem.rows.weights is not None:
        return count, fixed + count * (share * (each - _WORK_PER_SIDE) + _WORK_PER_SIDE)
    return size, fixed + size * each


class PathFollowing:
    def __init__(
        self,
        program: Program,
        normal: NormalEquations,
        z: Floats,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self._program, self._normal, self._effort, self._rng = program, normal, effort, rng
        self._every_row = PickedRows(program.W, np.arange(len(program.rows)), effort)
        self._size = iteration_work(program, normal)[0]
        self.slack = self._priced(z)  # of every constraint
        self._permanent = program.constraints.equation | (program.bound_column >= 0)
        chosen = self._permanent.copy()
        chosen[worst_and_random(np.arange(len(chosen)), self.slack, self._size, rng)] = True
        selection = Selection(program, np.flatnonzero(chosen), effort)
        self._start(selection, z, 1.0)
        self._is_worth_thinning = not normal.factored and program.subsystem.rows.weights is None
        self.lag = 1.0  # the share of the first residuals that is left

    @property
    def weights(self) -> Floats:
        """y for every constraint."""
        return self._for_all(self.at.y)

    def has_settled(self) -> bool:
        """Whether the weights rule out every point that another step or two could reach."""
        at, before = self.at, self._prediction[0]
        reach = 2 * np.linalg.norm(at.z - before.z)
        pull = np.linalg.norm(at.selection.weighted_sum(at.y))
        return bool(self.lag < 1e-3 or at.t > reach * pull)

    def has_converged(self, allowed: float) -> bool:
        """Whether the gap is so small, and a Newton step could be taken but gained no more."""
        at, step = self.at, self._prediction[1]
        noise = 16 * EPSILON * np.abs(at.z).max()
        is_closed = at.gap <= allowed + noise * np.abs(at.y).sum()
        if min(step.primal_reach, step.dual_reach) < 0.5 or not is_closed:
            return False
        if self._program.curvature @ step.z**2 / 2 <= allowed:
            return True
        # Where the rows barely fix z, their rounding errors alone move it further than that.
        change = np.abs(at.selection.times(step.z)).max()
        return bool(self.lag < 1e-9 and change <= noise)

    def limit(self) -> tuple[Floats, Floats]:
        """The z and the weights at which the last iteration was aiming."""
        before, predictor = self._prediction
        z, y = before.limit(predictor)
        return z, self._for_all(y)

    def iterations(self) -> Iterator[int]:
        """Steps, for as long as they get anywhere."""
        first_gap, gap, lag, reached = self.at.gap, np.inf, np.inf, 0
        for k in range(_MOST_ITERATIONS):
            admitted = self._admit() if k else 0
            step = self._direction() if k else self._first_direction()
            if not (np.isfinite(step.z).all() and np.isfinite(step.y).all()):
                return
            self._move(step)
            self.slack = self._priced(self.at.z)
            yield k
            if self.at.gap < gap / 2 or admitted or self.lag < 0.8 * lag:
                gap, lag, reached = self.at.gap, self.lag, k
            if k - reached > _MOST_IDLE_ITERATIONS or self.at.gap < 1e-40 * first_gap:
                return

    def _start(self, selection: Selection, z: Floats, boost: float) -> None:
        program, normal, slack = self._program, self._normal, self.slack[selection.picks]
        self.at, length = starting_point(program, selection, z, slack, normal.factored, boost)
        self._newton = NewtonSystem(program, normal, length)

    def _first_direction(self) -> Direction:
        """Soft sides hold z too tightly if it has far to go, so they are smoothed until it can."""
        step, is_soft = self._direction(), not self.at.selection.sides.hard.all()
        for boost in _BOOSTS * is_soft:
            if min(step.primal_reach, step.dual_reach) > _SHORT_STEP:
                break
            self._start(self.at.selection, self.at.z, boost)
            step = self._direction()
        return step

    def _for_all(self, y: Floats) -> Floats:
        weights = np.zeros(len(self.slack))
        weights[self.at.selection.picks] = y
        return weights

    def _priced(self, z: Floats) -> Floats:
        sides = self._program.constraints
        self._effort.spend(_WORK_PER_PRICE * len(sides.row))
        return np.asarray(sides.level - sides.sign * self._every_row.times(z)[sides.row])

    def _admit(self) -> int:
        """Take in constraints that z has come near, and let go of those that weigh nothing."""
        at, picks, y = self.at, self.at.selection.picks, self.at.duals
        if self._size == len(self.slack) and not self._is_worth_thinning:
            return 0
        near = (y * y) @ at.slacks / (y @ y)  # the slack of the constraints that matter
        close = self.slack < near - at.t
        protected = self._permanent[picks] | close[picks]
        close[picks] = False
        new = worst_and_random(np.flatnonzero(close), self.slack, self._size // 4 + 20, self._rng)
        light, fewest = _NEGLIGIBLE_WEIGHT * (y @ y) / y.sum(), int(_FEWEST_KEPT * self._size)
        light = min(light, np.partition(y, -fewest)[-fewest]) if len(y) > fewest else 0
        kept = (at.y >= light) | protected
        if kept.mean() < 0.9:
            # A light constraint may be all that holds z in some direction.
            kept |= self._newton.leverages(self._rng) > _NEGLIGIBLE_LEVERAGE
        kept |= kept.mean() >= 0.9
        if len(new) or not kept.all():
            fresh = np.maximum(np.abs(self.slack[new] + at.t), near)
            s = np.append(at.by_side(at.slacks, 0)[kept], fresh)
            picks, y = np.append(picks[kept], new), np.append(at.y[kept], at.gap / len(y) / fresh)
            order = np.argsort(picks, kind="stable")  # two sorted runs, which it merges
            selection = Selection(self._program, picks[order], self._effort)
            self.at = Variables.of(selection, at.z, at.t, s[order], s, y[order])
        return len(new)

    def _direction(self) -> Direction:
        at, newton = self.at, self._newton
        self._effort.spend(_WORK_PER_SIDE * len(at.y) + _WORK_PER_ITERATION)
        products = at.slacks * at.duals
        mu = products.mean() if len(products) else 0.0
        newton.linearise(at, self.slack[at.selection.picks], mu)
        predictor = newton.direction(-products)
        self._prediction = at, predictor
        if not len(products):
            return predictor
        primal, dual = min(1, predictor.primal_reach), min(1, predictor.dual_reach)
        centring = (at.products_after(predictor, primal, dual).mean() / mu) ** 3
        # The gap must not run ahead of the residuals that regularisation holds back.
        centring = max(centring, min(1, 0.01 * newton.held_back(predictor) / len(at.y) / mu))
        # A predictor that was blocked early says little of the second-order term.
        curve = np.sqrt(min(primal, dual)) * predictor.slacks * predictor.duals
        return self._corrected(centring * mu - products - curve, max(centring, 0.01) * mu)

    def _corrected(self, change: Floats, target: float) -> Direction:
        """The corrector, and while they lengthen the step, pulls on the outlying products."""
        step = self._newton.direction(change)
        for _ in range(min(_MOST_CORRECTIONS, self._normal.spare_solves)):
            reaches = step.primal_reach, step.dual_reach
            if min(reaches) > 0.9:
                break
            products = self.at.products_after(step, *(min(1, 1.5 * r + 0.1) for r in reaches))
            pull = products.clip(target / 10, 10 * target) - products
            change = change + np.maximum(pull, -10 * target)
            longer = self._newton.direction(change)
            if not longer.reach > step.reach + 0.02:
                break
            step = longer
        return step

    def _move(self, step: Direction) -> None:
        primal, dual = (min(1, _TO_THE_BOUNDARY * r) for r in (step.primal_reach, step.dual_reach))
        self.at = self.at.moved(step, primal, dual)
        self.lag *= 1 - min(primal, dual, 0.9) * (self.lag > 1e-12)
        self._newton.review(step, self.at.gap, self.lag)
