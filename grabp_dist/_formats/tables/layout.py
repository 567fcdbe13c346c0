"""How a table is laid out, judged from its first lines.

The judgement only chooses how to read. Every line is then held to it, so a wrong one ends in an
error, and a line that might be damaged data is never skipped as a title.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from grabp_dist._formats.input_file import CHUNK, InputFile
from grabp_dist._formats.text.decoding import SPACES, lines
from grabp_dist._formats.text.number import LineError, is_missing, is_number

_SAMPLE_LINES = 200
_SAMPLE_CELLS = 20
# In order of preference, as a comma may also be a decimal mark. A space stands for any run of them.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_NAME_HEADINGS = ("name", "names", "variable", "constraint")
_INDEX_HEADINGS = ("", "unnamed: 0", "id", "index", "idx", "row", "no", "no.", "nr")
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_STARTS_AS_NUMBER = re.compile(r"[-+\u2212\u2013($€£¥'=<>~\[ ]*[.,]?\d")
_END_COMMENT = re.compile(r"[ \t]#( [^,;\t]*)?")
_DATE = re.compile(r"\d+([-/])\d+\1\d+")


@dataclass(frozen=True)
class Layout:
    """A row is `margin` empty cells, a name if it `has_names`, and `width` numbers."""

    delimiter: str
    first_line: int
    margin: int
    has_names: bool
    width: int
    has_empty_end: bool
    header: list[str] | None
    sample: list[list[str]]


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes, spaces around them or a comment after them."""
    mark = line.find("#")
    if mark > 0 and _END_COMMENT.fullmatch(line, mark - 1):
        line = line[: mark - 1]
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


def find_layout(infile: InputFile) -> Layout:
    texts, comments = _first_lines(infile)
    try:
        delimiter = _take_declared_delimiter(texts) or max(
            _DELIMITERS, key=lambda delimiter: _fit(texts.values(), delimiter)
        )
        padded = {n: cells for n, text in texts.items() if any(cells := split(text, delimiter))}
        remarks = [split(text.lstrip("#% "), delimiter) for text in comments]
    except LineError as error:
        raise infile.error(error) from None

    margin = min(map(_empty_run, padded.values()), default=0)
    rows = [cells[margin : len(cells) - _empty_run(cells[::-1])] for cells in padded.values()]
    bulk = [cells for cells in rows if _is_mostly_numbers(cells[1:] or cells)]
    if not bulk:
        raise infile.error(
            "has no rows of numbers, and is not Matrix Market, MPS, LP, MATLAB or NumPy either"
        )
    counts = Counter(map(len, bulk))
    cell_count = max(counts, key=lambda count: (counts[count], count))
    has_names = 2 * sum(_is_text(cells[0]) for cells in bulk) > len(bulk)

    start = next(i for i, cells in enumerate(rows) if _is_data(cells, cell_count, has_names))
    if start + 1 < len(rows) and _is_numbered_header(rows[start], rows[start + 1]):
        start += 1
    first_line = list(padded)[start]
    above, sample = rows[:start], rows[start:]
    room = len(padded[first_line]) - margin

    header = next((cells for cells in (remarks + above)[::-1] if len(cells) == cell_count), None)
    if above and _is_named_by_r(texts[first_line], above[-1], cell_count):
        has_names, header = True, ["", *above[-1]]
    elif above and cell_count < len(above[-1]) <= room:
        # The header names a column that was left empty, which reading will point out.
        header, cell_count = above[-1], len(above[-1])
    if header and cell_count > 1:
        has_names = has_names or _heads_names(header, [cells[0] for cells in sample])
    has_names = has_names and cell_count > 1
    return Layout(
        delimiter=delimiter,
        first_line=first_line,
        margin=margin,
        has_names=has_names,
        width=cell_count - has_names,
        has_empty_end=room > cell_count,
        header=header[has_names:] if header else None,
        sample=[cells[has_names:] for cells in sample],
    )


def _take_declared_delimiter(texts: dict[int, str]) -> str | None:
    """Excel's first line `sep=;`."""
    first = min(texts, default=0)
    if match := re.fullmatch(r'"?sep=([^"])"?', texts.get(first, ""), re.IGNORECASE):
        del texts[first]
        return match[1]
    return None


def _first_lines(infile: InputFile) -> tuple[dict[int, str], list[str]]:
    """The first lines by number, and the last comment above them, which may be a header."""
    texts: dict[int, str] = {}
    comments: list[str] = []
    size = 0
    for number, line in lines(infile):
        if not is_comment(line):
            texts[number] = line
            size += len(line)
        elif not texts:
            comments = [line]
        if len(texts) == _SAMPLE_LINES or (size > CHUNK and len(texts) > 2):
            break
    return texts, comments


def _fit(texts: Iterable[str], delimiter: str) -> tuple[int, float]:
    """How many lines the delimiter cuts into nothing but numbers; if none, how near it comes."""
    clean, near = 0, 0.0
    for text in texts:
        if delimiter == " " or delimiter in text:
            cells = [cell for cell in split(text, delimiter)[:_SAMPLE_CELLS] if cell]
            numbers = [is_number(cell) or is_missing(cell) for cell in cells]
            clean += any(numbers) and all(numbers)
            if any(numbers):
                near += (
                    1 if _is_text(cells[0]) and all(numbers[1:]) else sum(numbers) / len(cells) / 4
                )
    return clean, 0 if clean else near


def _empty_run(cells: list[str]) -> int:
    return next(position for position, cell in enumerate(cells) if cell)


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
