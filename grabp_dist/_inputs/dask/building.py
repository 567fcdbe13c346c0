"""Dask arrays made from loaders or views, or made again with known sizes."""

import math
import operator
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten

from grabp_dist._inputs.dask.annotations import layer_annotations
from grabp_dist._inputs.dask.compute import client_for, compute
from grabp_dist._inputs.dask.graphs import Key, futures_in, is_held_here
from grabp_dist._inputs.dask.internals import DataNode, Task, TaskRef, convert_legacy_graph
from grabp_dist._inputs.kinds import is_dask


def with_sizes(array: Any, client: Any) -> Any:
    """The array with its chunks' sizes known. Any other value is returned as it is."""
    if not is_dask(array) or not any(map(math.isnan, array.shape)):
        return array
    graph = convert_legacy_graph(dict(array.__dask_graph__()))
    name, shape_of = f"shape-{uuid.uuid4().hex}", operator.attrgetter("shape")
    axes = [
        [tuple(i * (k == axis) for k in range(array.ndim)) for i in range(count)]
        for axis, count in enumerate(array.numblocks)
    ]
    blocks = sorted({block for along in axes for block in along})
    keys: list[Key] = [(name, *block) for block in blocks]
    graph |= {key: Task(key, shape_of, TaskRef((array.name, *key[1:]))) for key in keys}
    here = is_held_here(graph, list(flatten(array.__dask_keys__())), array.size)
    client = client_for(client, futures_in([array]))
    found = compute(graph, keys, layer_annotations(array.__dask_graph__()), client, here)
    shapes = dict(zip(blocks, found, strict=True))
    chunks = tuple(tuple(shapes[b][axis] for b in along) for axis, along in enumerate(axes))
    return da.Array(array.dask, array.name, chunks, meta=array._meta)


def from_views(matrix: Any, height: int) -> Any:
    """Like `da.from_array`, which however copies and hashes the matrix."""
    name, starts = f"view-{uuid.uuid4().hex}", range(0, max(1, len(matrix)), height)
    views = {(name, i, 0): matrix[start : start + height] for i, start in enumerate(starts)}
    graph = {key: DataNode(key, view) for key, view in views.items()}
    chunks = (tuple(map(len, views.values())), (matrix.shape[1],))
    return da.Array(graph, name, chunks, meta=matrix[:0, :0])


def from_bands(
    name: str,
    calls: Sequence[tuple[Any, ...]],
    edges: Any,
    shape: tuple[int, ...],
    dtype: Any,
    meta: Any = None,
) -> Any:
    """A Dask array whose rows edges[i]:edges[i + 1] come from calls[i] = (function, *args)."""
    keys = [(name, i, *[0] * (len(shape) - 1)) for i in range(len(calls))]
    graph = {key: Task(key, *call) for key, call in zip(keys, calls, strict=True)}
    chunks = (tuple(np.diff(edges).tolist()), *((size,) for size in shape[1:]))
    meta = np.empty((0,) * len(shape), dtype) if meta is None else meta
    return da.Array(graph, name, chunks, meta=meta)
