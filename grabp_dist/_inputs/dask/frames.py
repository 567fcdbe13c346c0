"""Dask frames as Dask arrays that share one graph, and their indexes as labels."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.dask.annotations import current_annotations
from grabp_dist._inputs.dask.compute import client_for, compute, submit
from grabp_dist._inputs.dask.expressions import last_shuffles, lowered_together
from grabp_dist._inputs.dask.graphs import Graph, Key, cull, futures_in, is_held_here, outside
from grabp_dist._inputs.dask.internals import DataNode, Task, TaskRef, convert_legacy_graph
from grabp_dist._inputs.dask.row_order import Shuffles, shuffles_of
from grabp_dist._inputs.frames import frame_values
from grabp_dist._inputs.labels import IndexHash, Labels, counts_from
from grabp_dist._inputs.spill import SpillFile


class _Partition(NamedTuple):
    """What is learnt from computing a partition once."""

    index_hash: IndexHash
    counts_from: int | None
    dtype: np.dtype[Any]


class FrameGraph:
    """The tasks of some named frames and series. What they share is in the graph once."""

    def __init__(self, frames: Mapping[str, Any], client: Any) -> None:
        self._metas = {name: frame._meta for name, frame in frames.items()}
        for name, meta in self._metas.items():
            frame_values(meta, name)  # refuses columns of other types before anything is read
        self._columns = {
            name: list(meta.columns) if meta.ndim == 2 else None
            for name, meta in self._metas.items()
        }
        self._expressions = lowered_together(frames)
        self._keys = {name: expr.__dask_keys__() for name, expr in self._expressions.items()}
        layers: Graph = {}
        for expr in self._expressions.values():
            layers |= expr.__dask_graph__()
        self._futures = futures_in(list(layers.values()))
        self._graph = convert_legacy_graph(layers)
        # Dask's frames keep no annotations from where they were made.
        self._annotations = current_annotations(self._graph)
        self._client = client_for(client, self._futures)

    def shuffles(self) -> dict[str, Shuffles]:
        return {name: shuffles_of(self._graph, keys) for name, keys in self._keys.items()}

    def arrays(self) -> dict[str, tuple[Any, Labels]]:
        """This reads each frame once, for the lengths of its partitions."""
        self._run_shuffles()
        calls = [
            (_survey, key, name, self._columns[name])
            for name, keys in self._keys.items()
            for key in keys
        ]
        found = iter(self._apply(calls))
        arrays = {}
        for name, keys in self._keys.items():
            partitions = [next(found) for _ in keys]
            labels: Labels = _PartitionLabels(self._apply, keys, partitions)
            arrays[name] = self._array(name, partitions), labels
        return arrays

    def _run_shuffles(self) -> None:
        """Run each shuffle once and hold its output, so that every pass sees one order."""
        shuffles = last_shuffles(list(self._expressions.values()))
        keys = [key for shuffle in shuffles for key in shuffle.__dask_keys__()]
        needed = cull(self._graph, [key for keys in self._keys.values() for key in keys])
        if not (keys := [key for key in keys if key in needed]):
            return
        if self._client:
            futures = submit(self._graph, keys, self._annotations, self._client)
            self._futures |= zip(keys, futures, strict=True)
            for key in keys:
                del self._graph[key]
        else:
            file = SpillFile()
            with _unbuffered_disk_shuffles(self._graph):
                offsets = self._apply([(file.put, key) for key in keys])
            for key, offset in zip(keys, offsets, strict=True):
                self._graph[key] = Task(key, file.get, offset)

    def _apply(self, calls: Sequence[tuple[Any, ...]]) -> Any:
        """The result of each (function, partition's key, *arguments)."""
        name = f"frame-survey-{uuid.uuid4().hex}"
        tasks = {
            (name, i): Task((name, i), function, TaskRef(key), *arguments)
            for i, (function, key, *arguments) in enumerate(calls)
        }
        graph, keys = self._graph | tasks, list(tasks)
        return compute(graph, keys, self._annotations, self._client, is_held_here(graph, keys))

    def _array(self, name: str, partitions: list[_Partition]) -> Any:
        layer, widths = f"frame-values-{uuid.uuid4().hex}", self._metas[name].shape[1:]
        blocks = {}
        for i, key in enumerate(self._keys[name]):
            block = (layer, i, *[0] * len(widths))
            blocks[block] = Task(block, _values, TaskRef(key), name, self._columns[name])
        graph = cull(self._graph | blocks, blocks)
        graph |= {key: self._futures[key] for key in outside(graph)}
        lengths = tuple(partition.index_hash.length for partition in partitions)
        dtype = np.result_type(*{partition.dtype for partition in partitions})
        chunks = (lengths, *((width,) for width in widths))
        return da.Array(graph, layer, chunks, meta=np.empty((0,) * len(chunks), dtype))


class _PartitionLabels(Labels):
    """The index of a Dask frame. Only the partitions that hold the wanted labels are computed."""

    def __init__(
        self, apply: Callable[..., Any], keys: list[Key], partitions: list[_Partition]
    ) -> None:
        super().__init__(None)
        self._apply, self._keys, self._partitions = apply, keys, partitions
        self._starts = np.cumsum([0, *(partition.index_hash.length for partition in partitions)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __iter__(self) -> Iterator[str]:
        for i in range(len(self._keys)):
            yield from self._fetch({i: slice(None)})[0]

    def take(self, positions: Sequence[int]) -> list[str]:
        homes = (self._starts.searchsorted(positions, "right") - 1).tolist()
        picks: dict[int, list[int]] = {}
        for position, home in zip(positions, homes, strict=True):
            picks.setdefault(home, []).append(position - int(self._starts[home]))
        labels = dict(zip(picks, map(iter, self._fetch(picks)), strict=True))
        return [next(labels[home]) for home in homes]

    @property
    def are_positions(self) -> bool:
        # Readers start the default index again in each partition.
        pairs = zip(self._partitions, self._starts, strict=False)
        return all(partition.counts_from in (0, start) for partition, start in pairs)

    def hash(self) -> IndexHash:
        return IndexHash.joined(partition.index_hash for partition in self._partitions)

    def _fetch(self, picks: Mapping[int, Any]) -> list[list[str]]:
        calls = [(_labels, self._keys[i], self._partitions[i].index_hash, picks[i]) for i in picks]
        return list(self._apply(calls))


@contextmanager
def _unbuffered_disk_shuffles(graph: Graph) -> Iterator[None]:
    """Left to itself, each one keeps up to 2 GB in memory, and its files until the process ends."""
    with ExitStack() as stack:
        for key, node in graph.items():
            if type(getattr(node, "func", None)).__name__ == "maybe_buffered_partd":
                node.func.buffer = False
                graph[key] = DataNode(key, store := node.func())
                stack.callback(store.drop)
        yield


def _values(partition: Any, name: str, columns: list[Any] | None) -> Any:
    """Dask does not hold a partition to the frame's columns, nor to their order."""
    if columns is not None and list(map(str, partition.columns)) != list(map(str, columns)):
        own = list(partition.columns)
        if strays := [label for label in (*own, *columns) if (label in own) != (label in columns)]:
            has = "has a column" if strays[0] in own else "lacks the column"
            raise InputError(f"a partition of {name} {has} {strays[0]!r}, unlike the first one")
        if len(own) != len(columns) or not partition.columns.is_unique:
            raise InputError(f"the partitions of {name} differ in columns whose names are repeated")
        partition = partition[columns]
    return frame_values(partition, name)


def _survey(partition: Any, name: str, columns: list[Any] | None) -> _Partition:
    dtype = _values(partition.iloc[:0], name, columns).dtype
    return _Partition(IndexHash.of(partition.index), counts_from(partition.index), dtype)


def _labels(partition: Any, seen: IndexHash, picks: Any) -> list[str]:
    if IndexHash.of(partition.index) != seen:
        raise InputError("a partition of A changed when Dask computed it again; persist the frame")
    return [str(label) for label in partition.index[picks]]
