"""The tokens of an LP file, one at a time or in runs.

NumPy finds the tokens of plain lines, a chunk at once, and gives each a code of one letter. A run
is a stretch whose codes match a pattern. Any other line is split by `_TOKEN`.
"""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.models.lp_sections import FIRST_WORDS, Sections
from grabp_dist._formats.text.decoding import Chunk, chunks
from grabp_dist._formats.text.words import (
    KEY_BYTES,
    PRINTED,
    UNUSUAL,
    Words,
    class_table,
    classify,
    keys_of,
)

# Fewer tokens are quicker to read one at a time.
SHORTEST_RUN = 24

_NOT_IN_NAME = r"\s+\-*^<>=:\[\]≤≥"
_TOKEN = re.compile(
    r"(?P<number>(?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![.,]))"
    r"|(?P<arrow><?->)|(?P<relation>[<>]=?|=[<>=]?|[≤≥])|(?P<sign>[-+])|(?P<colon>::?)"
    rf"|(?P<name>[^{_NOT_IN_NAME}\d.,;/](?:[^{_NOT_IN_NAME}]|\[[^\s\[\]]*\])*)"
    r"|(?P<other>[\d.,]+|\S)"
)
_INFINITIES = ("inf", "infinity", "∞")
_COMMENT = re.compile(rb"\\[^\n]*")

_GLPK_CONSTANT = re.compile(rb"\\\* constant term = (\S+) \*\\")

_KINDS = {
    "n": "number",
    "e": "number",  # at the end of its line
    "i": "infinity",
    "v": "name",
    "f": "name",  # the word "free"
    ":": "colon",
    **dict.fromkeys("+-", "sign"),
    **dict.fromkeys("<>=", "relation"),
}
NUMBER, LAST_NUMBER, INFINITY, NAME, FREE, COLON, PLUS, MINUS, LESS, MORE, EQUAL = map(ord, _KINDS)
_NOT_PLAIN = ord("?")
_SIGN, _RELATION, _COLON = range(UNUSUAL + 1, UNUSUAL + 4)
_CLASSES = class_table({"*^;": UNUSUAL, "+-": _SIGN, "<>=": _RELATION, ":": _COLON})
_CODE_BY_INITIAL = np.full(256, NAME, np.uint8)
_CODE_BY_INITIAL[list(b"0123456789.")] = NUMBER
_CODE_BY_INITIAL[list(b"+-<>=:")] = list(b"+-<>=:")
_CODE_BY_INITIAL[list(b",/[]")] = _NOT_PLAIN
_HEADING_KEYS = keys_of(FIRST_WORDS)


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    # Where a token of a plain line stands.
    block: "_Block | None" = None
    place: int = 0


class Run(NamedTuple):
    """Tokens with a blank before the first and after the last, so that each has neighbours."""

    codes: Any
    # A number's value has the sign that stands before it.
    values: Floats
    words: Words
    start: int

    def indices(self, places: Any) -> Any:
        """Where these places of the run are among the words."""
        return places + (self.start - 1)


class Tokens:
    def __init__(self, infile: InputFile, sections: Sections) -> None:
        self.infile = infile
        self.sections = sections
        self.last = Token("heading", "nothing", 1)
        self._ahead: deque[Token] = deque()
        self._place = 0
        # The objective's constant, which GLPK writes as a comment, and its line.
        self.constant: Token | None = None
        self._stream = self._tokens()

    def peek(self, distance: int = 0) -> Token:
        while len(self._ahead) <= distance:
            self._ahead.append(next(self._stream))
        return self._ahead[distance]

    def take(self) -> Token:
        self.peek()
        self.last = self._ahead.popleft()
        return self.last

    def take_run(self, pattern: re.Pattern[bytes]) -> Run | None:
        """The next tokens, if enough of their codes match."""
        block, start = self.peek()[3:]
        if block is None or not (match := pattern.match(block.code_string, start)):
            return None
        # What was seen ahead must lie within the run, as a line is split only once.
        if match.end() - start < max(SHORTEST_RUN, len(self._ahead)):
            return None
        self._ahead.clear()
        self._place = match.end()
        self.last = block.token(self._place - 1)
        return block.run(start, self._place)

    def _tokens(self) -> Iterator[Token]:
        blocks = (block for block in map(self._block, chunks(self.infile)) if block.code_string)
        for block, following in pairwise(chain(blocks, [None])):
            assert block is not None
            self._place, count = 0, len(block.code_string)
            while (place := self._place) < count:
                if block.code_string[place] != _NOT_PLAIN:
                    self._place += 1
                    yield block.token(place)
                    continue
                line = int(block.words.line_of_word(place))
                self._place = int(block.words.firsts[line + 1])
                for number, text in block.words.part(line, line + 1).lines():
                    yield from self._split(text, number, self._place == count and not following)
        while True:
            yield Token("heading", "nothing", self.last.line)

    def _block(self, chunk: Chunk) -> "_Block":
        if b"\\" in chunk.data and (found := _GLPK_CONSTANT.search(chunk.data)):
            line = chunk.first_line + chunk.data.count(b"\n", 0, found.start())
            self.constant = self.constant or Token("number", found[1].decode("latin-1"), line)
        return _Block(chunk)

    def _split(self, line: str, number: int, is_last: bool) -> Iterator[Token]:
        section, text = self.sections.open(line.replace("\u2212", "-"), number, is_last)
        if section:
            yield Token("heading", section, number)
        if text.endswith(";"):
            cause = "ends in ';' as lp_solve's LP format does; save it as MPS"
            raise self.infile.error(cause, number)
        for match in _TOKEN.finditer(text):
            kind = "infinity" if match[0].lower() in _INFINITIES else str(match.lastgroup)
            yield Token(kind, match[0], number)


class _Block:
    """The tokens of one chunk."""

    def __init__(self, chunk: Chunk) -> None:
        if b"\\" in chunk.data:
            chunk = chunk._replace(data=_COMMENT.sub(b"", chunk.data))
        classes, exponent_signs = _classes(chunk.data)
        self.words = words = Words(chunk, classes)
        initials = words.bytes[words.starts]
        self.codes = _CODE_BY_INITIAL.take(initials)
        self.values = np.zeros(len(initials))
        self._code_operators()
        self._code_special_names(initials)
        self._check_exponents(exponent_signs)
        self._check_brackets()
        self._check_headings()
        self._strike_out(words.is_unusual)
        self._read_numbers()
        is_struck = np.zeros(chunk.line_count, bool)
        is_struck[words.line_of_word(np.flatnonzero(self.codes == _NOT_PLAIN))] = True
        self._strike_out(is_struck)
        self.code_string: bytes = self.codes.tobytes()

    def token(self, place: int) -> Token:
        line = self.words.chunk.first_line + int(self.words.line_of_word(place))
        kind = _KINDS[chr(self.code_string[place])]
        return Token(kind, self.words.text(place), line, self, place)

    def run(self, start: int, stop: int) -> Run:
        codes, values = np.zeros(stop - start + 2, np.uint8), np.zeros(stop - start + 2)
        codes[1:-1] = self.codes[start:stop]
        signs = 1 - 2 * (codes[:-2] == MINUS).view(np.int8)
        np.multiply(self.values[start:stop], signs, out=values[1:-1])
        return Run(codes, values, self.words, start)

    def _code_operators(self) -> None:
        """Of those longer than a character only <= and >= are plain, and -> is not."""
        codes, words = self.codes, self.words
        longer = np.flatnonzero((codes <= MORE) & (words.lengths > 1))
        is_plain = (codes[longer] == LESS) | (codes[longer] == MORE)
        is_plain &= (words.lengths[longer] == 2) & (words.bytes[words.starts[longer] + 1] == EQUAL)
        codes[longer[~is_plain]] = _NOT_PLAIN
        more = np.flatnonzero(codes == MORE)
        codes[more[words.bytes[words.starts[more] - 1] == MINUS]] = _NOT_PLAIN

    def _code_special_names(self, initials: Any) -> None:
        lower_case = initials | ord(" ")
        places = np.flatnonzero((lower_case == ord("i")) | (lower_case == ord("f")))
        places = places[self.words.lengths[places] <= KEY_BYTES]
        keys = self.words.keys(places)
        free, short, long = keys_of(["free", "inf", "infinity"])
        self.codes[places[keys == free]] = FREE
        infinities = places[(keys == short) | (keys == long)]
        self.codes[infinities], self.values[infinities] = INFINITY, np.inf

    def _check_exponents(self, signs: Any) -> None:
        """Only a number has a sign within it."""
        owners = self.words.starts.searchsorted(signs, "right") - 1
        self.codes[owners[self.codes[owners] != NUMBER]] = _NOT_PLAIN

    def _check_brackets(self) -> None:
        """They are plain in pairs within a word, as in x[1,2]."""
        words = self.words
        if b"[" not in words.chunk.data and b"]" not in words.chunk.data:
            return
        brackets = np.flatnonzero((words.bytes == ord("[")) | (words.bytes == ord("]")))
        owners = words.starts.searchsorted(brackets, "right") - 1
        opens = words.bytes[brackets] == ord("[")
        pairs = opens[:-1] & ~opens[1:] & (owners[:-1] == owners[1:])
        self.codes[owners[~(np.append(pairs, False) | np.append(False, pairs))]] = _NOT_PLAIN

    def _check_headings(self) -> None:
        firsts = self.words.firsts
        firsts = firsts[:-1][firsts[:-1] < firsts[1:]]
        names = firsts[self.codes[firsts] == NAME]
        self.codes[names[np.isin(self.words.keys(names), _HEADING_KEYS)]] = _NOT_PLAIN

    def _read_numbers(self) -> None:
        places = np.flatnonzero(self.codes == NUMBER)
        self.values[places] = values = self.words.numbers(places)
        self.codes[places[np.isnan(values)]] = _NOT_PLAIN
        lasts = self.words.firsts[self.words.firsts > 0] - 1
        self.codes[lasts[self.codes[lasts] == NUMBER]] = LAST_NUMBER

    def _strike_out(self, lines: Any) -> None:
        if lines.any():
            self.codes[np.repeat(lines, np.diff(self.words.firsts))] = _NOT_PLAIN


def _classes(data: bytes) -> tuple[Any, Any]:
    """The class of each byte, and where a sign is part of its word because it follows an e."""
    text = np.frombuffer(data, np.uint8)
    classes = classify(data, _CLASSES)
    signs = np.flatnonzero((classes[1:] == _SIGN) & (text[:-1] | ord(" ") == ord("e"))) + 1
    classes[signs] = PRINTED
    return classes, signs
