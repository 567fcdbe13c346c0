"""What a solve or a check returns."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from grabp_dist._core.certificate import Certificate
from grabp_dist._core.types import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ENTRIES, _SHOWN_COLUMNS = 5, 10
HISTORY_FIELDS = [("iteration", "i8"), ("passes", "f8"), ("seconds", "f8"), ("max_violation", "f8")]


class Status(StrEnum):
    """How a solve ended. The first four are verdicts; the others prove nothing."""

    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    OPTIMAL = "optimal"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `solve`, `project`, `minimize`, `relax` or `reduce`.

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
        objective: from `minimize` and `relax`, its value at x.
        duals: the weights that prove an optimum, or the best bound of a run cut short.
        ray: if the status is `unbounded`, a direction in which x stays feasible and gets cheaper.
        violated: from `relax`, the numbers of the rows that x breaks, rising.
        kept, lower_kept: from `reduce`, the rows whose upper side, and whose lower side, is kept.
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
    objective: float | None = None
    duals: Certificate | None = None
    ray: Floats | None = None
    violated: Indices | None = None
    kept: Indices | None = None
    lower_kept: Indices | None = None
    _needed: int = 0  # of those sides, how many are known to be
    _noise_rows: Sequence[int] = ()  # of rounding noise, on which the verdict rests
    _worst: Sequence[tuple[float, int]] = ()  # the largest violations, with their rows

    @property
    def success(self) -> bool:
        """Whether the status is `feasible` or `optimal`."""
        return self.status in (Status.FEASIBLE, Status.OPTIMAL)

    def plot(self) -> "Figure":
        """Draw the violation against passes and against time. Needs the `plot` extra."""
        from grabp_dist._core.plot import pyplot_figure

        return pyplot_figure(self.history, self._title())

    def _title(self) -> str:
        return f"{self.status} after {counted(self.iterations, 'iteration')}"

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: iterations={self.iterations}, passes={self.passes:.2f}, "
            f"seconds={self.seconds:.3f}, max_violation={self.max_violation:.3g}>"
        )

    def __str__(self) -> str:
        facts = (f"  {name:<15}{value}" for name, value in self._facts().items())
        return "\n".join([f"{self.status}: {self.message}", *facts])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(value)}</td></tr>"
            for name, value in self._facts().items()
        )
        heading = f"<p><strong>{self.status}</strong>: {html.escape(self.message)}</p>"
        return f"<div>{heading}<table>{rows}</table></div>"

    def _facts(self) -> dict[str, str]:
        if self.certificate is None:
            violation = self.max_violation
            found = {
                "x": _abridged(self.x),
                "max_violation": "not measured" if math.isnan(violation) else f"{violation:.3g}",
            }
        else:
            rows, bounds = len(set(self.certificate.rows)), len(self.certificate.bound_columns)
            found = {"certificate": f"{counted(rows, 'row')}, {counted(bounds, 'bound')}"}
        if self.objective is not None:
            found["objective"] = f"{self.objective:.10g}"
        if self.ray is not None:
            found["ray"] = _abridged(self.ray)
        if self.violated is not None:
            found["violated"] = counted(len(self.violated), "row")
        if self.kept is not None and self.lower_kept is not None:
            found["kept"] = f"{len(self.kept):,} upper and {len(self.lower_kept):,} lower sides"
        return found | {
            "iterations": f"{self.iterations:,}",
            "passes": f"{self.passes:,.2f}",
            "seconds": f"{self.seconds:,.3f}",
            "stage": self.stage,
            "seed": str(self.seed),
        }


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed_columns(columns: Indices) -> str:
    shown = ", ".join(map(str, columns[:_SHOWN_COLUMNS].tolist()))
    more = f" and {len(columns) - _SHOWN_COLUMNS:,} more" * (len(columns) > _SHOWN_COLUMNS)
    return f"column{'s' * (len(columns) != 1)} {shown}{more}"


def _abridged(x: Floats) -> str:
    shown = ", ".join(f"{value:.6g}" for value in x[:_SHOWN_ENTRIES])
    return f"[{shown}]" if len(x) <= _SHOWN_ENTRIES else f"[{shown}, ...] ({len(x):,} entries)"


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback gets after each iteration."""

    iteration: int
    passes: float
    seconds: float
    max_violation: float
    x: Floats
    _remark: str = field(default="", repr=False)  # for the display, in place of the violation


@dataclass(frozen=True)
class StageProgress:
    """What the display gets from within a subproblem solver, between two iterations."""

    stage: str
    steps: int
    seconds: float
    max_violation: float  # in the working set


class CaseDone:
    """What the display of `Model.map` gets after each case."""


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
