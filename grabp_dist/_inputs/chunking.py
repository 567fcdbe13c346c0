"""Turn what users pass into chunks of rows."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import Rows, RowSource
from grabp_dist._core.types import Indices
from grabp_dist._inputs.kinds import is_constant, is_lazy


def row_source(
    problem: Problem, client: Any = None, extra: Mapping[str, Any] | None = None
) -> RowSource | None:
    """The chunks of a problem that `as_problem` has checked, or None if A is in memory.

    `client` computes what a Dask array's chunks share; by default Dask's active client or
    threads do. `extra` holds further per-row vectors, each under the name of its field in `Rows`.
    """
    if problem._source is not None and not extra:
        return problem._source
    constants = {name: float(v[0]) for name, v in (extra or {}).items() if is_constant(v)}
    if problem._source is not None and extra and len(constants) == len(extra):
        return _WithConstants(problem._source, constants)
    if not is_lazy(problem.A):
        return None
    from grabp_dist._inputs.dask.source import DaskSource

    return DaskSource(problem, client, extra)


def lazy_vector_source(vector: Any, edges: Indices, client: Any) -> RowSource:
    """A Dask vector, cut at these edges, as the upper sides of rows that are of no interest."""
    from grabp_dist._inputs.dask.source import DaskSource

    return DaskSource(Problem(lazy_stand_in(edges), vector), client)


def lazy_stand_in(edges: Indices) -> Any:
    """A Dask matrix that has these chunks, and next to no entries."""
    import dask.array as da

    return da.zeros((edges[-1], 1), dtype=bool, chunks=(tuple(np.diff(edges).tolist()), 1))


class _WithConstants:
    """A file's own reader, with further vectors that have one value in every row."""

    def __init__(self, source: RowSource, constants: dict[str, float]) -> None:
        self._source, self._constants = source, constants
        self.shape, self.edges = source.shape, source.edges
        self.chunk_bytes = source.chunk_bytes + 32 * int(np.diff(source.edges).max(initial=0))
        self.digest = source.digest and f"{source.digest}{constants}"

    def loader(self, chunk: int) -> Callable[[], Rows]:
        return partial(_with_constants, self._source.loader(chunk), self._constants)


def _with_constants(load: Callable[[], Rows], constants: dict[str, float]) -> Rows:
    rows = load()
    vectors: dict[str, Any] = {name: np.full(len(rows.upper), v) for name, v in constants.items()}
    return replace(rows, **vectors)
