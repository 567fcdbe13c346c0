"""How a table in text is laid out, judged from its first lines.

The judgement only chooses how to read. Every line is then held to it, so a wrong one ends in an
error, and a line that might be damaged data is never skipped as a title.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from grabp_dist._formats.input_file import CHUNK, InputFile
from grabp_dist._formats.tables.cells import in_parentheses, is_text, is_text_column, is_value
from grabp_dist._formats.tables.columns import SAMPLE_ROWS
from grabp_dist._formats.tables.header import (
    FirstRow,
    choose_header,
    has_side_heading,
    has_years,
    judge_first_row,
    under_groups,
)
from grabp_dist._formats.tables.records import BREAK, records
from grabp_dist._formats.text.decoding import SPACES
from grabp_dist._formats.text.number import LineError, is_missing

_SAMPLE_CELLS = 20
# In order of preference, as a comma may also be a decimal mark. A space stands for any run of them.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SPACED_CELL = re.compile(r'"[^"]*"|[^ \t]+')
_END_COMMENT = re.compile(r"[ \t]#( [^,;\t]*)?")


@dataclass(frozen=True)
class Layout:
    """A row is `margin` empty cells, and then a cell for each column of the `sample`."""

    delimiter: str
    first_line: int
    margin: int
    has_empty_end: bool
    header: list[str] | None
    sample: list[tuple[str, ...]]
    # Whether the first line could be taken either for a header or for a row.
    is_open: bool
    # Those above the first row, by their lines' numbers.
    comments: dict[int, str]
    warnings: list[str]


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
            cells = next(
                csv.reader([line.replace(BREAK, " ")], delimiter=delimiter, skipinitialspace=True)
            )
        except csv.Error as error:
            raise LineError(f"has a stray quotation mark ({error})") from None
    else:
        cells = line.split(delimiter)
    return [cell.strip(SPACES) for cell in cells]


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is none."""
    text = line.lstrip(SPACES)
    return text.startswith(("#", "%")) and not re.match(r"#(N/A|[A-Z/0]+[!?])", text)


def find_layout(
    infile: InputFile, expected_rows: Callable[[], int | None], delimiter: str | None = None
) -> Layout:
    texts, comments = _first_lines(infile)
    # The last comment above all other lines may be a header.
    leading = [text for n, text in comments.items() if n < min(texts, default=0)][-1:]
    try:
        delimiter = (
            delimiter
            or _take_declared_delimiter(texts)
            or max(_DELIMITERS, key=lambda delimiter: _fit(texts.values(), delimiter))
        )
        padded = {n: cells for n, text in texts.items() if any(cells := split(text, delimiter))}
        remarks = [split(text.lstrip("#% "), delimiter) for text in leading]
    except LineError as error:
        raise infile.error(error) from None

    numbers = list(padded)
    margin = min(map(_empty_run, padded.values()), default=0)
    rows = [cells[margin : len(cells) - _empty_run(cells[::-1])] for cells in padded.values()]
    if (body := _find_body(rows)) is None:
        raise infile.error(
            "has no rows of numbers, and is not Matrix Market, MPS, LP, MATLAB or NumPy either"
        )
    start, width = body
    room = len(padded[numbers[start]]) - margin
    header, warnings = choose_header(remarks + rows[:start], width)
    if start and _is_named_by_r(texts[numbers[start]], rows[start - 1], width):
        header, warnings = ["", *rows[start - 1]], []
    elif start and width < len(rows[start - 1]) <= room:
        # The header names a column that is mostly empty: remarks, or else an error to point out.
        header, width, warnings = rows[start - 1], len(rows[start - 1]), []

    first, line = FirstRow(is_header=False), rows[start]
    if start and has_years(line) and (joined := under_groups(rows[start - 1], line, width)):
        line = joined
    if len(line) == width and start + 1 < len(rows):
        has_header = header is not None and line is rows[start]
        first = judge_first_row(line, _columns(rows[start + 1 :], width), has_header)
    if first.is_open and (expected := expected_rows()) is not None:
        first = first.settled(_count_rows(infile, numbers[start], delimiter) - expected)
    doubts = first.warnings(f"{infile.line_noun} {numbers[start]}", rows[start])
    if first.is_header:
        header, start, warnings = line, start + 1, []
    elif header and delimiter == " " and has_side_heading(header[:-1]):
        warnings.append(
            "Took the words above the numbers as headings; if they are a title, remove it."
        )
    return Layout(
        delimiter=delimiter,
        first_line=numbers[start],
        margin=margin,
        has_empty_end=room > width,
        header=header,
        sample=_columns(rows[start:], width),
        is_open=first.is_open,
        comments={n: text for n, text in comments.items() if n < numbers[start]},
        warnings=warnings + doubts,
    )


def _find_body(rows: list[list[str]]) -> tuple[int, int] | None:
    """The first row that has the look of data, and the cells in a row."""
    numeric = [cells for cells in rows if _is_mostly_numbers(cells[1:] or cells)]
    with_a_number = [cells for cells in rows if any(map(is_value, cells))]
    # Columns of text may outnumber the others, and then a title can look more like numbers.
    bulk = numeric if 2 * len(numeric) >= len(with_a_number) else with_a_number
    if not bulk:
        return None
    counts = Counter(map(len, bulk))
    width = max(counts, key=lambda count: (counts[count], count))
    text = {j for j, cells in enumerate(_columns(bulk, width)) if is_text_column(cells)}
    starts = (i for i, cells in enumerate(rows) if _is_data(cells, width, text))
    return next(((start, width) for start in starts), None)


def _columns(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    return list(zip(*((cells + [""] * width)[:width] for cells in rows), strict=True))


def _count_rows(infile: InputFile, first_line: int, delimiter: str) -> int:
    blank = f'{SPACES}{delimiter}"'
    return sum(
        number >= first_line and bool(line.strip(blank)) and not is_comment(line)
        for number, line in _lines(infile, delimiter)
    )


def _lines(infile: InputFile, delimiters: str) -> Iterator[tuple[int, str]]:
    return (line for chunk in records(infile, delimiters) for line in chunk.lines())


def _take_declared_delimiter(texts: dict[int, str]) -> str | None:
    """Excel's first line `sep=;`."""
    first = min(texts, default=0)
    if match := re.fullmatch(r'"?sep=([^"])"?', texts.get(first, ""), re.IGNORECASE):
        del texts[first]
        return match[1]
    return None


def _first_lines(infile: InputFile) -> tuple[dict[int, str], dict[int, str]]:
    """The first lines by number, and the last comments among them."""
    texts: dict[int, str] = {}
    comments: deque[tuple[int, str]] = deque(maxlen=SAMPLE_ROWS)
    size = 0
    for number, line in _lines(infile, "".join(_DELIMITERS)):
        if not is_comment(line):
            texts[number] = line
            size += len(line)
        elif not texts or len(comments) < SAMPLE_ROWS:
            comments.append((number, line))
        if len(texts) == SAMPLE_ROWS or (size > CHUNK and len(texts) > 2):
            break
    return texts, dict(comments)


def _fit(texts: Iterable[str], delimiter: str) -> tuple[int, float]:
    """How many lines the delimiter cuts into nothing but numbers; if none, how near it comes."""
    clean, near = 0, 0.0
    for text in texts:
        if delimiter == " " or delimiter in text:
            cells = [cell for cell in split(text, delimiter)[:_SAMPLE_CELLS] if cell]
            others = [cell for cell in cells if not (is_value(cell) or is_missing(cell))]
            numbers = len(cells) - len(others)
            if numbers and not others:
                clean += 1
            elif numbers:
                # Words with a number among them are more likely a title than a row.
                is_row = others == cells[:1] or (delimiter != " " and numbers > 1)
                near += 1 if is_row and all(map(is_text, others)) else numbers / len(cells) / 4
    return clean, 0 if clean else near


def _empty_run(cells: list[str]) -> int:
    return next(position for position, cell in enumerate(cells) if cell)


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:_SAMPLE_CELLS] if cell]
    return bool(filled) and 2 * sum(map(is_text, filled)) <= len(filled)


def _is_data(cells: list[str], width: int, text_columns: set[int]) -> bool:
    values = [cell for j, cell in enumerate(cells) if j not in text_columns]
    if len(cells) == width:
        rest = values if 0 in text_columns else values[1:] or values
        return is_value(cells[0]) or _is_mostly_numbers(rest)
    values = [cell for cell in values[:_SAMPLE_CELLS] if cell and not in_parentheses(cell)]
    return 2 * sum(is_value(cell) or is_missing(cell) for cell in values) > len(values)


def _is_named_by_r(line: str, above: list[str], cell_count: int) -> bool:
    """R quotes its row numbers and gives their column no heading."""
    return len(above) == cell_count - 1 and line.startswith('"') and line.count('"') == 2
