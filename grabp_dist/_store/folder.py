"""The files of a store, on a local disk or behind an fsspec URL."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from grabp_dist._core.atomic import atomic_write
from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import InputError

Location: TypeAlias = str | os.PathLike[str]
Options: TypeAlias = Mapping[str, Any] | None


def open_folder(path: Location, storage_options: Options = None) -> "Folder":
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"the path of a store must be a path or a URL, not {path!r:.60}")
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        if set("*?[") & set(text):  # fsspec would match, and remove, other files
            raise InputError(f"{text}: the URL of a store cannot contain *, ? or [")
        return RemoteFolder(text.rstrip("/"), dict(storage_options or {}))
    # Absolute, since workers may have another working directory.
    return LocalFolder(os.path.abspath(os.path.expanduser(text)))


@contextmanager
def _explained(place: str, verb: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each remote file system has error types of its own
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{place}: cannot {verb}: {cause}") from error


@dataclass(frozen=True)
class LocalFolder:
    url: str
    # Whether each file reaches the disk before `write` returns.
    durable: bool = False

    def draft(self, name: str) -> "LocalFolder":
        return LocalFolder(f"{self.url}/{name}", durable=True)

    def read(self, name: str) -> NDArray[np.uint8] | None:
        """The file's bytes in a writable array, or None if there is no such file."""
        path = f"{self.url}/{name}"
        with (
            _explained(path, "read"),
            suppress(FileNotFoundError, NotADirectoryError),
            open(path, "rb") as file,
        ):
            content = byte_buffer(os.fstat(file.fileno()).st_size)
            return content[: file.readinto(content.data)]
        return None

    def write(self, name: str, content: Any) -> None:
        path = Path(self.url, name)
        with _explained(str(path), "write"):
            # Never the root itself: a late writer must not bring back an abandoned draft.
            for parent in reversed(Path(name).parents[:-1]):
                Path(self.url, parent).mkdir(exist_ok=True)
            with path.open("wb") as file:
                file.write(content)
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())

    def write_atomically(self, name: str, content: bytes) -> None:
        with _explained(self.url, "write"):
            os.makedirs(self.url, exist_ok=True)
        with atomic_write(Path(self.url, name)) as file:
            file.write(content)

    def entries(self) -> list[str] | None:
        """The names in the folder, or None if it does not exist."""
        with _explained(self.url, "open as a store"), suppress(FileNotFoundError):
            return os.listdir(self.url)
        return None

    def remove(self, name: str = "") -> None:
        path = Path(self.url, name)
        with _explained(str(path), "remove"):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def copy(self, source: str, target: str) -> None:
        with _explained(f"{self.url}/{target}", "write"):
            shutil.copytree(Path(self.url, source), Path(self.url, target), copy_function=_link)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)


@dataclass(frozen=True)
class RemoteFolder:
    url: str
    options: dict[str, Any] = field(repr=False)  # may hold secrets

    def draft(self, name: str) -> "RemoteFolder":
        return replace(self, url=f"{self.url}/{name}")

    def read(self, name: str) -> NDArray[np.uint8] | None:
        with self._open(name, "read") as (system, path), suppress(FileNotFoundError):
            return np.frombuffer(system.cat_file(path), np.uint8).copy()
        return None

    def write(self, name: str, content: Any) -> None:
        with self._open(name, "write") as (system, path):
            if not system.async_impl:  # object stores have no directories
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, bytes(content))

    def write_atomically(self, name: str, content: bytes) -> None:
        self.write(name, content)

    def entries(self) -> list[str] | None:
        with self._open("", "open as a store") as (system, path), suppress(FileNotFoundError):
            system.invalidate_cache()
            if system.isfile(path):
                raise NotADirectoryError("Not a directory")
            return [entry.rstrip("/").rpartition("/")[2] for entry in system.ls(path, detail=False)]
        return None

    def remove(self, name: str = "") -> None:
        with self._open(name, "remove") as (system, path), suppress(FileNotFoundError):
            system.invalidate_cache()
            system.rm(path, recursive=True)

    def copy(self, source: str, target: str) -> None:
        with self._open("", "write") as (system, root):
            system.invalidate_cache()
            # A recursive copy would pass over missing files in silence.
            files = system.find(f"{root}/{source}")
            copies = [file.replace(f"/{source}/", f"/{target}/", 1) for file in files]
            system.copy(files, copies, on_error="raise")

    @contextmanager
    def _open(self, name: str, verb: str) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        url = f"{self.url}/{name}".rstrip("/")
        with _explained(url, verb):
            yield url_to_fs(url, **self.options)


Folder: TypeAlias = LocalFolder | RemoteFolder
