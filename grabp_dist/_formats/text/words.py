"""The words of a chunk as arrays, for readers that take many lines in one step."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.text.decoding import Chunk
from grabp_dist._formats.text.number import plain_numbers

BLANK, PRINTED, UNUSUAL = range(3)
KEY_BYTES = 8
_WIDEST = 256
_KEY_MASKS = np.array([256**length - 1 for length in range(KEY_BYTES + 1)], np.uint64)
_LOWER_CASE = np.uint64(int.from_bytes(b" " * KEY_BYTES))


def byte_classes(others: dict[str, int]) -> bytes:
    """A table for `bytes.translate`. Control characters and all beyond ASCII are unusual."""
    classes = {chr(code): PRINTED for code in range(ord("!"), ord("~") + 1)}
    for characters, value in {" \t\n": BLANK, **others}.items():
        classes |= dict.fromkeys(characters, value)
    return bytes(classes.get(chr(code), UNUSUAL) for code in range(256))


def keys_of(texts: Iterable[str]) -> Any:
    """What `Words.keys` gives for these words."""
    starts = (text.lower().encode()[:KEY_BYTES] for text in texts)
    return np.array([int.from_bytes(start, "little") for start in starts], np.uint64)


class Words:
    """A word is a run of bytes of one class, other than BLANK. Lines count from 0 in the chunk.

    Attributes:
        starts, lengths: where each word lies in the chunk.
        firsts: the number of words before each line, and last the number of all.
        is_unusual: for each line, whether it has an UNUSUAL byte.
    """

    def __init__(self, chunk: Chunk, classes: Any) -> None:
        self.chunk = chunk
        self._padded = chunk.data + b" " * _WIDEST
        self.bytes = np.frombuffer(chunk.data, np.uint8)
        changes = np.ones(len(classes), bool)
        np.not_equal(classes[1:], classes[:-1], out=changes[1:])
        is_filled = classes != BLANK
        self.starts = np.flatnonzero(changes & is_filled)
        self.lengths = np.flatnonzero(changes[1:] & is_filled[:-1])
        self.lengths -= self.starts
        self.lengths += 1
        self._line_starts = np.append(0, np.flatnonzero(self.bytes == ord("\n")) + 1)
        self.firsts = np.searchsorted(self.starts, self._line_starts)
        self.is_unusual = np.zeros(chunk.line_count, bool)
        self.is_unusual[self.line_of_byte(np.flatnonzero(classes == UNUSUAL))] = True

    def line_of_byte(self, places: Any) -> Any:
        return self._line_starts.searchsorted(places, "right") - 1

    def line_of_word(self, indices: Any) -> Any:
        return self.firsts.searchsorted(indices, "right") - 1

    def part(self, start: int, stop: int) -> Chunk:
        """The lines from `start` up to `stop`."""
        data = self.chunk.data[self._line_starts[start] : self._line_starts[stop]]
        return Chunk(data, self.chunk.first_line + start, stop - start)

    def text(self, index: int) -> str:
        start = self.starts.item(index)
        return self.chunk.data[start : start + self.lengths.item(index)].decode("latin-1")

    def texts(self, indices: Any) -> list[str]:
        """Words of printed ASCII. One `split` makes strings several times faster than slices do."""
        lengths = self.lengths[indices]
        width = int(lengths.max(initial=0)) + 1
        if width > _WIDEST or width * len(lengths) > 8 * len(self._padded):
            return [self.text(index) for index in indices.tolist()]
        cells = self._windows(f"V{width}")[self.starts[indices]].view(np.uint8)
        cells *= np.tri(width, width, -1, np.uint8).take(lengths, axis=0).ravel()
        cells += (cells == 0).view(np.uint8) * np.uint8(ord(" "))
        return str(cells.data, "ascii").split()

    def keys(self, indices: Any) -> Any:
        """The start of each word as an integer, in which the case of letters is lost."""
        masks = _KEY_MASKS[np.minimum(self.lengths[indices], KEY_BYTES)]
        return (self._windows("<u8")[self.starts[indices]] | _LOWER_CASE) & masks

    def numbers(self, indices: Any) -> Floats:
        """The values of words of printed ASCII; NaN for any but a plain, finite decimal number."""
        values = (self.bytes[self.starts[indices]] - np.uint8(ord("0"))).astype(np.float64)
        longer = np.flatnonzero((self.lengths[indices] > 1) | (values > 9))
        values[longer] = plain_numbers(self.texts(indices[longer]))
        return values

    def _windows(self, dtype: str) -> Any:
        """An item that starts at each byte."""
        return np.ndarray(len(self.bytes), dtype, self._padded, strides=(1,))
