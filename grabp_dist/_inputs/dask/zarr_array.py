"""Zarr arrays that other programs wrote, read in bands of whole rows."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore, StorePath, WrapperStore

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.dask.building import from_bands

_LARGEST_BAND_BYTES = 128 << 20


def lazy_zarr(array: Any) -> Any:
    """A Dask array that, unlike `from_zarr`, has new keys each time and refuses missing chunks."""
    store = array.store
    if isinstance(store, LocalStore):
        # Workers may have another working directory.
        store = LocalStore(store.root.resolve(), read_only=True)
    place = str(StorePath(store, array.path)).removeprefix("file://")
    if array.attrs.get("missing_chunks") != "fill":
        store = _CompleteStore(store)
    reader = _BandReader(
        zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path))), place
    )

    if not array.ndim:
        return np.asarray(reader(...))
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    height = max(1, array.chunks[0])
    # Zarr's automatic chunks are tall and narrow, so that a band of them can be too large.
    height = math.ceil(height / max(1, math.ceil(height * row_bytes / _LARGEST_BAND_BYTES)))
    m = array.shape[0]
    edges = [*range(0, max(m, 1), height), m]
    bands = [(reader, slice(*edges[i : i + 2])) for i in range(len(edges) - 1)]
    return from_bands(f"read-zarr-{uuid.uuid4().hex}", bands, edges, array.shape, array.dtype)


class _MissingChunk(Exception):
    pass


class _CompleteStore(WrapperStore[Any]):
    """Raises where Zarr would make up a chunk of fill values."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None:
            raise _MissingChunk(key)
        return value


@dataclass(frozen=True, eq=False)
class _BandReader:
    array: Any
    place: str

    def __call__(self, rows: Any) -> Any:
        try:
            return self.array[rows]
        except _MissingChunk as error:
            raise InputError(
                f"{self.place}: chunk {error} is missing. Either it was lost, or the writer left "
                f"it out because it holds only {self.array.fill_value}; if you are sure of that, "
                'set the array\'s attribute "missing_chunks" to "fill"'
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # each codec has error types of its own
            what = "it" if rows is ... else f"the chunks of rows {rows.start} to {rows.stop - 1}"
            raise InputError(f"{self.place}: cannot read {what}: {error}") from error
