"""Models in the LP format of CPLEX, Gurobi, HiGHS and others."""

import math
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.models.model import Model, refusal
from grabp_dist._formats.text.decoding import SPACES, lines, quoted
from grabp_dist._formats.text.number import LineError, parse_number

_HEADINGS = {
    "minimise": r"min(?:imi[sz]e|imum)?",
    "maximise": r"max(?:imi[sz]e|imum)?",
    "constraints": r"subject\s+to|such\s+that|st|s\.t\.?|st\.|lazy\s+constraints|user\s+cuts",
    "bounds": r"bounds?",
    "unsupported": r"general\s+constraints?|genconstrs?|pwlobj",
    "integers": r"gen(?:erals?)?|int(?:egers?)?",
    "binaries": r"bin(?:ary|aries)?",
    "semis": r"semi-continuous|semis?",
    "sos": r"sos[12]?",
    "end": r"end",
}
_HEADING = re.compile(
    "(?:" + "|".join(f"(?P<{name}>{words})" for name, words in _HEADINGS.items()) + r")(?=[\s:]|$)",
    re.IGNORECASE,
)
_NOT_IN_NAME = r"\s+\-*^<>=:\[\]≤≥"
_TOKEN = re.compile(
    r"(?P<number>(?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![.,]))"
    r"|(?P<arrow><?->)|(?P<relation>[<>]=?|=[<>=]?|[≤≥])|(?P<sign>[-+])|(?P<colon>::?)"
    rf"|(?P<name>[^{_NOT_IN_NAME}\d.,;/](?:[^{_NOT_IN_NAME}]|\[[^\s\[\]]*\])*)"
    r"|(?P<other>[\d.,]+|\S)"
)
_INFINITIES = ("inf", "infinity", "∞")


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def read(infile: InputFile) -> Contents:
    parser = _Parser(_tokens(infile))
    try:
        return parser.read().contents()
    except LineError as error:
        raise infile.error(error, parser.last.line) from None


def _tokens(infile: InputFile) -> Iterator[_Token]:
    number = 0
    started = False
    for number, line in lines(infile):
        text = line.partition("\\")[0].strip(SPACES).replace("\u2212", "-")
        if (heading := _HEADING.match(text)) and _opens_section(heading, started):
            yield _Token("heading", str(heading.lastgroup), number)
            text = text[heading.end() :].lstrip().removeprefix(":")
            started = True
        if text.endswith(";"):
            raise infile.error("ends in ';' as lp_solve's LP format does; save it as MPS", number)
        for match in _TOKEN.finditer(text):
            kind = "infinity" if match[0].lower() in _INFINITIES else str(match.lastgroup)
            yield _Token(kind, match[0], number)
    while True:
        yield _Token("heading", "nothing", number)


def _opens_section(heading: re.Match[str], started: bool) -> bool:
    """A row or a variable may have a keyword for its name."""
    rest = heading.string[heading.end() :].lstrip()
    if heading.lastgroup in ("minimise", "maximise"):
        return not started
    if " " in heading[0] or not rest:
        return True
    if heading.lastgroup == "constraints" and (heading[0].lower() != "st" or rest == ":"):
        return True
    return rest[0] not in ":+-<>=" and rest.lower() != "free"


class _Parser:
    def __init__(self, tokens: Iterator[_Token]) -> None:
        self.tokens = tokens
        self.ahead: deque[_Token] = deque()
        self.last = _Token("heading", "nothing", 1)
        self.model = Model()

    def peek(self, distance: int = 0) -> _Token:
        while len(self.ahead) <= distance:
            self.ahead.append(next(self.tokens))
        return self.ahead[distance]

    def take(self, *kinds: str, wanted: str = "") -> str:
        self.peek()
        before, self.last = self.last, self.ahead.popleft()
        if not kinds or self.last.kind in kinds:
            return self.last.text
        if self.last.kind == "arrow":
            raise refusal("indicator constraints")
        if self.last.text == "[":
            raise refusal("quadratic constraints")
        if self.last.kind == "heading":
            self.last = before
            raise LineError(f"expected {wanted}, but the section ends")
        raise LineError(f"expected {wanted}, not {quoted(self.last.text)}")

    def read(self) -> Model:
        model = self.model
        statements = {
            "constraints": self.constraint,
            "bounds": self.bound,
            "integers": lambda: model.integers.add(self.variable()),
            "binaries": self.binary,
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
        if negative := model.negative_with_no_lower_bound():
            model.warnings.append(
                f"Kept the lower bound 0 of {counted(len(negative), 'variable')} with a negative"
                " upper bound, which no point can meet."
            )
        return model

    def objective(self) -> None:
        self.label()
        terms, self.model.offset = self.expression(in_objective=True)
        for column, value in terms:
            self.model.costs[column] += value

    def constraint(self) -> None:
        name = self.label() or f"R{len(self.model.row_names) + 1}"
        if self.peek(1).text == "::":
            raise refusal("special ordered sets (SOS)")
        (lower, upper), (terms, constant) = self.sides_around_expression()
        row = self.model.add_row(
            name,
            -math.inf if lower is None else lower - constant,
            math.inf if upper is None else upper - constant,
        )
        for column, value in terms:
            self.model.add_entry(row, column, value)
        after = self.peek()
        if after.line == self.last.line and after.kind != "heading" and not self.has_label():
            self.take("heading", wanted="the line to end after the right side, a single number")

    def sides_around_expression(
        self,
    ) -> tuple[list[float | None], tuple[list[tuple[int, float]], float]]:
        sides: list[float | None] = [None, None]
        has_left_side = self.left_side(sides)
        expression = self.expression()
        if not has_left_side or self.peek().kind == "relation":
            self.right_side(sides)
        return sides, expression

    def bound(self) -> None:
        sides: list[float | None] = [None, None]
        has_left_side = self.left_side(sides)
        column = self.variable()
        if not has_left_side and self.peek().text.lower() == "free":
            self.take()
            sides = [-math.inf, math.inf]
        elif not has_left_side or self.peek().kind == "relation":
            self.right_side(sides)
        for bounds, side in zip((self.model.lower, self.model.upper), sides, strict=True):
            if side is not None:
                bounds[column] = side

    def binary(self) -> None:
        model, column = self.model, self.variable()
        model.integers.add(column)
        model.lower[column] = max(model.lower.get(column, 0.0), 0.0)
        model.upper[column] = min(model.upper.get(column, 1.0), 1.0)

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

    def expression(self, in_objective: bool = False) -> tuple[list[tuple[int, float]], float]:
        """The terms as pairs of a column and a coefficient, and the sum of the constants."""
        terms, constant = [], 0.0
        starts: tuple[str, ...] = ("sign", "number", "name", "other")
        while self.peek().kind in starts and not self.has_label():
            starts = ("sign",)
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
            terms.append((self.variable(), value))
        return terms, constant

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
        return self.model.column(self.take("name", wanted="a variable or a number"))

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
