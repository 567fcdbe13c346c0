"""Cut and join runs of rows, and work on a stream of them in parallel."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Matrix
from grabp_dist._inputs.arrays import is_sparse

T = TypeVar("T")

CHUNK_BYTES = 16 << 20
_MOST_THREADS = 8
_COPIES_PER_THREAD = 4


def checked_seed(seed: Any) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(1 << 63))
    return whole_number("seed", seed, 0)


def default_chunk_rows(row_bytes: float, rows: int | None = None) -> int:
    """Chunks of about CHUNK_BYTES; of equal height, if the number of rows is known."""
    height = max(1, int(CHUNK_BYTES / max(row_bytes, 1)))
    return math.ceil(rows / math.ceil(rows / height)) if rows else height


def rows_bytes(rows: Rows) -> int:
    vectors = (rows.upper, rows.lower, rows.numbers)
    return matrix_bytes(rows.A) + sum(vector.nbytes for vector in vectors if vector is not None)


def slice_rows(rows: Rows, index: slice) -> Rows:
    """Views of some of the rows."""
    return Rows(
        _csr_slice(rows.A, index) if is_sparse(rows.A) else rows.A[index],
        rows.upper[index],
        None if rows.lower is None else rows.lower[index],
        None if rows.numbers is None else rows.numbers[index],
    )


def _csr_slice(matrix: Matrix, index: slice) -> Matrix:
    """SciPy's own slicing copies, trusts the row pointers and drops columns out of range."""
    from scipy.sparse import csr_array

    start, stop, _ = index.indices(matrix.shape[0])
    indptr = matrix.indptr[start : stop + 1]
    if indptr[0] < 0 or indptr[-1] > len(matrix.data) or (indptr[1:] < indptr[:-1]).any():
        raise InputError("A is not a valid CSR matrix: its row pointers are out of order")
    part = csr_array((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(indptr[0], indptr[-1])
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr = indptr - indptr[0]
    return part


def join(pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    if any(is_sparse(piece.A) for piece in pieces):
        from scipy.sparse import csr_array, vstack

        matrices = [piece.A if is_sparse(piece.A) else csr_array(piece.A) for piece in pieces]
        matrix = vstack(matrices, format="csr")
    else:
        matrix = np.concatenate([piece.A for piece in pieces])

    def joined(field: str) -> Any:
        vectors = [getattr(piece, field) for piece in pieces]
        return None if all(vector is None for vector in vectors) else np.concatenate(vectors)

    return Rows(matrix, joined("upper"), joined("lower"), joined("numbers"))


def regroup(pieces: Iterable[Rows], height: int) -> Iterator[list[Rows]]:
    """Lists of views that hold `height` rows each; the last may hold fewer."""
    group, room = [], height
    for piece in pieces:
        start, count = 0, len(piece.upper)
        while start < count:
            stop = min(start + room, count)
            group.append(slice_rows(piece, slice(start, stop)))
            room -= stop - start
            start = stop
            if not room:
                yield group
                group, room = [], height
    if group:
        yield group


def core_count() -> int:
    return min(usable_cpus(), _MOST_THREADS)


def thread_count(memory: int, chunk_bytes: float) -> int:
    """A thread for each core, if `memory` has room for their chunks."""
    return max(1, min(core_count(), int(memory / max(1, _COPIES_PER_THREAD * chunk_bytes))))


def run_ahead(jobs: Iterable[Callable[[], T]], threads: int) -> Generator[T, None, None]:
    """The jobs' results in order, with only a few under way. None outlives the iterator."""
    pool = ThreadPoolExecutor(threads, "grabp-store")
    pending: deque[Future[T]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(job))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
