"""MPS models, fixed and free."""

import math
from collections.abc import Callable, Iterator
from itertools import count, repeat
from operator import countOf
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.models.model import Model, filled, refusal
from grabp_dist._formats.models.mps_runs import Run, stretches
from grabp_dist._formats.text.decoding import SPACES, chunks, quoted, words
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
_OBJECTIVE, _FREE, _UNDECLARED = -1, -2, -3


def read(infile: InputFile) -> Contents:
    """Fields are split at spaces. Only names with spaces in them need the fixed columns."""
    failures = []
    for split in (words, _fixed_fields):
        parser = _Parser(split)
        try:
            return parser.read(infile).contents()
        except LineError as error:
            failures.append((parser.line, parser.faulty_line or parser.line, str(error)))
    _, line, cause = max(failures, key=lambda failure: failure[0])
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
        self.section = "NAME"
        self.split = split
        self.model = Model()
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.objective: str | None = None
        self.objective_line = self.faulty_line = 0
        self.has_sense = False
        self.heading_comments: list[str] = []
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
        self.keywords = {*self.sections, *_REFUSED, "ENDATA"}
        self.short_cuts: dict[str, Callable[[Run], bool]] = {
            **dict.fromkeys(("ROWS", "LAZYCONS", "USERCUTS"), self.many_rows),
            "COLUMNS": self.many_columns,
            "RHS": lambda run: self.many_row_values("RHS", self.sides, run),
            "RANGES": lambda run: self.many_row_values("RANGES", self.ranges, run),
            "BOUNDS": self.many_bounds,
        }

    def read(self, infile: InputFile) -> Model:
        for chunk in chunks(infile):
            parts = stretches(chunk, self.keywords) if self.split is words else [(chunk, None)]
            for part, run in parts:
                if run and self.read_run(run):
                    self.line = part.first_line + part.line_count - 1
                    continue
                for self.line, text in part.lines():
                    self.read_line(text)
                    if self.section == "ENDATA":
                        return self.finish()
        raise LineError("the file ends here without ENDATA, so it may be cut short")

    def read_run(self, run: Run) -> bool:
        """A short cut takes all of a run or none. Reading by lines then finds any error's place."""
        try:
            return self.section in self.short_cuts and self.short_cuts[self.section](run)
        except LineError:
            return False

    def read_line(self, text: str) -> None:
        fields, section = words(text), self.section
        if not fields or text[0] == "*" or fields[0] in ("*", "$"):
            if not self.rows:
                self.heading_comments.append("".join(fields).upper()[:20])
            return
        keyword = fields[0].upper()
        if keyword in self.keywords and _is_heading(section, text, fields):
            self.section = keyword
            self.begin(keyword, fields[1:])
        elif section in _REFUSED:
            raise refusal(_REFUSED[section])
        elif len(fields) == 1 and text[0] not in SPACES and not section.startswith("OBJ"):
            raise LineError(f"{quoted(fields[0])} is not a section of an MPS file")
        else:
            self.sections[section](fields if self.split is words else self.split(text))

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
        self.model.maximise, self.has_sense = sense == "MAX", True

    def objective_name(self, fields: list[str]) -> None:
        name = "".join(fields[:1])
        if self.model.columns and name != self.objective:
            raise LineError("OBJNAME must come before the COLUMNS section")
        if self.rows.get(name) == _FREE:
            self.rows[str(self.objective)], self.rows[name] = _FREE, _OBJECTIVE
        self.objective, self.objective_line = name, self.line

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
            self.rows[name] = len(self.kinds)
            self.model.row_names.append(name)
            self.kinds.append(kind)

    def many_rows(self, run: Run) -> bool:
        if (run.counts != 2).any():
            return False
        kinds, names = list(map(str.upper, run.field(0))), run.field(1)
        rows = dict(zip(names, count(len(self.kinds))))
        is_new = len(rows) == len(names) and self.rows.keys().isdisjoint(rows)
        if not is_new or not {*kinds} <= {"L", "G", "E"}:
            return False
        self.rows |= rows
        self.kinds += kinds
        self.model.row_names += names
        return True

    def marker(self, fields: list[str]) -> bool | None:
        """Whether the columns after this line are integers, or None if it is no marker."""
        if len(fields) < 3 or fields[1] in self.rows:
            return None
        marks = [field.strip("'\"").upper() for field in fields]
        if "MARKER" not in marks[1:3]:
            return None
        if "SOSORG" in marks:
            raise refusal(_REFUSED["SOS"])
        if marks[2] not in ("INTORG", "INTEND"):
            raise LineError("a marker must be 'INTORG' or 'INTEND'")
        return marks[2] == "INTORG"

    def column(self, fields: list[str]) -> None:
        if (in_integers := self.marker(fields)) is not None:
            self.in_integers = in_integers
            return
        fields = self.without_comment(fields)
        if len(fields) < 3 or len(fields) % 2 == 0:
            raise LineError("expected a column's name, then pairs of a row's name and a number")
        column = self.model.columns[fields[0]]
        if self.in_integers:
            self.model.integers.add(column)
        for row, value in self.pairs(fields[1:]):
            if row == _OBJECTIVE:
                self.model.costs.append(column, value)
            elif row != _FREE:
                if math.isinf(value):
                    raise LineError("a coefficient is infinite")
                self.model.entries.append(row, column, value)

    def many_columns(self, run: Run) -> bool:
        if (run.counts % 2 == 0).any():
            return False
        is_marker = (run.counts == 3) & run.has_quote(1)
        markers, run = run.only(is_marker), run.only(~is_marker)
        marker_fields = list(zip(*map(markers.field, range(3)), strict=True))
        meanings = {fields: self.marker(list(fields)) for fields in set(marker_fields)}
        lines, names, values = run.pairs(1)
        rows = self.rows_of(names)
        if None in meanings.values() or (rows == _UNDECLARED).any() or np.isinf(values).any():
            return False
        states = np.array([self.in_integers, *map(meanings.get, marker_fields)])
        self.in_integers = bool(states[-1])
        columns = self.model.columns_of(run.words, run.firsts)
        self.model.integers.update(columns[states[np.cumsum(is_marker)[~is_marker]]].tolist())
        columns, is_cost, is_entry = columns[lines], rows == _OBJECTIVE, rows >= 0
        self.model.costs.extend(columns[is_cost], values[is_cost])
        self.model.entries.extend(rows[is_entry], columns[is_entry], values[is_entry])
        return True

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

    def many_row_values(self, section: str, values: dict[int, float], run: Run) -> bool:
        named = int(run.counts[0] % 2)
        if (run.counts % 2 != named).any():
            return False
        _, names, numbers = run.pairs(named)
        given = dict(zip(self.rows_of(names).tolist(), numbers.tolist(), strict=True))
        if len(given) < len(names) or _UNDECLARED in given or not values.keys().isdisjoint(given):
            return False
        if named and not self.are_first_set(section, run.field(0)):
            return False
        given.pop(_FREE, None)
        values |= given
        return True

    def bound(self, fields: list[str]) -> None:
        kind, *rest = self.without_comment(fields) or [""]
        kind = kind.upper()
        if kind in ("SC", "SI"):
            raise refusal("semi-continuous variables")
        value = math.nan
        if kind in _BOUNDS_WITH_VALUE:
            if len(rest) not in (2, 3) or (len(rest) == 2 and not is_number(rest[1])):
                raise LineError(f"a bound of type {kind} needs a column's name and a number")
            value = parse_number(rest.pop())
        elif kind in _BOUNDS_WITHOUT_VALUE:
            # Some writers add a number, which means nothing.
            if len(rest) == 3 or (
                len(rest) == 2 and rest[1] not in self.model.columns and is_number(rest[1])
            ):
                rest.pop()
            if len(rest) not in (1, 2):
                raise LineError(f"a bound of type {kind} needs a column's name")
        else:
            raise LineError(f"{quoted(kind)} is not a type of bound")
        if (column := self.model.columns.get(rest[-1])) is None:
            raise LineError(f"column {quoted(rest[-1])} is not in the COLUMNS section")
        if len(rest) == 1 or self.is_first_set("BOUNDS", rest[0]):
            self.set_bound(kind, column, value)

    def many_bounds(self, run: Run) -> bool:
        has_value = run.counts == 4
        if not (has_value | (run.counts == 3)).all():
            return False
        kinds, columns = run.field(0), list(map(self.model.columns.get, run.field(2)))
        if (
            None in columns
            or not {*kinds} <= {*_BOUNDS_WITH_VALUE, *_BOUNDS_WITHOUT_VALUE}
            or not {*run.only(~has_value).field(0)} <= {*_BOUNDS_WITHOUT_VALUE}
        ):
            return False
        values = np.zeros(len(kinds))
        values[has_value] = run.numbers(run.firsts[has_value] + 3)
        if not self.are_first_set("BOUNDS", run.field(1)):
            return False
        for bound in zip(kinds, columns, values.tolist(), strict=True):
            self.set_bound(*bound)
        return True

    def set_bound(self, kind: str, column: Any, value: float) -> None:
        lower, upper = _BOUNDS_WITHOUT_VALUE.get(kind) or (
            None if kind[0] == "U" else value,
            None if kind[0] == "L" else value,
        )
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

    def rows_of(self, names: list[str]) -> Any:
        return np.fromiter(map(self.rows.get, names, repeat(_UNDECLARED)), np.intc, len(names))

    def are_first_set(self, section: str, names: list[str]) -> bool:
        return len({*names}) == 1 and self.first_sets.setdefault(section, names[0]) == names[0]

    def is_first_set(self, section: str, name: str) -> bool:
        """A file may hold alternative sets of sides or bounds. The first one counts."""
        if self.first_sets.setdefault(section, name) == name:
            return True
        self.ignored_sets[section, name] = None
        return False

    def finish_objective(self) -> None:
        model, comments = self.model, self.heading_comments
        if self.objective_line and self.rows.get(str(self.objective)) != _OBJECTIVE:
            self.faulty_line = self.objective_line
            raise LineError(
                f"OBJNAME names {quoted(str(self.objective))}, which is no row of type N"
            )
        is_from_glpk = any(comment.startswith("*NON-ZEROS:") for comment in comments)
        side = self.sides.pop(_OBJECTIVE, 0.0)
        model.offset = side if is_from_glpk else 0.0 - side
        if side and is_from_glpk:
            model.warnings.append(
                f"Took {side!r} as the objective's constant, as GLPK, which wrote the file, means"
                " it; other readers change its sign."
            )
        if self.has_sense:
            return
        if any(comment.startswith("*SENSE:MAX") for comment in comments):
            model.maximise = True
            model.warnings.append(
                "Took the objective as one to maximise, as PuLP's comment *SENSE says;"
                " many readers minimise it."
            )
        elif is_from_glpk or self.objective == "OBJROW":
            model.notes.append(
                "Took the objective as one to minimise. GLPK and CBC write no sense in MPS,"
                " even for a model that maximises."
            )

    def finish(self) -> Model:
        model = self.model
        self.finish_objective()
        self.ranges.pop(_OBJECTIVE, None)
        m = len(self.kinds)
        sides, spreads = filled(m, 0.0, self.sides), filled(m, np.nan, self.ranges)
        model.row_sides.extend(*_sides(np.array(self.kinds, "U1"), sides, spreads))
        if free := countOf(self.rows.values(), _FREE):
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


def _sides(kinds: Any, sides: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    """A spread is NaN where the row has no range."""
    lower, upper = np.where(kinds == "L", -np.inf, sides), np.where(kinds == "G", np.inf, sides)
    is_ranged = ~np.isnan(spreads) & np.isfinite(sides)
    goes_down = (kinds == "L") | ((kinds == "E") & (spreads < 0))
    with np.errstate(over="ignore"):
        np.subtract(sides, np.abs(spreads), out=lower, where=is_ranged & goes_down)
        np.add(sides, np.abs(spreads), out=upper, where=is_ranged & ~goes_down)
    return lower, upper
