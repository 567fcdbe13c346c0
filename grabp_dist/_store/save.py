"""Write a problem to a Zarr store."""

import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._core.progress import report
from grabp_dist._core.rows import Rows
from grabp_dist._inputs.arrays import is_lazy, is_sparse, kernel_dtype
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.normalise import as_problem
from grabp_dist._store.folder import Location, Options, open_folder
from grabp_dist._store.pieces import (
    CHUNK_BYTES,
    default_chunk_rows,
    regroup,
    rows_bytes,
    run_ahead,
    slice_rows,
    thread_count,
)
from grabp_dist._store.write import ChunkWriter, Draft, Written

_HALT_SECONDS = 30


def save(
    path: Location,
    A: Any,
    b: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    overwrite: bool = False,
    chunk_rows: int | None = None,
    storage_options: Options = None,
) -> None:
    """Write lower <= Ax <= b to a Zarr store, a few chunks at a time.

    If A is a Dask or Zarr array and a Dask client is active, the workers write it.

    Args:
        path: a directory, or a URL such as "s3://bucket/big.zarr".
        A: (m, n) NumPy, SciPy sparse, Dask or Zarr array; or a Problem alone.
        b, lower, bounds: as for `solve`.
        overwrite: replace the store at `path`. It stays whole until the new one is complete.
        chunk_rows: rows in a chunk. By default a chunk takes about 16 MB.
        storage_options: passed to fsspec, for a URL.

    Raises:
        ValueError: for a NaN or an infinite coefficient, naming the row; or if `path` is taken.
    """
    draft = Draft(open_folder(path, storage_options), overwrite)
    if chunk_rows is not None:
        chunk_rows = whole_number("chunk_rows", chunk_rows, 1)
    problem = as_problem(A, b, lower, bounds)
    client = _active_client() if is_lazy(problem.A) and problem.A.shape[0] else None
    with draft.open():
        if client is None:
            memory = memory_budget(None)
            with problem_feed(problem, memory) as feed:
                write_feed(draft, feed, chunk_rows, memory)
        else:
            _write_on_cluster(draft, problem, chunk_rows, client)


@dataclass(frozen=True)
class Feed:
    """A problem's rows in order, in pieces of any size."""

    pieces: Iterable[Rows]
    # All but the rows, and an A that has the columns; asked for after the last piece.
    rest: Callable[[], Problem]
    rows: int | None = None
    # A chunk height that suits the source, if one is known.
    chunk_rows: int | None = None


@contextmanager
def problem_feed(problem: Problem, memory: int) -> Iterator[Feed]:
    """The rows of a problem that `as_problem` has checked."""
    source, m = row_source(problem), problem.A.shape[0]
    if source is None:
        whole = Rows(problem.A, problem.b, problem.lower, problem.row_numbers)
        height = default_chunk_rows(rows_bytes(whole) / max(m, 1), m)
        while is_sparse(whole.A) and height > 1 and _largest(whole.A, height) > 2 * CHUNK_BYTES:
            height = math.ceil(height / 2)
        pieces = (piece for [piece] in regroup([whole], height))
        yield Feed(pieces, lambda: problem, m, height)
        return
    loaders = (source.loader(chunk) for chunk in range(len(source.edges) - 1))
    with closing(run_ahead(loaders, thread_count(memory, source.chunk_bytes))) as loaded:
        yield Feed(loaded, lambda: problem, m, _height_for(source))


def write_feed(draft: Draft, feed: Feed, chunk_rows: int | None, memory: int) -> None:
    """Write and publish the store, in threads."""
    pieces = (piece for piece in feed.pieces if len(piece.upper))
    sample = next(pieces, None)
    if sample is None:
        A = feed.rest().A
        writer = _writer(draft, is_sparse(A), A, 1)
        draft.publish(writer.finish([], feed.rest()))
        return
    row_bytes = rows_bytes(sample) / len(sample.upper)
    height = chunk_rows or feed.chunk_rows or default_chunk_rows(row_bytes, feed.rows)
    groups = regroup(chain([sample], pieces), height)
    first = next(groups)
    height = sum(len(piece.upper) for piece in first)  # less, if there is only one chunk
    writer = _writer(draft, is_sparse(sample.A), sample.A, height)
    jobs = (partial(writer, chunk, group) for chunk, group in enumerate(chain([first], groups)))
    results = run_ahead(jobs, thread_count(memory, height * row_bytes))
    draft.publish(writer.finish(collect(results, feed.rows), feed.rest()))


def collect(results: Generator[Written, None, None], total: int | None) -> list[Written]:
    written, done = [], 0
    with closing(results):
        for chunk in results:
            written.append(chunk)
            done += chunk.rows
            report("Writing rows", done, total)
    return written


def _writer(draft: Draft, sparse: bool, A: Any, height: int) -> ChunkWriter:
    dtype = kernel_dtype(A.dtype, "A").name
    return ChunkWriter(draft.folder, draft.token, sparse, int(A.shape[1]), dtype, height)


def _largest(matrix: Any, height: int) -> int:
    """The bytes in the fullest chunk of a CSR matrix."""
    entries = np.diff(matrix.indptr[::height], append=matrix.indptr[-1]).max(initial=0)
    return int(entries * (matrix.data.itemsize + matrix.indices.itemsize))


def _height_for(source: Any) -> int:
    """The source's own chunk height if it will do, so that no rows move between chunks."""
    heights = np.diff(source.edges).tolist() or [1]
    regular = all(height == heights[0] for height in heights[:-1]) and heights[-1] <= heights[0]
    if regular and source.chunk_bytes <= 2 * CHUNK_BYTES:
        return int(heights[0])
    return default_chunk_rows(source.chunk_bytes / max(heights), source.shape[0])


def _active_client() -> Any:
    from dask.base import get_scheduler

    # With a client active, Dask's scheduler function is that client's `get`.
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _write_on_cluster(draft: Draft, problem: Problem, chunk_rows: int | None, client: Any) -> None:
    from grabp_dist._inputs.dask.source import DaskSource

    source = DaskSource(problem, client)
    m = source.shape[0]
    height = min(chunk_rows or _height_for(source), m)
    writer = _writer(draft, source.sparse, problem.A, height)
    futures = source.submit_regrouped(partial(_write_parts, writer), height)
    try:
        written = collect((future.result() for future in futures), m)
    except BaseException:
        with suppress(Exception):  # the cluster itself may be what failed
            client.cancel(futures)
            # Cancelling stops no running task, whose files would outlast the clean-up.
            deadline = time.monotonic() + _HALT_SECONDS
            while not all(client.run(writer.halt).values()) and time.monotonic() < deadline:
                time.sleep(0.05)
        raise
    draft.publish(writer.finish(written, problem))


def _write_parts(writer: ChunkWriter, chunk: int, parts: list[tuple[Rows, slice]]) -> Written:
    return writer(chunk, [slice_rows(rows, part) for rows, part in parts])
