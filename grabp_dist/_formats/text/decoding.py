"""The one place that decodes text: byte-order marks, encodings and line ends."""

import codecs
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from grabp_dist._formats.input_file import CHUNK, InputFile
from grabp_dist._formats.limits import LONGEST_LINE

SPACES = " \t\v\f\xa0\u2007\u2009\u202f\u3000\u200b\ufeff\x1a"


class Chunk(NamedTuple):
    """Whole lines, each ending in a line feed, in which every ASCII character is one byte."""

    data: bytes
    first_line: int
    line_count: int

    def lines(self) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, with their numbers."""
        try:
            texts = self.data.decode().split("\n")
        except UnicodeDecodeError:
            texts = [_decode(line) for line in self.data.split(b"\n")]
        return ((n, text) for n, text in enumerate(texts, self.first_line) if text.strip(SPACES))

    def from_line(self, line: int) -> "Chunk":
        skipped = min(max(line - self.first_line, 0), self.line_count)
        rest = self.data.split(b"\n", skipped)[-1]
        return Chunk(rest, self.first_line + skipped, self.line_count - skipped)


def chunks(infile: InputFile, first_line: int = 1) -> Generator[Chunk, None, None]:
    """The file from `first_line` on, about a megabyte at a time."""
    line = 1
    for data in _whole_lines(infile):
        if (null := data.find(b"\0")) >= 0:
            line += data.count(b"\n", 0, null)
            raise infile.error("holds a zero byte, so it is damaged or is not text", line)
        count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        if line + count > first_line and not data.isspace():
            chunk = Chunk(data, line, count)
            yield chunk if line >= first_line else chunk.from_line(first_line)
        line += count


def lines(infile: InputFile) -> Iterator[tuple[int, str]]:
    """The file's lines that are not blank, with their numbers."""
    for chunk in chunks(infile):
        yield from chunk.lines()


def words(line: str) -> list[str]:
    return (line if line.isascii() else line.strip(SPACES)).split()


def quoted(text: str) -> str:
    """A file's text as a message shows it: short, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _whole_lines(infile: InputFile) -> Iterator[bytes]:
    unfinished: list[bytes] = []
    for data in _with_line_feeds(_narrowed(infile)):
        if end := data.rfind(b"\n") + 1:
            yield b"".join([*unfinished, memoryview(data)[:end]])
            unfinished = []
        unfinished.append(data[end:])
        if sum(map(len, unfinished)) > LONGEST_LINE:
            raise infile.error(f"has a line longer than the limit, {LONGEST_LINE // 2**20} MiB")
    if any(unfinished):
        yield b"".join([*unfinished, b"\n"])


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in pieces:
        data = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        yield data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _narrowed(infile: InputFile) -> Iterator[bytes]:
    """The file's bytes without a byte-order mark, UTF-16 and UTF-32 turned into UTF-8."""
    encoding = _wide_encoding(infile.head)
    with infile.reading() as read:
        pieces: Iterator[bytes] = iter(lambda: read(CHUNK), b"")
        if encoding:
            pieces = (text.encode() for text in codecs.iterdecode(pieces, encoding, "replace"))
        yield next(pieces, b"").removeprefix(codecs.BOM_UTF8)
        yield from pieces


def _wide_encoding(head: bytes) -> str | None:
    # UTF-32's mark begins with UTF-16's, so the order matters.
    encodings = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
    for encoding in encodings:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" in head:
        for encoding in encodings:
            text = head.decode(encoding, "replace")
            if sum("\t" <= character <= "~" for character in text) > 0.7 * len(text):
                return encoding
    return None


def _decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in line)
