"""What a cell of a table holds: a number, a truth value, a sense or text."""

import re
from collections.abc import Iterable

from grabp_dist._formats.text.decoding import quoted
from grabp_dist._formats.text.number import LineError, is_missing, is_number

# A sense travels among the numbers as one of these.
AT_MOST, EQUAL, AT_LEAST = -1, 0, 1
SENSE_SYMBOLS = {
    **dict.fromkeys(("<=", "=<", "\u2264", "\u2a7d"), AT_MOST),
    **dict.fromkeys(("=", "=="), EQUAL),
    **dict.fromkeys((">=", "=>", "\u2265", "\u2a7e"), AT_LEAST),
}
SENSES = SENSE_SYMBOLS | {
    **dict.fromkeys(("l", "le", "leq"), AT_MOST),
    **dict.fromkeys(("e", "eq"), EQUAL),
    **dict.fromkeys(("g", "ge", "geq"), AT_LEAST),
}
TRUTH_VALUES = {"true": 1, "false": 0}

_STARTS_AS_NUMBER = re.compile(r"[-+\u2212\u2013($€£¥'=<>~\[ ]*[.,]?\d")
_IN_PARENTHESES = re.compile(r"\( *([.,]?\d[^()]*?) *\)")
_DATE = re.compile(r"\d+([-/])\d+\1\d+")


def is_value(cell: str) -> bool:
    return cell.lower() in TRUTH_VALUES or is_number(in_parentheses(cell) or cell)


def in_parentheses(cell: str) -> str:
    """What accountants would take as the size of a negative number; or nothing."""
    found = cell[:1] == "(" and _IN_PARENTHESES.fullmatch(cell)
    return found[1] if found else ""


def is_whole(cell: str) -> bool:
    """Written with neither a decimal mark nor an exponent."""
    return cell.removeprefix("-").isdigit()


def is_text(cell: str) -> bool:
    """Not even a damaged or decorated number, such as 1.2.3, $5 or 4 kg."""
    if _STARTS_AS_NUMBER.match(cell):
        return bool(_DATE.match(cell))
    return bool(cell) and not is_value(cell) and not is_missing(cell)


def is_text_column(cells: Iterable[str]) -> bool:
    """Whether it starts with text and has more text than numbers. Gaps count as neither."""
    lead = seen = 0
    for cell in cells:
        if is_text(cell):
            lead += 1
        elif cell and (cell[-1].isdigit() or not is_missing(cell)):
            lead -= 1
            seen += 1
            if seen == 3 == -lead:  # which spares a wide table a look at every cell
                return False
    return lead > 0


def sense_key(cell: str) -> str:
    # Spreadsheet users type '= to keep it from starting a formula.
    return cell.strip().removeprefix("'").lower()


def parse_sense(cell: str) -> int:
    if (sense := SENSES.get(sense_key(cell))) is None:
        raise LineError(f"{quoted(cell)} is not a sense; write <=, >= or =")
    return sense
