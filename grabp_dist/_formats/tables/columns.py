"""What each column of a table stands for. These rules serve text, .xlsx and Parquet alike."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats
from grabp_dist._formats.tables.cells import (
    AT_LEAST,
    AT_MOST,
    SENSE_SYMBOLS,
    SENSES,
    is_text,
    is_text_column,
    is_value,
    sense_key,
)
from grabp_dist._formats.tables.side_headings import side_hint
from grabp_dist._formats.text.decoding import quoted

SAMPLE_ROWS = 200
SIDE_HEADINGS = ("lower", "upper", "rhs", "sense")
NAME_HEADINGS = ("name", "names", "variable", "constraint")
INDEX_HEADINGS = ("id", "index", "idx", "row", "no", "no.", "nr")
_REMARK_HEADINGS = re.compile(r"(remark|comment|note|description)s?")
# What pandas and Dask call an index that has no name, once it has been read back as a column.
_FORMER_INDEX = re.compile(r"unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__")
_CODES = {
    "senses": {*SENSES, "<", ">"},
    "truth values": {"yes", "no", "y", "n", "t", "f", "wahr", "falsch", "vrai", "faux"},
}


@dataclass(frozen=True)
class Request:
    """What the caller wants of a table. By default that is its numbers alone, as one matrix."""

    sides: bool = False
    rhs_column: str | None = None
    has_own_rhs: bool = False
    # How many rows there should be, if another input shows it. Asked only to settle a doubt.
    rows: Callable[[], int | None] = lambda: None


@dataclass
class Columns:
    """The positions of a table's columns, by their use."""

    variables: list[int] = field(default_factory=list)
    # Under "upper", "lower" and "sense". With a sense, "upper" is the side that it applies to.
    sides: dict[str, int] = field(default_factory=dict)
    names: int | None = None
    # Those left out only because their first rows hold text.
    presumed_text: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def has_lower(self) -> bool:
        return "lower" in self.sides or "sense" in self.sides


def row_sides(columns: dict[str, Floats]) -> tuple[Floats, Floats | None]:
    """The upper and lower sides, from the values of the columns in `Columns.sides`."""
    if "sense" in columns:
        sense, side = columns["sense"], columns["upper"]
        return np.where(sense == AT_LEAST, np.inf, side), np.where(sense == AT_MOST, -np.inf, side)
    lower = columns.get("lower")
    return columns["upper"] if "upper" in columns else np.full(len(columns["lower"]), np.inf), lower


def label(headings: Sequence[str] | None, column: int) -> str:
    return f"column {quoted(headings[column]) if headings and headings[column] else column + 1}"


def numbers_among_text(column: str, cell: str) -> str:
    return f"Took {column} as text and not as a variable, though it holds {quoted(cell)}."


def assign_columns(
    place: object,
    headings: Sequence[str] | None,
    sample: Sequence[Sequence[str]],
    request: Request,
    index: Collection[int] = (),
    partition: Collection[int] = (),
    lists: Collection[int] = (),
) -> Columns:
    """`sample` has the first cells of each column.

    Parquet also says which columns are a saved `index`, which `partition` its files, and which hold
    `lists` of numbers.
    """
    return _Assignment(place, headings, sample, request, index, partition, lists).columns


class _Assignment:
    def __init__(
        self,
        place: object,
        headings: Sequence[str] | None,
        sample: Sequence[Sequence[str]],
        request: Request,
        index: Collection[int],
        partition: Collection[int],
        lists: Collection[int],
    ) -> None:
        self.place, self.headings, self.sample, self.lists = place, headings, sample, lists
        self.keys = [heading.strip().lower() for heading in headings or [""] * len(sample)]
        self.columns = Columns()
        self.guessed_b = False
        self.doubted: int | None = None  # a column that a warning has already offered as b
        self.free = list(range(len(sample)))
        if request.sides and len(sample) > 1:
            self._claim_sides(request)
        elif request.rhs_column is not None:
            raise self._error("has only one column, so it cannot hold both A and b")
        self._drop_partition(partition)
        self._claim_labels(index, request)
        if request.sides:
            self._complete_sides(request)
        if not self.free:
            raise self._error("has no column of numbers left for the variables")
        self.columns.variables = self.free
        self._doubt_variables()
        if request.sides:
            self._doubt_b(request)

    def _claim_sides(self, request: Request) -> None:
        sides = self.columns.sides
        if request.rhs_column is not None:
            self._claim("upper", self._named(request.rhs_column))
        for j in [j for j in self.free if self.keys[j] in SIDE_HEADINGS]:
            side = "upper" if self.keys[j] == "rhs" else self.keys[j]
            if side == "upper" and (request.has_own_rhs or request.rhs_column is not None):
                self.free.remove(j)
                self.columns.warnings.append(f"Ignored {self._label(j)}, as another b was given.")
            elif side in sides:
                both = f"{self._label(sides[side])} and {self._label(j)}"
                advice = "name b with --rhs-column" if side == "upper" else "remove one"
                raise self._error(f"has {both}, which mean the same; {advice}")
            else:
                self._claim(side, j)
        for j in self.free if "sense" not in sides else ():
            if self._holds_only(j, SENSE_SYMBOLS):
                self._claim("sense", j)
                self.columns.warnings.append(f"Took {self._label(j)} as the rows' senses.")
                break
        if "sense" in sides and "lower" in sides:
            raise self._error("has both senses and lower sides; keep one of the two")
        if request.has_own_rhs and self.columns.has_lower:
            raise self._error("has a column of senses or of lower sides, so it takes no --rhs")

    def _claim(self, side: str, column: int) -> None:
        self.free.remove(column)
        self.columns.sides[side] = column

    def _named(self, name: str) -> int:
        headings = self.headings or [str(j) for j in self.free]
        found = [j for j in self.free if headings[j] == name] or [
            j for j in self.free if self.keys[j] == name.strip().lower() != ""
        ]
        if len(found) == 1:
            return found[0]
        if self.headings is None:
            known = f"it has no header, so its columns go by 0 to {len(headings) - 1}"
        else:
            shown = [*map(quoted, headings[:8]), *["..."] * (len(headings) > 8)]
            known = f"its columns are {', '.join(shown)}"
        raise self._error(f"has {len(found) or 'no'} columns named {quoted(name)} for b; {known}")

    def _drop_partition(self, partition: Collection[int]) -> None:
        for j in [j for j in self.free if j in partition]:
            self.free.remove(j)
            is_number = any(map(is_value, self.sample[j]))
            said = self.columns.warnings if is_number else self.columns.notes
            said.append(f"Dropped {self._label(j)}, which only names the folders.")

    def _claim_labels(self, saved_index: Collection[int], request: Request) -> None:
        """Set aside the columns that are not numbers of the system, and name the rows by one."""
        unheaded = next((j for j, key in enumerate(self.keys) if key), 0)
        if self.headings and not any(self.keys):
            unheaded = 1
        index = [
            j
            for j in self.free
            if j in saved_index or j < unheaded or _FORMER_INDEX.fullmatch(self.keys[j])
        ]
        others = [j for j in self.free if j not in index]
        text = [j for j in others if self._is_text(j)]
        headed = [j for j in text if self.keys[j] in (*NAME_HEADINGS, *INDEX_HEADINGS)]
        if len(others) > 1 and others[0] not in text and self._numbers_the_rows(others[0], index):
            headed.insert(0, others[0])
        labels = sorted({*index, *text, *headed})
        self.free = [j for j in self.free if j not in labels]
        self.columns.presumed_text = [j for j in text if j not in headed and not self._is_remark(j)]
        named_index = [j for j in index if is_text_column(self.sample[j])]
        leading = [j for j in others[:1] if j in text]
        self.columns.names = names = next(iter(headed + named_index + leading + index), None)
        if names is not None:
            which = "the first column" if names == 0 else self._label(names)
            self.columns.notes.append(f"Took {which} as the rows' names.")
        for j in labels:
            if j != names:
                kind = "an index" if j in index else "text"
                self.columns.notes.append(f"Dropped {self._label(j)}, which is {kind}.")
        for j in self.columns.presumed_text:
            self._doubt_text(j, request)

    def _is_text(self, column: int) -> bool:
        cells = self.sample[column]
        return is_text_column(cells) or (self._is_remark(column) and not any(cells))

    def _is_remark(self, column: int) -> bool:
        return bool(_REMARK_HEADINGS.fullmatch(self.keys[column]))

    def _numbers_the_rows(self, column: int, index: list[int]) -> bool:
        key, cells = self.keys[column], self.sample[column]
        if key in NAME_HEADINGS:
            return column <= len(index)
        if key not in INDEX_HEADINGS or column > len(index) or len(set(cells)) < len(cells):
            return False
        if not all(cell.isdigit() or is_text(cell) for cell in cells):
            return False
        self.columns.warnings.append(
            f"Took {self._label(column)} as the rows' names; if it is a variable, rename it."
        )
        return True

    def _doubt_text(self, column: int, request: Request) -> None:
        where, warnings = self._label(column), self.columns.warnings
        kinds = [kind for kind, words in _CODES.items() if self._holds_only(column, words)]
        if number := next(filter(is_value, self.sample[column]), None):
            warnings.append(numbers_among_text(where, number))
        elif kinds:
            advice = "write them as 1 and 0"
            if kinds[0] == "senses":
                advice = "head it 'sense'" if request.sides else "load the table as a problem"
            warnings.append(f"Took {where} as text; if it holds {kinds[0]}, {advice}.")
        elif self.headings is None and column:
            warnings.append(f"Took {where} as text and not as a variable.")

    def _complete_sides(self, request: Request) -> None:
        """Find b where no heading or argument names it."""
        sides, columns = self.columns.sides, self.columns
        meanings = {"upper": "b", "lower": "the lower sides", "sense": "the senses"}
        if sides:
            taken = (f"{meanings[side]} from {self._label(j)}" for side, j in sides.items())
            columns.notes.append(f"Took {', '.join(taken)}.")
        if "upper" in sides or request.has_own_rhs:
            return
        single = [j for j in self.free if j not in self.lists]
        if len(self.free) < 2 or not single:
            if "sense" in sides:
                raise self._error("has senses, but no column for b")
            return
        last = single[-1]
        if "lower" in sides and last < sides["lower"] and last not in self._headed_b():
            return
        if "lower" in sides and self.keys[last] != "b":
            columns.warnings.append(
                f"Took {self._label(last)} as a variable, which leaves the rows no upper sides;"
                " if it is b, name it with --rhs-column."
            )
            self.doubted = last
            return
        is_doubtful = self.keys[last] != "b" and bool(
            self._headed_b()
            or _continues(self.keys[self.free[-2]], self.keys[last])
            or any(j > last for j in (*columns.presumed_text, *self.lists))
        )
        self._claim("upper", last)
        said = "Took b from the last column" + " of numbers" * (last < len(self.keys) - 1)
        if self.headings:
            said += f", {quoted(self.headings[last])}"
        if is_doubtful:
            columns.warnings.append(f"{said}; if that is not b, use --rhs-column or --rhs.")
        else:
            columns.notes.append(f"{said}.")
        self.guessed_b = True

    def _headed_b(self) -> list[int]:
        """Beside a variable called a, b is only the next letter."""
        keys = [self.keys[j] for j in self.free]
        return [j for j in self.free if self.keys[j] == "b" and "a" not in keys]

    def _doubt_variables(self) -> None:
        suspects = [j for j in self.free if self.keys[j] in (*NAME_HEADINGS, *INDEX_HEADINGS)]
        cells = list(self.sample[self.free[0]])
        start = int(cells[:1] == ["1"])
        counts = cells == [str(i) for i in range(start, start + len(cells))]
        if counts and len(cells) >= 3 + start and self.free[0] not in suspects:
            suspects.append(self.free[0])
        for j in suspects if len(self.free) > 1 else ():
            self.columns.warnings.append(
                f"Took {self._label(j)} as a variable; if it only labels the rows, remove it."
            )

    def _doubt_b(self, request: Request) -> None:
        """Point out the numbers that are headed like a side, and were not taken as one."""
        headings, sides = self.headings or (), self.columns.sides
        hints = {j: hint for j, heading in enumerate(headings) if (hint := side_hint(heading))}
        is_known = request.has_own_rhs or ("upper" in sides and not self.guessed_b)
        is_settled = is_known or sides.get("upper") in hints
        for j, hint in hints.items():
            if j in (*sides.values(), self.doubted) or j in self.lists:
                continue
            if self.keys[j] in SIDE_HEADINGS or (is_settled and not hint.is_clear):
                continue
            # In a run of letters, b is only the next one.
            if self.keys[j] == "b" and "a" in (self.keys if is_settled else self.keys[:j][-1:]):
                continue
            if j in self.free or any(map(is_value, self.sample[j])):
                use = "as a variable" if j in self.free else "as a label"
                advice = "name it with --rhs-column" + " in place of --rhs" * request.has_own_rhs
                advice += "; if it holds the lower sides, head it 'lower'" * hint.is_lower
                self.columns.warnings.append(
                    f"Took {self._label(j)} {use}, and not as b. If it is b, {advice}."
                )

    def _holds_only(self, column: int, words: Collection[str]) -> bool:
        cells = self.sample[column]
        return any(cells) and all(sense_key(cell) in words for cell in cells if cell)

    def _label(self, column: int) -> str:
        return label(self.headings, column)

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")


def _continues(before: str, heading: str) -> bool:
    """As x3 follows x2, or z follows y. Bare numbers are pandas' headings for any column."""
    if len(before) == len(heading) == 1 and heading.isalpha():
        return ord(heading) == ord(before) + 1
    stems = [re.fullmatch(r"(\D+)\d+\W?", name) for name in (before, heading)]
    return bool(stems[0] and stems[1] and stems[0][1] == stems[1][1])
