"""A result as lines of text, or as plain values for JSON."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from grabp_dist._api.display import plain
from grabp_dist._cli.terminal import with_flags
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.problem import Problem
from grabp_dist._core.result import HISTORY_FIELDS, Result, Status, counted
from grabp_dist._io.certificate_file import certificate_fields

_MOST_LISTED = 15  # of the rows, and again of the bounds


def result_fields(result: Result) -> dict[str, Any]:
    names = [name for name, _ in HISTORY_FIELDS]
    return {
        "status": result.status,
        "success": result.success,
        **{name: _plain(value) for name, value in vars(result).items() if name[0] != "_"},
        "history": [dict(zip(names, entry, strict=True)) for entry in result.history.tolist()],
    }


def result_lines(result: Result, problem: Problem, maximised: bool) -> list[str]:
    lines = str(dataclasses.replace(result, message=with_flags(result.message))).splitlines()
    if result.certificate is not None:
        lines += ["", "These cannot all hold:", *_sides(result.certificate, problem, "weight")]
    elif result.violated is not None:
        lines += _broken(result, problem)
    elif result.status is Status.OPTIMAL and result.duals is not None:
        binding = _sides(_heaviest_first(result.duals), problem, "price", 1 if maximised else -1)
        if binding:
            lines += ["", "These bind. A price is the objective's change per unit of side:"]
            lines += binding
    return lines


def _plain(value: Any) -> Any:
    if isinstance(value, Certificate):
        return certificate_fields(value)
    return value.tolist() if isinstance(value, np.ndarray) else value


def _broken(result: Result, problem: Problem) -> list[str]:
    assert result.violated is not None
    count, worst, names = len(result.violated), result._worst, problem.row_names
    if not count:
        return []
    heading = f"{counted(count, 'row')} {'is' if count == 1 else 'are'} broken"
    heading += f". The worst {len(worst)}:" if count > len(worst) else ":"
    table = [(_label("row", row, names), f"by {amount:.6g}") for amount, row in worst]
    return ["", heading, *_aligned(table)]


def _heaviest_first(duals: Certificate) -> Certificate:
    rows, bounds = (
        np.argsort(-np.abs(w), kind="stable") for w in (duals.weights, duals.bound_weights)
    )
    return Certificate(
        duals.rows[rows],
        duals.weights[rows],
        duals.bound_columns[bounds],
        duals.bound_weights[bounds],
    )


def _sides(proof: Certificate, problem: Problem, word: str, sign: int = 1) -> list[str]:
    # A store's sides are not worth another read, and may be in another order.
    at_hand = isinstance(problem.b, np.ndarray) and problem.row_numbers is None
    limits = (problem.lower, problem.b) if at_hand else None
    lines = []
    for noun, numbers, weights, names, sides in (
        ("row", proof.rows, proof.weights, problem.row_names, limits),
        ("bound", proof.bound_columns, proof.bound_weights, problem.column_names, problem.bounds),
    ):
        table = []
        for number, weight in zip(numbers[:_MOST_LISTED].tolist(), weights, strict=False):
            upper = int(weight > 0)
            side = ("lower side", "upper side")[upper]
            if sides is not None:
                side = f"{('>=', '<=')[upper]} {sides[upper][number]:.12g}"
            digits = 3 if word == "weight" else 6
            table.append((_label(noun, number, names), side, f"{word} {sign * weight:.{digits}g}"))
        lines += _aligned(table)
        if hidden := len(numbers) - len(table):
            more = counted(hidden, f"more {noun}")
            lines.append(f"  ... and {more}; --certificate FILE saves them all")
    return lines


def _label(noun: str, number: int, names: Sequence[str] | None) -> str:
    name = number if names is None else plain(names[number])
    return f"row {name}" if noun == "row" else f"bound on {'variable ' * (names is None)}{name}"


def _aligned(table: Sequence[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "  ".join(map(str.ljust, entry, widths)).rstrip() for entry in table]
