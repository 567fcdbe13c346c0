"""The interior-point method as a subproblem solver."""

from collections.abc import Callable
from functools import partial

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Subproblem
from grabp_dist._methods.solvers.interior.conflict import Conflict
from grabp_dist._methods.solvers.interior.optimum import cause_of_failure, optimum_on
from grabp_dist._methods.solvers.interior.path_following import PathFollowing
from grabp_dist._methods.solvers.interior.work import Work
from grabp_dist._methods.solvers.program import Basis
from grabp_dist._methods.solvers.proofs.farkas import Proof
from grabp_dist._methods.solvers.proofs.optimum import Optimum
from grabp_dist._methods.solvers.subsystem import PRECISION


class Interior:
    """It starts from the last x, but needs slacks and weights of its own."""

    name = "interior"

    def __init__(
        self,
        work: Callable[[Subproblem], Work],
        rng: np.random.Generator,
        report: Report,
        start_inside: Callable[[Subproblem], Found] | None = None,
    ) -> None:
        """With a way to `start_inside` the hard rows, it follows the textbook's cautious path."""
        self._work, self._rng, self._tell, self._start_inside = work, rng, report, start_inside

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        z, cautious = subproblem.z, self._start_inside is not None
        if self._start_inside:
            if not isinstance(inside := self._start_inside(subproblem), Optimum):
                return inside
            z = inside.x / subproblem.program.columns
        work = self._work(subproblem)
        while True:
            path = PathFollowing(work, z, self._rng, cautious)
            found: Found | None
            if subproblem.cost:
                found = optimum_on(path, partial(self._report, path))
            else:
                found = self._point(path)
            if found:
                return _with_basis(found, path) if isinstance(found, Optimum) else found
            if subproblem.cost and not cautious:
                return Failure()
            failure = Failure(cause_of_failure(path) if cautious else "")
            # Directions that a factor cannot see look like a conflict which then does not cancel.
            if not work.normal.sharpen():
                return failure

    def _point(self, path: PathFollowing) -> Optimum | Proof | None:
        program, conflict = path.program, Conflict(path)
        found, steps_inside, least = None, 0, -PRECISION * program.constraints.allowance
        for _ in path.iterations():
            self._report(path)
            at, noise = path.at, path.noise
            if (path.slack >= least - noise).all():
                if not program.missed(z := program.clipped(at.z)).any():
                    found, steps_inside = z, steps_inside + 1
                    deep = not 0 < -at.t < at.gap or steps_inside > settings.STEPS_INSIDE
                    if program.subsystem.whole or deep:
                        break
            elif found is None and (proof := conflict.attempt()):
                return proof
            if conflict.failures > settings.MOST_FAILED_PROOFS or at.gap < noise / 100:
                break
        if found is None and (proof := conflict.attempt(last=True)):
            return proof
        if found is None and not program.missed(z := program.clipped(path.at.z)).any():
            found = z
        return None if found is None else Optimum(found * program.columns)

    def _report(self, path: PathFollowing) -> None:
        self._tell(path.at.z * path.program.columns, path.violation)


def _with_basis(found: Optimum, path: PathFollowing) -> Optimum:
    """The hard sides with the heaviest weights stand in for one."""
    program, y, sides = path.program, path.at.y, path.at.sides
    if program.subsystem.whole:
        return found
    sizes = np.where((y != 0) & sides.hard, np.abs(y), -np.inf)
    heaviest = largest_keys(sizes, 2 * len(program.columns) + 2)
    basis = Basis(path.at.own(program.keys)[heaviest])
    return found._replace(basis=basis, affordable_rows=path.work.affordable_rows)
