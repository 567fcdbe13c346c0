"""The first sheet of an Excel workbook, which is turned into text and read as any other table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import Any

from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report
from grabp_dist._formats.contents import counted
from grabp_dist._formats.input_file import InputFile, Read
from grabp_dist._formats.limits import check_expansion
from grabp_dist._formats.tables.cells import SENSE_SYMBOLS
from grabp_dist._formats.tables.columns import Request
from grabp_dist._formats.tables.delimited import Table
from grabp_dist._formats.text.decoding import quoted

_ROWS_PER_REPORT = 1000


def open_sheet(infile: InputFile, request: Request) -> Table:
    sheet = _SheetText(infile)
    table = Table(sheet, request, delimiter="\t")
    first, *others = sheet.titles
    if others:
        ignored = counted(len(others), "other")
        table.columns.notes.append(f"Read the first sheet, {quoted(first)}, and not {ignored}.")
    return table


class _SheetText(InputFile):
    """A line for each row of the sheet, with tabs between the cells."""

    line_noun = "row"

    def __init__(self, workbook: InputFile) -> None:
        vars(self).update(vars(workbook))
        with _explaining_errors(workbook), _opened(workbook, values=False) as book:
            self.titles: list[str] = [sheet.title for sheet in book.worksheets]
            rows = [(len(cells), "\t".join(cells)) for cells in self._rows(workbook, book)]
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
            for number, row in enumerate(_first_sheet(book), 1):
                if results is None and any(cell.data_type == "f" for cell in row):
                    computed = stack.enter_context(_opened(workbook, values=True))
                    results = islice(_first_sheet(computed), number - 1, None)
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
        if cell.data_type != "f" or result.value is not None or result.data_type != "n":
            return result.value
        if cell.value in SENSE_SYMBOLS:  # openpyxl writes == and => as formulas
            return cell.value
        raise self.error(
            f"cell {cell.coordinate} is a formula with no saved value;"
            " open the file in a spreadsheet program and save it",
            cell.row,
        )


def _first_sheet(book: Any) -> Iterator[Any]:
    sheet = book.worksheets[0]
    sheet.reset_dimensions()  # some writers understate them, which would cut rows off
    rows: Iterator[Any] = sheet.iter_rows()
    return rows


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value)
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
