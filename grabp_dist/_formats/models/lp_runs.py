"""The forms that make up nearly all of a large LP file, read many at a time.

These are short cuts and raise no errors: whatever they do not match is left to the parser.
The patterns are over the codes of `lp_tokens`.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.models.lp_tokens import (
    COLON,
    EQUAL,
    FREE,
    LAST_NUMBER,
    LESS,
    MINUS,
    MORE,
    NAME,
    NUMBER,
    PLUS,
    Run,
)
from grabp_dist._formats.models.model import Model

# + 2 x - y
TERMS = re.compile(rb"(?:[-+][ne]?v)+(?=[-+<>=])")
# name: 2 x - y <= 3, or name: 1 <= 2 x - y <= 3
_MORE_TERMS = rb"(?>(?:[-+][ne]?v)*)"
ROWS = re.compile(
    rb"(?>(?:v:)?[-+]?(?:[ne]?v%b[<>=]|n<[-+]?n?v%b<)[-+]?e)+" % (_MORE_TERMS, _MORE_TERMS)
)
# x free, x >= 1, 1 <= x <= 2 and 1 <= x
BOUNDS = re.compile(rb"(?>vf|v[<>=][-+]?[nei]|[-+]?[nei]<v(?:<[-+]?[nei]|(?=[-+neiv])))+")
NAMES = re.compile(rb"v+")


def columns(run: Run, model: Model) -> list[int]:
    return list(_columns(run, model, np.flatnonzero(run.codes == NAME)).tolist())


def terms(run: Run, model: Model) -> tuple[Any, Floats]:
    return _terms(run, model, np.flatnonzero(run.codes == NAME))


def add_rows(run: Run, model: Model) -> None:
    codes = run.codes
    relations = np.flatnonzero((codes >= LESS) & (codes <= MORE))
    is_left = codes[relations - 1] == NUMBER
    lefts, relations = relations[is_left], relations[~is_left]
    labels = np.flatnonzero(codes == COLON) - 1
    first_row, count = len(model.row_names), len(relations)
    names = run.words.texts(run.indices(labels))
    if len(names) < count:
        given = dict(zip(relations.searchsorted(labels).tolist(), names, strict=True))
        names = [given.get(row) or f"R{first_row + row + 1}" for row in range(count)]
    sides = _number_at(run, relations + 1)
    lower = np.where(codes[relations] == LESS, -np.inf, sides)
    lower[relations.searchsorted(lefts)] = run.values[lefts - 1]
    model.add_rows(names, lower, np.where(codes[relations] == MORE, np.inf, sides))
    variables = np.flatnonzero((codes[:-1] == NAME) & (codes[1:] != COLON))
    lengths = np.diff(variables.searchsorted(relations), prepend=0)
    rows = np.repeat(np.arange(first_row, first_row + count, dtype=np.intc), lengths)
    model.entries.extend(rows, *_terms(run, model, variables))


def bounds(run: Run, model: Model) -> Iterator[tuple[int, float | None, float | None, bool]]:
    """For each statement: the column, the bounds that it gives, and whether it says `free`."""
    variables = np.flatnonzero(run.codes == NAME)
    before, after = run.codes[variables - 1], run.codes[variables + 1]
    lower, upper = np.full((2, len(variables)), None)
    lower[before == LESS] = run.values[variables[before == LESS] - 2]
    for side, relation in (lower, MORE), (upper, LESS):
        is_given = (after == relation) | (after == EQUAL)
        side[is_given] = _number_at(run, variables[is_given] + 2)
    found = _columns(run, model, variables), lower, upper, after == FREE
    return zip(*(part.tolist() for part in found), strict=True)


def _columns(run: Run, model: Model, variables: Any) -> Any:
    return model.columns_of(run.words, run.indices(variables))


def _terms(run: Run, model: Model, variables: Any) -> tuple[Any, Floats]:
    places = variables - 1
    before, values = run.codes[places], run.values[places]
    # A number that ends a line may be the right side of the row before.
    lasts = np.flatnonzero(before == LAST_NUMBER)
    signs = run.codes[places[lasts] - 1]
    earlier = run.codes[places[lasts] - 1 - ((signs == PLUS) | (signs == MINUS))]
    is_implied = (before != NUMBER) & (before != LAST_NUMBER)
    is_implied[lasts] = (earlier >= LESS) & (earlier <= MORE)
    values[is_implied] = np.where(before[is_implied] == MINUS, -1.0, 1.0)
    return _columns(run, model, variables), values


def _number_at(run: Run, places: Any) -> Floats:
    """The numbers that start at these places, with a sign or without."""
    codes = run.codes[places]
    values: Floats = run.values[places + ((codes == PLUS) | (codes == MINUS))]
    return values
