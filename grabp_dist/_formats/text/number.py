"""The one place that says what a number looks like."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.text.decoding import SPACES, quoted

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_TO_ASCII = _FULL_WIDTH | str.maketrans("\u2212\u2013\u2010\u2011", "----")
_DECIMAL = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([-+]?\d+))?")
# Fortran leaves out the letter when an exponent needs three digits.
_BARE_EXPONENT = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")
_INFINITY = re.compile(r"([-+]?) ?(?:\.?inf|infinity|infinite|infty|\u221e|1\.#inf0*)")
_MISSING = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|1\.#(?:ind|qnan)0*)|n/?a|null|none|#.+[!?]|#n/a")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[,.' \xa0\u2009\u202f\u2019]\d{3})+(?:[.,]\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:[ed][-+]?\d+)?")

LONGEST_SHORT_DECIMAL = 20
_POWERS_OF_TEN = np.array([float(10**power) for power in range(LONGEST_SHORT_DECIMAL)])


class LineError(ValueError):
    """What is wrong with a line. The loop over the lines adds the file and the line's number."""


def parse_number(text: str, decimal_comma: bool = False) -> float:
    """The nearest float64. Infinity is a number; NaN and an overflow are not."""
    if not decimal_comma and "_" not in text:
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
    plain = _plain(text)
    if infinity := _INFINITY.fullmatch(plain):
        return float(f"{infinity[1]}inf")
    if decimal_comma:
        if "." in plain and not is_missing(text):
            raise LineError(
                f"{quoted(text)} has a point, but the file has decimal commas;"
                " use one decimal mark and no thousands separators"
            )
        plain = plain.replace(",", ".")
    if match := _DECIMAL.fullmatch(plain) or _BARE_EXPONENT.fullmatch(plain):
        if math.isinf(value := float(f"{match[1]}e{match[2] or 0}")):
            raise LineError(f"{quoted(text)} is too large for float64; write inf if that is meant")
        return value
    raise LineError(f"{quoted(text)} {_fault(text)}")


def short_decimals(cells: Any) -> Floats:
    """Numbers such as -12.5 from rows of bytes that end in zeros, with NaN for any other text.

    Digits below 2**53 and the power of ten are both exact, so their quotient is rounded correctly.
    """
    text = np.ascontiguousarray(cells.T)
    digits = text - np.uint8(ord("0"))
    is_digit, is_point = digits < 10, text == ord(".")
    is_known = is_digit | is_point | (text == 0)
    is_negative = text[0] == ord("-")
    is_known[0] |= is_negative | (text[0] == ord("+"))
    digits *= is_digit
    factors = is_digit * np.uint8(9) + np.uint8(1)
    values = np.zeros(len(cells))
    points, decimals = np.zeros((2, len(cells)), np.uint8)
    for place in range(len(text)):
        values *= factors[place]
        values += digits[place]
        decimals += is_digit[place] * points
        points += is_point[place]
    is_exact = is_known.all(axis=0) & is_digit.any(axis=0) & (points <= 1) & (values < 2**53)
    values /= _POWERS_OF_TEN.take(decimals, mode="clip")
    return np.where(is_exact, np.copysign(values, 0.5 - is_negative), np.nan)


def plain_numbers(texts: list[str]) -> Floats:
    """The finite numbers that Python reads as `parse_number` does, with NaN for any other text."""
    values = None
    if "_" not in "".join(texts):
        with suppress(ValueError):
            values = np.fromiter(map(float, texts), np.float64, len(texts))
    if values is None:
        values = np.fromiter(map(_plain_number, texts), np.float64, len(texts))
    values[np.isinf(values)] = np.nan
    return values


def _plain_number(text: str) -> float:
    try:
        return math.nan if "_" in text else float(text)
    except ValueError:
        return math.nan


def is_number(text: str) -> bool:
    """Whether `text` is a number under some convention, read here or not."""
    plain = _plain(text)
    forms = (_DECIMAL, _DECIMAL_COMMA, _GROUPED, _INFINITY, _BARE_EXPONENT)
    return any(form.fullmatch(plain) for form in forms)


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(_plain(text)))


def may_have_thousands(text: str) -> bool:
    return bool(_GROUPED.fullmatch(_plain(text)))


def _plain(text: str) -> str:
    return text.strip(SPACES).translate(_TO_ASCII).lower()


def _fault(text: str) -> str:
    if is_missing(text):
        return "is a missing value (NaN), not a number"
    if _DECIMAL_COMMA.fullmatch(_plain(text)):
        return "has a decimal comma or a thousands separator; write it with a decimal point only"
    if may_have_thousands(text):
        return "has a thousands separator; save the numbers without one"
    return "is not a number"
