"""The steps from sums to a verdict: an estimate, coordinates that suit it, and the finish."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._core import clock
from grabp_dist._core.arguments import whole_number
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.run import stalled
from grabp_dist._plugins.one_call import Answer
from grabp_dist._plugins.sums.estimate import Estimate
from grabp_dist._plugins.sums.finish import Finish
from grabp_dist._plugins.sums.moved import Moved, is_far
from grabp_dist._plugins.sums.pieces import Pieces
from grabp_dist._plugins.terms import Prices, Sums

_MOST_REFINEMENTS = 2


class _OutOfTime(Exception):
    """The finish then has no time either, and says so."""


def solve_sums(sums: Sums, options: Mapping[str, Any], deadline: float) -> Answer:
    """Its duals are those of the rows, and then of the limits."""

    def poll() -> None:
        if clock.now() > deadline:
            raise _OutOfTime

    threads = options.get("threads")
    effort = Effort(usable_cpus() if threads is None else whole_number("threads", threads, 1), poll)
    with closing(effort), single_threaded_blas(), np.errstate(all="ignore"):
        first = Estimate(sums, np.random.default_rng(options.get("seed")), effort)
        with _estimating():
            first.from_a_sample()
        answer, moved = _refined(first, partial(Finish, options=options, deadline=deadline))
    if answer.result.status is Status.UNBOUNDED and sums.prices.limits:
        found = solve_sums(_without_objective(sums), options, deadline)
        answer = answer._replace(x=found.x) if found.result.success else found
    if moved.undecidable and answer.result.status in (Status.OPTIMAL, Status.INFEASIBLE):
        end = stalled(f"{moved.undecidable}.")
        result = replace(answer.result, status=end.status, message=end.message)
        return Answer(result, answer.x, None)
    return answer


def _refined(first: Estimate, finish: Callable[[Pieces], Finish]) -> tuple[Answer, Moved]:
    """As in iterative refinement, an optimum that lies far from the origin becomes the next."""

    def solved(moved: Moved, x: Floats, is_rough: bool = False) -> Answer:
        estimate = first.of(moved.sums, moved.basis.solve(x - moved.origin))

        def from_all() -> Pieces:
            with _estimating():
                estimate.from_all()
            return estimate.pieces()

        with _estimating():
            if is_rough and len(moved.basis.mixed):
                estimate.from_a_sample()
            estimate.from_bands()
        return finish(estimate.pieces()).answer(None if estimate.has_read_all else from_all)

    sums, start = first.sums, first.x
    answer = solved(moved := Moved.about(sums, start), start, is_rough=True)
    for _ in range(_MOST_REFINEMENTS):
        if answer.result.success and is_far(moved.sums, answer.x):
            x = moved.point(answer.x)
            answer = solved(moved := Moved.about(sums, x, always_shifts=True), x)
    if moved.origin.any() and _is_conflict_by_rounding(sums, answer):
        answer = solved(moved := Moved.nowhere(sums), start)
    return answer._replace(x=moved.point(answer.x)), moved


@contextmanager
def _estimating() -> Iterator[None]:
    """A poor estimate only makes the finish slower."""
    with suppress(_OutOfTime, np.linalg.LinAlgError):
        yield


def _is_conflict_by_rounding(sums: Sums, answer: Answer) -> bool:
    """From a new origin, the last digits of large sides look like real differences."""
    if answer.result.status is not Status.INFEASIBLE or answer.duals is None:
        return False
    terms = answer.duals * np.append(sums.level, sums.ceilings)
    return not terms.sum() < -CANCELLED * np.abs(terms).sum()


def _without_objective(sums: Sums) -> Sums:
    """A ray proves nothing without a point that meets the limits."""
    above, below = (side.copy() for side in sums.prices[:2])
    above[0, ~sums.prices.is_hard] = below[0, ~sums.prices.is_hard] = 0
    prices = Prices(above, below, np.zeros(len(sums.level)))
    Q, cost = sparse.csc_array(sums.Q.shape), np.zeros(len(sums.cost))
    return replace(sums, Q=Q, cost=cost, prices=prices)
