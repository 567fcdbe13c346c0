"""A result as lines of text, or as plain values for JSON."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from grabp_dist._api.display import plain
from grabp_dist._cli.terminal import with_flags
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.problem import Problem
from grabp_dist._core.result import HISTORY_FIELDS, Result, counted
from grabp_dist._core.types import Floats, Indices
from grabp_dist._io.certificate_file import certificate_fields

_MOST_LISTED = 15  # of the rows, and again of the bounds


def result_fields(result: Result) -> dict[str, Any]:
    names = [name for name, _ in HISTORY_FIELDS]
    return {
        "status": result.status,
        "success": result.success,
        **vars(result),
        "x": result.x.tolist(),
        "history": [dict(zip(names, entry, strict=True)) for entry in result.history.tolist()],
        "certificate": result.certificate and certificate_fields(result.certificate),
    }


def result_lines(result: Result, problem: Problem) -> list[str]:
    lines = str(dataclasses.replace(result, message=with_flags(result.message))).splitlines()
    if result.certificate is not None:
        lines += ["", "These cannot all hold:", *_conflict(result.certificate, problem)]
    return lines


def _conflict(proof: Certificate, problem: Problem) -> Iterator[str]:
    # A store's sides are not worth another read, and may be in another order.
    at_hand = isinstance(problem.b, np.ndarray) and problem.row_numbers is None
    sides = (problem.lower, problem.b) if at_hand else None
    yield from _listed("row", proof.rows, proof.weights, problem.row_names, sides)
    yield from _listed(
        "bound", proof.bound_columns, proof.bound_weights, problem.column_names, problem.bounds
    )


def _listed(
    noun: str, numbers: Indices, weights: Floats, names: Sequence[str] | None, sides: Any
) -> Iterator[str]:
    unnamed = "row {}" if noun == "row" else "bound on variable {}"
    named = "row {}" if noun == "row" else "bound on {}"
    table = []
    for number, weight in zip(numbers[:_MOST_LISTED].tolist(), weights, strict=False):
        label = unnamed.format(number) if names is None else named.format(plain(names[number]))
        upper = int(weight > 0)
        if sides is None:
            side = ("lower side", "upper side")[upper]
        else:
            side = f"{('>=', '<=')[upper]} {sides[upper][number]:.12g}"
        table.append((label, side, weight))
    widths = [max((len(entry[column]) for entry in table), default=0) for column in (0, 1)]
    for label, side, weight in table:
        yield f"  {label:<{widths[0]}}  {side:<{widths[1]}}  weight {weight:.3g}"
    if hidden := len(numbers) - len(table):
        yield f"  ... and {counted(hidden, f'more {noun}')}; --certificate FILE saves them all"
