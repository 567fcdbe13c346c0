"""Tables in text, separated by commas, semicolons, tabs or spaces."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.tables.cells import TRUTH_VALUES, is_value, parse_sense
from grabp_dist._formats.tables.columns import (
    Request,
    assign_columns,
    label,
    numbers_among_text,
    row_sides,
)
from grabp_dist._formats.tables.layout import find_layout, is_comment, split
from grabp_dist._formats.tables.notation import Notation
from grabp_dist._formats.tables.records import BREAK, records
from grabp_dist._formats.text.decoding import SPACES, Chunk, quoted
from grabp_dist._formats.text.grid import Punctuation, grids
from grabp_dist._formats.text.number import LineError, is_number


@dataclass(frozen=True)
class _Repeatable:
    iterate: Callable[[], Iterator[str]]

    def __iter__(self) -> Iterator[str]:
        return self.iterate()


class Table:
    """A table's rows, read in blocks. `columns` says what it makes of each column."""

    def __init__(self, infile: InputFile, request: Request, delimiter: str | None = None) -> None:
        self.infile = infile
        self.layout = layout = find_layout(infile, request.rows, delimiter)
        self.columns = columns = assign_columns(infile, layout.header, layout.sample, request)
        # A block has these columns of the table: the variables, and the sides among them.
        self._read = sorted([*columns.variables, *columns.sides.values()])
        self.width = len(self._read)
        self._sense = columns.sides.get("sense")
        self._truths = {j for j in self._read if layout.sample[j][0].lower() in TRUTH_VALUES}
        self._has_names = columns.names == 0
        self._is_plain = (
            self._read == list(range(self._has_names, len(layout.sample)))
            and self._sense is None
            and not (self._truths or layout.margin)
            and layout.delimiter.isascii()
        )
        self._unchallenged_text = [
            j for j in columns.presumed_text if not any(map(is_value, layout.sample[j]))
        ]
        self._numbers = [j for j in self._read if j != self._sense]
        self._notation = Notation(
            [
                layout.sample[j] if j in self._numbers else ("",) * len(layout.sample[j])
                for j in self._read
            ],
            self._number_cells,
            layout.delimiter,
            spaces_may_part_cells=layout.delimiter == "\t" and not (layout.header or delimiter),
            is_workbook=delimiter is not None,
        )
        self._last_name = ""
        self._doubts: dict[str, str] = {}
        for number, line in layout.comments.items():
            self._doubt_comment(number, line)

    @property
    def row_names(self) -> Iterable[str] | None:
        """They are read from the file each time, and not held."""
        if self.columns.names is None:
            return None
        return _Repeatable(
            lambda: (name for chunk in self._chunks() for name in self._names(chunk))
        )

    def read(self) -> Contents:
        blocks, names = [], []
        for block, block_names in self.blocks():
            blocks.append(block)
            names += block_names
        whole = np.concatenate(blocks)
        del blocks
        contents = self.contents(*self.parts(whole))
        contents.row_names = names or None
        return contents

    def blocks(self) -> Iterator[tuple[Floats, list[str]]]:
        """Runs of rows, each with its names if the table has any."""
        for chunk, grid in grids(self.infile, self._chunks(), self, self._simplified):
            if BREAK.encode() in chunk.data:
                self._doubt_breaks(chunk)
            has_labels = self.columns.names is not None or self._unchallenged_text
            names = self._names(chunk) if has_labels else []
            self._last_name = names[-1] if names else self._last_name
            yield grid, names

    def parts(self, block: Floats) -> tuple[Floats, Floats | None, Floats | None]:
        """A block's A, b and lower."""
        if not self.columns.sides:
            return block, None, None
        sides = {side: self._read.index(j) for side, j in self.columns.sides.items()}
        A = np.ascontiguousarray(np.delete(block, list(sides.values()), axis=1))
        return A, *row_sides({side: block[:, k].copy() for side, k in sides.items()})

    def contents(self, A: Floats, b: Floats | None = None, lower: Floats | None = None) -> Contents:
        """The rows with what is known of them, which is complete once the blocks are read."""
        layout, columns = self.layout, self.columns
        contents = Contents(A, b, lower, warnings=[*layout.warnings, *columns.warnings])
        contents.warnings += [*self._doubts.values(), *self._notation.warnings.values()]
        if layout.header:
            contents.column_names = [layout.header[j] for j in columns.variables]
        if layout.first_line > 1:
            skipped = counted(layout.first_line - 1, self.infile.line_noun)
            contents.notes.append(f"Took the {skipped} above the numbers as title or header.")
        if layout.has_empty_end:
            contents.notes.append("Ignored the empty cells at the ends of the rows.")
        if self._last_name.lower().rstrip(":s") in ("total", "grand total", "sum"):
            contents.warnings.append(
                f"Read the last row, {quoted(self._last_name)}, like any other; if it only adds up"
                " the others, remove it."
            )
        if self._notation.decimal_mark == ",":
            contents.notes.append("Read commas as decimal marks.")
        contents.notes += [*self._notation.notes, *columns.notes]
        return contents

    def punctuation(self) -> Punctuation:
        mark = self._notation.decimal_mark
        if self._is_plain:
            return Punctuation(self.layout.delimiter, mark, self._has_names)
        return Punctuation("\t", mark)

    def parse(self, line: str) -> list[float] | None:
        cells = self._cells(line)
        if cells is None:
            return None
        values: list[float] = []
        for k, j in enumerate(self._read):
            cell, column = cells[j], self.layout.margin + j + 1
            if not cell:
                raise LineError(f"column {column} is empty; {self._advice_for_gap(j)}")
            try:
                values.append(parse_sense(cell) if j == self._sense else self._number(cell, k))
            except LineError as error:
                raise LineError(f"column {column}: {error}") from None
        return values

    def _chunks(self) -> Iterator[Chunk]:
        return records(self.infile, self.layout.delimiter, self.layout.first_line)

    def _number_cells(self) -> Iterator[str]:
        for chunk in self._chunks():
            for _, line in chunk.lines():
                with suppress(LineError):  # it is reported when its line is read
                    if cells := self._cells(line):
                        yield from (cells[j] for j in self._numbers)

    def _number(self, cell: str, column: int) -> float:
        try:
            return self._notation.number(cell, column)
        except LineError:
            if cell.lower() not in TRUTH_VALUES:
                raise
            return TRUTH_VALUES[cell.lower()]

    def _advice_for_gap(self, column: int) -> str:
        sides = self.columns.sides
        if column == self._sense:
            return "write <=, >= or ="
        if "lower" in sides and column in sides.values():
            return f"write {'-' * (column == sides['lower'])}inf for a row without this side"
        return "write 0 if that is meant"

    def _cells(self, line: str) -> list[str] | None:
        """A cell for each column, or None if the line is no row."""
        if is_comment(line):
            return None
        cells = split(line, self.layout.delimiter)
        margin, count = self.layout.margin, len(self.layout.sample)
        if not any(cells):
            return None
        if len(cells) <= margin + count and self._ends_in_open_text(line, len(cells)):
            raise LineError("opens a quoted cell that is never closed")
        end = margin + count
        # Remarks at the end of a row may be left out.
        if len(cells) <= margin + self._read[-1] or any(cells[end:]) or any(cells[:margin]):
            found = counted(len(cells), "cell")
            advice = " (if commas are decimal marks, separate the cells by semicolons)"
            raise LineError(
                f"has {found}, but other rows have {end}" + advice * (self.layout.delimiter == ",")
            )
        return cells[margin:end] + [""] * (end - len(cells))

    def _ends_in_open_text(self, line: str, cell_count: int) -> bool:
        if line.count('"') % 2 == 0 or cell_count - 1 - self.layout.margin in self._read:
            return False
        before = line.replace('""', "").rpartition('"')[0].rstrip(" ")
        return not before or before.endswith(self.layout.delimiter)

    def _simplified(self, chunk: Chunk) -> Chunk | None:
        """The chunk as numbers between tabs, unless it is plain already. None if it has a fault."""
        if self._is_plain:
            return chunk
        pick, rows = itemgetter(*self._read, self._read[0]), []
        try:
            for _, line in chunk.lines():
                if (cells := self._cells(line)) is None:
                    continue
                if self._sense is not None:
                    cells[self._sense] = str(parse_sense(cells[self._sense]))
                for j in self._truths:
                    cells[j] = str(TRUTH_VALUES.get(cells[j].lower(), cells[j]))
                if not all(numbers := pick(cells)[:-1]):
                    return None
                rows.append("\t".join(numbers))
        except LineError:
            return None
        return Chunk("\n".join([*rows, ""]).encode(), chunk.first_line, len(rows)) if rows else None

    def _names(self, chunk: Chunk) -> list[str]:
        """The rows' names. On the way, look for numbers in what was taken for text."""
        names = []
        for number, line in chunk.lines():
            # Most lines need not be cut into all their cells.
            cells = [line.partition(self.layout.delimiter)[0].strip(SPACES)]
            if not (self._is_plain and cells[0].isalnum()):
                try:
                    cells = self._cells(line) or []
                except LineError as error:
                    raise self.infile.error(error, number) from None
            if not cells:
                self._doubt_comment(number, line)
                continue
            if self.columns.names is not None:
                names.append(cells[self.columns.names])
            for j in self._unchallenged_text:
                if not cells[j][:1].isalpha() and is_number(cells[j]):
                    where = label(self.layout.header, j)
                    self.columns.warnings.append(numbers_among_text(where, cells[j]))
                    self._unchallenged_text = [k for k in self._unchallenged_text if k != j]
        return names

    def _doubt_comment(self, number: int, line: str) -> None:
        if self._read[0] and "comment" not in self._doubts and self._could_be_row(line):
            self._doubts["comment"] = (
                f"Skipped {self.infile.line_noun} {number}, {quoted(line.strip())}, and any like it"
                " as a comment; if it is a row, put its name in quotation marks."
            )

    def _doubt_breaks(self, chunk: Chunk) -> None:
        """Two stray quotation marks, such as ditto marks, would swallow the rows between them."""
        for number, line in chunk.lines():
            first, *others = line.replace('"', "").split(BREAK)
            if sum(map(self._could_be_row, others)) > (not self._could_be_row(first)):
                self._doubts.setdefault(
                    "break",
                    f"Read a quoted cell from line {number} as going on over lines that could be"
                    " rows; if they are, remove the quotation marks.",
                )

    def _could_be_row(self, line: str) -> bool:
        with suppress(LineError):
            cells = split(line, self.layout.delimiter)[self.layout.margin :]
            fits = self._read[-1] < len(cells) and not any(cells[len(self.layout.sample) :])
            return fits and all(is_value(cells[j]) for j in self._numbers)
        return False
