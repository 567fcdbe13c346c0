"""Models in the LP format of CPLEX, Gurobi, HiGHS and others."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.models import lp_runs
from grabp_dist._formats.models.lp_sections import Sections
from grabp_dist._formats.models.lp_tokens import Tokens
from grabp_dist._formats.models.model import INFINITE_SIDE, Arrays, Model, refusal
from grabp_dist._formats.text.decoding import quoted
from grabp_dist._formats.text.number import LineError, parse_number


def read(infile: InputFile) -> Contents:
    parser = _Parser(infile)
    try:
        return parser.read().contents()
    except LineError as error:
        raise infile.error(error, parser.tokens.last.line) from None


class _Parser:
    def __init__(self, infile: InputFile) -> None:
        self.model = Model()
        self.sections = Sections(self.model.columns)
        self.tokens = Tokens(infile, self.sections)
        self.peek = self.tokens.peek
        self.bounded_then_freed: dict[int, None] = {}

    def take(self, *kinds: str, wanted: str = "") -> str:
        before, token = self.tokens.last, self.tokens.take()
        if not kinds or token.kind in kinds:
            return token.text
        if token.kind == "arrow":
            raise refusal("indicator constraints")
        if token.text == "[":
            raise refusal("quadratic constraints")
        if token.kind == "heading":
            self.tokens.last = before
            raise LineError(f"expected {wanted}, but the section ends")
        raise LineError(f"expected {wanted}, not {quoted(token.text)}")

    def read(self) -> Model:
        model = self.model
        statements: dict[str, Callable[[], None]] = {
            "constraints": self.constraint,
            "bounds": self.bound,
            "integers": lambda: model.integers.update(self.variables()),
            "binaries": self.binaries,
        }
        refused = {
            "semis": "semi-continuous variables",
            "sos": "special ordered sets (SOS)",
            "unsupported": "general constraints and piecewise linear terms",
        }
        wanted = "a section such as Minimize or Subject To"
        while (section := self.take("heading", wanted=wanted)) not in ("end", "nothing"):
            if section in ("minimise", "maximise"):
                model.maximise = section == "maximise"
                self.objective()
                continue
            while self.peek().kind != "heading":
                if section in refused:
                    self.take()
                    raise refusal(refused[section])
                statements[section]()
        if section == "nothing":
            model.warnings.append("The file has no End line, so it may be cut short.")
        elif self.peek().text != "nothing":
            self.take()
            raise LineError("the model goes on after End")
        if (constant := self.tokens.constant) and not model.offset:
            self.tokens.last = constant
            model.offset = parse_number(constant.text)
            model.notes.append("Took the objective's constant from GLPK's comment.")
        model.warnings += self.sections.doubts
        if freed := self.bounded_then_freed:
            name = list(model.columns)[next(iter(freed))]
            model.warnings.append(
                f"Kept the upper bound of {counted(len(freed), 'variable')} later declared free,"
                f" starting with {quoted(name)}, as CBC and python-mip mean it; HiGHS drops it."
            )
        if negative := model.negative_with_no_lower_bound():
            model.warnings.append(
                f"Kept the lower bound 0 of {counted(len(negative), 'variable')} with a negative"
                " upper bound, which no point can meet."
            )
        return model

    def objective(self) -> None:
        self.label()
        terms, self.model.offset = self.expression(in_objective=True)
        self.model.costs.extend(*terms)

    def constraint(self) -> None:
        if run := self.tokens.take_run(lp_runs.ROWS):
            lp_runs.add_rows(run, self.model)
            return
        name = self.label() or f"R{len(self.model.row_names) + 1}"
        if self.peek(1).text == "::":
            raise refusal("special ordered sets (SOS)")
        (lower, upper), ((columns, values), constant) = self.sides_around_expression()
        row = self.model.add_row(
            name,
            -math.inf if lower is None else lower - constant,
            math.inf if upper is None else upper - constant,
        )
        self.model.entries.extend(np.full(len(columns), row), columns, values)
        after = self.peek()
        if after.line == self.tokens.last.line and after.kind != "heading" and not self.has_label():
            self.take("heading", wanted="the line to end after the right side, a single number")

    def sides_around_expression(self) -> tuple[list[float | None], tuple[list[Any], float]]:
        sides: list[float | None] = [None, None]
        has_left_side = self.left_side(sides)
        expression = self.expression()
        if not has_left_side or self.peek().kind == "relation":
            self.right_side(sides)
        return sides, expression

    def bound(self) -> None:
        if run := self.tokens.take_run(lp_runs.BOUNDS):
            for statement in lp_runs.bounds(run, self.model):
                self.set_bounds(*statement)
            return
        sides: list[float | None] = [None, None]
        has_left_side = self.left_side(sides)
        column = self.variable()
        is_free = not has_left_side and self.peek().text.lower() == "free"
        if is_free:
            self.take()
        elif not has_left_side or self.peek().kind == "relation":
            self.right_side(sides)
        self.set_bounds(column, sides[0], sides[1], is_free)

    def set_bounds(
        self, column: int, lower: float | None, upper: float | None, is_free: bool
    ) -> None:
        model = self.model
        if is_free:
            # CBC writes the range (-inf, 5] as "x <= 5" and then "x Free".
            lower = -math.inf
            if model.upper.get(column, math.inf) < INFINITE_SIDE:
                self.bounded_then_freed[column] = None
        if lower is not None:
            model.lower[column] = lower
        if upper is not None:
            model.upper[column] = upper

    def binaries(self) -> None:
        model, columns = self.model, self.variables()
        model.integers.update(columns)
        for column in columns:
            model.lower[column] = max(model.lower.get(column, 0.0), 0.0)
            model.upper[column] = min(model.upper.get(column, 1.0), 1.0)

    def variables(self) -> list[int]:
        run = self.tokens.take_run(lp_runs.NAMES)
        return lp_runs.columns(run, self.model) if run else [self.variable()]

    def left_side(self, sides: list[float | None]) -> bool:
        signs = int(self.peek().kind == "sign")
        is_number = self.peek(signs).kind in ("number", "infinity")
        if not is_number or self.peek(signs + 1).kind != "relation":
            return False
        # In "0 >= 5", which stands for an empty row, the 0 is the expression.
        if self.is_lone_number(signs + 2):
            return False
        value = self.number()
        _set_sides(sides, self.take().translate(str.maketrans("<>≤≥", "><≥≤")), value)
        return True

    def is_lone_number(self, distance: int) -> bool:
        distance += self.peek(distance).kind == "sign"
        number, after = self.peek(distance), self.peek(distance + 1)
        return number.kind == "number" and (after.line > number.line or after.kind == "heading")

    def right_side(self, sides: list[float | None]) -> None:
        relation = self.take("relation", wanted="+, -, <=, >= or =")
        _set_sides(sides, relation, self.number())

    def expression(self, in_objective: bool = False) -> tuple[list[Any], float]:
        """The columns and coefficients of the terms, and the sum of the constants."""
        terms, constant = Arrays("id"), 0.0
        starts: tuple[str, ...] = ("sign", "number", "name", "other")
        while self.peek().kind in starts and not self.has_label():
            starts = ("sign",)
            if run := self.tokens.take_run(lp_runs.TERMS):
                terms.extend(*lp_runs.terms(run, self.model))
                continue
            value = self.sign()
            if in_objective and self.peek().text == "[":
                self.skip_quadratic_terms()
                continue
            if self.peek().kind == "number":
                value *= parse_number(self.take())
                if self.peek().text == "*":
                    self.take()
                elif self.peek().kind != "name" or self.has_label():
                    constant += value
                    continue
            terms.append(self.variable(), value)
        return terms.views(), constant

    def skip_quadratic_terms(self) -> None:
        self.model.quadratic = True
        while self.peek().text != "]":
            if self.peek().kind == "name":
                self.variable()
            else:
                self.take("number", "sign", "other", wanted="']'")
        self.take()
        if self.peek().text == "/":
            self.take()
            self.number()

    def has_label(self) -> bool:
        return self.peek(1).text == ":" and self.peek().kind in ("name", "number", "infinity")

    def label(self) -> str | None:
        if not self.has_label():
            return None
        name = self.take()
        self.take()
        return name

    def variable(self) -> int:
        return self.model.columns[self.take("name", wanted="a variable or a number")]

    def sign(self) -> float:
        sign = 1.0
        while self.peek().kind == "sign":
            sign = -sign if self.take() == "-" else sign
        return sign

    def number(self) -> float:
        return self.sign() * parse_number(self.take("number", "infinity", wanted="a number"))


def _set_sides(sides: list[float | None], relation: str, value: float) -> None:
    """Record `expression relation value` in the pair of a lower and an upper side."""
    is_upper, is_lower = bool({*relation} & {*"<≤"}), bool({*relation} & {*">≥"})
    for side in (1,) if is_upper else (0,) if is_lower else (0, 1):
        if sides[side] is not None:
            raise LineError("the two relations of a range must point the same way")
        sides[side] = value
