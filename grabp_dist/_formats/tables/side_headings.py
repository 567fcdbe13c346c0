"""Headings that suggest a side of the rows. They only raise a doubt, and never change a reading."""

import re
import unicodedata
from typing import NamedTuple

# Brackets with a number in them hold a variable's subscript, and not a unit.
_UNIT = re.compile(r"\s*[(\[][^\d()\[\]]*[)\]]$")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W_]+")

# These are matched with the heading's words, in lower case and with one space between them.
_LOWER = re.compile(r"lb|lhs|lower ?(bound|limit|side)s?|left ?hand ?side")
_UPPER = re.compile(
    r"b( ?(ub|eq|ineq)| vec(tor)?| values?)?|ub|r h s|(.* )?rhs( .*)?|right ?(hand ?)?side|"
    r"(upper ?)?(bound|limit)s?|upper ?side|limite|(ober)?grenze|grenzwert|rechte seite"
)
_MAYBE_LOWER = re.compile(r"(.* )?(min|minimum|required|requirements?|at least)( \D*)?|demand|need")
_MAYBE_UPPER = re.compile(
    r"(.* )?(max|maximum|limits?|bounds?|capacity|available|availability|at most)( \D*)?|"
    r"limit \d+|cap|capacities|budget|supply|threshold|target|quota|allowed|kapazitat|capacite"
)


class SideHint(NamedTuple):
    is_lower: bool
    # False for a word such as "capacity", which is as good a name for a variable.
    is_clear: bool


def side_hint(heading: str) -> SideHint | None:
    """What a heading such as `Limit (kg)`, `upper_bound` or `MaxHours` says about its column."""
    letters = _UNIT.sub("", heading.strip())
    if not letters.isascii():
        letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", letters))
    words = " ".join(_WORD.findall(letters)).lower()
    for is_clear, lower, upper in (True, _LOWER, _UPPER), (False, _MAYBE_LOWER, _MAYBE_UPPER):
        if (is_lower := bool(lower.fullmatch(words))) or upper.fullmatch(words):
            return SideHint(is_lower, is_clear)
    return None
