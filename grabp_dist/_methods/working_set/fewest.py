"""Few broken rows, by greedy deletion in shrinking batches (after Chinneck).

Each round minimises the sum of violations, and then gives up the sides that are broken most. No
list of those is kept: they are the ones beyond a cutoff, so a side that x nears is taken back.
"""

import numpy as np

from grabp_dist._blocks.scaling import row_norms
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._methods.working_set.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.rounds import Step, advance, solve_subproblem
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Solution, WorkingSetState

_FOUND = Outcome(
    Status.FEASIBLE, "x meets all rows but those in `violated`. Fewer may do: this is a heuristic."
)


class GreedyDeletion:
    """It takes the usual steps, and changes the cutoff between them."""

    def __init__(self) -> None:
        self._cutoffs: list[float] = []
        self._returns, self._first_descent = list(settings.DELETION_RETURNS), 0
        self._given_up = self._idle_rounds = 0
        self._all_rows: PenaltyModel | None = None

    def step(self, search: Search, working: WorkingSetState) -> Step:
        working, end = self._descend(search, working)
        point, state = working.point, search.run.state
        is_idle = self._idle_rounds > settings.MOST_IDLE_DELETIONS
        tally = point.tally if point and point.is_feasible else None
        if not end and tally and (is_idle or not tally.kept_broken):
            working, end = self._go_back(search, working)
        is_stalled = end and end.status is Status.STALLED
        return working, _FOUND if is_stalled and state.best_error <= state.rule.tol else end

    def _descend(self, search: Search, working: WorkingSetState) -> Step:
        if isinstance(solution := solve_subproblem(search, working), Outcome):
            return working, solution
        assert working.model
        if working.held.whole and not self._all_rows:
            layout, loss = search.run.layout, working.model.loss
            self._all_rows = PenaltyModel.of_sample(working.held.rows, layout, loss)
        self._idle_rounds += 1
        is_measured = working.held.whole or (working.point and working.point.is_feasible)
        if is_measured and not self._all_rows:
            solution = solution._replace(x=_damped(working.model, working.x, solution.x))
        if is_measured and not solution.failure:
            cutoff = self._lowered(search, working, self._all_rows or working.model, solution.x)
            working = working._replace(cutoff=cutoff)
        return advance(search, working, solution)

    def _go_back(self, search: Search, working: WorkingSetState) -> Step:
        """Sides that were given up early may fit now that x has moved."""
        is_costly = _work(search, working) > settings.FIRST_DESCENT_SHARE * settings.DELETION_WORK
        if is_costly or not (self._cutoffs and self._returns):
            return working, _FOUND
        self._first_descent = self._first_descent or len(self._cutoffs)
        share, x, self._idle_rounds = self._returns.pop(0), working.x, 0
        if self._all_rows:  # So large a share of the broken sides stays given up.
            sizes = _ranked(self._all_rows, x, search.run.state.rule.tol)[0]
            self._given_up = int(share * len(sizes))
            cutoff = float(sizes[self._given_up :].max(initial=0)) * (1 + settings.CUTOFF_MARGIN)
        else:
            cutoff = self._cutoffs[int(share * self._first_descent)]
        hard = working.held.without_soft_sides()
        solution = Solution(x, hard, basis=working.basis, wants_sample=True, trend=working.trend)
        return advance(search, working._replace(cutoff=cutoff), solution)

    def _lowered(
        self, search: Search, working: WorkingSetState, model: PenaltyModel, x: Floats
    ) -> float:
        """The next cutoff. The batch is as small as the work of the rounds allows."""
        sizes, counts = _ranked(model, x, search.run.state.rule.tol)
        # With all rows at hand, just as many stay given up as were, however x has moved.
        first = int(np.count_nonzero(sizes > working.cutoff))
        first = min(self._given_up, len(sizes) - 1) if self._all_rows else first
        if not 0 <= first < len(sizes):
            return working.cutoff
        totals = np.cumsum(counts[first:])
        rounds = settings.DELETION_WORK / _work(search, working) * (1 + working.rounds)
        if self._first_descent:  # Other batches lead to other ends, and larger ones are cheap.
            rounds = min(rounds, settings.FEWEST_DELETIONS * (1 + len(self._returns) / 3))
        share = np.log(2 + totals[-1]) / max(settings.FEWEST_DELETIONS, rounds)
        last = first + totals.searchsorted(min(share, settings.LARGEST_BATCH) * totals[-1])
        cutoff = float(sizes[last]) * (1 - settings.CUTOFF_MARGIN)
        self._cutoffs.append(cutoff)
        self._given_up, self._idle_rounds = int(np.count_nonzero(sizes > cutoff)), 0
        return cutoff


def _damped(model: PenaltyModel, start: Floats, x: Floats) -> Floats:
    """A model knows only the rows near its point. Others that a long step broke would be lost."""
    change = quantile(np.abs(model.sample.A @ (x - start)), 0.9)
    reach = settings.LONGEST_DELETION_STEP * model.slack(start)
    return start + reach / change * (x - start) if 0 < reach < change else x


def _work(search: Search, working: WorkingSetState) -> float:
    layout = search.run.layout
    scan = settings.SCAN_WORK_PER_BYTE * layout.rows * layout.row_bytes
    return search.effort.spent + (scan + settings.LEAST_DELETION_WORK) * (1 + working.rounds)


def _ranked(model: PenaltyModel, x: Floats, tol: float) -> tuple[Floats, Floats]:
    """The broken sides' violations, falling, and how many sides each stands for."""
    violations = model.excess(x)
    broken = violations > tol * side_scale(row_norms(model.sample.A), model.sides)
    order = np.argsort(-violations[broken])
    return violations[broken][order], model.sampling_weights[np.nonzero(broken)[1]][order]
