"""What a solve or a check returns."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from grabp_dist._certificate import Certificate
from grabp_dist._types import Floats

HISTORY_FIELDS = [("iteration", "i8"), ("passes", "f8"), ("seconds", "f8"), ("max_violation", "f8")]


class Status(StrEnum):
    """How a solve ended. The first two are verdicts; the others prove nothing."""

    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of `solve` or `project`.

    Attributes:
        x: (n,) the feasible point; at `iteration_limit` the last iterate; else the best one.
        status: how the solve ended.
        message: the outcome in words, and what to try next.
        stage: the part of the method that was running at the end.
        iterations: how often x was moved and measured against every row.
        passes: rows read, over the number of rows.
        seconds: wall time, set-up included.
        max_violation: the most by which x breaks a row or a bound; NaN if no pass was finished.
        history: records of iteration, passes, seconds and max_violation, thinned in long runs.
        certificate: the proof, if the status is `infeasible`.
        seed: repeats this run when passed to `solve`.
    """

    x: Floats
    status: Status
    message: str
    stage: str
    iterations: int
    passes: float
    seconds: float
    max_violation: float
    history: NDArray[np.void]
    certificate: Certificate | None
    seed: int

    @property
    def success(self) -> bool:
        """Whether x is feasible."""
        return self.status is Status.FEASIBLE


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback gets after each iteration."""

    iteration: int
    passes: float
    seconds: float
    max_violation: float
    x: Floats


@dataclass(frozen=True)
class Report:
    """The outcome of `check`. It is true when `ok` is.

    Attributes:
        ok: whether the point is feasible, or the certificate is a proof.
        message: the finding in words.
        max_violation: for a point, the most by which it breaks a row or a bound.
        worst_row: the row furthest outside its tolerance, unless that is a bound.
    """

    ok: bool
    message: str
    max_violation: float | None = None
    worst_row: int | None = None

    def __bool__(self) -> bool:
        return self.ok
