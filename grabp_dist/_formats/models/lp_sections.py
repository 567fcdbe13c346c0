"""Which lines of an LP file open a section. The format reserves no words, so a name may be one."""

import re
from collections.abc import Container

from grabp_dist._formats.text.decoding import SPACES, quoted

_HEADINGS = {
    "minimise": ("minimise", "minimize", "minimum", "min"),
    "maximise": ("maximise", "maximize", "maximum", "max"),
    "constraints": (
        *("subject to", "such that", "st", "s.t.", "s.t", "st."),
        *("lazy constraints", "user cuts"),
    ),
    "bounds": ("bounds", "bound"),
    "unsupported": (
        *("general constraints", "general constraint"),
        *("genconstrs", "genconstr", "pwlobj"),
    ),
    "integers": ("generals", "general", "gen", "integers", "integer", "int"),
    "binaries": ("binaries", "binary", "bin"),
    "semis": ("semi-continuous", "semis", "semi"),
    "sos": ("sos1", "sos2", "sos"),
    "end": ("end",),
}
FIRST_WORDS = {re.split("[ -]", phrase)[0] for phrases in _HEADINGS.values() for phrase in phrases}
_LISTS = ("integers", "binaries")


def _any_of(phrases: tuple[str, ...]) -> str:
    return "|".join(r"\s+".join(map(re.escape, phrase.split())) for phrase in phrases)


_HEADING = re.compile(
    "(?:"
    + "|".join(f"(?P<{section}>{_any_of(phrases)})" for section, phrases in _HEADINGS.items())
    + r")(?=[\s:]|$)",
    re.IGNORECASE,
)


class Sections:
    """Follows a file's headings, given the variables that it has named so far."""

    def __init__(self, variables: Container[str]) -> None:
        self.variables = variables
        self.opened: list[str] = []
        self.heading = ""
        self.indent = self.line = 0
        self.doubts: list[str] = []

    def open(self, line: str, number: int, is_last: bool) -> tuple[str | None, str]:
        """The section that the line opens, if any, and the rest of the line."""
        text = line.strip(SPACES)
        match = _HEADING.match(text)
        if not match or not self.fits_a_heading(match):
            return None, text
        section, indent = str(match.lastgroup), len(line) - len(line.lstrip(SPACES))
        is_in_list = bool(self.opened) and self.opened[-1] in _LISTS
        if is_in_list and all(word in self.variables for word in match[0].split()):
            if section == "end":
                is_heading = is_last and match[0] == text
            else:
                is_heading = self.interrupts_list(section, match[0], indent, number)
            if not is_heading:
                return None, text
        if section == "constraints" and is_in_list and section not in self.opened:
            # The list may be the objective's last variable, on a line of its own.
            self.doubt(self.heading, self.line, "heading")
        self.opened.append(section)
        self.heading, self.indent, self.line = match[0], indent, number
        return section, text[match.end() :].lstrip().removeprefix(":")

    def fits_a_heading(self, match: re.Match[str]) -> bool:
        """What follows a keyword may show that it names a row or a variable."""
        rest = match.string[match.end() :].lstrip()
        if match.lastgroup in ("minimise", "maximise"):
            return not self.opened
        if " " in match[0] or not rest:
            return True
        if match.lastgroup == "constraints" and (match[0].lower() != "st" or rest == ":"):
            return True
        return rest[0] not in ":+-<>=" and rest.lower() != "free"

    def interrupts_list(self, section: str, word: str, indent: int, number: int) -> bool:
        """Among integers or binaries, a variable's name is a heading if it is written like one."""
        if section == self.opened[-1] or indent > self.indent:
            return False
        is_cased_alike = _case(word) == _case(self.heading)
        if not is_cased_alike and word.islower():
            return False
        is_heading = (
            is_cased_alike and section not in self.opened and _form(word) == _form(self.heading)
        )
        self.doubt(word, number, "heading" if is_heading else "variable")
        return is_heading

    def doubt(self, word: str, number: int, reading: str) -> None:
        self.doubts.append(
            f"Took {quoted(word)} on line {number} as a {reading}, though it could be a keyword or"
            " a variable's name; give no variable that name to be sure."
        )


def _case(word: str) -> tuple[bool, bool]:
    return word.islower(), word.isupper()


def _form(word: str) -> tuple[bool, bool]:
    """Whether it is abbreviated, and whether it is a plural."""
    return word.lower() in ("gen", "int", "bin", "semi"), word.lower().endswith("s")
