"""Finding Parquet files, on a local disk or behind an fsspec URL, and opening them."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from grabp_dist._core.errors import InputError
from grabp_dist._formats.input_file import PathLike
from grabp_dist._formats.tables.parquet.order import in_written_order

_SUFFIXES = (".parquet", ".parq", ".pq")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_VERSION_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "created")
_LOCAL_BUFFER, _REMOTE_BUFFER = 2**16, 2**20


@dataclass(frozen=True)
class File:
    """One file as it was when it was found. It is small, and can be sent to any worker."""

    name: str  # for messages
    path: str
    stamp: tuple[str, ...]
    # The pairs key=value in the names of its folders.
    partition: tuple[tuple[str, str], ...] = ()
    # None for a local file. It may hold secrets.
    system: Any = field(default=None, repr=False)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Explain errors, and let nothing through that was read from another version."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # pyarrow and each file system have error types of their own
            self._check_unchanged()
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.name}: cannot be read as Parquet: {error}") from error
        self._check_unchanged()

    def open(self, streaming: bool = False) -> Any:
        """A pyarrow ParquetFile. If `streaming`, it holds a page of a column and not all of it."""
        from pyarrow.parquet import ParquetFile

        buffer = _LOCAL_BUFFER if self.system is None else _REMOTE_BUFFER
        return ParquetFile(
            self._bytes(),
            metadata=footer(self),
            buffer_size=buffer if streaming else 0,
            pre_buffer=self.system is not None and not streaming,
            page_checksum_verification=True,
        )

    def _bytes(self) -> Any:
        from pyarrow import OSFile

        if self.system is None:
            return OSFile(self.path)
        return self.system.open(self.path, "rb", cache_type="none")

    def _check_unchanged(self) -> None:
        system = self.system or _local_system()
        try:
            system.invalidate_cache(self.path)
            stamp = _stamp(system.info(self.path))
        except FileNotFoundError:
            raise InputError(
                f"{self.name}: is gone, or is not at this path on every machine"
            ) from None
        except Exception as error:
            raise InputError(f"{self.name}: cannot read: {error}") from error
        if stamp != self.stamp:
            raise InputError(f"{self.name}: was changed after it was loaded; load it again")


@lru_cache(maxsize=4)
def footer(file: File) -> Any:
    """Kept, since a file of many row groups would have it parsed again for each."""
    from pyarrow.parquet import read_metadata

    with file._bytes() as stream:
        return read_metadata(stream)


@dataclass(frozen=True)
class Listing:
    files: list[File]
    # Files in the folder that are not Parquet.
    strays: list[str]
    root: str
    # The folder's `_metadata`, in which a writer listed its parts.
    summary: File | None = None


def find_parquet(path: PathLike, storage_options: Mapping[str, Any] | None) -> Listing | None:
    """The Parquet files at `path`, in order; None if it is anything else."""
    name = os.fspath(path)
    text = name.removeprefix("file://")
    if "://" not in text:
        root = os.path.abspath(os.path.expanduser(text))  # workers may be in another directory
        if not (os.path.isdir(root) or _is_local_parquet(root)):
            return None
    if text.rstrip("/").endswith(".zarr"):
        return None
    try:
        if "://" not in text:
            return _listing(name, _local_system(), root.replace(os.sep, "/"), is_local=True)
        from fsspec.core import url_to_fs

        system, root = url_to_fs(text, **(storage_options or {}))
        system.invalidate_cache()
        return _listing(name, system, root.rstrip("/"), is_local=False)
    except InputError:
        raise
    except Exception as error:  # each file system has error types of its own
        if not text.rstrip("/").lower().endswith(_SUFFIXES):
            return None  # it may yet be a store, whose reader explains what is wrong
        cause = "there is nothing there" if isinstance(error, FileNotFoundError) else error
        raise InputError(f"{name}: cannot read: {cause}") from error


def _listing(name: str, system: Any, root: str, is_local: bool) -> Listing | None:
    remote = None if is_local else system
    is_named = root.lower().endswith(_SUFFIXES)
    if not is_named and any(system.exists(f"{root}/{marker}") for marker in _ZARR_MARKERS):
        return None
    if (info := system.info(root))["type"] != "directory" and not (
        is_local and os.path.isdir(root)
    ):
        is_parquet = is_named or _has_signature(system.cat_file(root, 0, 64))
        return (
            Listing([File(name, root, _stamp(info), system=remote)], [], root)
            if is_parquet
            else None
        )
    files, strays = [], []
    for path, info in _walk(system, root):
        inner = path[len(root) + 1 :]
        if path.lower().endswith(_SUFFIXES) or (
            info["size"] and _has_signature(system.cat_file(path, 0, 64))
        ):
            pairs = (part.partition("=") for part in inner.split("/")[:-1])
            partition = tuple(
                (unquote(key), unquote(value)) for key, is_pair, value in pairs if is_pair
            )
            files.append(File(f"{name.rstrip('/')}/{inner}", path, _stamp(info), partition, remote))
        elif info["size"]:
            strays.append(inner)
    if files and any(system.exists(f"{root}/{log}") for log in ("_delta_log", ".hoodie")):
        raise InputError(
            f"{name}: is a Delta or Hudi table, whose folder also holds deleted rows;"
            " export it as plain Parquet"
        )
    if not files:
        return None
    by_path = {file.path: file for file in files}
    summary = None
    if system.isfile(path := f"{root}/_metadata"):
        summary = File(f"{name.rstrip('/')}/_metadata", path, _stamp(system.info(path)), (), remote)
    return Listing(
        [by_path[path] for path in in_written_order(by_path)], sorted(strays), root, summary
    )


def _walk(system: Any, folder: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Files at any depth, but for the markers and summaries that writers leave beside the data."""
    for info in system.ls(folder, detail=True):
        path = info["name"].rstrip("/")
        last = path.rpartition("/")[2]
        if path == folder or (last.startswith(("_", ".")) and "=" not in last):
            continue
        if info["type"] == "directory" or (info.get("islink") and system.isdir(path)):
            yield from _walk(system, path)
        else:
            yield path, system.info(path) if info.get("islink") else info


def _is_local_parquet(path: str) -> bool:
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as file:
            return _has_signature(file.read(64))
    except OSError:
        return False  # the reader of other files explains it


def _has_signature(head: bytes) -> bool:
    """A table in text may have a first column headed PAR1, but no control character next."""
    return bool(re.match(rb"PAR1[\x00-\x08\x0e-\x1f]|PAR1.*\x00", head, re.DOTALL))


def _stamp(info: Mapping[str, Any]) -> tuple[str, ...]:
    version = next((info[key] for key in _VERSION_FIELDS if info.get(key)), "")
    # A listing and a look at one file may give the same time in different forms.
    return str(info["size"]), str(version.timestamp() if hasattr(version, "timestamp") else version)


def _local_system() -> Any:
    from fsspec.implementations.local import LocalFileSystem

    return LocalFileSystem()
