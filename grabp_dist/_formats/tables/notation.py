"""How one table writes its numbers: its decimal mark, groups of thousands, and parentheses."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from grabp_dist._formats.tables.cells import in_parentheses
from grabp_dist._formats.text.decoding import quoted
from grabp_dist._formats.text.number import LineError, is_number, may_have_thousands, parse_number

_GROUPED = re.compile(
    r"[-+\u2212]?[1-9]\d{0,2}(?P<separator>[,.' \xa0\u2009\u202f\u2019])\d{3}"
    r"(?P<more>(?:\1\d{3})*)(?:(?!\1)(?P<mark>[.,])\d+)?"
)
_OTHER_MARK = {".": ",", ",": "."}


class Notation:
    """`sample` has the first cells of each column of numbers, and `cells` gives all of them.

    In a workbook, a number that is stored as one says nothing of those that were typed as text.
    """

    def __init__(
        self,
        sample: Sequence[Sequence[str]],
        cells: Callable[[], Iterable[str]],
        delimiter: str,
        spaces_may_part_cells: bool,
        is_workbook: bool,
    ) -> None:
        self._sample, self._cells, self._delimiter = sample, cells, delimiter
        self._spaces_may_part_cells, self._is_workbook = spaces_may_part_cells, is_workbook
        shown = (_mark_shown(cell) for row in zip(*sample, strict=True) for cell in row)
        # Empty until the file shows one, or one has to be assumed.
        self.decimal_mark = next(filter(None, shown), "." * (delimiter == ","))
        self.notes: dict[str, None] = {}
        self.warnings: dict[int, str] = {}

    def number(self, cell: str, column: int) -> float:
        self.decimal_mark = self.decimal_mark or self._assumed_mark(cell)
        try:
            return parse_number(cell, self.decimal_mark == ",")
        except LineError:
            if inner := in_parentheses(cell):
                return self._negative(inner, column)
            if not (grouped := _GROUPED.fullmatch(cell)) or self._is_in_doubt(grouped):
                raise
        separator = grouped["separator"]
        if not _mark_shown(cell) and separator in _OTHER_MARK and column in self._mixed_columns:
            self.warnings.setdefault(
                column, f"Read {quoted(cell)} as thousands, in a column that also has decimals."
            )
        self.notes[f"Read {separator!r} as a thousands separator."] = None
        return parse_number(cell.replace(separator, ""), self.decimal_mark == ",")

    def _negative(self, inner: str, column: int) -> float:
        if column in self._columns_with_other_parentheses:
            raise LineError(
                f"{quoted(f'({inner})')} may be a negative number, a label or a remark;"
                " write negative numbers with a minus sign"
            )
        self.notes["Read numbers in parentheses as negative."] = None
        return -self.number(inner, column)

    def _assumed_mark(self, cell: str) -> str:
        if mark := _mark_shown(cell):
            return mark
        mark = "," if "," in cell else "." if "." in cell else ""
        if not mark or not may_have_thousands(in_parentheses(cell) or cell):
            return mark
        # Spreadsheets use semicolons just where the comma is the decimal mark.
        usual = "," if self._delimiter == ";" else "."
        if mark != usual and not self._mark_in_file:
            raise LineError(
                f"in {quoted(cell)}, {mark!r} may mark decimals or thousands;"
                f" write the numbers with {usual!r} for decimals and nothing for thousands"
            )
        return usual if mark == usual else self._mark_in_file

    def _is_in_doubt(self, grouped: re.Match[str]) -> bool:
        if grouped["separator"] not in _OTHER_MARK:
            return grouped["separator"] == " " and self._spaces_may_part_cells
        mark = _OTHER_MARK[grouped["separator"]]
        return not mark == self.decimal_mark == (_mark_shown(grouped[0]) or self._mark_in_file)

    @cached_property
    def _mark_in_file(self) -> str:
        cells = self._cells()
        if self._is_workbook:
            cells = (cell for cell in cells if _GROUPED.fullmatch(in_parentheses(cell) or cell))
        return next(filter(None, map(_mark_shown, cells)), "")

    @cached_property
    def _mixed_columns(self) -> set[int]:
        """Where a hand may have typed either mark, since no number is grouped beyond doubt."""
        showing = [[cell for cell in cells if _mark_shown(cell)] for cells in self._sample]
        if self._delimiter == "," or any(_GROUPED.fullmatch(c) for cs in showing for c in cs):
            return set()
        return {column for column, cells in enumerate(showing) if cells}

    @cached_property
    def _columns_with_other_parentheses(self) -> set[int]:
        """They number the rows or the columns, or stand among numbers with a minus sign."""

        def is_count(cells: Sequence[str]) -> bool:
            return len(cells) > 1 and all(cell == f"({k})" for k, cell in enumerate(cells, 1))

        if is_count([cells[0] for cells in self._sample]):
            return set(range(len(self._sample)))
        return {
            column
            for column, cells in enumerate(self._sample)
            if is_count(cells) or any(re.match(r"\(?[-\u2212][\d.,]", cell) for cell in cells)
        }


def _mark_shown(cell: str) -> str:
    """The decimal mark that this cell alone leaves in no doubt, or nothing."""
    if "." not in cell and "," not in cell:
        return ""
    cell = in_parentheses(cell) or cell
    if grouped := _GROUPED.fullmatch(cell):
        return grouped["mark"] or _OTHER_MARK.get(grouped["separator"], "") * bool(grouped["more"])
    if is_number(cell) and not may_have_thousands(cell):
        return "." if "." in cell else ","
    return ""
