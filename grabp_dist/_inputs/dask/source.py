"""A Dask array as a source of rows."""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from grabp_dist._core.problem import Problem
from grabp_dist._core.types import Indices
from grabp_dist._inputs.arrays import kernel_dtype
from grabp_dist._inputs.dask.annotated_graphs import common_restriction, is_restricted
from grabp_dist._inputs.dask.annotations import ANYWHERE, Restriction, layer_annotations
from grabp_dist._inputs.dask.assemble import BlockRow, measure, vector_part
from grabp_dist._inputs.dask.chunk_graph import ChunkGraph, bulky_inputs
from grabp_dist._inputs.dask.compute import client_for, compute, submit
from grabp_dist._inputs.dask.graphs import (
    Graph,
    Key,
    array_bytes,
    cull,
    futures_in,
    holds_array,
    is_held_here,
    outside,
    p2p_outputs,
)
from grabp_dist._inputs.dask.internals import (
    DataNode,
    List,
    Task,
    TaskRef,
    Tuple,
    convert_legacy_graph,
)
from grabp_dist._inputs.dask.sharing import Sharing
from grabp_dist._inputs.kinds import is_dask, is_zarr_array

_SPARSE_SAMPLES = 4


class DaskSource:
    """The non-empty row chunks of a problem whose A is a Dask or a plain Zarr array."""

    digest: str | None = None

    def __init__(
        self, problem: Problem, client: Any = None, extra: Mapping[str, Any] | None = None
    ) -> None:
        A = problem.A
        if is_zarr_array(A):
            from grabp_dist._inputs.dask.zarr_array import lazy_zarr

            A = lazy_zarr(A)
        vectors = {"b": problem.b, "lower": problem.lower, "row_numbers": problem.row_numbers}
        vectors = {name: v for name, v in (vectors | dict(extra or {})).items() if v is not None}
        arrays = [A, *filter(is_dask, vectors.values())]
        starts = np.cumsum([0, *A.chunks[0]], dtype=np.int64)
        self.shape: tuple[int, int] = (int(A.shape[0]), int(A.shape[1]))
        self.edges: Indices = np.unique(starts)
        self._height = int(np.diff(self.edges).max(initial=0))
        self._dense_row_bytes = self.shape[1] * kernel_dtype(A.dtype, "A").itemsize
        self._side_bytes = 8 * len(vectors)
        self._name = f"rows-{uuid.uuid4().hex}"
        self._keys = [(self._name, i) for i in range(len(self.edges) - 1)]

        layers = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        self._array_bytes = array_bytes(layers)
        self._annotations = layer_annotations(layers)
        self._blocks: list[list[Key]] = []  # of A, for each chunk
        graph = convert_legacy_graph(layers.to_dict())
        sides = [self._cut(vector, name, graph) for name, vector in vectors.items()]
        columns = np.flatnonzero(A.chunks[1]).tolist()
        widths = tuple(A.chunks[1][j] for j in columns)
        for key, i, *pieces in zip(self._keys, np.flatnonzero(A.chunks[0]), *sides, strict=True):
            block_row = BlockRow(int(starts[i]), A.chunks[0][i], widths, A.dtype)
            self._blocks.append([(A.name, int(i), j) for j in columns])
            blocks = List(*map(TaskRef, self._blocks[-1]))
            graph[key] = Task(key, block_row.rows, blocks, tuple(vectors), *pieces)
        self._graph = cull(graph, self._keys)

        self._futures = futures_in(arrays) if outside(self._graph) else {}
        self._client = client_for(client, self._futures)
        self._lock = Lock()
        self._is_prepared = False
        self._restrictions: list[Restriction] | None = None
        self.is_held_here = is_held_here(graph, list(flatten(A.__dask_keys__())), A.size)
        # Anything but data in memory is computed anew each time that a chunk is loaded.
        inputs = (key for array in arrays for key in flatten(array.__dask_keys__()))
        self.may_change = not all(holds_array(graph.get(key)) for key in inputs)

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

    def loader(self, chunk: int) -> ChunkGraph:
        restriction = self._chunk_restrictions()[chunk]
        graph = cull(self._prepared_graph(), [self._keys[chunk]])
        futures = {key: self._futures.get(key) for key in outside(graph)}
        annotations = {key: self._annotations[key] for key in graph if key in self._annotations}
        return ChunkGraph(graph, self._keys[chunk], futures, annotations, restriction)

    def submit_regrouped(self, function: Callable[..., Any], height: int) -> Any:
        """Futures of function(i, [(rows, slice), ...]) for each run i of `height` rows."""
        tasks = {}
        for i, start in enumerate(range(0, self.shape[0], height)):
            blocks = _overlaps(self.edges, start, min(start + height, self.shape[0]))
            parts = List(*(Tuple(TaskRef(self._keys[j]), part) for j, part in blocks))
            key = (f"regroup-{self._name}", i)
            tasks[key] = Task(key, function, i, parts)
        return submit(self._prepared_graph() | tasks, list(tasks), self._annotations, self._client)

    def _cut(self, vector: Any, name: str, graph: Graph) -> list[Any]:
        """For each chunk, the pieces of `vector` that belong to its rows."""
        spans = list(zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True))
        if not is_dask(vector):
            constant = vector.strides == (0,)
            return [[vector[start] if constant else vector[start:stop]] for start, stop in spans]

        # Dask's rechunk might choose a peer-to-peer shuffle, which a chunk's own graph cannot run.
        starts = np.cumsum([0, *vector.chunks[0]])
        cuts = []
        for start, stop in spans:
            pieces = []
            for j, part in _overlaps(starts, start, stop):
                offset, length = int(starts[j]), vector.chunks[0][j]
                key = (f"{name}-{self._name}", start, j)
                block = TaskRef((vector.name, j))
                graph[key] = Task(key, vector_part, block, part, name, offset, length)
                pieces.append(TaskRef(key))
            cuts.append(List(*pieces))
        return cuts

    def _measure(self, chunks: Iterable[int]) -> Any:
        if self.is_held_here and not is_restricted(self._graph, self._annotations):
            return [measure(self.loader(i)()) for i in chunks]
        probes = {
            (key := (f"measure-{self._name}", i)): Task(key, measure, TaskRef(self._keys[i]))
            for i in chunks
        }
        return self._compute(self._prepared_graph() | probes, list(probes))

    def _compute(self, graph: Graph, keys: list[Key]) -> Any:
        here = self.is_held_here and not outside(cull(graph, keys))
        return compute(graph, keys, self._annotations, self._client, here)

    def _prepared_graph(self) -> Graph:
        """The graph, once whatever its chunks should not each recompute has been computed."""
        with self._lock:
            if not self._is_prepared:
                self._persist(p2p_outputs(self._graph))
                sizes = self._array_bytes, self.shape[0], self._height, self._dense_row_bytes
                shared = Sharing(self._graph, self._keys, *sizes).shared_keys()
                values = self._compute(self._graph, shared)
                known = {key: DataNode(key, v) for key, v in zip(shared, values, strict=True)}
                self._graph = cull(self._graph | known, self._keys)
                if self._client:  # what makes up much of A itself must not pass the scheduler
                    most = math.prod(self.shape) if self.is_held_here else math.inf
                    self._persist(bulky_inputs(self._graph, most))
                self._is_prepared = True
            return self._graph

    def _chunk_restrictions(self) -> list[Restriction]:
        """One worker loads all of a chunk, so Dask runs the tasks that are tied to others."""
        self._prepared_graph()
        with self._lock:
            if self._restrictions is None:
                restrictions = [ANYWHERE] * len(self._keys)
                conflicts: list[Key] = []
                for i, key in enumerate(self._keys if self._annotations else ()):
                    keys = [*self._blocks[i], key]
                    restrictions[i], more = common_restriction(self._graph, keys, self._annotations)
                    conflicts += more
                if self._client:
                    self._persist(list(dict.fromkeys(conflicts)))
                self._restrictions = restrictions
            return self._restrictions

    def _persist(self, keys: list[Key]) -> None:
        if keys:
            from distributed import get_client

            client = self._client or get_client()
            futures = submit(self._graph, keys, self._annotations, client)
            self._futures.update(zip(keys, futures, strict=True))
            rest = {key: node for key, node in self._graph.items() if key not in self._futures}
            self._graph = cull(rest, self._keys)


def _overlaps(edges: Any, start: int, stop: int) -> Iterator[tuple[int, slice]]:
    """The blocks that hold rows start:stop, each with the part of it that does."""
    for j in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
        offset = int(edges[j])
        yield j, slice(max(start - offset, 0), stop - offset)
