"""Lines of numbers as arrays.

The reader's own `parse` says what a line means. The scanner and NumPy are only short cuts for
plain chunks, and hand back any other.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import NamedTuple, Protocol

import numpy as np

from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.types import Floats
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.text.decoding import Chunk
from grabp_dist._formats.text.number import LineError

# Python reads this many chunks in about the time that it takes to load the scanner.
SMALL_FILE_CHUNKS = 4
_READ_AHEAD_CHUNKS = 8
# Resident memory that Numba and the chunks in flight take.
SCANNER_BYTES = 192 * 2**20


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


def grids(
    infile: InputFile,
    pieces: Iterator[Chunk],
    form: LineFormat,
    simplify: Callable[[Chunk], Chunk | None] = lambda chunk: chunk,
) -> Iterator[tuple[Chunk, Floats]]:
    """Each chunk of the file, with its numbers: a row for each line that has any.

    `simplify` rewrites a chunk for the short cuts, in the form's punctuation, or gives up.
    """
    start = list(islice(pieces, SMALL_FILE_CHUNKS + 1))
    if len(start) <= SMALL_FILE_CHUNKS or infile.memory < SCANNER_BYTES or not _can_compile():
        for chunk in chain(start, pieces):
            yield chunk, _parse(infile, chunk, form, simplify(chunk))
        return

    from grabp_dist._formats.text.scanner import scan

    def try_scan(chunk: Chunk, punctuation: Punctuation) -> Floats | None:
        simple = simplify(chunk)
        return None if simple is None else scan(simple, form.width, *punctuation)

    def finish(chunk: Chunk, scanned: Future[Floats | None]) -> tuple[Chunk, Floats]:
        grid = scanned.result()
        return chunk, _parse(infile, chunk, form, simplify(chunk)) if grid is None else grid

    threads = min(usable_cpus(), _READ_AHEAD_CHUNKS)
    waiting: deque[tuple[Chunk, Future[Floats | None]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for chunk in chain(start, pieces):
            waiting.append((chunk, pool.submit(try_scan, chunk, form.punctuation())))
            if len(waiting) > _READ_AHEAD_CHUNKS:
                yield finish(*waiting.popleft())
        while waiting:
            yield finish(*waiting.popleft())


def _can_compile() -> bool:
    from grabp_dist._blocks.jit import IS_ON

    return IS_ON


def line_of_row(chunk: Chunk, form: LineFormat, row: int) -> int:
    """The line from which a row of the chunk's numbers came."""
    numbers = (number for number, line in chunk.lines() if form.parse(line) is not None)
    return next(islice(numbers, row, None))


def _plain(chunk: Chunk, form: LineFormat) -> Floats | None:
    """NumPy's reading of lines that hold only plain, finite numbers; None for any others."""
    delimiter, mark, has_names = form.punctuation()
    if has_names or (mark != "." and b"." in chunk.data) or not re.search(rb"\d", chunk.data):
        return None
    try:
        lines = chunk.data.decode("ascii").split("\n")
        separator = None if delimiter == " " else delimiter
        grid = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return grid if grid.shape[1] == form.width and np.isfinite(grid).all() else None


def _parse(infile: InputFile, chunk: Chunk, form: LineFormat, simple: Chunk | None) -> Floats:
    if simple is not None and (grid := _plain(simple, form)) is not None:
        return grid
    values: list[float] = []
    for number, line in chunk.lines():
        try:
            values += form.parse(line) or ()
        except LineError as error:
            raise infile.error(error, number) from None
    return np.array(values, np.float64).reshape(-1, form.width)
