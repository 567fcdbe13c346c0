"""What a Dask graph needs, holds and makes."""

import math
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from grabp_dist._inputs.dask.internals import DataNode
from grabp_dist._inputs.kinds import is_pandas, is_sparse

Key: TypeAlias = Any
Graph: TypeAlias = dict[Key, Any]

_MOST_PARAMETERS_PER_BLOCK = 16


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


def is_p2p_barrier(node: Any) -> bool:
    return type(node).__name__ == "P2PBarrierTask"


def p2p_outputs(graph: Graph) -> list[Key]:
    """The outputs of peer-to-peer rechunks, which only a cluster's own tasks can make."""
    barriers = {key for key, node in graph.items() if is_p2p_barrier(node)}
    return [key for key, node in graph.items() if not barriers.isdisjoint(node.dependencies)]


def array_bytes(graph: HighLevelGraph) -> dict[Key, float]:
    """The size of each layer that is a whole array."""
    sizes = {}
    for name, layer in graph.layers.items():
        notes = layer.collection_annotations or {}
        if "shape" in notes and not math.isnan(entries := math.prod(notes["shape"])):
            sizes[name] = entries * np.dtype(notes["dtype"]).itemsize
    return sizes


def is_held_here(graph: Graph, blocks: list[Key], size: float = 0) -> bool:
    """Whether the blocks are made from data in this process, which their graph would carry along.

    `size` is the number of entries in all of them, where that is known.
    """
    graph = cull(graph, blocks)
    if outside(graph) or p2p_outputs(graph):
        return False
    inputs = {key: node for key, node in graph.items() if not node.dependencies}
    entries = sum(node.value.size for node in inputs.values() if holds_array(node))
    if entries <= _MOST_PARAMETERS_PER_BLOCK * len(blocks):
        return False  # it is only a list of seeds or file names
    lazy = [key for key, node in inputs.items() if not holds_array(node)]
    only_vectors = all(isinstance(key, tuple) and len(key) == 2 for key in lazy)
    return not lazy or (only_vectors and bool(size) and not entries < size)


def holds_array(node: Any) -> bool:
    return isinstance(node, DataNode) and (
        isinstance(node.value, np.ndarray) or is_sparse(node.value) or is_pandas(node.value)
    )


def futures_in(collections: list[Any]) -> dict[Key, Any]:
    if "distributed" not in sys.modules:
        return {}
    from distributed import futures_of

    return {future.key: future for future in futures_of(collections)}
