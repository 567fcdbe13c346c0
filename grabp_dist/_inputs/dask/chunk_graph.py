"""The tasks that make one chunk, as a loader that can be sent anywhere."""

import operator
import uuid
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle

from grabp_dist._core.memory import pickled_size
from grabp_dist._core.rows import Rows
from grabp_dist._inputs.dask.annotated_graphs import with_retries
from grabp_dist._inputs.dask.annotations import Annotations, Restriction
from grabp_dist._inputs.dask.assemble import vector_part
from grabp_dist._inputs.dask.graphs import Graph, Key, cull, holds_array
from grabp_dist._inputs.dask.internals import GETTERS, DataNode, List, Task, TaskRef, execute_graph

_FEW_COPIES, _BULKY_BYTES = 4, 2**20


@dataclass(frozen=True, eq=False)
class ChunkGraph:
    """The tasks that make one chunk, run in the calling thread."""

    graph: Graph
    key: Key
    # Keys of results held by a cluster, with their futures where the graph kept them.
    futures: dict[Key, Any]
    annotations: Annotations
    restriction: Restriction  # on the worker that runs all of these tasks

    @property
    def needs(self) -> tuple[Key, ...]:
        return tuple(self.futures)

    def __call__(self, fetched: Mapping[Key, Any] | None = None) -> Rows:
        if fetched is None:
            fetched = {key: _fetch(key, future) for key, future in self.futures.items()}
        held = {key: DataNode(key, fetched[key]) for key in self.futures}
        graph = with_retries(self.graph, self.annotations)
        rows: Any = execute_graph(graph | held, keys={self.key})[self.key]
        return rows  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        # Slicing waits until now because a slice of a sparse matrix is a copy.
        graph = cull(_with_slices_taken(self.graph), [self.key])
        futures = dict.fromkeys(self.futures)
        return ChunkGraph, (graph, self.key, futures, self.annotations, self.restriction)


def _with_slices_taken(graph: Graph) -> Graph:
    """Replace each slice of an array in memory by its value, so that the whole is not pickled."""
    graph = dict(graph)
    for key, node in graph.items():
        if _is_slice(node, graph):
            graph[key] = DataNode(key, node({name: graph[name]() for name in node.dependencies}))
    return graph


def _is_slice(node: Any, graph: Graph) -> bool:
    slices = isinstance(node, Task) and node.func in (*GETTERS, operator.getitem, vector_part)
    inputs = [graph.get(name) for name in node.dependencies]
    return bool(slices and inputs and all(map(holds_array, inputs)))


def bulky_inputs(graph: Graph, most_bytes: float) -> list[Key]:
    """Large values that several tasks take whole, and that each chunk's loader would carry."""
    users = Counter(
        key
        for node in graph.values()
        if not _is_slice(node, graph)
        for key in node.dependencies
        if isinstance(graph.get(key), DataNode)
    )
    many = (key for key, count in users.items() if count > _FEW_COPIES)
    return [key for key in many if _BULKY_BYTES < _size(graph[key]) <= most_bytes]


def _size(value: Any) -> int:
    with suppress(Exception):  # whatever cannot be pickled is reported when it is sent
        return pickled_size(value, cloudpickle.dumps)
    return 0


def _fetch(key: Key, future: Any) -> Any:
    if future is not None and future.client is not None:
        return future.result()
    from distributed import get_client

    alias = f"fetch-{uuid.uuid4().hex}"
    return get_client().get({alias: Task(alias, operator.itemgetter(0), List(TaskRef(key)))}, alias)
