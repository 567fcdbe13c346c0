"""A Dask array as a source of rows. Only this module looks inside Dask's graphs."""

import math
import operator
import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any, TypeAlias

import dask.array as da
import dask.threaded
import numpy as np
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
from dask.base import get_scheduler
from dask.core import flatten, toposort
from dask.highlevelgraph import HighLevelGraph

from grabp_dist._problem import Problem
from grabp_dist._rows import Rows
from grabp_dist._sources.arrays import is_dask, is_sparse, is_zarr_array, kernel_dtype
from grabp_dist._sources.assemble import Band, checked_vector, measure
from grabp_dist._types import Indices

Key: TypeAlias = Any
Graph: TypeAlias = dict[Key, Any]

_SPARSE_SAMPLES = 4
_FEW_USERS = 4
_MOST_HINTS_PER_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Recipe:
    """The tasks that make one chunk, run in the calling thread."""

    graph: Graph
    key: Key
    # Keys of results held by a cluster, with their futures where the graph kept them.
    futures: dict[Key, Any]

    @property
    def needs(self) -> tuple[Key, ...]:
        return tuple(self.futures)

    def __call__(self, fetched: Mapping[Key, Any] | None = None) -> Rows:
        if fetched is None:
            fetched = {key: _fetch(key, future) for key, future in self.futures.items()}
        held = {key: DataNode(key, fetched[key]) for key in self.futures}
        rows: Any = execute_graph(self.graph | held, keys={self.key})[self.key]
        return rows  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        # Slicing waits until now because a slice of a sparse matrix is a copy.
        graph = _cull(_with_slices_taken(self.graph), [self.key])
        return Recipe, (graph, self.key, dict.fromkeys(self.futures))


class DaskSource:
    """The non-empty row chunks of a problem whose A is a Dask or a plain Zarr array."""

    digest: str | None = None

    def __init__(self, problem: Problem, client: Any = None) -> None:
        A = problem.A
        if is_zarr_array(A):
            from grabp_dist._sources.zarr_array import lazy_zarr

            A = lazy_zarr(A)
        vectors = {"b": problem.b, "lower": problem.lower, "row_numbers": problem.row_numbers}
        arrays = [A, *filter(is_dask, vectors.values())]
        starts = np.cumsum([0, *A.chunks[0]], dtype=np.int64)
        self.shape: tuple[int, int] = (int(A.shape[0]), int(A.shape[1]))
        self.edges: Indices = np.unique(starts)
        self._height = int(np.diff(self.edges).max(initial=0))
        self._dense_row_bytes = self.shape[1] * kernel_dtype(A.dtype, "A").itemsize
        self._side_bytes = 8 * sum(vector is not None for vector in vectors.values())
        self._name = f"rows-{uuid.uuid4().hex}"
        self._keys = [(self._name, i) for i in range(len(self.edges) - 1)]

        layers = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        self._array_bytes = _array_bytes(layers)
        graph = convert_legacy_graph(layers.to_dict())
        sides = [self._cut(vector, name, graph) for name, vector in vectors.items()]
        columns = np.flatnonzero(A.chunks[1]).tolist()
        widths = tuple(A.chunks[1][j] for j in columns)
        for key, i, *pieces in zip(self._keys, np.flatnonzero(A.chunks[0]), *sides, strict=True):
            band = Band(int(starts[i]), A.chunks[0][i], widths, A.dtype)
            blocks = List(*(TaskRef((A.name, int(i), j)) for j in columns))
            graph[key] = Task(key, band.rows, blocks, *pieces)
        self._graph = _cull(graph, self._keys)

        self._futures = _futures_in(arrays) if _outside(self._graph) else {}
        self._client: Any = client or next((f.client for f in self._futures.values()), None)
        self._lock = Lock()
        self._settled = False
        self.is_held_here = _is_held_here(graph, A)

    @property
    def sparse(self) -> bool:
        return self._sample[0]

    @property
    def chunk_bytes(self) -> int:
        return math.ceil(self._height * (self._sample[1] + self._side_bytes))

    @cached_property
    def _sample(self) -> tuple[bool, float]:
        """Whether A is sparse, and its bytes a row: measured, since `meta` may claim dense."""
        if not self._keys:
            return False, 0
        [(sparse, row_bytes)] = self._measure([0])
        if sparse:
            spread = np.linspace(0, len(self._keys) - 1, _SPARSE_SAMPLES).astype(int)
            others = self._measure(set(spread.tolist()) - {0})
            row_bytes = max([row_bytes, *(size for _, size in others)])
        return sparse, row_bytes

    def loader(self, chunk: int) -> Recipe:
        graph = _cull(self._settled_graph(), [self._keys[chunk]])
        futures = {key: self._futures.get(key) for key in _outside(graph)}
        return Recipe(graph, self._keys[chunk], futures)

    def submit_regrouped(self, function: Callable[..., Any], height: int) -> Any:
        """Futures of function(i, [(rows, slice), ...]) for each run i of `height` rows."""
        tasks = {}
        for i, start in enumerate(range(0, self.shape[0], height)):
            overlaps = _overlaps(self.edges, start, min(start + height, self.shape[0]))
            parts = List(*(Tuple(TaskRef(self._keys[j]), part) for j, part in overlaps))
            key = (f"regroup-{self._name}", i)
            tasks[key] = Task(key, function, i, parts)
        return self._client.get(self._settled_graph() | tasks, list(tasks), sync=False)

    def _cut(self, vector: Any, name: str, graph: Graph) -> list[Any]:
        """For each chunk, the pieces of `vector` that lie beside it."""
        spans = list(zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True))
        if vector is None:
            return [None] * len(spans)
        if not is_dask(vector):
            constant = vector.strides == (0,)
            return [[vector[start] if constant else vector[start:stop]] for start, stop in spans]

        # Dask's rechunk might choose a peer-to-peer shuffle, which a recipe cannot run.
        starts = np.cumsum([0, *vector.chunks[0]])
        cuts = []
        for start, stop in spans:
            pieces = []
            for j, part in _overlaps(starts, start, stop):
                offset, length = int(starts[j]), vector.chunks[0][j]
                key = (f"{name}-{self._name}", start, j)
                block = TaskRef((vector.name, j))
                graph[key] = Task(key, _vector_part, block, part, name, offset, length)
                pieces.append(TaskRef(key))
            cuts.append(List(*pieces))
        return cuts

    def _measure(self, chunks: Iterable[int]) -> Any:
        if self.is_held_here:
            return [measure(self.loader(i)()) for i in chunks]
        probes = {
            (key := (f"measure-{self._name}", i)): Task(key, measure, TaskRef(self._keys[i]))
            for i in chunks
        }
        return self._compute(self._settled_graph() | probes, list(probes))

    def _compute(self, graph: Graph, keys: list[Key]) -> Any:
        graph = _cull(graph, keys)
        get = self._client.get if self._client else get_scheduler() or dask.threaded.get
        if self.is_held_here and not _outside(graph):
            get = dask.threaded.get
        return get(graph, keys) if keys else []

    def _settled_graph(self) -> Graph:
        """The graph, once whatever its chunks should not each recompute has been computed."""
        with self._lock:
            if not self._settled:
                self._keep_shuffles_on_cluster()
                shared = self._shared_keys()
                values = self._compute(self._graph, shared)
                known = {key: DataNode(key, v) for key, v in zip(shared, values, strict=True)}
                self._graph = _cull(self._graph | known, self._keys)
                self._settled = True
            return self._graph

    def _keep_shuffles_on_cluster(self) -> None:
        if keys := _shuffled(self._graph):
            from distributed import get_client

            client = self._client or get_client()
            futures = client.get(_cull(self._graph, keys), keys, sync=False)
            self._futures.update(zip(keys, futures, strict=True))
            rest = {key: node for key, node in self._graph.items() if key not in self._futures}
            self._graph = _cull(rest, self._keys)

    def _shared_keys(self) -> list[Key]:
        """The tasks nearest to the chunks that several need and that are small enough to hold."""
        graph = self._graph
        users: dict[Key, set[int]] = defaultdict(set)
        users.update({key: {i} for i, key in enumerate(self._keys)})
        too_large_at: dict[Key, int] = {}
        needs = {key: {d for d in node.dependencies if d in graph} for key, node in graph.items()}
        shared = []
        for key in reversed(toposort(graph, dependencies=needs)):
            chunks = users.pop(key, set())
            if len(chunks) > 1 and not isinstance(graph[key], DataNode):
                layer = key[0] if isinstance(key, tuple) else key
                # The inputs of a large block are presumed large, unless more chunks share them.
                large = too_large_at.get(key) == len(chunks)
                if not large and self._worth_holding(key, layer, len(chunks)):
                    shared.append(key)
                    continue
                if large or layer in self._array_bytes:
                    too_large_at.update(dict.fromkeys(needs[key], len(chunks)))
            for dependency in needs[key]:
                users[dependency] |= chunks
        return shared

    def _worth_holding(self, key: Key, layer: Key, users: int) -> bool:
        """Holding a block may mean holding all of its array, which must be far smaller than A."""
        array_bytes = self._array_bytes.get(layer)
        if array_bytes is None:
            return 2 * users > len(self._keys)
        # A block of a side that is only read or drawn, and is no larger than a chunk of A.
        cheap = not self._graph[key].dependencies and 8 * users <= self._dense_row_bytes
        like_a_side = users > _FEW_USERS and array_bytes <= 8 * self.shape[0] and not cheap
        return like_a_side or 8 * array_bytes <= users * self._height * self._dense_row_bytes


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
    get = dask.threaded.get if _is_held_here(graph, array) else client.get
    shapes = dict(zip(blocks, get(_cull(graph, keys), keys), strict=True))
    chunks = tuple(tuple(shapes[b][axis] for b in along) for axis, along in enumerate(axes))
    return da.Array(array.dask, array.name, chunks, meta=array._meta)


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


def _overlaps(edges: Any, start: int, stop: int) -> Iterator[tuple[int, slice]]:
    """The blocks that hold rows start:stop, each with the part of it that does."""
    for j in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
        offset = int(edges[j])
        yield j, slice(max(start - offset, 0), stop - offset)


def _vector_part(block: Any, part: slice, name: str, start: int, length: int) -> Any:
    return checked_vector(block, name, start, length)[part]


def _cull(graph: Graph, keys: Iterable[Key]) -> Graph:
    kept: Graph = {}
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key in graph and key not in kept:
            kept[key] = graph[key]
            pending.extend(graph[key].dependencies)
    return kept


def _outside(graph: Graph) -> list[Key]:
    """The keys that the graph uses but does not define: those of futures."""
    used = (key for node in graph.values() for key in node.dependencies)
    return list(dict.fromkeys(key for key in used if key not in graph))


def _shuffled(graph: Graph) -> list[Key]:
    """The outputs of peer-to-peer rechunks, which only a cluster's own tasks can make."""
    barriers = {key for key, node in graph.items() if type(node).__name__ == "P2PBarrierTask"}
    return [key for key, node in graph.items() if not barriers.isdisjoint(node.dependencies)]


def _array_bytes(graph: HighLevelGraph) -> dict[Key, float]:
    """The size of each layer that is a whole array."""
    sizes = {}
    for name, layer in graph.layers.items():
        notes = layer.collection_annotations or {}
        if "shape" in notes and not math.isnan(entries := math.prod(notes["shape"])):
            sizes[name] = entries * np.dtype(notes["dtype"]).itemsize
    return sizes


def _with_slices_taken(graph: Graph) -> Graph:
    """Replace each slice of an array in memory by its value, so that the whole is left behind."""
    graph = dict(graph)
    for key, node in graph.items():
        slices = isinstance(node, Task) and node.func in (*GETTERS, operator.getitem, _vector_part)
        if slices and node.dependencies:
            inputs = {name: graph.get(name) for name in node.dependencies}
            if all(map(_holds_array, inputs.values())):
                graph[key] = DataNode(key, node({k: held() for k, held in inputs.items()}))  # type: ignore[misc]
    return graph


def _is_held_here(graph: Graph, array: Any) -> bool:
    """Whether the array is made from data in this process, which its graph would carry along."""
    graph = _cull(graph, flatten(array.__dask_keys__()))
    if _outside(graph) or _shuffled(graph):
        return False
    inputs = {key: node for key, node in graph.items() if not node.dependencies}
    entries = sum(node.value.size for node in inputs.values() if _holds_array(node))
    if entries <= _MOST_HINTS_PER_BLOCK * array.npartitions:
        return False  # it is only a list of seeds or file names
    lazy = [key for key, node in inputs.items() if not _holds_array(node)]
    only_vectors = all(isinstance(key, tuple) and len(key) == 2 for key in lazy)
    return not lazy or (only_vectors and not entries < array.size)


def _holds_array(node: Any) -> bool:
    return isinstance(node, DataNode) and (
        isinstance(node.value, np.ndarray) or is_sparse(node.value)
    )


def _futures_in(arrays: list[Any]) -> dict[Key, Any]:
    if "distributed" not in sys.modules:
        return {}
    from distributed import futures_of

    return {future.key: future for future in futures_of(arrays)}


def _fetch(key: Key, future: Any) -> Any:
    if future is not None and future.client is not None:
        return future.result()
    from distributed import get_client

    alias = f"fetch-{uuid.uuid4().hex}"
    return get_client().get({alias: Task(alias, operator.itemgetter(0), List(TaskRef(key)))}, alias)
