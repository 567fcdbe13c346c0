"""The interior-point method as a step of the finish."""

from collections.abc import Callable
from functools import partial

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.interior.conflict import Conflict
from grabp_dist._methods.exact.interior.optimum import cause_of_failure, optimum_on
from grabp_dist._methods.exact.interior.path_following import PathFollowing
from grabp_dist._methods.exact.interior.work import Work
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.proofs.farkas import Proof
from grabp_dist._methods.exact.proofs.optimum import Optimum
from grabp_dist._methods.exact.proofs.ray import Ray
from grabp_dist._methods.exact.subsystem import PRECISION

_STEPS_INSIDE = 2  # a point well inside also meets most of the rows that are not held
_MOST_FAILED_PROOFS = 4


class Interior:
    name = "interior"

    def __init__(
        self, effort: Effort, rng: np.random.Generator, report: Callable[[Floats, float], None]
    ) -> None:
        """`report` gets each iterate, in the user's units, and its largest violation."""
        self._effort, self._rng, self._tell = effort, rng, report
        self.needed: Indices = np.zeros(0, np.int64)
        self.affordable_rows = 0
        self.cause = ""  # of the last failure to find an optimum
        self._prepared: Work | None = None

    def work(self, program: Program) -> Work:
        if not (self._prepared and self._prepared.program is program):
            self._prepared = Work(program, self._effort)
        return self._prepared

    def point(self, program: Program, z: Floats, budget: float) -> Floats | Proof | None:
        work, self._prepared = self.work(program), None
        while True:
            found = self._point(PathFollowing(work, z, self._rng))
            # Directions that a factor cannot see look like a conflict which then does not cancel.
            if found is not None or not work.normal.sharpen():
                return found

    def optimum(self, program: Program, z: Floats, cautious: bool) -> Optimum | Ray | None:
        work, self._prepared = self.work(program), None
        while True:
            path = PathFollowing(work, z, self._rng, cautious)
            if found := optimum_on(path, partial(self._report, path)):
                self._keep(path)
                return found
            if not cautious:
                return None
            self.cause = cause_of_failure(path)
            if not work.normal.sharpen():
                return None

    def _point(self, path: PathFollowing) -> Floats | Proof | None:
        program, conflict = path.program, Conflict(path)
        found, steps_inside, least = None, 0, -PRECISION * program.constraints.allowance
        for _ in path.iterations():
            self._report(path)
            at, noise = path.at, path.noise
            if (path.slack >= least - noise).all():
                if not program.missed(z := program.clipped(at.z)).any():
                    found, steps_inside = z, steps_inside + 1
                    deep = not 0 < -at.t < at.gap or steps_inside > _STEPS_INSIDE
                    if program.subsystem.whole or deep:
                        break
            elif found is None and (proof := conflict.attempt()):
                return proof
            if conflict.failures > _MOST_FAILED_PROOFS or at.gap < noise / 100:
                break
        if found is None and (proof := conflict.attempt(last=True)):
            return proof
        if found is None and not program.missed(z := program.clipped(path.at.z)).any():
            found = z
        self._keep(path)
        return found

    def _report(self, path: PathFollowing) -> None:
        self._tell(path.at.z * path.program.columns, path.violation)

    def _keep(self, path: PathFollowing) -> None:
        program, self.affordable_rows = path.program, path.work.affordable_rows
        if not program.subsystem.whole:
            y, sides = path.at.y, path.at.sides
            keys = np.where((y != 0) & sides.hard, np.abs(y), -np.inf)
            heaviest = largest_keys(keys, 2 * len(program.columns) + 2)
            self.needed = program.subsystem.rows.known_numbers[sides.row[heaviest]]
