"""What a Dask graph needs, holds and makes."""

import math
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from dask._task_spec import (
    DataNode,
)
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from grabp_dist._inputs.arrays import is_sparse

Key: TypeAlias = Any
Graph: TypeAlias = dict[Key, Any]

_MOST_HINTS_PER_BLOCK = 16


def cull(graph: Graph, keys: Iterable[Key]) -> Graph:
    kept: Graph = {}
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key in graph and key not in kept:
            kept[key] = graph[key]
            pending.extend(graph[key].dependencies)
    return kept


def outside(graph: Graph) -> list[Key]:
    """The keys that the graph uses but does not define: those of futures."""
    used = (key for node in graph.values() for key in node.dependencies)
    return list(dict.fromkeys(key for key in used if key not in graph))


def shuffled(graph: Graph) -> list[Key]:
    """The outputs of peer-to-peer rechunks, which only a cluster's own tasks can make."""
    barriers = {key for key, node in graph.items() if type(node).__name__ == "P2PBarrierTask"}
    return [key for key, node in graph.items() if not barriers.isdisjoint(node.dependencies)]


def array_bytes(graph: HighLevelGraph) -> dict[Key, float]:
    """The size of each layer that is a whole array."""
    sizes = {}
    for name, layer in graph.layers.items():
        notes = layer.collection_annotations or {}
        if "shape" in notes and not math.isnan(entries := math.prod(notes["shape"])):
            sizes[name] = entries * np.dtype(notes["dtype"]).itemsize
    return sizes


def is_held_here(graph: Graph, array: Any) -> bool:
    """Whether the array is made from data in this process, which its graph would carry along."""
    graph = cull(graph, flatten(array.__dask_keys__()))
    if outside(graph) or shuffled(graph):
        return False
    inputs = {key: node for key, node in graph.items() if not node.dependencies}
    entries = sum(node.value.size for node in inputs.values() if holds_array(node))
    if entries <= _MOST_HINTS_PER_BLOCK * array.npartitions:
        return False  # it is only a list of seeds or file names
    lazy = [key for key, node in inputs.items() if not holds_array(node)]
    only_vectors = all(isinstance(key, tuple) and len(key) == 2 for key in lazy)
    return not lazy or (only_vectors and not entries < array.size)


def holds_array(node: Any) -> bool:
    return isinstance(node, DataNode) and (
        isinstance(node.value, np.ndarray) or is_sparse(node.value)
    )


def futures_in(arrays: list[Any]) -> dict[Key, Any]:
    if "distributed" not in sys.modules:
        return {}
    from distributed import futures_of

    return {future.key: future for future in futures_of(arrays)}
