"""Lines of numbers as arrays: by the compiled scanner where it can, else line by line."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import NamedTuple, Protocol

import numpy as np

from grabp_dist._io.number import LineError
from grabp_dist._io.source import Source
from grabp_dist._io.text import Chunk, chunks
from grabp_dist._types import Floats

# Python reads this many chunks in about the time that it takes to load the scanner.
SMALL_FILE_CHUNKS = 4
_READ_AHEAD_CHUNKS = 8


class Punctuation(NamedTuple):
    """What the scanner needs to know. A space stands for any run of spaces and tabs."""

    delimiter: str = " "
    # Empty while the file has yet to show which it uses.
    decimal_mark: str = "."
    has_names: bool = False


class LineFormat(Protocol):
    @property
    def width(self) -> int:
        """Numbers on a line."""

    def punctuation(self) -> Punctuation: ...

    def parse(self, line: str) -> list[float] | None:
        """The line's numbers, or None for a comment. Raises LineError."""


def grids(source: Source, first_line: int, form: LineFormat) -> Iterator[tuple[Chunk, Floats]]:
    """Each chunk from `first_line` on, with its numbers: a row for each line that has any."""
    pieces = chunks(source, first_line)
    start = list(islice(pieces, SMALL_FILE_CHUNKS + 1))
    if len(start) <= SMALL_FILE_CHUNKS:
        for chunk in chain(start, pieces):
            yield chunk, _parse(source, chunk, form)
        return

    from grabp_dist._io.scanner import scan

    def finish(chunk: Chunk, scanned: Future[Floats | None]) -> tuple[Chunk, Floats]:
        grid = scanned.result()
        return chunk, _parse(source, chunk, form) if grid is None else grid

    threads = min(os.cpu_count() or 1, _READ_AHEAD_CHUNKS)
    waiting: deque[tuple[Chunk, Future[Floats | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for chunk in chain(start, pieces):
            waiting.append((chunk, pool.submit(scan, chunk, form.width, *form.punctuation())))
            if len(waiting) > _READ_AHEAD_CHUNKS:
                yield finish(*waiting.popleft())
        while waiting:
            yield finish(*waiting.popleft())


def line_of_row(chunk: Chunk, form: LineFormat, row: int) -> int:
    """The line from which a row of the chunk's numbers came."""
    numbers = (number for number, line in chunk.lines() if form.parse(line) is not None)
    return next(islice(numbers, row, None))


def _parse(source: Source, chunk: Chunk, form: LineFormat) -> Floats:
    values: list[float] = []
    for number, line in chunk.lines():
        try:
            values += form.parse(line) or ()
        except LineError as error:
            raise source.error(error, number) from None
    return np.array(values, np.float64).reshape(-1, form.width)
