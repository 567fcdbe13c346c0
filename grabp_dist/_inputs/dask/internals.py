"""The names that this package takes from inside Dask's task graphs."""

import dask  # noqa: F401 - so that the error can give its version

from grabp_dist._core.errors import unsupported_dask

try:
    from dask._task_spec import (
        DataNode,
        List,
        Task,
        TaskRef,
        Tuple,
        convert_legacy_graph,
        execute_graph,
    )
    from dask.array.optimization import GETTERS
except ImportError as error:
    raise unsupported_dask(error) from error

__all__ = [
    "GETTERS",
    "DataNode",
    "List",
    "Task",
    "TaskRef",
    "Tuple",
    "convert_legacy_graph",
    "execute_graph",
]
