"""Turn what users pass into chunks of rows."""

from typing import Any

from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import RowSource
from grabp_dist._inputs.arrays import is_lazy


def row_source(problem: Problem, client: Any = None) -> RowSource | None:
    """The chunks of a problem that `as_problem` has checked, or None if A is in memory.

    `client` computes what a Dask array's chunks share; by default Dask's active scheduler does.
    """
    if problem._source is not None:
        return problem._source
    if not is_lazy(problem.A):
        return None
    from grabp_dist._inputs.dask.source import DaskSource

    return DaskSource(problem, client)
