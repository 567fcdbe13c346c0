"""The lines that make up nearly all of a large MPS file, split into fields many at a time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.text.decoding import Chunk
from grabp_dist._formats.text.number import parse_number
from grabp_dist._formats.text.words import Words, class_table, classify, keys_of

# Fewer lines are quicker to read one at a time.
SHORTEST_RUN = 16

_CLASSES = class_table({})


class Run(NamedTuple):
    """Lines of data. Their fields are known by their places among the chunk's words."""

    words: Words
    firsts: Any
    counts: Any

    def only(self, lines: Any) -> "Run":
        return Run(self.words, self.firsts[lines], self.counts[lines])

    def field(self, position: int) -> list[str]:
        return self.words.texts(self.firsts + position)

    def has_quote(self, position: int) -> Any:
        return self.words.bytes[self.words.starts[self.firsts + position]] == ord("'")

    def numbers(self, places: Any) -> Floats:
        values = self.words.numbers(places)
        others = np.flatnonzero(np.isnan(values))
        values[others] = list(map(parse_number, self.words.texts(places[others])))
        return values

    def pairs(self, skipped: int) -> tuple[Any, list[str], Floats]:
        """The line, name and number of each pair that follows the first `skipped` fields."""
        counts = (self.counts - skipped) // 2
        lines = np.repeat(np.arange(len(counts)), counts)
        offsets = self.firsts + skipped - 2 * (np.cumsum(counts) - counts)
        places = offsets[lines] + 2 * np.arange(len(lines))
        return lines, self.words.texts(places), self.numbers(places + 1)


def stretches(chunk: Chunk, keywords: Iterable[str]) -> Iterator[tuple[Chunk, Run | None]]:
    """The chunk in parts, each with its run unless it may hold more than data and comment lines."""
    words = Words(chunk, classify(chunk.data, _CLASSES))
    counts = np.diff(words.firsts)
    lines = np.flatnonzero(counts)
    firsts = words.firsts[lines]
    is_indented = words.bytes[words.starts[firsts] - 1] != ord("\n")
    initials = words.bytes[words.starts]
    is_data = is_indented | (initials[firsts] != ord("*"))
    is_plain = ~words.is_unusual & (counts > 1)
    comments = np.flatnonzero((initials == ord("$")) | (initials == ord("*")))
    is_plain[words.line_of_word(comments)] = False
    is_keyword = np.isin(words.keys(firsts[~is_indented]), keys_of(keywords))
    is_plain[lines[~is_indented][is_keyword]] = False
    # A free row has no number, and the first is the objective.
    pairs = np.flatnonzero(counts == 2)
    is_plain[pairs[words.keys(words.firsts[pairs]) == keys_of("N")]] = False
    lines = lines[is_data]
    edges = np.flatnonzero(np.diff(is_plain[lines], prepend=False, append=False)).reshape(-1, 2)
    done = 0
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= SHORTEST_RUN].tolist():
        members = lines[start:stop]
        yield words.part(done, int(members[0])), None
        done = int(members[-1]) + 1
        yield words.part(int(members[0]), done), Run(words, words.firsts[members], counts[members])
    yield words.part(done, chunk.line_count), None
