"""Constraint reduction: only hard sides that matter take part in a step.

The others are priced at its end. Those that are in its way cut it short, and join the next. So an
iteration costs what a few times n rows do, and z cannot run off where those leave it free.
"""

import numpy as np

from grabp_dist._blocks.candidates import worst_and_random
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.exact.interior.newton import NewtonSystem
from grabp_dist._methods.exact.interior.variables import Variables
from grabp_dist._methods.exact.interior.work import Work


class Reduction:
    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        self._program = program = work.program
        self._size, self._effort, self._rng = work.sides, work.effort, rng
        self._permanent = program.constraints.equation | (program.bound_column >= 0)
        self._was_dropped = np.zeros(len(self._permanent), bool)
        self.blocking: Indices = np.zeros(0, np.int64)  # the last step

    def first_picks(self, slack: Floats) -> Indices:
        chosen = self._permanent.copy()
        chosen[worst_and_random(np.arange(len(chosen)), slack, self._size, self._rng)] = True
        return np.flatnonzero(chosen)

    def share_of_step(self, at: Variables, slack: Floats, ahead: Floats, rise: float) -> float:
        """How much of a step to take that leads from `slack` to `ahead`, and lets t `rise`.

        A constraint joins when its slack would halve, while its weight can still be small.
        """
        neared = ahead - 0.5 * slack < -0.5 * at.t - rise
        neared |= ahead < -at.t - rise
        neared[at.picks] = False
        picks = np.flatnonzero(neared)
        before, after = slack[picks] + at.t, ahead[picks] + at.t + rise
        # At a degenerate optimum, rows would otherwise go on joining for ever.
        leeway = self._program.constraints.allowance[picks] * (0.1 if self._program.cost else 0)
        clearly = after < np.maximum(before, 0) / 2 - leeway
        room = 0.9 * np.maximum(before, 0) + 2 * _telling_slack(at) + leeway
        shares = (room / np.maximum(before - after, 1e-300))[clearly]
        count = int(self._size * settings.JOINING) + 20
        self.blocking = picks[clearly][
            worst_and_random(np.arange(len(shares)), shares, count, self._rng)
        ]
        return float(shares.min(initial=1))

    def revised(self, at: Variables, slack: Floats, newton: NewtonSystem) -> Variables:
        """Take in the constraints that were in the way, and let go of those that weigh nothing."""
        assert at.picks is not None
        picks, s, near, new = at.picks, at.slacks[0], _telling_slack(at), self.blocking
        y, fewest = at.y * (s > 0), int(settings.FEWEST_KEPT * self._size)
        light = settings.NEGLIGIBLE * (y @ y) / y.sum()
        light = min(light, np.partition(y, -fewest)[-fewest]) if len(y) > fewest else 0
        kept = (y >= light) | self._permanent[picks] | (slack[picks] < near - at.t)
        if kept.mean() < 0.9:
            # A light constraint may be all that holds z in some direction.
            kept |= newton.leverages(self._rng) > settings.NEGLIGIBLE
        kept |= kept.mean() >= 0.9
        if not len(new) and kept.all():
            return at
        # One that has had to come back stays, or the same ones would come and go for ever.
        self._was_dropped[picks[~kept]] = True
        self._permanent[new] = self._was_dropped[new]
        fresh = np.maximum(np.abs(slack[new] + at.t), near)
        picks = np.append(picks[kept], new)
        order = np.argsort(picks, kind="stable")  # two sorted runs, which it merges
        revised = Variables(self._program, picks[order], self._effort, None)
        revised.z, revised.t = at.z, at.t
        revised.slacks[0] = np.append(s[kept], fresh)[order]
        revised.duals[0] = np.append(at.duals[0, kept], at.mu / fresh)[order]
        revised.y[:] = np.append(at.y[kept], at.mu / fresh)[order]
        revised.gap = float(revised.slacks[0] @ revised.duals[0])
        return revised


def _telling_slack(at: Variables) -> float:
    """That of the constraints that matter."""
    squares = at.y * at.y * (at.slacks[0] > 0)
    return float(squares @ at.slacks[0] / squares.sum())
