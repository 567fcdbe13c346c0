"""A file on disk as a stream of bytes, whatever it was compressed with."""

import bz2
import gzip
import io
import lzma
import math
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._formats.limits import LARGEST_RATIO, check_expansion, largest_expansion

PathLike: TypeAlias = str | os.PathLike[str]
Read: TypeAlias = Callable[[int], bytes]

CHUNK = 2**20
# A decompressor may have taken this much more of a file than it has used.
_READ_AHEAD = 2**17
# A look at the start of a file is no long read.
_QUIET_BYTES = 2 * CHUNK

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_COMPRESSED_SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")


class InputFile:
    """A file that can be read from its start any number of times.

    Attributes:
        memory: the bytes that a reader may use for its work.
        size: its bytes on disk.
        compression: "gzip", "bzip2", "xz" or None, going by the content.
        suffix: its extension in lower case, without that of the compression.
        head: its first bytes, decompressed.
    """

    line_noun = "line"

    def __init__(self, path: PathLike, memory: float = math.inf) -> None:
        self.memory = memory
        self.path = Path(path).expanduser()
        self._name = os.fspath(path)
        suffixes = [suffix.lower() for suffix in self.path.suffixes]
        self.suffix = next((s for s in reversed(suffixes) if s not in _COMPRESSED_SUFFIXES), "")
        with self._explaining_errors():
            status = self.path.stat()
            if not stat.S_ISREG(status.st_mode):
                folder = "a directory with neither a Zarr store nor Parquet files"
                kind = folder if self.path.is_dir() else "a pipe or device"
                raise self.error(f"is {kind}; give a regular file")
            with self.path.open("rb") as file:
                magic = file.read(16)
        self.size = status.st_size
        self.compression = next(
            (name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, magic)), None
        )
        with self._streams() as (file, stream):
            self.head: bytes = stream.read(2**16)
            # Run ahead through a start that expands suspiciously, before a parser keeps any of it.
            while self.compression and stream.tell() > LARGEST_RATIO * (file.tell() - _READ_AHEAD):
                check_expansion(self, file.tell(), stream.tell())
                if not stream.read(CHUNK):
                    break

    def __str__(self) -> str:
        return self._name

    @property
    def largest_content(self) -> int:
        """The most bytes that reading can give."""
        return largest_expansion(self.size) if self.compression else self.size

    def place(self, line: int | None = None) -> str:
        return self._name if line is None else f"{self._name}, {self.line_noun} {line}"

    def error(self, cause: object, line: int | None = None) -> InputError:
        return InputError(f"{self.place(line)}: {cause}")

    @contextmanager
    def reading(self) -> Iterator[Read]:
        """A function that returns the next so many bytes, or fewer at the end."""
        with self._streams() as (file, stream):

            def read(count: int) -> bytes:
                data: bytes = stream.read(count)
                check_expansion(self, file.tell(), stream.tell())
                if stream.tell() > _QUIET_BYTES:
                    report(f"Reading {self.path.name}", file.tell(), self.size)
                return data

            yield read

    @contextmanager
    def seekable(self) -> Iterator[io.BufferedIOBase]:
        """The content for random access; in memory, if the file is compressed."""
        if self.compression:
            with self.reading() as read:
                content = io.BytesIO(read_up_to(read, None))
            yield content
        else:
            with self._streams() as (file, _):
                yield file

    @contextmanager
    def _streams(self) -> Iterator[tuple[io.BufferedReader, Any]]:
        with self._explaining_errors(), self.path.open("rb") as file:
            if self.compression is None:
                yield file, file
            else:
                with _COMPRESSIONS[self.compression][1](file) as stream:
                    yield file, stream

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if isinstance(error, OSError) and error.strerror:
                raise self.error(f"cannot read: {error.strerror}") from error
            raise self.error(f"is damaged or cut short ({error})") from error


def read_up_to(read: Read, count: int | None) -> bytearray:
    """Read `count` bytes, or all. Memory grows with what arrives, not with what was promised."""
    data = bytearray()
    while piece := read(CHUNK if count is None else min(CHUNK, count - len(data))):
        data += piece
    return data
