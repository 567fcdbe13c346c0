"""MPS models, fixed and free."""

import math
from collections.abc import Callable, Iterator

from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.models.model import Model, refusal
from grabp_dist._formats.text.decoding import SPACES, lines, quoted, words
from grabp_dist._formats.text.number import LineError, is_number, parse_number

_REFUSED = {
    "SOS": "special ordered sets (SOS)",
    "SETS": "special ordered sets (SOS)",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear terms",
}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "UI", "LI")
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
# What stands for a row's number where the row is no constraint.
_OBJECTIVE, _FREE = -1, -2


def read(infile: InputFile) -> Contents:
    """Fields are split at spaces. Only names with spaces in them need the fixed columns."""
    failures = []
    for split in (words, _fixed_fields):
        parser = _Parser(split)
        try:
            return parser.read(infile).contents()
        except LineError as error:
            failures.append((parser.line, str(error)))
    line, cause = max(failures, key=lambda failure: failure[0])
    raise infile.error(cause, line)


def _fixed_fields(line: str) -> list[str]:
    end = 0
    fields = []
    for start, stop in _FIXED_FIELDS:
        if line[end:start].strip():
            raise LineError(f"has text in column {start}, which is blank in fixed MPS")
        if start in (14, 39) and line[start : start + 1] == "$":
            break
        fields.append(line[start:stop].strip())
        end = stop
    else:
        if line[end : end + 1].strip():
            raise LineError(f"has a number that runs past column {end}")
    return [field for field in fields if field]


class _Parser:
    def __init__(self, split: Callable[[str], list[str]]) -> None:
        self.line = 0
        self.split = split
        self.model = Model()
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.objective: str | None = None
        self.in_integers = False
        self.sides: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.first_sets: dict[str, str] = {}
        self.ignored_sets: dict[tuple[str, str], None] = {}
        self.sections: dict[str, Callable[[list[str]], None]] = {
            "NAME": self.stray,
            "OBJSENSE": self.sense,
            "OBJSENS": self.sense,
            "OBJNAME": self.objective_name,
            **dict.fromkeys(("ROWS", "LAZYCONS", "USERCUTS"), self.row),
            "COLUMNS": self.column,
            "RHS": lambda fields: self.row_values("RHS", self.sides, fields),
            "RANGES": lambda fields: self.row_values("RANGES", self.ranges, fields),
            "BOUNDS": self.bound,
            **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION"), self.quadratic_term),
        }

    def read(self, infile: InputFile) -> Model:
        section = "NAME"
        keywords = {*self.sections, *_REFUSED, "ENDATA"}
        for self.line, text in lines(infile):
            fields = words(text)
            if not fields or text[0] == "*" or fields[0] in ("*", "$"):
                continue
            keyword = fields[0].upper()
            if keyword == "ENDATA" and _is_heading(section, text, fields):
                return self.finish()
            if keyword in keywords and _is_heading(section, text, fields):
                section = keyword
                self.begin(section, fields[1:])
            elif section in _REFUSED:
                raise refusal(_REFUSED[section])
            elif len(fields) == 1 and text[0] not in SPACES and not section.startswith("OBJ"):
                raise LineError(f"{quoted(fields[0])} is not a section of an MPS file")
            else:
                self.sections[section](fields if self.split is words else self.split(text))
        raise LineError("the file ends here without ENDATA, so it may be cut short")

    def begin(self, section: str, rest: list[str]) -> None:
        if rest and rest[0][0] not in "$*" and section.startswith("OBJ"):
            self.sections[section](rest)
        if section == "QSECTION" and rest and self.rows.get(rest[0], _FREE) >= 0:
            raise refusal("quadratic constraints")

    def stray(self, fields: list[str]) -> None:
        raise LineError("this line comes before the ROWS section")

    def sense(self, fields: list[str]) -> None:
        sense = "".join(fields[:1]).upper()[:3]
        if sense not in ("MIN", "MAX"):
            raise LineError("OBJSENSE must be MIN or MAX")
        self.model.maximise = sense == "MAX"

    def objective_name(self, fields: list[str]) -> None:
        self.objective = "".join(fields[:1])

    def quadratic_term(self, fields: list[str]) -> None:
        self.model.quadratic = True

    def row(self, fields: list[str]) -> None:
        fields = self.without_comment(fields)
        if len(fields) != 2 or fields[0].upper() not in ("N", "L", "G", "E"):
            raise LineError("a row needs a type (N, L, G or E) and a name")
        kind, name = fields[0].upper(), fields[1]
        if name in self.rows:
            raise LineError(f"row {quoted(name)} is declared twice")
        if kind == "N":
            self.objective = self.objective or name
            self.rows[name] = _OBJECTIVE if name == self.objective else _FREE
        else:
            self.rows[name] = self.model.add_row(name, -math.inf, math.inf)
            self.kinds.append(kind)

    def column(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[1] not in self.rows:
            marks = [field.strip("'\"").upper() for field in fields]
            if "MARKER" in marks[1:3]:
                if "SOSORG" in marks:
                    raise refusal(_REFUSED["SOS"])
                if marks[2] not in ("INTORG", "INTEND"):
                    raise LineError("a marker must be 'INTORG' or 'INTEND'")
                self.in_integers = marks[2] == "INTORG"
                return
        fields = self.without_comment(fields)
        if len(fields) < 3 or len(fields) % 2 == 0:
            raise LineError("expected a column's name, then pairs of a row's name and a number")
        column = self.model.column(fields[0])
        if self.in_integers:
            self.model.integers.add(column)
        for row, value in self.pairs(fields[1:]):
            if row == _OBJECTIVE:
                self.model.costs[column] += value
            elif row != _FREE:
                self.model.add_entry(row, column, value)

    def row_values(self, section: str, values: dict[int, float], fields: list[str]) -> None:
        fields = self.without_comment(fields)
        if len(fields) < 2:
            raise LineError("expected pairs of a row's name and a number")
        named = len(fields) % 2
        pairs = list(self.pairs(fields[named:]))
        if not named or self.is_first_set(section, fields[0]):
            for row, value in pairs:
                if row != _FREE and values.setdefault(row, value) != value:
                    name = self.model.row_names[row] if row >= 0 else str(self.objective)
                    raise LineError(f"row {quoted(name)} has two different {section} values")

    def bound(self, fields: list[str]) -> None:
        kind, *rest = self.without_comment(fields) or [""]
        kind = kind.upper()
        if kind in ("SC", "SI"):
            raise refusal("semi-continuous variables")
        lower: float | None
        upper: float | None
        if kind in _BOUNDS_WITH_VALUE:
            if len(rest) not in (2, 3) or (len(rest) == 2 and not is_number(rest[1])):
                raise LineError(f"a bound of type {kind} needs a column's name and a number")
            value = parse_number(rest.pop())
            lower, upper = None if kind[0] == "U" else value, None if kind[0] == "L" else value
        elif kind in _BOUNDS_WITHOUT_VALUE:
            # Some writers add a number, which means nothing.
            if len(rest) == 3 or (
                len(rest) == 2 and rest[1] not in self.model.columns and is_number(rest[1])
            ):
                rest.pop()
            if len(rest) not in (1, 2):
                raise LineError(f"a bound of type {kind} needs a column's name")
            lower, upper = _BOUNDS_WITHOUT_VALUE[kind]
        else:
            raise LineError(f"{quoted(kind)} is not a type of bound")
        if (column := self.model.columns.get(rest[-1])) is None:
            raise LineError(f"column {quoted(rest[-1])} is not in the COLUMNS section")
        if len(rest) == 2 and not self.is_first_set("BOUNDS", rest[0]):
            return
        if lower is not None:
            self.model.lower[column] = lower
        if upper is not None:
            self.model.upper[column] = upper
        if kind in ("BV", "UI", "LI"):
            self.model.integers.add(column)

    def without_comment(self, fields: list[str]) -> list[str]:
        for position in range(2, len(fields)):
            field = fields[position]
            if field[0] in "$*" and field not in self.rows and field not in self.model.columns:
                return fields[:position]
        return fields

    def pairs(self, fields: list[str]) -> Iterator[tuple[int, float]]:
        for name, value in zip(fields[::2], fields[1::2], strict=True):
            if (row := self.rows.get(name)) is None:
                raise LineError(f"row {quoted(name)} is not in the ROWS section")
            yield row, parse_number(value)

    def is_first_set(self, section: str, name: str) -> bool:
        """A file may hold alternative sets of sides or bounds. The first one counts."""
        if self.first_sets.setdefault(section, name) == name:
            return True
        self.ignored_sets[section, name] = None
        return False

    def finish(self) -> Model:
        model = self.model
        for row, kind in enumerate(self.kinds):
            sides = _sides(kind, self.sides.get(row, 0.0), self.ranges.get(row))
            model.row_lower[row], model.row_upper[row] = sides
        model.offset = 0.0 - self.sides.get(_OBJECTIVE, 0.0)
        if free := sum(row == _FREE for row in self.rows.values()):
            model.notes.append(f"Dropped {counted(free, 'free row')} (type N).")
        if self.ignored_sets:
            section, name = next(iter(self.ignored_sets))
            model.warnings.append(
                f"Ignored {counted(len(self.ignored_sets), 'later set')} of sides or bounds,"
                f" starting with {section} {quoted(name)}: the first set of each section counts."
            )
        if binary := model.integers - model.lower.keys() - model.upper.keys():
            model.upper.update(dict.fromkeys(binary, 1.0))
            model.notes.append(
                f"Gave {counted(len(binary), 'integer variable')} with no bounds the range [0, 1]."
            )
        if negative := model.negative_with_no_lower_bound():
            model.lower.update(dict.fromkeys(negative, -math.inf))
            model.warnings.append(
                f"Took {counted(len(negative), 'variable')} with only a negative upper bound"
                " as unbounded below."
            )
        return model


def _is_heading(section: str, text: str, fields: list[str]) -> bool:
    """Free MPS need not indent its data, and a column or a set may be named RHS."""
    keyword = fields[0].upper()
    if len(fields) == 1 or (keyword == "NAME" and section in ("NAME", "OBJSENSE")):
        return True
    if text[0] in SPACES and section != "NAME":
        return False
    return len(fields) == 2 or keyword == "CSECTION" or not is_number(fields[2])


def _sides(kind: str, side: float, spread: float | None) -> tuple[float, float]:
    if spread is None or math.isinf(side):
        return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
    if kind == "L" or (kind == "E" and spread < 0):
        return side - abs(spread), side
    return side, side + abs(spread)
