"""Turn what users pass into chunks of rows."""

from collections.abc import Mapping
from typing import Any

from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import RowSource
from grabp_dist._inputs.kinds import is_lazy


def row_source(
    problem: Problem, client: Any = None, extra: Mapping[str, Any] | None = None
) -> RowSource | None:
    """The chunks of a problem that `as_problem` has checked, or None if A is in memory.

    `client` computes what a Dask array's chunks share; by default Dask's active client or
    threads do. `extra` holds further per-row vectors, each under the name of its field in `Rows`.
    """
    if problem._source is not None and not extra:
        return problem._source
    if not is_lazy(problem.A):
        return None
    from grabp_dist._inputs.dask.source import DaskSource

    return DaskSource(problem, client, extra)
