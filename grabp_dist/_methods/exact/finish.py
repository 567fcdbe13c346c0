"""Which exact method works on the working set, and for how long."""

from collections.abc import Callable, Iterator

import numpy as np

from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.exact.active_set import active_set_optimum
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.highs_model import pivot_work
from grabp_dist._methods.exact.interior.method import Interior
from grabp_dist._methods.exact.interior.work import LITTLE_WORK, Work
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.proofs.farkas import Proof
from grabp_dist._methods.exact.proofs.optimum import Optimum
from grabp_dist._methods.exact.proofs.ray import Ray
from grabp_dist._methods.exact.simplex import Simplex, has_short_rows, is_lp_model, usual_work
from grabp_dist._methods.exact.spread.matrix import specimen_of
from grabp_dist._methods.exact.unconstrained import TOO_FLAT, unconstrained_optimum

_FIRST_LOOK = 2500  # work for each entry of the working set
_LAST_RESORT = 2e12  # where rounding decides whether there is a point, a vertex may still be one
_LEAST_LAST_TRY = 3e10  # about a second
_MOST_ACTIVE_SET_ENTRIES, _MOST_ACTIVE_SET_COLUMNS = 100_000, 1000


class Finish:
    def __init__(self, effort: Effort, seed: int, report: Callable[[str, float], None]) -> None:
        """`report` gets the method at work, and the largest violation of the working set."""
        self._effort, self._tell, rng = effort, report, np.random.default_rng([seed, 5])
        self._simplex = Simplex(effort, rng, self._report)
        self._interior = Interior(effort, rng, self._report)
        self._steps: Iterator[tuple[Simplex | Interior, float]] | None = None
        self._present: Simplex | Interior | None = None
        self._budget = self._least_violation = np.inf
        self.nearest_miss: Floats  # the iterate of least violation in the last search for a point
        self.before_dear_steps: Callable[[float], None] = lambda work: None
        self.on_iterate: Callable[[Floats], None] = lambda x: None

    @property
    def needed(self) -> Indices:
        """The rows that must stay in the working set."""
        return self._present.needed if self._present else np.zeros(0, np.int64)

    @property
    def affordable_rows(self) -> int:
        return self._interior.affordable_rows

    def work(self, program: Program) -> Work:
        return self._interior.work(program)

    def point(self, program: Program, x: Floats) -> Floats | Proof | None:
        self._program, z = program, x / program.columns
        self.nearest_miss, self._least_violation = x, np.inf
        if self._steps is None:
            self._steps = self._plan()
            self.escalate()
        while self._present:
            self._report(x, program.violation(z))
            found = self._present.point(program, z, self._budget)
            if found is not None:
                return found if isinstance(found, Proof) else found * program.columns
            self.escalate()
        return None

    def escalate(self) -> bool:
        """Give up on the present method for a point. Returns whether there is another."""
        self._present, work = next(self._steps or iter(()), (None, 0.0))
        self._budget = self._effort.spent + work
        return self._present is not None

    def optimum(
        self, program: Program, x: Floats, inside: Callable[[], Floats]
    ) -> Optimum | Ray | str:
        """Or else the cause of failure.

        `inside` gives a point that meets the hard rows, or ends the run if they conflict.
        """
        assert program.cost is not None
        found, z, is_whole = None, x / program.columns, program.subsystem.whole
        if not len(program.constraints.row):
            objective = Objective(program.cost.linear, hessian=program.cost.hessian)
            least = unconstrained_optimum(objective, x, program.subsystem.rule.tol, self._effort)
            if isinstance(least, np.ndarray):
                return Optimum(least, np.zeros(len(program.rows)))
            return least or TOO_FLAT
        may_pivot = self._present is not self._interior and not program.cost.is_quadratic
        if may_pivot and (work := self._simplex_work(program)):
            self._present = self._simplex
            self._report(x, program.violation(z))
            found = self._simplex.optimum(program, z, self._effort.spent + work)
        if not found:
            self._present = self._interior
            found = self._interior.optimum(program, z, cautious=False)
        if not found:
            found = self._interior.optimum(program, inside() / program.columns, cautious=True)
        if not (found or program.cost.squares or program.curvature.any()) and is_whole:
            found = self._last_vertex(program, z)
        return found or self._interior.cause

    def _last_vertex(self, program: Program, z: Floats) -> Optimum | Ray | None:
        """A path that fails is no reason for a vertex to. It may have as much work again."""
        work = max(self._effort.spent, _LEAST_LAST_TRY)
        if program.is_soft and len(program.rows) * pivot_work(len(program.rows), 0) > 10 * work:
            return None
        self._present, budget = self._simplex, self._effort.spent + work
        if not program.hessian:
            return self._simplex.optimum(program, z, budget)
        # Its steps are slow, and older releases of HiGHS cannot be stopped between them.
        is_small = program.W.size <= _MOST_ACTIVE_SET_ENTRIES and len(z) <= _MOST_ACTIVE_SET_COLUMNS
        return active_set_optimum(program, self._effort, budget) if is_small else None

    def _plan(self) -> Iterator[tuple[Simplex | Interior, float]]:
        """The methods that look for a point, in turn, each with the work that it may do."""
        simplex, interior = self._simplex, self._interior
        if has_short_rows(self._program) and not is_lp_model(self._program):
            # An easy answer may come sooner than the estimate below.
            yield simplex, _FIRST_LOOK * self._program.W.size + 2e8
        if not is_lp_model(self._program):
            self.before_dear_steps(self.work(self._program).iteration)
        if work := self._simplex_work(self._program):
            yield simplex, work
        yield interior, np.inf
        yield simplex, _LAST_RESORT

    def _simplex_work(self, program: Program) -> float:
        """What it may have for the first try; 0 if it is unlikely to be the quicker."""
        if is_lp_model(program):
            is_sparse = not isinstance(specimen_of(program.W), np.ndarray)
            return settings.LP_ITERATIONS[is_sparse] * self.work(program).iteration
        work = settings.SIMPLEX_ITERATIONS * self.work(program).iteration
        if program.cost is None:
            return work if has_short_rows(program) and usual_work(program) < 2 * work else 0.0
        # Its basis carries over from round to round, where the other method starts anew.
        is_small = has_short_rows(program) or len(program.columns) <= settings.FEW_COLUMNS
        is_quick = is_small and usual_work(program) < LITTLE_WORK
        return work if is_quick and not (program.is_soft or program.subsystem.whole) else 0.0

    def _report(self, x: Floats, violation: float) -> None:
        assert self._present
        if violation <= self._least_violation:
            self.nearest_miss, self._least_violation = x, violation
        self.on_iterate(x)
        self._tell(self._present.name, violation)
