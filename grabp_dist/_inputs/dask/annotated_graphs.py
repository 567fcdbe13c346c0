"""Honouring the annotations of a flat graph's tasks, on a cluster or in this process."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from grabp_dist._inputs.dask.annotations import (
    ANYWHERE,
    NAMES,
    Annotation,
    Annotations,
    Restriction,
    retried,
)
from grabp_dist._inputs.dask.graphs import Graph, Key
from grabp_dist._inputs.dask.internals import DataNode, Task, TaskRef


def for_scheduler(graph: Graph, annotations: Annotations) -> dict[str, Callable[[Key], Any]]:
    """The annotations of a layer that holds all of `graph`."""
    values: dict[str, dict[Key, Any]] = {name: {} for name in NAMES}
    for key in graph.keys() & annotations.keys():
        restriction, values["retries"][key] = annotations[key]
        if restriction != ANYWHERE:
            # All three, so that nothing is left of a preference that comes with the whole graph.
            values["workers"][key] = list(restriction.workers)
            values["resources"][key] = dict(restriction.resources)
            values["allow_other_workers"][key] = restriction.is_loose
    return {name: by_key.get for name, by_key in values.items() if by_key}


def is_restricted(graph: Graph, annotations: Annotations) -> bool:
    """Whether any task must not run just anywhere. Data is the same everywhere."""
    return any(
        annotations[key].restriction != ANYWHERE and not isinstance(graph[key], DataNode)
        for key in graph.keys() & annotations.keys()
    )


def common_restriction(
    graph: Graph, keys: list[Key], annotations: Annotations
) -> tuple[Restriction, list[Key]]:
    """Where one worker can compute `keys`, and the tasks that must then be run elsewhere.

    In a conflict, the tasks that are nearest to the first key have their way.
    """
    common, conflicts, seen = ANYWHERE, [], set()
    for root in keys:
        pending = deque([root])
        while pending:
            if (key := pending.popleft()) in seen or key not in graph:
                continue
            seen.add(key)
            own = annotations.get(key, Annotation()).restriction
            if own.implies(common):
                common = own
            elif not (common.implies(own) or isinstance(graph[key], DataNode)):
                conflicts.append(key)
                continue
            pending.extend(graph[key].dependencies)
    return common, conflicts


def with_retries(graph: Graph, annotations: Annotations) -> Graph:
    """The graph for running in this process, where no scheduler would try a task again."""
    retrying = {}
    for key in graph.keys() & annotations.keys():
        if retries := annotations[key].retries:
            inputs = tuple(graph[key].dependencies)
            call = _WithInputs(graph[key], inputs)
            retrying[key] = Task(key, partial(retried, retries, call), *map(TaskRef, inputs))
    return graph | retrying


@dataclass(frozen=True, eq=False)
class _WithInputs:
    node: Any
    keys: tuple[Key, ...]

    def __call__(self, *values: Any) -> Any:
        return self.node(dict(zip(self.keys, values, strict=True)))
