"""A sheet of an Excel workbook, which is turned into text and read as any other table."""

import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._formats.contents import counted
from grabp_dist._formats.input_file import InputFile, Read
from grabp_dist._formats.limits import check_expansion
from grabp_dist._formats.tables.cells import SENSE_SYMBOLS, is_value
from grabp_dist._formats.tables.columns import SAMPLE_ROWS, Request
from grabp_dist._formats.tables.delimited import Table
from grabp_dist._formats.text.decoding import quoted

_ROWS_PER_REPORT = 1000
# How XlsxWriter, and so pandas, says that the 0 saved with a formula only holds its place.
_UNCALCULATED = re.compile(
    rb"""<(\w+:)?calcPr\b[^>]*(fullCalcOnLoad=.(1|true)|calcOnSave=.(0|false))"""
)


def open_sheet(infile: InputFile, request: Request) -> Table:
    sheet = _SheetText(infile)
    table = Table(sheet, request, delimiter="\t")
    if sheet.is_hidden:
        table.columns.warnings.append(
            f"Read the hidden sheet {quoted(sheet.title)}, as no visible one has numbers."
        )
    elif sheet.others:
        which = "the first sheet" if sheet.is_first else "the first visible sheet with numbers"
        ignored = counted(sheet.others, "other")
        table.columns.notes.append(f"Read {which}, {quoted(sheet.title)}, and not {ignored}.")
    return table


class _SheetText(InputFile):
    """The first visible sheet with numbers: a line for each row, with tabs between the cells."""

    line_noun = "row"

    def __init__(self, workbook: InputFile) -> None:
        vars(self).update(vars(workbook))
        self.title, rows = "", []
        with _explaining_errors(workbook), _opened(workbook, values=False) as book:
            with workbook.seekable() as stream, zipfile.ZipFile(stream) as archive:
                self._is_uncalculated = bool(_UNCALCULATED.search(archive.read("xl/workbook.xml")))
            sheets = book.worksheets
            for sheet in sorted(sheets, key=lambda sheet: sheet.sheet_state != "visible"):
                self.title, self.is_first = sheet.title, sheet is sheets[0]
                self.is_hidden, self.others = sheet.sheet_state != "visible", len(sheets) - 1
                rows = [(len(cells), "\t".join(cells)) for cells in self._rows(workbook, book)]
                if any(_numbers_in(line) for _, line in rows):
                    break
        _quote_marked_rows(rows)
        width = max((count for count, _ in rows), default=0)
        check_expansion(self, self.size, width * sum(count > 0 for count, _ in rows))
        lines = (line + "\t" * (width - count) if count else "" for count, line in rows)
        self._text = "\n".join(lines).encode(errors="replace")
        self.head = self._text[: 2**16]

    @contextmanager
    def reading(self) -> Iterator[Read]:
        yield io.BytesIO(self._text).read

    def _rows(self, workbook: InputFile, book: Any) -> Iterator[list[str]]:
        """openpyxl gives formulas or their values. Both are needed to see a value missing."""
        results: Iterator[Any] | None = None
        size = 0
        with ExitStack() as stack:
            for number, row in enumerate(_cells_of(book[self.title]), 1):
                if results is None and any(cell.data_type == "f" for cell in row):
                    computed = stack.enter_context(_opened(workbook, values=True))
                    results = islice(_cells_of(computed[self.title]), number - 1, None)
                pairs = zip(row, row if results is None else next(results), strict=True)
                cells = [_as_text(self._value(cell, result)) for cell, result in pairs]
                while cells and not cells[-1]:
                    cells.pop()
                size += len(row) + sum(map(len, cells))
                check_expansion(self, self.size, size)
                if not number % _ROWS_PER_REPORT:
                    report(f"Reading {self.path.name}", number, None)
                yield cells

    def _value(self, cell: Any, result: Any) -> Any:
        if cell.data_type != "f" or result.data_type != "n":
            return result.value
        if result.value is not None and not (self._is_uncalculated and result.value == 0):
            return result.value
        if cell.value in SENSE_SYMBOLS:  # openpyxl writes == and => as formulas
            return cell.value
        placeholder = " but a 0 that holds its place" * (result.value is not None)
        raise self.error(
            f"cell {cell.coordinate} is a formula with no saved value{placeholder};"
            " open the file in a spreadsheet program, recalculate it and save it",
            cell.row,
        )


def _numbers_in(line: str) -> int:
    return sum(map(is_value, line.split("\t")))


def _quote_marked_rows(rows: list[tuple[int, str]]) -> None:
    """Keep a name such as "% fat" from making a comment of a row that is as full as others."""
    marked = {k for k, (_, line) in enumerate(rows) if line.lstrip("\t").startswith(("#", "%"))}
    if not marked:
        return
    numeric = (line for _, line in rows if _numbers_in(line))
    usual = Counter(
        (_numbers_in(line), len(line.strip("\t").split("\t")))
        for line in islice(numeric, SAMPLE_ROWS)
    )
    numbers, cells = max(usual, key=lambda form: (usual[form], form), default=(1, 2))
    for k in marked:
        count, line = rows[k]
        filled = sum(map(bool, line.split("\t")))
        if 2 * _numbers_in(line) > numbers or filled >= max(cells, 2):
            rows[k] = count, re.sub(r"[^\t]+", r'"\g<0>"', line, count=1)


def _cells_of(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers understate them, which would cut rows off
    rows: Iterator[Any] = sheet.iter_rows()
    return rows


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        text = repr(value)
        return (
            text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text
        )  # 1.250 could be thousands
    text = re.sub(r"[\x00-\x1f]", " ", str(value)).strip()
    # Quotes keep a name such as "#1" from being taken for a comment, but not "# A remark".
    needs_quotes = '"' in text or re.search(r"^[#%]\S|.#", text)
    return '"{}"'.format(text.replace('"', '""')) if needs_quotes else text


@contextmanager
def _opened(workbook: InputFile, values: bool) -> Iterator[Any]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise workbook.error(
            "is an .xlsx file, which needs `pip install 'grabp-dist[xlsx]'`"
        ) from None
    with workbook.seekable() as stream:
        members = zipfile.ZipFile(stream).infolist()
        check_expansion(workbook, workbook.size, sum(member.file_size for member in members))
        with closing(load_workbook(stream, read_only=True, data_only=values)) as book:
            yield book


@contextmanager
def _explaining_errors(workbook: InputFile) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a bad part happens to raise
        raise workbook.error(f"is a damaged workbook ({error!r})") from error
