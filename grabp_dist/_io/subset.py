"""Write the sides that `reduce` has kept as a store."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._core.result import Result
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Indices, Mask
from grabp_dist._inputs.normalise import as_problem
from grabp_dist._store.folder import Location, open_folder
from grabp_dist._store.save import problem_feed, write_feed
from grabp_dist._store.write import Draft


def check_target(target: Location, overwrite: bool) -> None:
    """Refuse, before any work is done, one that cannot be written or must not be replaced."""
    Draft(open_folder(target, None), overwrite).rehearse()


def save_sides(
    target: Location, problem: Problem, result: Result, overwrite: bool, memory_limit: str | None
) -> None:
    """The rows keep their numbers, and so their names. A side that is not kept is infinite."""
    assert result.kept is not None
    assert result.lower_kept is not None
    problem, memory = as_problem(problem), memory_budget(memory_limit)
    note = f"Kept only the sides that matter, of {problem.A.shape[0]:,} rows."
    draft, rest = (
        Draft(open_folder(target, None), overwrite),
        replace(problem, notes=(*problem.notes, note)),
    )
    if not len(result.kept) + len(result.lower_kept):
        rest = replace(rest, row_names=None)
    with draft.open(), problem_feed(problem, memory // 2) as feed:
        pieces = _kept(feed.pieces, result.kept, result.lower_kept)
        smaller = replace(feed, pieces=pieces, rest=lambda: rest, rows=None)
        write_feed(draft, smaller, None, memory // 2)


def _kept(pieces: Iterable[Rows], upper: Indices, lower: Indices) -> Iterator[Rows]:
    start = 0
    for rows in pieces:
        count = len(rows.upper)
        numbers = np.arange(start, start + count) if rows.numbers is None else rows.numbers
        above, below, start = _among(numbers, upper), _among(numbers, lower), start + count
        lower_sides = None if rows.lower is None else np.where(below, rows.lower, -np.inf)
        sides = Rows(rows.A, np.where(above, rows.upper, np.inf), lower_sides, numbers)
        yield take_rows(sides, np.flatnonzero(above | below))


def _among(numbers: Indices, rising: Indices) -> Mask:
    return rising.searchsorted(numbers) < rising.searchsorted(numbers, "right")
