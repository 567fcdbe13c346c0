"""Put the input's own names and numbers into results, which drivers write without."""

import re
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace

import numpy as np

from grabp_dist._api.system import System
from grabp_dist._core.errors import warn
from grabp_dist._core.problem import Problem
from grabp_dist._core.result import Report, Result, Status, counted
from grabp_dist._core.rounding import CLEANING
from grabp_dist._inputs.labels import Labels

_MOST_NAMED = 5
_NUMBERED = re.compile(r"\b(row|variable|column)(?: (\d+)|s (\d+(?:, \d+)+))\b")


def named_result(result: Result, system: System) -> Result:
    _warn_of_noise(result, system.problem)
    return _result_with_numbers(_result_with_names(result, system.problem), system)


def _result_with_names(result: Result, problem: Problem) -> Result:
    if result.status is Status.STALLED:
        return replace(result, message=_with_names(result.message, problem))
    if (proof := result.certificate) is None:
        return result
    message = result.message
    for heading, numbers, names in (
        ("Rows", proof.rows, problem.row_names),
        ("Bounds on", proof.bound_columns, problem.column_names),
    ):
        distinct = list(dict.fromkeys(numbers.tolist()))
        if shown := _quoted(names, distinct[:_MOST_NAMED]):
            message += f" {heading}: {shown}{', ...' if len(distinct) > _MOST_NAMED else '.'}"
    return replace(result, message=message)


def _result_with_numbers(result: Result, system: System) -> Result:
    """For `reduce`, whose driver knows undecided rows only by their positions."""
    if result.kept is None or result.lower_kept is None:
        return result
    upper, lower = (
        np.sort(system.numbers(positions[system.has_side(name, positions)]))
        for name, positions in (("b", result.kept), ("lower", result.lower_kept))
    )
    message, total = result.message, len(upper) + len(lower)
    if not result.success:
        undecided = total - result._needed
        message += (
            f" The same region is described by {counted(total, 'side')}, {undecided:,} undecided."
        )
    return replace(result, kept=upper, lower_kept=lower, message=message)


def report_with_names(report: Report, problem: Problem) -> Report:
    return replace(report, message=_with_names(report.message, problem))


def _warn_of_noise(result: Result, problem: Problem) -> None:
    if not (rows := result._noise_rows):
        return
    places = ", ".join(f"row {row}" for row in rows[:_MOST_NAMED])
    places += f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    warn(
        f"The verdict rests on {_with_names(places, problem)}, whose entries are only rounding "
        f"noise beside the others in their columns. {CLEANING}"
    )


def _with_names(message: str, problem: Problem) -> str:
    def named(match: re.Match[str]) -> str:
        names = problem.row_names if match[1] == "row" else problem.column_names
        shown = _quoted(names, [int(number) for number in (match[2] or match[3]).split(", ")])
        return f"{match[0]} ({shown})" if shown else match[0]

    return _NUMBERED.sub(named, message)


def _quoted(names: Sequence[str] | None, numbers: list[int]) -> str:
    if names is not None and numbers:
        # Lazy names are read only now. A verdict is not given up because that fails.
        with suppress(ValueError, IndexError, OSError, RuntimeError, CancelledError):
            picked = (
                names.take(numbers) if isinstance(names, Labels) else [names[i] for i in numbers]
            )
            return ", ".join(repr(str(name)) for name in picked)
    return ""
