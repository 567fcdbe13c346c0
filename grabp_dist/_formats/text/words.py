"""The words of a chunk as arrays, for readers that take many lines in one step."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._formats.text.decoding import Chunk
from grabp_dist._formats.text.number import LONGEST_SHORT_DECIMAL, plain_numbers, short_decimals

BLANK, PRINTED, UNUSUAL = range(3)
KEY_BYTES = 8
_WIDEST = 256
_MOST_HASHED_LANES = 4
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_ASCII = bytes(range(128))
_KEY_MASKS = np.array([256**length - 1 for length in range(KEY_BYTES + 1)], np.uint64)
_LOWER_CASE = np.uint64(int.from_bytes(b" " * KEY_BYTES))


def class_table(others: dict[str, int]) -> bytes:
    """The class of each ASCII character. Control characters are unusual."""
    classes = {chr(code): PRINTED for code in range(ord("!"), ord("~") + 1)}
    for characters, value in {" \t\n": BLANK, **others}.items():
        classes |= dict.fromkeys(characters, value)
    return bytes(classes.get(chr(code), UNUSUAL) for code in _ASCII)


def classify(data: bytes, table: bytes) -> Any:
    """The class of each byte. Those beyond ASCII are unusual, unless all are letters in UTF-8."""
    beyond = PRINTED if data.isascii() or _has_only_letters_beyond_ascii(data) else UNUSUAL
    return np.frombuffer(bytearray(data).translate(table.ljust(256, bytes([beyond]))), np.uint8)


def _has_only_letters_beyond_ascii(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    characters = set(data.translate(None, _ASCII).decode())
    return all(unicodedata.category(character)[0] in "LM" for character in characters)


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
        return self.chunk.data[start : start + self.lengths.item(index)].decode()

    def texts(self, indices: Any) -> list[str]:
        """Words with no unusual byte. One `split` makes strings far faster than slices do."""
        lengths = self.lengths[indices]
        width = int(lengths.max(initial=0)) + 1
        if width > _WIDEST or width * len(lengths) > 8 * len(self._padded):
            return [self.text(index) for index in indices.tolist()]
        cells = self._cells(indices, width)
        cells += (cells == 0).view(np.uint8) * np.uint8(ord(" "))
        return str(cells.data, "utf-8").split() if len(cells) else []

    def fewer_texts(self, indices: Any) -> tuple[list[str], Any]:
        """The words in order but without most repeats, and where each of all stands among them.

        Making a string and looking it up costs several times more than finding a repeat does.
        """
        lanes = -(-int(self.lengths[indices].max(initial=1)) // KEY_BYTES)
        own = np.arange(len(indices))
        if lanes > _MOST_HASHED_LANES:
            return self.texts(indices), own
        cells = self._cells(indices, lanes * KEY_BYTES).view(np.uint64).T
        hashes = np.zeros(len(own), np.uint64)
        for lane in cells:
            hashes ^= lane
            hashes *= _GOLDEN_RATIO
        bits = len(own).bit_length()
        slots = (hashes >> np.uint64(64 - bits)).view(np.int64)
        earliest = np.full(2**bits, len(own))
        np.minimum.at(earliest, slots, own)
        earliest = earliest.take(slots)
        for lane in cells:
            # A word that only shares its slot with an earlier one stands for itself.
            earliest = np.where(lane.take(earliest) == lane, earliest, own)
        kept = np.flatnonzero(earliest == own)
        own[kept] = np.arange(len(kept))
        return self.texts(indices[kept]), own.take(earliest)

    def keys(self, indices: Any) -> Any:
        """The start of each word as an integer, in which the case of letters is lost."""
        masks = _KEY_MASKS[np.minimum(self.lengths[indices], KEY_BYTES)]
        return (self._windows("<u8")[self.starts[indices]] | _LOWER_CASE) & masks

    def numbers(self, indices: Any) -> Floats:
        """NaN stands for any word but a plain, finite decimal number."""
        values: Floats = (self.bytes[self.starts[indices]] - np.uint8(ord("0"))).astype(np.float64)
        lengths = self.lengths[indices]
        values[(lengths > 1) | (values > 9)] = np.nan
        short = np.flatnonzero((lengths > 1) & (lengths <= LONGEST_SHORT_DECIMAL))
        width = int(lengths[short].max(initial=1))
        values[short] = short_decimals(self._cells(indices[short], width))
        others = np.flatnonzero(np.isnan(values))
        values[others] = plain_numbers(self.texts(indices[others]))
        return values

    def _cells(self, indices: Any, width: int) -> Any:
        """A row of bytes for each word, filled up with zeros."""
        cells = self._windows(f"V{width}")[self.starts[indices]].view(np.uint8).reshape(-1, width)
        cells *= np.tri(width + 1, width, -1, np.uint8).take(self.lengths[indices], axis=0)
        return cells

    def _windows(self, dtype: str) -> Any:
        """An item that starts at each byte."""
        return np.ndarray(len(self.bytes), dtype, self._padded, strides=(1,))
