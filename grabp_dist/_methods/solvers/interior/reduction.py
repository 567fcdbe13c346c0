"""Constraint reduction: only the constraints that matter take part in a step.

The others are inactive, with y at its floor or its cap, and are priced at the step's end. Those
that it nears cut it short, and join the next. So an iteration soon costs what a few times n rows
do, and z cannot run off where those leave it free.
"""

import numpy as np

from grabp_dist._blocks.candidates import worst_and_random
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.interior import kernels
from grabp_dist._methods.solvers.interior.newton import NewtonSystem
from grabp_dist._methods.solvers.interior.variables import Variables, in_pieces
from grabp_dist._methods.solvers.interior.work import Work


class Reduction:
    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        self._program = program = work.program
        self._size, self._effort, self._rng = work.sides, work.effort, rng
        self._permanent = (program.constraints.floor == -np.inf) | (program.bound_column >= 0)
        self._was_dropped = np.zeros(len(self._permanent), bool)
        # A side has 1 if it is inactive at its floor, -1 at its cap, and 0 if it takes part.
        self._facing = np.ones(len(self._permanent), np.int8)
        self.inactive_weights = np.zeros(len(self._permanent))
        self._is_soft = work.is_mostly_soft
        self.joining: Indices = np.zeros(0, np.int64)

    def first_picks(self, slack: Floats) -> Indices | None:
        """At first every soft side pulls on z."""
        hard = self._program.constraints.hard
        chosen = self._permanent | ~hard
        chosen[worst_and_random(np.flatnonzero(hard), slack, self._size, self._rng)] = True
        self._facing[chosen] = 0
        return None if chosen.all() else np.flatnonzero(chosen)

    def share_of_step(self, at: Variables, slack: Floats, ahead: Floats, rise: float) -> float:
        """How much of a step to take that leads from `slack` to `ahead`, and lets t `rise`."""
        self.joining, sides = self.joining[:0], self._program.constraints
        if at.picks is None:
            return 1.0
        neared = np.empty(len(slack), bool)
        arrays = slack, ahead, self._facing, at.t, at.t + rise, neared
        in_pieces(self._effort, len(slack), kernels.mark_neared, *arrays)
        picks = np.flatnonzero(neared)
        facing, hard = self._facing[picks], sides.hard[picks]
        before, after = facing * (slack[picks] + at.t), facing * (ahead[picks] + at.t + rise)
        # At a degenerate optimum, rows would otherwise go on joining for ever.
        leeway = sides.allowance[picks] * hard * (0.1 if self._program.cost else 0)
        clearly = after < np.maximum(before, 0) / 2 - leeway
        room = 0.9 * np.maximum(before, 0) + 2 * _telling_slack(at) + leeway
        shares = np.where(clearly, room / np.maximum(before - after, 1e-300), np.inf)
        share, count = float(shares.min(initial=1)), int(self._size * settings.JOINING) + 20
        joins = ~hard & (before + share * (after - before) < before / 2)
        joins[worst_and_random(np.flatnonzero(clearly), shares, count, self._rng)] = True
        self.joining = picks[joins]
        return share

    def revised(self, at: Variables, slack: Floats, newton: NewtonSystem) -> Variables:
        """Take in the constraints that were neared, and let go of those that weigh nothing."""
        new, kept = self.joining, self._kept(at, at.own(slack), newton)
        if not len(new) and kept.all():
            return at
        old = np.arange(len(kept)) if at.picks is None else at.picks
        fresh = Variables(self._program, new, self._effort, None)
        near = _telling_slack(at)
        distance = np.maximum(np.abs(slack[new] + at.t), near)
        fresh.centre(np.where(fresh.sides.hard, distance, slack[new]), at.mu, 0.0)
        pull, self._facing[new], leaving = at.pull, 0, old[~kept]
        self._facing[leaving] = np.where(at.duals[0] > at.duals[-1], -1, 1)[~kept]
        if self._program.is_soft:
            limits = np.where(at.duals[0] > at.duals[-1], at.sides.cap, at.sides.floor)
            pull = pull + at.rows.weighted_sum(np.where(kept, 0, limits))
            pull -= fresh.rows.weighted_sum(self.inactive_weights[new])
            self.inactive_weights[leaving] = limits[~kept]
        # One that has had to come back stays, or the same ones would come and go for ever.
        self._was_dropped[leaving] = True
        self._permanent[new] = self._was_dropped[new]
        picks = np.append(old[kept], new)
        order = np.argsort(picks, kind="stable")  # This sort merges runs that are in order.
        revised = Variables(self._program, picks[order], self._effort, None)
        revised.z, revised.t, revised.pull = at.z, at.t, pull
        revised.y[:] = np.append(at.y[kept], fresh.y)[order]
        for name in ("slacks", "duals"):
            parts = getattr(at, name)[:, kept], getattr(fresh, name)
            getattr(revised, name)[:] = np.hstack(parts)[:, order]
        revised.gap = float(np.vdot(revised.slacks, revised.duals))
        return revised

    def _kept(self, at: Variables, slack: Floats, newton: NewtonSystem) -> Mask:
        """Only many leaving at once are worth a new copy of the rest."""
        weights, most = _weights(at), settings.MOST_KEPT[self._is_soft]
        negligible = settings.NEGLIGIBLE[self._is_soft]
        light = negligible * (weights @ weights) / weights.sum()
        if len(weights) > (fewest := int(settings.FEWEST_KEPT * self._size)):
            if np.count_nonzero(weights >= light) < fewest:
                light = np.partition(weights, -fewest)[-fewest]
        else:
            light = 0
        kept = weights >= light
        if kept.mean() < most:
            distance = np.where(at.duals[0] > at.duals[-1], -slack, slack) + at.t
            kept |= at.own(self._permanent) | (distance < _telling_slack(at))
        if kept.mean() < most:
            # A light constraint may be all that holds z in some direction.
            kept |= newton.leverages(self._rng) > negligible
        return np.asarray(kept | (kept.mean() >= most))


def _telling_slack(at: Variables) -> float:
    """That of the constraints that matter."""
    weights = _weights(at)
    products = np.where(at.duals[0] > at.duals[-1], at.slacks[-1], at.slacks[0]) * weights
    return float(weights @ products / (weights @ weights))


def _weights(at: Variables) -> Floats:
    """How far each y is from its nearer limit; 0 if it has none."""
    return np.asarray(np.minimum(at.duals[0], at.duals[-1]) * (at.slacks[0] > 0))
