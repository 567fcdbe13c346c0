"""Which rows are held: a sample at first, and then those that stay and those that a scan offers."""

import math
from collections.abc import Sequence

import numpy as np

from grabp_dist._blocks.candidates import Sample, largest_keys
from grabp_dist._blocks.questions import Fetch
from grabp_dist._core.rows import Picked, Rows, every_row, is_among, subsets
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Scan, Solution, WorkingSetState

_SAMPLE_STREAM = 3


def sample(search: Search, size: int) -> Subsystem | Outcome:
    """About so many rows, and the bounds. They are checked, and one of them may end the run."""
    run, layout, placement = search.run, search.run.layout, search.placement
    rows = placement.all_rows_at_hand() if size == layout.rows else None
    if rows is None:
        # To give one row, a chunk that is not in memory must be loaded whole, so only a few do.
        least = layout.chunks if layout.in_memory else settings.STREAMED_SAMPLE_CHUNKS
        chunks, count = chunks_all_over(layout, 2 * size, least)
        equations = min(layout.columns, int(settings.EQUATIONS_SHARE * size))
        per_chunk = 0 if search.task.wants_any_point else equations // max(1, len(chunks)) + 1
        seed = run.state.seed, _SAMPLE_STREAM
        question = Sample(size / max(1, count), seed, layout.rows, per_chunk)
        parts = placement.ask(question, chunks, ()) if chunks else []
        rows = placement.joined(parts + search.run.bound_rows)
    run.count(len(rows.upper))
    norms, survey = placement.checked(rows)
    return run.contradiction(survey) or search.subsystem(rows, size == layout.rows, norms)


def with_rows(search: Search, held: Subsystem, parts: list[Picked]) -> Subsystem:
    if held.whole or not parts:
        return search.subsystem(held.rows, held.whole, held.norms)
    return search.subsystem(search.placement.joined(_merged([every_row(held.rows)], parts)), False)


def with_numbers(search: Search, held: Subsystem, numbers: Indices) -> Subsystem:
    """With these rows too. It takes a pass, unless they are held already."""
    if held.whole or not len(numbers := numbers[~is_among(numbers, held.rows.known_numbers)]):
        return held
    search.run.count(search.run.layout.all_rows)
    parts = search.placement.ask(Fetch(numbers), None, [held.rows.known_positions])
    return with_rows(search, held, parts)


def next_rows(search: Search, working: WorkingSetState, solution: Solution, scan: Scan) -> Rows:
    """All that were offered, and of the old rows those that are in the basis or nearest.

    Where an optimum is nearly flat, x would run to wherever rows had been dropped. So with an
    objective they all stay while they fit. Without one, more of them stay with every round.
    """
    old, capacity = solution.held, search.placement.capacity
    numbers, room = old.rows.known_numbers, capacity - len(scan.offered.distances)
    if search.task.wants_any_point:
        room = min(room, int(settings.FIRST_KEPT_SHARE * working.size) << working.rounds)
    elif working.is_provisional and search.run.layout.columns > settings.MOST_DUAL_COLUMNS:
        room = 0  # The simplex method keeps every row that it has used, and others only slow it.
    keep = np.flatnonzero(may_matter(old))
    if len(keep) > room:
        essential = old.is_bound | is_among(numbers, solution.basis.numbers)
        nearness = np.where(essential, np.inf, old.distances(_reference_point(solution)))
        keep = np.sort(largest_keys(nearness, max(room + old.is_bound.sum(), essential.sum())))
    parts = [Picked(working.held.rows, keep, numbers[keep], True)]
    if solution.recruits:
        parts = _merged(parts, [every_row(solution.recruits)])
    return search.placement.joined(_merged(parts, scan.offered.parts))


def without_bounds(held: Subsystem) -> Picked:
    picks = (~held.is_bound).nonzero()[0]
    return Picked(held.rows, picks, held.rows.known_numbers[picks], True)


def may_matter(held: Subsystem) -> Mask:
    return (held.norms > 0) & held.has_say


def chunks_all_over(layout: Layout, rows: int, least: int) -> tuple[list[int], int]:
    """Chunks from all over A that hold about `rows` rows, and how many they do hold."""
    total, edges = layout.chunks_of_a, layout.edges.tolist()
    wanted = min(total, max(least, math.ceil(total * rows / max(1, layout.rows))))
    chunks = [(2 * k + 1) * total // (2 * wanted) for k in range(wanted)]
    return chunks, sum(edges[k + 1] - edges[k] for k in chunks)


def _reference_point(solution: Solution) -> Floats:
    """The rows that are nearest to it stay. It lies far out along a ray, if there is one."""
    x, ray = solution.x, solution.ray
    return x if ray is None else np.asarray(x + 1e9 * (1 + np.abs(x).max()) * ray)


def _merged(held: list[Picked], offered: Sequence[Picked]) -> list[Picked]:
    if not offered:
        return held
    new, old = (np.concatenate([part.numbers for part in parts]) for parts in (offered, held))
    return held + subsets(offered, ~is_among(new, old))
