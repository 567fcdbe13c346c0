"""Which line of a table is its header, where that line may itself be made of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from grabp_dist._formats.tables.cells import (
    TRUTH_VALUES,
    is_text,
    is_text_column,
    is_value,
    is_whole,
)
from grabp_dist._formats.tables.columns import INDEX_HEADINGS, NAME_HEADINGS, SIDE_HEADINGS
from grabp_dist._formats.text.decoding import quoted

# So many numbers that count from 0 are no accident.
_LONG_COUNT = 4
_YEARS = range(1900, 2101)


@dataclass(frozen=True)
class FirstRow:
    """The judgement on the first line that looks like data."""

    is_header: bool
    is_sure: bool = True
    # Whether the table would be readable under the other judgement too.
    is_open: bool = False

    def settled(self, surplus: int) -> "FirstRow":
        """`surplus` is how many more rows than expected the table has, counting this line."""
        if surplus not in (0, 1):
            return self
        is_header = surplus == 1
        # A count that is off by one may also be the user's slip, so it overrules only aloud.
        is_sure = is_header == self.is_header or not (is_header or self.is_sure)
        return replace(self, is_header=is_header, is_sure=is_sure)

    def warnings(self, line: str, cells: list[str]) -> list[str]:
        if self.is_sure:
            return []
        shown = f"{line}, {quoted(', '.join(cells))},"
        if self.is_header:
            return [f"Read {shown} as a header; if it is a row, put a line of names above it."]
        return [f"Read {shown} as numbers; if it is a header, remove it."]


def has_side_heading(cells: Sequence[str]) -> bool:
    return any(cell.lower() in SIDE_HEADINGS for cell in cells)


def has_years(cells: Sequence[str]) -> bool:
    """Whether the numbers among them are years at equal steps."""
    labels = [cell for cell in cells if is_value(cell)]
    if len(labels) < 2 or not all(map(_is_year, labels)):
        return False
    steps = {int(later) - int(earlier) for earlier, later in pairwise(labels)}
    return len(steps) == 1 and steps != {0}


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and int(cell) in _YEARS


def under_groups(upper: list[str], lower: list[str], width: int) -> list[str] | None:
    """One header, if `upper` has headings that are merged over columns or down both lines."""
    if max(len(upper), len(lower)) > width or not any(upper[1:]):
        return None
    is_whole_header = len(lower) == width and all(lower[1:])
    if is_whole_header and len(upper) < width and not has_years(lower):
        return None
    upper, lower = ((cells + [""] * width)[:width] for cells in (upper, lower))
    spans = [j > 0 and upper[j] in ("", upper[j - 1]) for j in range(width)] + [False]
    joined = [below or above for above, below in zip(upper, lower, strict=True)]
    for j in range(width):
        is_alone = not (spans[j] or spans[j + 1])
        if is_alone and upper[j].lower() in (*SIDE_HEADINGS, "b") and not has_side_heading(lower):
            joined[j] = upper[j]
    return joined if any(spans) and all(joined[1:]) else None


def choose_header(above: list[list[str]], width: int) -> tuple[list[str] | None, list[str]]:
    """The last line with a cell for each column, unless it looks like units; and any warning."""

    for k in range(len(above) - 1):
        if joined := under_groups(above[k], above[k + 1], width):
            above = [*above[:k], [], joined, *above[k + 2 :]]

    def names_a_side(cells: list[str]) -> bool:
        return has_side_heading(cells) or cells[-1].lower() == "b"

    def merits(cells: list[str]) -> tuple[bool, ...]:
        names_rows = cells[0].lower() in (*NAME_HEADINGS, *INDEX_HEADINGS)
        return names_a_side(cells), all(cells[1:]), names_rows, bool(cells[0])

    fitting = [cells for cells in reversed(above) if len(cells) == width]
    if not fitting:
        # Without headings, b would be taken from the last column whatever the line says.
        lost = any(has_side_heading(cells) or "b" in cells for cells in above)
        return None, ["Ignored the headings, as there is not one for each column."] * lost
    header = max(fitting, key=merits)
    # An empty first heading makes an index of the column, so there the choice matters.
    rivals = [cells for cells in fitting if merits(cells)[:2] == merits(header)[:2]]
    is_open = len({bool(cells[0]) for cells in rivals}) > 1
    doubt = f"Took {quoted(', '.join(header))} as the header; if another line is, remove this one."
    return header, [doubt] * is_open


def judge_first_row(cells: list[str], below: list[tuple[str, ...]], has_header: bool) -> FirstRow:
    """Look for what pandas writes over unnamed columns, and for headers such as "name,2024"."""
    if cells[0].lower() in NAME_HEADINGS and below[0][0].lower() not in NAME_HEADINGS:
        return FirstRow(is_header=True)
    index_width = next(j for j, cell in enumerate(cells) if cell)
    numbered = [j for j in range(index_width, len(cells)) if is_value(cells[j])]
    labels = [cells[j] for j in numbered]
    counts = labels == [str(k) for k in range(len(labels))]
    over_numbers = [
        cell.lower()
        for cell, column in zip(cells, below, strict=True)
        if is_text(cell) and is_value(column[0]) and not is_text_column(column)
    ]
    if has_side_heading(over_numbers) or (counts and "b" in over_numbers):
        return FirstRow(is_header=True)
    if index_width and counts and (below[0][0] == "0" or is_text(below[0][0])):
        return FirstRow(is_header=True)
    if has_header or not labels or not all(map(is_whole, labels)):
        return FirstRow(is_header=False)
    if has_years(labels):
        stands_out = not any(all(map(_is_year, below[j])) for j in numbered)
        is_yearly, is_mixed = (
            abs(int(labels[1]) - int(labels[0])) == 1,
            bool(index_width or over_numbers),
        )
        is_header = is_mixed or (stands_out and is_yearly)
        is_sure = is_header and stands_out and (is_mixed or len(labels) > 2)
        return FirstRow(is_header, is_sure, is_open=not is_mixed)

    # pandas writes a whole number in a column of floats as 1.0, and so never mixes the two forms.
    forms = [{is_whole(cell) for cell in below[j]} for j in numbered]
    has_floats = {False} in forms and {True, False} not in forms
    is_marked = any(
        cell.endswith((".0", ",0")) or cell.lower() in TRUTH_VALUES
        for j in (numbered if has_floats else ())
        for cell in below[j]
    )
    if index_width:
        is_header = counts or (has_floats and len(set(labels)) == len(labels))
        return FirstRow(is_header, is_sure=not is_header or is_marked or (counts and has_floats))
    if not counts:
        return FirstRow(is_header=False)
    if over_numbers:
        is_header = len(labels) > 1 or has_floats
        return FirstRow(is_header, is_sure=not is_header or is_marked)
    if len(labels) < len(cells):  # text over text, which may be a row's name or a heading
        is_header = is_marked or "sense" in map(str.lower, cells)
        return FirstRow(is_header, is_sure=len(labels) == 1 and not is_header, is_open=True)
    if len(cells) == 1:  # many a vector starts with 0, and its length will tell
        return FirstRow(has_floats, is_sure=is_marked or not has_floats, is_open=True)
    is_sure = is_marked or (has_floats and len(labels) >= _LONG_COUNT)
    return FirstRow(has_floats, is_sure, is_open=True)
