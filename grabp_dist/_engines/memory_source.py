"""Rows that are already in memory, cut into chunks without a copy."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Matrix

_ENTRIES_IN_ONE_CHUNK = 2**20


class MemorySource:
    """The cuts depend on the matrix alone, never on the number of threads, as sums must not."""

    digest, is_resident = None, True

    def __init__(self, rows: Rows, least_chunks: int = 1) -> None:
        self.rows, A = rows, rows.A
        self.shape = m, _ = A.shape
        dense = isinstance(A, np.ndarray)
        work = A.size if dense else 2 * len(A.data) + 8 * m
        # Both the number of chunks and their size grow as the root of the work.
        count = 2 ** math.ceil(math.log2(max(1, work / _ENTRIES_IN_ONE_CHUNK)) / 2)
        count = min(max(count, least_chunks), m)
        self.edges = np.array([0, *(k * m // count for k in range(1, count + 1))], np.int64)
        self.chunk_bytes = m and (matrix_bytes(A) + 16 * m) * math.ceil(m / count) // m

    def loader(self, chunk: int) -> Callable[[], Rows]:
        return partial(self._view, int(self.edges[chunk]), int(self.edges[chunk + 1]))

    def as_gathered(self) -> Rows | None:
        A = self.rows.A
        if isinstance(A, np.ndarray):
            plain = A.flags.c_contiguous
        else:  # SciPy may sort any other CSR matrix in place, and trusts the pointers of this one
            plain = (
                (np.diff(A.indptr) >= 0).all() and A.nnz <= len(A.data) and A.has_canonical_format
            )
        places = np.arange(self.shape[0])
        if self.rows.numbers is None:
            numbered = replace(self.rows, numbers=places)
        else:
            numbered = replace(self.rows, positions=places)
        return numbered if plain and A.dtype == np.float64 else None

    def _view(self, start: int, stop: int) -> Rows:
        rows, part = self.rows, slice(start, stop)
        A = rows.A[part] if isinstance(rows.A, np.ndarray) else _csr_view(rows.A, start, stop)
        vectors = {
            name: np.asarray(vector[part], None if name in ("numbers", "positions") else np.float64)
            for name, vector in rows.vectors().items()
        }
        return Rows(A, **vectors)


class VectorSource:
    """A vector in memory, as the upper sides of rows without columns."""

    digest, is_resident = None, True

    def __init__(self, values: Floats, edges: Indices) -> None:
        self.values, self.edges, self.shape = values, edges, (len(values), 0)

    @property
    def chunk_bytes(self) -> int:
        return 8 * int(np.diff(self.edges).max(initial=0))

    def loader(self, chunk: int) -> Callable[[], Rows]:
        values = self.values[self.edges[chunk] : self.edges[chunk + 1]]
        return partial(Rows, np.empty((len(values), 0)), values)


def _csr_view(A: Matrix, start: int, stop: int) -> Matrix:
    if stop - start == A.shape[0]:
        return A
    # SciPy copies the entries, both when it slices and when it is handed slices.
    view = type(A)((stop - start, A.shape[1]), dtype=A.dtype)
    first, last = A.indptr[start], A.indptr[stop]
    view.data, view.indices = A.data[first:last], A.indices[first:last]
    view.indptr = A.indptr[start : stop + 1] - first
    return view


def bounds_as_rows(bounds: tuple[Floats, Floats] | None) -> Rows | None:
    if bounds is None:
        return None
    from scipy.sparse import csr_array

    low, high = bounds
    bounded = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    if not len(bounded):
        return None
    index = np.int32 if len(low) < 2**31 else np.int64
    entries = np.ones(len(bounded)), bounded.astype(index), np.arange(len(bounded) + 1, dtype=index)
    identity = csr_array(entries, shape=(len(bounded), len(low)))
    return Rows(identity, high[bounded], low[bounded], bounded)
