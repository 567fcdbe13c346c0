"""Which exact method works on the working set, and for how long."""

from collections.abc import Callable, Iterator

import numpy as np

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.interior.method import Interior
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.proofs.farkas import Proof
from grabp_dist._methods.exact.proofs.optimum import Optimum
from grabp_dist._methods.exact.simplex import Simplex, has_short_rows, is_lp_model, usual_work

_USUAL_ITERATIONS = 30  # of the interior-point method, in all rounds
_SIMPLEX_SHARE = 0.6  # of that work, for its first try
_FIRST_LOOK = 5000  # for each entry of the working set
_FEW_COLUMNS = 40
_LAST_RESORT = 2e12


_Step = tuple[Simplex | Interior, float]


class Finish:
    def __init__(self, effort: Effort, seed: int, report: Callable[[str, float], None]) -> None:
        """`report` gets the method at work, and the largest violation of the working set."""
        self._effort, self._tell, rng = effort, report, np.random.default_rng([seed, 5])
        self._simplex = Simplex(effort, rng, self._report)
        self._interior = Interior(effort, rng, self._report)
        self._steps: Iterator[_Step] | None = None
        self._present: Simplex | Interior | None = None
        self._budget = np.inf

    @property
    def needed(self) -> Indices:
        """The rows that must stay in the working set."""
        return self._present.needed if self._present else np.zeros(0, np.int64)

    @property
    def ran_out(self) -> bool:
        """Whether the present method has had its share of work."""
        return self._effort.spent >= self._budget

    @property
    def affordable_rows(self) -> int:
        """How large the working set could be, for little more work a round."""
        return self._interior.affordable_rows

    def point(self, program: Program, x: Floats) -> Floats | Proof | None:
        while method := self._method(program, x):
            found = method.point(program, x / program.columns, self._budget)
            if found is not None:
                return found if isinstance(found, Proof) else found * program.columns
            self.escalate()
        return None

    def optimum(self, program: Program, x: Floats) -> Optimum | None:
        """One method's try. The rows may have no optimum, so the caller says whether to go on."""
        if not len(program.constraints.row):
            return None if program.linear.any() else Optimum(x, np.zeros((len(program.rows), 2)))
        method = self._method(program, x)
        return method.optimum(program, x / program.columns, self._budget) if method else None

    def escalate(self) -> bool:
        """Give up on the present method. Returns whether there is another."""
        assert self._steps is not None
        self._present, work = next(self._steps, (None, 0.0))
        self._budget = self._effort.spent + work
        return self._present is not None

    def _method(self, program: Program, x: Floats) -> Simplex | Interior | None:
        self._program = program
        if self._steps is None:
            self._steps = self._plan()
            self.escalate()
        if self._present:
            self._report(program, program.slack(x / program.columns))
        return self._present

    def _plan(self) -> Iterator[_Step]:
        """The methods in turn, each with the work that it may do."""
        simplex, interior, cost = self._simplex, self._interior, self._program.cost
        if cost and cost.is_quadratic:
            # With no tolerance, the last rounding decides, and another try rounds another way.
            tries = 4 if self._program.subsystem.rule.tol < CANCELLED else 1
            yield from [(interior, np.inf)] * tries
            return
        # A vertex is no use as a first guess at a point inside, but an optimum is one anyway.
        quick = has_short_rows(self._program) or (cost and len(cost.linear) <= _FEW_COLUMNS)
        quick = quick and self._program.subsystem.rows.weights is None
        if quick and not is_lp_model(self._program):
            # An easy answer may come sooner than the estimate below.
            yield simplex, _FIRST_LOOK * self._program.W.size + 2e8
        work = _USUAL_ITERATIONS * interior.iteration_work(self._program)
        if is_lp_model(self._program):
            yield simplex, work * (1 if isinstance(self._program.W, np.ndarray) else 30)
        elif quick and usual_work(self._program) < 2 * _SIMPLEX_SHARE * work:
            yield simplex, work * _SIMPLEX_SHARE
        yield interior, np.inf
        yield simplex, max(_LAST_RESORT, 30 * work)

    def _report(self, program: Program, slack: Floats) -> None:
        assert self._present
        violation = -(slack / program.rows[program.constraints.row]).min(initial=0)
        self._tell(self._present.name, float(violation))
