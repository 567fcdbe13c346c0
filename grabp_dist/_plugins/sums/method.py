"""The steps from sums to a verdict: an estimate, coordinates that suit it, and the finish."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.run import stalled
from grabp_dist._plugins.one_call import Answer
from grabp_dist._plugins.sums.estimate import Estimate
from grabp_dist._plugins.sums.finish import Finish
from grabp_dist._plugins.sums.moved import Moved, is_far
from grabp_dist._plugins.sums.pieces import Pieces
from grabp_dist._plugins.sums.terms import Prices, Sums

_MOST_REFINEMENTS = 2


class _OutOfTime(Exception):
    """The finish then has no time either, and says so."""


def solve_sums(sums: Sums, options: Mapping[str, Any], deadline: float) -> Answer:
    """Its duals are those of the rows, and then of the limits."""
    rng = np.random.default_rng(options.get("seed"))

    def poll() -> None:
        if time.perf_counter() > deadline:
            raise _OutOfTime

    def solved(moved: Moved, x: Floats, is_rough: bool) -> Answer:
        estimate = Estimate(moved.sums, rng, poll)
        estimate.x = moved.basis.solve(x - moved.origin)
        with _estimating():
            if is_rough and len(moved.basis.mixed):
                estimate.from_a_sample()
            estimate.from_bands()
        pieces = Pieces(moved.sums, estimate.x, estimate.lengths())
        return Finish(pieces, options, deadline).answer()

    with single_threaded_blas(), np.errstate(all="ignore"):
        first = Estimate(sums, rng, poll)
        with _estimating():
            first.from_a_sample()
        answer = solved(moved := Moved.about(sums, first.x), first.x, True)
        # As in iterative refinement, an optimum that lies far from the estimate is the next origin.
        for _ in range(_MOST_REFINEMENTS):
            if answer.result.success and is_far(moved.sums, answer.x):
                x = moved.point(answer.x)
                answer = solved(moved := Moved.about(sums, x, always_shifts=True), x, False)
        if moved.origin.any() and _is_conflict_by_rounding(sums, answer):
            answer = solved(moved := Moved.nowhere(sums), first.x, False)
        answer = answer._replace(x=moved.point(answer.x))
    if answer.result.status is Status.UNBOUNDED and sums.prices.limits:
        found = solve_sums(_without_objective(sums), options, deadline)
        answer = answer._replace(x=found.x) if found.result.success else found
    if moved.undecidable and answer.result.status in (Status.OPTIMAL, Status.INFEASIBLE):
        end = stalled(f"{moved.undecidable}.")
        return Answer(
            replace(answer.result, status=end.status, message=end.message), answer.x, None
        )
    return answer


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
