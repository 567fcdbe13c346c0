"""Tables of numbers, separated by commas, semicolons, tabs or spaces."""

from collections.abc import Iterator

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.tables.layout import find_layout, is_comment, split
from grabp_dist._formats.text.decoding import SPACES, Chunk, quoted
from grabp_dist._formats.text.grid import Punctuation, grids
from grabp_dist._formats.text.number import LineError, is_number, may_have_thousands, parse_number


def read(infile: InputFile) -> Contents:
    table = Table(infile)
    blocks, names = [], []
    for block, block_names in table.blocks():
        blocks.append(block)
        names += block_names
    contents = table.contents(np.concatenate(blocks))
    contents.row_names = names or None
    return contents


def take_last_column(contents: Contents) -> None:
    """Make b of the table's last column."""
    contents.A, contents.b = np.ascontiguousarray(contents.A[:, :-1]), contents.A[:, -1].copy()
    if contents.column_names is None:
        contents.notes.append("Took b from the last column.")
        return
    *names, last = contents.column_names
    contents.column_names = names
    headings = [name.lower() for name in names]
    is_misplaced = "rhs" in headings or ("b" in headings and "a" not in headings)
    if is_misplaced and last.lower() not in ("b", "rhs"):
        contents.warnings.append(f"Took b from the last column, {quoted(last)}, whatever its name.")
    else:
        contents.notes.append(f"Took b from the last column, {quoted(last)}.")


class Table:
    def __init__(self, infile: InputFile) -> None:
        self.infile = infile
        self.layout = find_layout(infile)
        self.width = self.layout.width
        self.decimal_mark = self._mark_in_sample()
        self.last_name = ""

    def blocks(self) -> Iterator[tuple[Floats, list[str]]]:
        """Runs of rows, each with its names if the table has any."""
        for chunk, grid in grids(self.infile, self.layout.first_line, self):
            names = self._names(chunk) if self.layout.has_names else []
            self.last_name = names[-1] if names else self.last_name
            yield grid, names

    def contents(self, A: Floats) -> Contents:
        """The matrix with what is known of it, which is complete once the blocks are read."""
        layout = self.layout
        contents = Contents(A, column_names=layout.header)
        if layout.first_line > 1:
            skipped = counted(layout.first_line - 1, "line")
            contents.notes.append(f"Took the {skipped} above the numbers as title or header.")
        if layout.has_names:
            contents.notes.append("Took the first column as the rows' names.")
        if layout.has_empty_end:
            contents.notes.append("Ignored the empty cells at the ends of the rows.")
        if self.last_name.lower().rstrip(":s") in ("total", "grand total", "sum"):
            contents.warnings.append(
                f"Read the last row, {quoted(self.last_name)}, like any other; if it only adds up"
                " the others, remove it."
            )
        if self.decimal_mark == ",":
            contents.notes.append("Read commas as decimal marks.")
        first, *others = layout.sample
        counts_columns = len(first) > 2 and first == [str(j) for j in range(len(first))]
        if counts_columns and others and not any(cell.lstrip("-").isdigit() for cell in others[0]):
            contents.warnings.append(
                f"Read line {layout.first_line} (0, 1, 2, ...) as numbers; if it is a header,"
                " remove it."
            )
        return contents

    def punctuation(self) -> Punctuation:
        layout = self.layout
        # The scanner finds no cells with this delimiter, and so leaves such lines to `parse`.
        delimiter = "\0" if layout.margin or not layout.delimiter.isascii() else layout.delimiter
        return Punctuation(delimiter, self.decimal_mark, layout.has_names)

    def parse(self, line: str) -> list[float] | None:
        cells = self._cells(line)
        if cells is None:
            return None
        start = self.layout.margin + self.layout.has_names
        end = start + self.width
        if len(cells) < end or any(cells[end:]) or any(cells[: self.layout.margin]):
            found = counted(len(cells), "cell")
            advice = " (if commas are decimal marks, separate the cells by semicolons)"
            raise LineError(
                f"has {found}, but other rows have {end}" + advice * (self.layout.delimiter == ",")
            )
        values = []
        for column, cell in enumerate(cells[start:end], start + 1):
            if not cell:
                raise LineError(f"column {column} is empty; write 0 if that is meant")
            try:
                if not self.decimal_mark:
                    self.decimal_mark = self._mark_of(cell)
                values.append(parse_number(cell, self.decimal_mark == ","))
            except LineError as error:
                raise LineError(f"column {column}: {error}") from None
        return values

    def _cells(self, line: str) -> list[str] | None:
        cells = split(line, self.layout.delimiter)
        if not is_comment(line):
            return cells if any(cells) else None
        is_row = len(cells) == self.width + 1 and all(map(is_number, cells[1:]))
        if self.layout.has_names and is_row:
            raise LineError("could be a comment or a named row; quote the name, or remove the line")
        return None

    def _names(self, chunk: Chunk) -> list[str]:
        delimiter = self.layout.delimiter
        names = []
        for number, line in chunk.lines():
            # Most lines need not be cut into all their cells.
            name = line.partition(delimiter)[0].strip(SPACES)
            if name.isalnum() and not self.layout.margin:
                names.append(name)
                continue
            try:
                cells = self._cells(line) or []
            except LineError as error:
                raise self.infile.error(error, number) from None
            names += cells[self.layout.margin :][:1]
        return names

    def _mark_in_sample(self) -> str:
        """The mark that the first rows leave in no doubt, or nothing."""
        for cells in self.layout.sample:
            for cell in cells:
                if (
                    ("." in cell or "," in cell)
                    and is_number(cell)
                    and not may_have_thousands(cell)
                ):
                    return "." if "." in cell else ","
        return "." if self.layout.delimiter == "," else ""

    def _mark_of(self, cell: str) -> str:
        mark = "," if "," in cell else "." if "." in cell else ""
        # Spreadsheets use semicolons just where the comma is the decimal mark.
        usual = "," if self.layout.delimiter == ";" else "."
        if mark not in ("", usual) and may_have_thousands(cell):
            raise LineError(
                f"in {quoted(cell)}, {mark!r} may mark decimals or thousands;"
                f" write the numbers with {usual!r} for decimals and nothing for thousands"
            )
        return mark
