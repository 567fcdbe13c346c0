"""Verified reading of a store's chunks, with neither Zarr nor Dask."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Indices, Matrix
from grabp_dist._store.folder import Folder
from grabp_dist._store.format import (
    METADATA,
    TEXT,
    VECTORS,
    Array,
    Manifest,
    checksum,
    csr_arrays,
    decode_names,
    read_head,
    read_metadata,
)


@dataclass(frozen=True)
class Snapshot:
    """A store as it was when it was opened."""

    folder: Folder
    digest: str
    prefix: str = ""

    def check_metadata(self, array: Array) -> None:
        name = f"{self.prefix}{array.name}/{METADATA}"
        found = read_metadata(self.folder, name)
        if found is None:
            raise self.damage(f"{name} is missing")
        for field, expected in array.metadata().items():
            # Zarr respells the codecs of one-byte types when a user adds an attribute.
            if field == "codecs" and found.get(field) == [{"name": "bytes"}]:
                expected = found[field] if array.stored_dtype.itemsize == 1 else expected
            if field != "attributes" and found.get(field) != expected:
                raise self.damage(f"{name} was altered: its {field} should be {expected}")

    def damage(self, finding: str) -> InputError:
        head = read_head(self.folder)
        if head is None:
            finding = "the store is gone, or is not at this path on every machine"
        elif head.get("digest") != self.digest or (self.prefix and "draft" not in head):
            finding = "the store was rewritten after it was loaded; load it again"
        return InputError(f"{self.folder.url}: {finding}")


@dataclass(frozen=True)
class Chunk:
    """One file of one array."""

    store: Snapshot
    array: Array
    index: int
    checksum: str

    def __call__(self) -> Any:
        array = self.array
        height = min(array.height, array.shape[0] - self.index * array.height)
        if array.dtype == TEXT:
            return decode_names(self._verified().tobytes())[:height]
        size = math.prod(array.chunk_shape) * array.stored_dtype.itemsize
        if not size:
            return np.empty((height, *array.shape[1:]), array.dtype)
        # Not `view`: SciPy copies an array whose base has many more elements than it has.
        values = np.frombuffer(self._verified(size).data, array.stored_dtype)
        return values.reshape(array.chunk_shape)[:height].astype(array.dtype, copy=False)

    def _verified(self, size: int | None = None) -> Any:
        key = self.store.prefix + self.array.key(self.index)
        content = self.store.folder.read(key)
        if content is None:
            raise self.store.damage(f"chunk {key} is missing")
        if size is not None and len(content) != size:
            fault = "is truncated" if len(content) < size else "was altered"
            raise self.store.damage(f"chunk {key} {fault}: it has {len(content)} bytes, not {size}")
        if checksum(content) != self.checksum:
            raise self.store.damage(f"chunk {key} was altered: it does not match its checksum")
        return content


@dataclass(frozen=True)
class SparseChunk:
    parts: tuple[Chunk, ...]
    shape: tuple[int, int]

    def __call__(self) -> Matrix:
        from scipy.sparse import csr_array

        for part in self.parts:
            part.store.check_metadata(part.array)
        return csr_array(tuple(part() for part in self.parts), shape=self.shape)


@dataclass(frozen=True)
class RowsLoader:
    fields: dict[str, Chunk | SparseChunk]

    def __call__(self) -> Rows:
        return Rows(**{field: read() for field, read in self.fields.items()})


class StoreSource:
    """A store's chunks of rows."""

    def __init__(self, folder: Folder, manifest: Manifest, draft: str | None = None) -> None:
        self.manifest = manifest
        self.arrays = manifest.arrays()
        self.snapshot = Snapshot(folder, manifest.digest, f"{draft}/" if draft else "")
        self.digest = manifest.digest
        self.shape = (manifest.rows, manifest.columns)
        starts = np.arange(0, manifest.rows, manifest.chunk_rows, dtype=np.int64)
        self.edges: Indices = np.append(starts, manifest.rows)
        for array in self.arrays.values():
            self.snapshot.check_metadata(array)

    @property
    def chunk_bytes(self) -> int:
        manifest = self.manifest
        if manifest.layout == "dense":
            arrays = [self.arrays["A"]]
        else:
            shape = (manifest.chunk_rows, manifest.columns)
            nonzeros = max(manifest.nonzeros, default=0)
            arrays = list(csr_arrays(0, shape, nonzeros, manifest.dtype).values())
        arrays += [self.arrays[name] for name in VECTORS if name in self.arrays]
        return sum(math.prod(array.chunk_shape) * array.stored_dtype.itemsize for array in arrays)

    def loader(self, chunk: int) -> RowsLoader:
        fields = {field: name for name, (field, _) in VECTORS.items() if name in self.arrays}
        fields["A"] = "A"
        return RowsLoader({field: self.reader(name, chunk) for field, name in fields.items()})

    def reader(self, name: str, chunk: int) -> Chunk | SparseChunk:
        """A function that reads one chunk of one array."""
        manifest, checksums = self.manifest, self.manifest.checksums
        if name in self.arrays:
            return Chunk(self.snapshot, self.arrays[name], chunk, checksums[name][chunk])
        shape = (int(self.edges[chunk + 1] - self.edges[chunk]), manifest.columns)
        arrays = csr_arrays(chunk, shape, manifest.nonzeros[chunk], manifest.dtype)
        parts = (Chunk(self.snapshot, arrays[part], 0, checksums[part][chunk]) for part in arrays)
        return SparseChunk(tuple(parts), shape)


class StoredNames(Sequence[str]):
    """Names that are read a chunk at a time, when they are asked for."""

    def __init__(self, source: StoreSource, name: str) -> None:
        self._array = source.arrays[name]
        chunks = range(len(source.manifest.checksums[name]))
        self._readers = [source.reader(name, chunk) for chunk in chunks]
        self._latest: tuple[int, list[str]] = (-1, [])

    def __len__(self) -> int:
        return self._array.shape[0]

    def __getitem__(self, index: Any) -> Any:
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[i] for i in position]
        chunk, offset = divmod(position, self._array.height)
        latest = self._latest
        if latest[0] != chunk:
            latest = self._latest = (chunk, self._readers[chunk]())
        return latest[1][offset]

    def __iter__(self) -> Iterator[str]:
        for read in self._readers:
            yield from read()

    def __repr__(self) -> str:
        return f"<{len(self):,} stored names>"
