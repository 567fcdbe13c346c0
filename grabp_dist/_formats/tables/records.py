"""A table's text with each row on one line, though a quoted cell may hold line breaks."""

import re
from collections.abc import Iterator

from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.text.decoding import Chunk, chunks

# What stands for a line break within a cell.
BREAK = "\v"
# A quotation mark that stays open for longer is a stray one.
_LONGEST_CELL = 2**20
_ALL_BUT_QUOTES_AND_LINE_ENDS = bytes(set(range(256)) - set(b'"\n'))


def records(infile: InputFile, delimiters: str, first_line: int = 1) -> Iterator[Chunk]:
    """A row that is joined up is followed by blank lines, so that all lines keep their numbers."""
    edge = b"[%s\n]" % re.escape(delimiters.replace(" ", "").encode())
    cell = rb'(?:\A|(?<=%s)) *"(?:[^"]++|"")*+(?:"(?= *%s)|(?P<open>\Z))' % (edge, edge)
    pattern = re.compile(rb"(?m:^[ \t]*[#%][^\"\n]*\"[^\"\n]*$)|" + cell)
    rest = None
    for chunk in chunks(infile, first_line):
        if rest:
            # Chunks of blank lines alone are left out by `chunks`.
            gap = b"\n" * (chunk.first_line - rest.first_line - rest.line_count)
            count = rest.line_count + len(gap) + chunk.line_count
            chunk, rest = Chunk(rest.data + gap + chunk.data, rest.first_line, count), None
        if _has_odd_line(chunk.data):
            chunk, rest = _joined(chunk, pattern)
        if chunk.line_count:
            yield chunk
    if rest:
        yield _joined(rest, pattern, is_last=True)[0]


def _has_odd_line(data: bytes) -> bool:
    if b'"' not in data:
        return False
    return b'"' in data.translate(None, _ALL_BUT_QUOTES_AND_LINE_ENDS).replace(b'""', b"")


def _joined(
    chunk: Chunk, pattern: re.Pattern[bytes], is_last: bool = False
) -> tuple[Chunk, Chunk | None]:
    """The rows that end in the chunk, and the start of one that does not."""
    data, cut = bytearray(chunk.data), len(chunk.data)
    for cell in pattern.finditer(chunk.data):
        if cell["open"] is None:
            data[cell.start() : cell.end()] = cell[0].replace(b"\n", b"\0")
        elif not is_last and len(cell[0]) < _LONGEST_CELL:
            cut = data.rfind(b"\n", 0, cell.start()) + 1
    lines = (line + b"\n" * line.count(0) for line in bytes(data[:cut]).split(b"\n"))
    whole = b"\n".join(lines).replace(b"\0", BREAK.encode())
    count = whole.count(b"\n")
    rest = Chunk(chunk.data[cut:], chunk.first_line + count, chunk.line_count - count)
    return Chunk(whole, chunk.first_line, count), rest if rest.data else None
