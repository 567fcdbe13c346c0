"""The store's layout, as docs/store.md describes it."""

import json
import struct
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from grabp_dist._core.errors import InputError
from grabp_dist._store.folder import Folder

FIRST_VERSION, LATEST_VERSION = 1, 2
ATTRIBUTE = "grabp"
METADATA = "zarr.json"
NAMES_PER_CHUNK = 1 << 16
TEXT = "string"

# For each array that has an entry a row: the field of `Rows` that it holds, and its type.
VECTORS = {
    "b": ("upper", "float64"),
    "lower": ("lower", "float64"),
    "row_numbers": ("numbers", "int64"),
}
MEMBERS = ("A", *VECTORS, "bounds", "objective", "row_names", "column_names")


def checksum(content: Any) -> str:
    # Unlike the one-call form, `update` releases the GIL in every release of xxhash.
    state = xxhash.xxh3_64()
    state.update(content)
    return state.hexdigest()


@dataclass(frozen=True)
class Array:
    """An uncompressed little-endian Zarr array that is chunked along its first axis only."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    height: int

    def key(self, chunk: int) -> str:
        return f"{self.name}/c.{chunk}" + ".0" * (len(self.shape) - 1)

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (self.height, *self.shape[1:])

    @property
    def stored_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    def metadata(self) -> dict[str, Any]:
        numbers = {"name": "bytes", "configuration": {"endian": "little"}}
        text = {"name": "vlen-utf8", "configuration": {}}
        grid = {"chunk_shape": [max(1, size) for size in self.chunk_shape]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": grid},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": {TEXT: "", "bool": False}.get(self.dtype, 0),
            "codecs": [text if self.dtype == TEXT else numbers],
            "attributes": {ATTRIBUTE: "member"},
        }


def csr_arrays(chunk: int, shape: tuple[int, int], nonzeros: int, dtype: str) -> dict[str, Array]:
    """The three arrays, of one Zarr chunk each, that hold a sparse chunk of A."""
    index = "int32" if max(*shape, nonzeros) < 2**31 else "int64"
    parts = {
        "data": (nonzeros, dtype),
        "indices": (nonzeros, index),
        "indptr": (shape[0] + 1, index),
    }
    return {
        part: Array(f"A/{chunk}/{part}", (length,), kind, length)
        for part, (length, kind) in parts.items()
    }


@dataclass(frozen=True)
class Manifest:
    """What the root group's attribute says of a finished store."""

    layout: str  # "dense" or "csr"
    rows: int
    columns: int
    dtype: str
    chunk_rows: int
    # For each array, or each of a sparse A's three parts, the checksums of its chunks in order.
    checksums: dict[str, list[str]]
    nonzeros: list[int] = field(default_factory=list)
    named_rows: int = 0
    notes: list[str] = field(default_factory=list)
    # "maximise" and "quadratic". The costs and the offset are an array.
    objective: dict[str, bool] | None = None

    @property
    def version(self) -> int:
        """The oldest that can hold this store, so that older releases read it if they can."""
        return FIRST_VERSION if self.objective is None else 2

    @cached_property
    def digest(self) -> str:
        return _digest(self._content())

    def _content(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def arrays(self) -> dict[str, Array]:
        """The arrays directly under the root."""
        m, n = self.rows, self.columns
        possible = [
            Array("A", (m, n), self.dtype, self.chunk_rows),
            *(Array(name, (m,), dtype, self.chunk_rows) for name, (_, dtype) in VECTORS.items()),
            Array("bounds", (2, n), "float64", 2),
            objective_array(n),
            names_array("row_names", self.named_rows),
            names_array("column_names", n),
        ]
        return {array.name: array for array in possible if array.name in self.checksums}

    def attribute(self, draft: str | None = None) -> dict[str, Any]:
        """`draft` names the subfolder that holds the arrays while they replace older ones."""
        head = {"version": self.version, "digest": self.digest, "content": self._content()}
        return head if draft is None else {"draft": draft, **head}


def objective_array(columns: int) -> Array:
    """The costs, and then the offset."""
    return Array("objective", (columns + 1,), "float64", columns + 1)


def names_array(name: str, count: int) -> Array:
    return Array(name, (count,), TEXT, max(1, min(count, NAMES_PER_CHUNK)))


def encode_names(names: Iterable[str], count: int) -> bytes:
    """Zarr's vlen-utf8 chunk of `count` entries: the count, then each length and text."""
    texts = [str(name).encode(errors="backslashreplace") for name in names]
    texts += [b""] * (count - len(texts))
    return struct.pack("<I", count) + b"".join(struct.pack("<I", len(t)) + t for t in texts)


def decode_names(content: bytes) -> list[str]:
    names, start = [], 4
    while start < len(content):
        stop = start + 4 + struct.unpack_from("<I", content, start)[0]
        names.append(content[start + 4 : stop].decode())
        start = stop
    return names


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def read_metadata(folder: Folder, name: str = METADATA) -> dict[str, Any] | None:
    content = folder.read(name)
    if content is None:
        return None
    try:
        metadata = json.loads(content.tobytes())
    except ValueError:
        metadata = None
    if not isinstance(metadata, dict) or not isinstance(metadata.get("attributes", {}), dict):
        raise InputError(f"{folder.url}: {name} is damaged: it is not Zarr metadata")
    return metadata


def root_attributes(folder: Folder) -> dict[str, Any]:
    attributes: dict[str, Any] = (read_metadata(folder) or {}).get("attributes", {})
    return attributes


def read_head(folder: Folder) -> dict[str, Any] | None:
    """The root attribute of one of our stores, finished or not; None for anything else."""
    head = root_attributes(folder).get(ATTRIBUTE)
    return head if isinstance(head, dict) else None


def parse_manifest(head: dict[str, Any], place: str) -> Manifest:
    version = head.get("version")
    if isinstance(version, int) and version > LATEST_VERSION:
        raise InputError(
            f"{place} has store format version {version}, but this release reads only up to "
            f"version {LATEST_VERSION}; upgrade grabp-dist"
        )
    if "unfinished" in head:
        raise InputError(
            f"{place} is an unfinished write: it is still being written, or its writer was stopped"
        )
    is_intact = head.get("digest") == _digest(head.get("content"))
    if not is_intact or (manifest := Manifest(**head["content"])).version != version:
        raise InputError(f"{place}: {METADATA} was altered: it does not match its digest")
    return manifest


def _digest(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return xxhash.xxh3_128_hexdigest(text.encode())
