"""A problem in memory as one list of inequalities, from which the baselines sample."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.questions import Listing
from grabp_dist._blocks.row_action import Inequalities
from grabp_dist._blocks.scaling import reciprocal, scaled
from grabp_dist._blocks.trail import Position
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._methods.run import Run

_PREFETCH_BYTES = 4096
_MOST_PREFETCHED_ROWS = 8
_MOST_GRAM_COLUMNS = 2000
_GRAM_ENTRIES_AT_ONCE = 2**19


class _Resident(Listing[Chunk]):
    """The chunks themselves, which only a driver in the same process can use."""

    def answer(self, chunk: Chunk, position: Position) -> list[Chunk]:
        chunk.check()
        return [chunk]


def inequalities(run: Run) -> Inequalities:
    """Every finite upper side and then every finite lower one, bounds included. A is not copied.

    Zero rows are left out, since no step can change them.
    """
    m, n = run.layout.rows, run.layout.columns
    chunks = run.ask(_Resident())
    parts = [chunk.rows.A for chunk in chunks[: run.layout.chunks_of_a]] or [np.zeros((0, n))]
    bounded = [~chunk.rows.A.indices for chunk in chunks[run.layout.chunks_of_a :]]
    rows = np.concatenate([np.arange(m), *bounded])
    scales = reciprocal(np.concatenate([chunk.norms for chunk in chunks]))
    upper = np.concatenate([chunk.rows.upper for chunk in chunks])
    lower = np.concatenate([chunk.rows.lower_or_infinite for chunk in chunks])
    above, below = (np.isfinite(side) & (scales > 0) for side in (upper, lower))

    if isinstance(parts[0], np.ndarray):
        A = _joined([part.view(np.uint8) if part.dtype == bool else part for part in parts])
        scratch = np.zeros(n, A.dtype)
    else:
        lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        data = _joined([part.data for part in parts])
        indices = _joined([part.indices for part in parts])
        A, scratch = (data, indices, lengths.cumsum()), np.zeros(n)
    return Inequalities(
        A,
        np.append(rows[above], rows[below]),
        np.append(upper[above], lower[below]),
        np.append(scales[above], -scales[below]),
        scratch,
        min(1 + int(_PREFETCH_BYTES / max(1, run.layout.row_bytes)), _MOST_PREFETCHED_ROWS),
    )


def _joined(parts: Sequence[Any]) -> Any:
    """The parts end to end; a view if they are successive slices of one array, as chunks are."""
    parts = [part for part in parts if len(part)] or parts[:1]
    first = parts[0]
    successive = all(
        later.strides == part.strides
        and later.ctypes.data == part.ctypes.data + len(part) * part.strides[0]
        for part, later in pairwise(parts)
    )
    if not successive:
        return np.concatenate(parts)
    shape = (sum(len(part) for part in parts), *first.shape[1:])
    return as_strided(first, shape, first.strides, writeable=False)


def least_eigenvalue(run: Run, system: Inequalities) -> float:
    """PASKM's mu: the least non-zero eigenvalue of A'A / m, for inequalities of unit norm."""
    n = run.layout.columns
    if n > _MOST_GRAM_COLUMNS:
        return 1 / n  # the mean eigenvalue; the least would cost more than the solve
    gram = np.zeros((n, n))
    with single_threaded_blas():
        for chunk in run.ask(_Resident()):
            A, upper, lower = chunk.rows.A, chunk.rows.upper, chunk.rows.lower_or_infinite
            sides = 1.0 * np.isfinite(upper) + np.isfinite(lower)
            weights = np.sqrt(sides) * reciprocal(chunk.norms)
            step = max(1, _GRAM_ENTRIES_AT_ONCE * chunk.size // max(1, A.size))
            for start in range(0, chunk.size, step):
                run.poll()
                part = scaled(A[start : start + step], weights[start : start + step])
                product = part.T @ part
                gram += product if isinstance(product, np.ndarray) else product.toarray()
            run.count(chunk.size)
        values = np.linalg.eigvalsh(gram / len(system.rows))
    return float(values[values > values[-1] * (n + 100) * np.finfo(float).eps][0])
