"""A few of the rows, by which the shape of all is judged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.chunk import checked_chunk
from grabp_dist._blocks.inspection import ExtremeEntries
from grabp_dist._blocks.questions import Answer, Both, Question
from grabp_dist._blocks.scaling import column_maxima, reciprocal, row_norms, scaled
from grabp_dist._core.rounding import NOISE
from grabp_dist._core.rows import Rows, every_row, gather, no_rows, take_rows
from grabp_dist._core.types import Floats, Mask
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods import settings
from grabp_dist._methods.placement.matrix import gathered_rows
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, quantile

_TINY = 1e-9  # A tiny row has less than this share of its columns' largest entries.
_FAR = 1e5  # A far row lies so many times as far from the origin as the others do.


def specimen_size(columns: int) -> int:
    return settings.SPECIMEN_ROWS + settings.SPECIMEN_ROWS_PER_COLUMN * columns


def specimen_from(rows: Rows, first_bound: int, norms: Floats | None = None) -> Rows:
    """An even choice of those that have a say. Bounds have none, for they tell nothing of scale.

    Without their `norms` the rows are checked here.
    """
    numbers = rows.known_numbers
    picks = (rows.has_say & (numbers < first_bound)).nonzero()[0]
    if len(picks) > (size := specimen_size(rows.A.shape[1])):
        # A fixed stride could fall in with a period of the rows, and miss some columns.
        edges = np.arange(size + 1) * len(picks) // size
        picks = picks[edges[:-1] + (np.arange(size) * 0.618034 % 1 * np.diff(edges)).astype(int)]
    rows = rows if rows.numbers is not None else replace(rows, numbers=numbers)
    rows = gathered_rows(rows if len(picks) == len(numbers) else take_rows(rows, picks))
    norms = checked_chunk(rows).norms if norms is None else norms[picks]
    is_kept = (norms > 0) & ~_is_idle_noise(rows, norms)
    return rows if is_kept.all() else take_rows(rows, np.flatnonzero(is_kept))


def _is_idle_noise(rows: Rows, norms: Floats) -> Mask:
    """Tiny rows with ordinary sides. At unit length they would seem to lie ever so far away."""
    is_tiny: Mask = norms < _TINY * norms.max(initial=0)
    if not is_tiny.any():
        return is_tiny
    A = scaled(rows.A)
    sizes = row_norms(A, reciprocal(column_maxima(A)))
    sides = np.minimum(np.abs(rows.upper), np.abs(rows.lower_or_infinite))
    is_tiny &= sizes < _TINY
    usual = quantile((sides / sizes)[~is_tiny & (sides > 0) & (sides < NO_LIMIT)], 0.5) or 1.0
    return np.asarray(is_tiny & (sides > _FAR * usual * sizes))


def ask_with_specimen(
    engine: Engine, question: Question[Answer], chunks: Sequence[int] | None = None
) -> tuple[Answer, Rows]:
    """The same pass brings a specimen, which no seed changes."""
    layout = engine.layout
    rows = np.diff(layout.edges)[slice(None) if chunks is None else chunks].sum()
    sample = Sample(2 * specimen_size(layout.columns) / rows, (0,), layout.all_rows)
    answer, parts = engine.ask(Both(question, sample), chunks)
    specimen = specimen_from(gather(parts), layout.first_bound)
    return answer, stacked_rows(specimen, rare_rows(engine, specimen))


def rare_rows(engine: Engine, specimen: Rows) -> Rows:
    """Rows with real entries in the columns where the specimen has only noise.

    Such a column may just as well be in tiny units, and it takes a pass to tell.
    """
    if len(specimen.upper) == (layout := engine.layout).rows:
        return no_rows(layout.columns)
    largest = column_maxima(scaled(specimen.A))
    columns = np.flatnonzero((largest > 0) & (largest < NOISE * largest.max(initial=0)))
    if not len(columns):
        return no_rows(layout.columns)
    found = engine.ask(ExtremeEntries(columns), range(layout.chunks_of_a))
    real = found.numbers[NOISE * found.entries > np.tile(largest[columns], 2)]
    rows = gather(found.parts)
    return take_rows(rows, np.flatnonzero(np.isin(rows.known_numbers, real)))


def support_of(listed: Sequence[tuple[Rows, Floats]], columns: int) -> tuple[Rows, Floats]:
    """Of rows with dual weights, all hard ones that have one, and a specimen of the others."""
    parts, weights = [], []
    for rows, duals in listed:
        wanted = (duals != 0) & (np.where(duals > 0, *rows.side_weights) == np.inf)
        used = np.flatnonzero(duals)
        wanted[used[:: 1 + len(used) // specimen_size(columns)]] = True
        if wanted.any():
            parts.append(gathered_rows(take_rows(rows, np.flatnonzero(wanted))))
            weights.append(duals[wanted])
    if not parts:
        return no_rows(columns), np.zeros(0)
    return stacked_rows(*parts), np.concatenate(weights)


def stacked_rows(*parts: Rows) -> Rows:
    parts = tuple(rows for rows in parts if len(rows.upper)) or parts[:1]
    if len(parts) == 1:
        return parts[0]
    return gather([every_row(rows) for rows in parts])
