"""How a table is laid out, judged from its first lines.

The judgement only chooses how to read. Every line is then held to it, so a wrong one ends in an
error, and a line that might be damaged data is never skipped as a title.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from grabp_dist._io.number import LineError, is_missing, is_number
from grabp_dist._io.source import CHUNK, Source
from grabp_dist._io.text import SPACES, lines

_SAMPLE_LINES = 200
_SAMPLE_CELLS = 20
# In order of preference, as a comma may also be a decimal mark. A space stands for any run of them.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_NAME_HEADINGS = ("name", "names", "variable", "constraint")
_INDEX_HEADINGS = ("", "unnamed: 0", "id", "index", "idx", "row", "no", "no.", "nr")
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212\u2013($€£¥'=<>~\[ ]*[.,]?\d")
_DATE = re.compile(r"\d+([-/])\d+\1\d+")


@dataclass(frozen=True)
class Layout:
    """A row is `margin` empty cells, a name if it `has_names`, and `width` numbers."""

    delimiter: str
    first_line: int
    margin: int
    has_names: bool
    width: int
    header: list[str] | None
    sample: list[list[str]]


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes, spaces around them or a comment after them."""
    if "#" in line and (comment := re.search(r"[ \t]#( [^,;\t]*)?$", line)):
        line = line[: comment.start()]
    if delimiter == " ":
        if line.isascii() and '"' not in line:
            return line.split()
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line.strip(SPACES))]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise LineError(f"has a stray quotation mark ({error})") from None
    else:
        cells = line.split(delimiter)
    return [cell.strip(SPACES) for cell in cells]


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is none."""
    text = line.lstrip(SPACES)
    return text.startswith(("#", "%")) and not re.match(r"#(N/A|[A-Z/0]+[!?])", text)


def find_layout(source: Source) -> Layout:
    texts, comments = _first_lines(source)
    declared = re.fullmatch(r'"?sep=(.)"?', next(iter(texts.values()), ""), re.IGNORECASE)
    if declared:
        del texts[min(texts)]
    try:
        delimiter = (
            declared[1]
            if declared
            else max(_DELIMITERS, key=lambda d: sum(_fit(t, d) for t in texts.values()))
        )
        rows = {n: cells for n, text in texts.items() if any(cells := split(text, delimiter))}
        remarks = {n: split(text.lstrip("#% "), delimiter) for n, text in comments.items()}
    except LineError as error:
        raise source.error(error) from None

    margin = min((len(list(takewhile(_is_empty, cells))) for cells in rows.values()), default=0)
    rows = {number: _trimmed(cells[margin:]) for number, cells in rows.items()}
    bulk = [cells for cells in rows.values() if _is_mostly_numbers(cells[1:] or cells)]
    if not bulk:
        raise source.error(
            "has no rows of numbers, and is not Matrix Market, MPS, LP, MATLAB or NumPy either"
        )
    counts = Counter(map(len, bulk))
    cell_count = max(counts, key=lambda count: (counts[count], count))
    has_names = 2 * sum(_is_text(cells[0]) for cells in bulk) > len(bulk)

    numbers = list(rows)
    start = next(i for i, n in enumerate(numbers) if _is_data(rows[n], cell_count, has_names))
    if start + 1 < len(numbers) and _is_numbered_header(
        *map(rows.__getitem__, numbers[start:][:2])
    ):
        start += 1
    first_line = numbers[start]
    sample = [rows[number] for number in numbers[start:]]
    above = [cells for n, cells in sorted((remarks | rows).items()) if n < first_line]
    header = next((cells for cells in reversed(above) if len(cells) == cell_count), None)

    if start and _is_named_by_r(texts[first_line], rows[numbers[start - 1]], cell_count):
        has_names, header = True, ["", *rows[numbers[start - 1]]]
    elif start and cell_count < len(rows[numbers[start - 1]]) <= len(
        split(texts[first_line], delimiter)[margin:]
    ):
        # The header names a column that was left empty, which reading will point out.
        header = rows[numbers[start - 1]]
        cell_count = len(header)
    if header and cell_count > 1:
        has_names = has_names or _heads_names(header, [cells[0] for cells in sample])
    return Layout(
        delimiter,
        first_line,
        margin,
        has_names,
        cell_count - has_names,
        header[has_names:] if header else None,
        [cells[has_names:] for cells in sample],
    )


def _first_lines(source: Source) -> tuple[dict[int, str], dict[int, str]]:
    """The first lines by number, and the last comment above them, which may be a header."""
    texts: dict[int, str] = {}
    comments: dict[int, str] = {}
    size = 0
    for number, line in lines(source):
        if not is_comment(line):
            texts[number] = line
            size += len(line)
        elif not texts:
            comments = {number: line}
        if len(texts) == _SAMPLE_LINES or (size > CHUNK and len(texts) > 2):
            break
    return texts, comments


def _fit(line: str, delimiter: str) -> float:
    """1 if the delimiter cuts the line into numbers, but for a name in front; else far less."""
    if delimiter != " " and delimiter not in line:
        return 0
    cells = [cell for cell in split(line, delimiter)[:_SAMPLE_CELLS] if cell]
    if len(cells) > 1 and _is_text(cells[0]):
        del cells[0]
    share = sum(is_number(cell) or is_missing(cell) for cell in cells) / max(len(cells), 1)
    return 1 if share == 1 else share / 4


def _is_empty(cell: str) -> bool:
    return not cell


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: len(cells) - len(list(takewhile(_is_empty, reversed(cells))))]


def _is_text(cell: str) -> bool:
    """Not even a damaged or decorated number, such as 1.2.3, $5 or 4 kg."""
    if not cell or is_number(cell) or is_missing(cell):
        return False
    return bool(_DATE.match(cell)) or not _STARTS_AS_NUMBER.match(cell)


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_SAMPLE_CELLS] if cell]
    return bool(filled) and 2 * sum(map(_is_text, filled)) <= len(filled)


def _is_data(cells: list[str], cell_count: int, has_names: bool) -> bool:
    if len(cells) == cell_count:
        return is_number(cells[0]) or _is_mostly_numbers(cells[1:] or cells)
    values = [cell for cell in cells[has_names:][:_SAMPLE_CELLS] if cell]
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in values) > len(values)


def _is_numbered_header(cells: list[str], below: list[str]) -> bool:
    """Such as ",0,1,2" or "0,1,2,b", which pandas writes, or "name,2024,2025"."""
    if len(cells) != len(below):
        return False
    if cells[0].lower() in _NAME_HEADINGS and below[0].lower() not in _NAME_HEADINGS:
        return True
    has_index = not cells[0] and (below[0] == "0" or _is_text(below[0]))
    has_side = cells[-1].lower() in ("b", "rhs")
    labels = cells[has_index : len(cells) - has_side]
    return (has_index or has_side) and labels == [str(j) for j in range(len(labels))]


def _is_named_by_r(line: str, above: list[str], cell_count: int) -> bool:
    """R quotes its row numbers and gives their column no heading."""
    return len(above) == cell_count - 1 and line.startswith('"') and line.count('"') == 2


def _heads_names(header: list[str], column: list[str]) -> bool:
    heading = header[0].lower()
    if heading in _NAME_HEADINGS:
        return True
    is_index = len(set(column)) == len(column) and all(c.isdigit() or _is_text(c) for c in column)
    return heading in _INDEX_HEADINGS and all(header[1:]) and is_index
