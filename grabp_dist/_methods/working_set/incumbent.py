"""The best that a solve has seen, from which its result is made however it ends."""

import math

import numpy as np

from grabp_dist._core.certificate import Certificate
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.working_set.state import Point


class Incumbent:
    def __init__(self, effort: Effort) -> None:
        self._effort = effort
        self.point: Point | None = None  # It is the one that the run holds to be best.
        self.answer: Point | None = None  # It is proved, though another may be a shade cheaper.
        self.duals: Certificate | None = None
        self.bound = -math.inf  # The duals prove that no objective is less.
        self.flaw: str | None = None  # This is why the last duals did not prove an optimum.
        self.is_nearly_proved = True  # They would have done at a larger tol.
        # An optimum rests on these rows and weights, and breaks its hard rows by so much.
        self.support: tuple[Rows, Floats, float] | None = None
        self.iterates: list[Floats] = []  # These come from the solvers, and are not measured.
        self.work_to_measure = math.inf
        self.all_rows: Rows | None = None  # They are known if the working set is whole.

    def keep_iterate(self, x: Floats) -> None:
        """Which iterates are kept rests on counted work, so a longer run keeps these and more."""
        least, share = settings.LAST_LOOK
        work = self.work_to_measure + settings.WORK_PER_KEPT_ENTRY * len(x)
        if work < np.inf and len(self.iterates) * work <= least + share * self._effort.spent:
            self.iterates.append(x)
