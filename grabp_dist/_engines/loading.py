"""Loading a chunk with the sides, and in the coordinates, that a question asks for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xxhash

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.coordinates import Coordinates
from grabp_dist._blocks.operators.chunk import OperatorChunk
from grabp_dist._blocks.operators.formula import Formula
from grabp_dist._blocks.questions import Question
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows, repeated
from grabp_dist._core.sides import FIELDS, Override
from grabp_dist._core.types import Floats
from grabp_dist._engines.cache import ChunkCache

Part = tuple[int, int]  # An override's serial, or 0 for the rows themselves; and a chunk's index.
Span = tuple[int, int, int]  # The same serial, and the chunk's first and last row.

_HASHED_ENTRIES = 2**15  # With so many at a time, a change of memory order stays in the cache.


class Supply(NamedTuple):
    """How to get one chunk. That of an override has its values as the upper sides."""

    load: Callable[[], Rows]
    start: int
    resident: bool  # The rows are in this process anyway, so keeping them costs nothing.
    may_change: bool = False  # Loading runs a user's code, or reads what has no checksum.


class Fingerprints:
    """A hash of each chunk as it was first seen, so that no verdict mixes two versions of it."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, int], int] = {}

    def check(self, span: Span, fingerprint: int) -> None:
        if self._seen.setdefault(span[:2], fingerprint) != fingerprint:
            raise InputError(
                f"the chunk of rows {span[1]} to {span[2]} changed when it was computed again. "
                "Seed its random draws, fix the order of its rows, or write it once with `save`"
            )

    def forget(self, serial: int, start: int) -> None:
        """For a chunk that is dropped, and in whose place another may come."""
        self._seen.pop((serial, start), None)


class Loader:
    def __init__(
        self, cache: ChunkCache, report: Callable[[Span, int], None], poll: Callable[[], None]
    ) -> None:
        """`report` gets the fingerprint of whatever may change. Operators `poll` between calls."""
        self.supplies: dict[int, Supply] = {}
        self._vectors: dict[Part, Supply] = {}
        self._cache, self._report, self._poll = cache, report, poll

    def supply(self, part: Part, supply: Supply) -> None:
        if part[0]:
            self._vectors[part] = supply
        else:
            self.supplies[part[1]] = supply

    def drop(self, part: Part) -> None:
        if part[0]:
            self._vectors.pop(part, None)
        else:
            self.supplies.pop(part[1], None)
            self._cache.drop(part[1])

    def clear(self) -> None:
        self._cache.clear()
        self.supplies.clear()
        self._vectors.clear()

    def chunk(self, index: int, question: Question[Any], earlier: Chunk | None = None) -> Chunk:
        """The rows of an `earlier` form of the chunk, or of the one that is kept, are reused."""
        earlier, view = earlier or self._cache.chunks.get(index), question.view
        if earlier and earlier.view == view:
            return earlier
        supply = self.supplies[index]
        given = (earlier and earlier.given) or self._loaded(0, supply)
        vectors: dict[str, Any] = {
            FIELDS[override.name]: self._vector(override, index, given)
            for override in question.overrides
            if supply.start < override.rows
        }
        rows = replace(given, **vectors) if vectors else given
        chunk = self._made(rows, index, earlier, question.coordinates)
        chunk.given, chunk.view = given, view
        others = (self._vectors.get((o.serial, index), supply) for o in question.overrides)
        is_resident = supply.resident and all(other.resident for other in others)
        self._cache.offer(chunk, is_resident, len(self.supplies))
        return chunk

    def _made(
        self, rows: Rows, index: int, earlier: Chunk | None, moved: Coordinates | None
    ) -> Chunk:
        start = self.supplies[index].start
        if isinstance(rows.A, Formula):
            return OperatorChunk(rows, index, start, earlier, moved, self._poll)
        chunk = Chunk(rows, index, start, earlier)
        if not moved:
            return chunk
        chunk.check()
        return Chunk(moved.rows(rows, int(chunk.numbers(0))), index, start, chunk)

    def _vector(self, override: Override, index: int, given: Rows) -> Floats:
        """Rows that were added to the chunk after the override keep their own values."""
        size, start = len(given.upper), self.supplies[index].start
        if override.serial:
            values = self._loaded(override.serial, self._vectors[override.serial, index]).upper
        else:
            values = repeated(override.constant, min(size, override.rows - start))
            values = values if isinstance(given.A, Formula) else values.copy()  # Kernels need that.
        if len(values) == size:
            return values
        own = given.upper if override.name == "b" else given.lower_or_infinite
        return np.append(values, own[len(values) :])

    def _loaded(self, serial: int, supply: Supply) -> Rows:
        rows = supply.load()
        if supply.may_change:
            span = serial, supply.start, supply.start + len(rows.upper) - 1
            self._report(span, _fingerprint(rows))
        return rows


def _fingerprint(rows: Rows) -> int:
    digest = xxhash.xxh3_128()
    for value in vars(rows).values():
        is_csr = hasattr(value, "indptr")
        for part in (value.data, value.indices, value.indptr) if is_csr else (value,):
            if isinstance(part, np.ndarray):
                step = max(1, _HASHED_ENTRIES // max(1, part[:1].size))
                for start in range(0, len(part), step):
                    digest.update(np.ascontiguousarray(part[start : start + step]).data)
    return digest.intdigest()
