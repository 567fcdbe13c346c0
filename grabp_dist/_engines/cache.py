"""What one process keeps in memory: whole chunks, and the working set's rows of the others."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.chunk import Chunk, View
from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.types import NO_ROWS, Indices, Matrix


class Excerpt(NamedTuple):
    picks: Indices  # distinct and rising
    A: Matrix

    @classmethod
    def of(cls, A: Matrix, places: Indices, picks: Indices) -> "Excerpt":
        """A[places], which are the rows `picks` of their chunk."""
        if isinstance(A, np.ndarray):
            return cls(picks, np.ascontiguousarray(A if len(places) == len(A) else A[places]))
        copy = A[places].astype(np.float64, copy=False)
        copy.sum_duplicates()
        return cls(picks, copy)

    @property
    def nbytes(self) -> int:
        return self.picks.nbytes + matrix_bytes(self.A)

    @classmethod
    def joined(cls, parts: Sequence["Excerpt"]) -> "Excerpt":
        from scipy import sparse

        if len(parts) == 1:
            return parts[0]
        picks, firsts = np.unique(np.concatenate([p.picks for p in parts]), return_index=True)
        if not isinstance(first := parts[0].A, np.ndarray):
            return cls(picks, sparse.vstack([part.A for part in parts])[firsts])
        A = np.empty((len(picks), first.shape[1]), first.dtype)
        for part in parts:
            A[picks.searchsorted(part.picks)] = part.A
        return cls(picks, A)


class ChunkCache:
    """Chunks are kept as they are loaded, while there is room; the others are loaded again for each
    pass. Every pass reads them all, so evicting one for another could gain nothing. The working
    set's rows are read many times between passes, and so come first.
    """

    def __init__(self, room: float, has_room: Callable[[], bool] = lambda: True) -> None:
        """`room` is in bytes. `has_room` may refuse a chunk although it would fit in those."""
        self.room, self.has_room = room, has_room
        self.chunks: dict[int, Chunk] = {}
        self._costs: dict[int, int] = {}  # of those chunks that are not in this process anyway
        self._wanted: dict[int, Indices] = {}  # of a chunk that is kept
        self._excerpts: dict[int, Excerpt] = {}
        self._bytes, self._reserved = 0, 0.0
        self._lock = threading.RLock()

    def offer(self, chunk: Chunk, is_resident: bool, chunks: int) -> None:
        """It replaces any other form of itself, and is one of so many `chunks`.

        If it is a copy in other coordinates, the given rows stay only if all chunks fit twice.
        """
        cost, index = int(chunk.nbytes + chunk.state_bytes), chunk.index
        is_copy = chunk.given is not None and chunk.rows.A is not chunk.given.A
        keeps_both = is_copy and not is_resident and 2 * cost * chunks <= self.room
        cost = (1 + keeps_both) * cost * (is_copy or not is_resident)
        with self._lock:
            earlier, was = self.chunks.pop(index, None), self._costs.pop(index, 0)
            self._bytes -= was
            is_no_larger = earlier is not None and cost <= was
            fits = self._bytes + self._reserved + cost <= self.room
            if not cost or is_no_larger or (fits and self.has_room()):
                chunk.kept, self.chunks[index] = True, chunk
                if is_copy and not (is_resident or keeps_both):
                    chunk.given = None
                if cost:
                    self._costs[index] = cost
                    self._bytes += cost

    def reserve(self, nbytes: float) -> None:
        """Keep so much free, until the next call."""
        self._reserved = nbytes
        self.shed(self._bytes + nbytes - self.room)

    def find(self, index: int, picks: Indices, view: View) -> tuple[Matrix, Indices] | None:
        """A matrix that has these rows of the chunk, and their places in it."""
        if (excerpt := self._excerpts.get(index)) is not None:
            places = excerpt.picks.searchsorted(picks)
            if np.array_equal(excerpt.picks.take(places, mode="clip"), picks):
                return excerpt.A, places
        chunk = self.chunks.get(index)
        return (chunk.rows.A, picks) if chunk and chunk.view == view and chunk.is_plain else None

    def held(self, index: int) -> Indices:
        excerpt = self._excerpts.get(index)
        return self._wanted.get(index, NO_ROWS) if excerpt is None else excerpt.picks

    def hold(self, chunk: Chunk, picks: Indices) -> tuple[Matrix, Indices | None]:
        """From now on, only these rows of it. Returns them: a matrix, and its rows if not all."""
        with self._lock:
            self._release(chunk.index)
            if chunk.index in self.chunks and chunk.is_plain:
                self._wanted[chunk.index] = picks
                return chunk.rows.A, None
        excerpt = Excerpt.of(*chunk.entries(picks), picks)
        self._put(chunk.index, excerpt)
        return excerpt.A, picks

    def add(self, index: int, parts: Sequence[tuple[Matrix, Indices, Indices]]) -> None:
        """Hold these rows of a chunk too. Each part has the arguments of `Excerpt.of`."""
        if (chunk := self.chunks.get(index)) and chunk.is_plain:
            self.hold(chunk, np.unique(np.concatenate([self.held(index), *(p[2] for p in parts)])))
            return
        earlier = [self._excerpts[index]] if index in self._excerpts else []
        self._put(index, Excerpt.joined([*earlier, *(Excerpt.of(*part) for part in parts)]))

    def trim(self, index: int, picks: Indices) -> None:
        if (excerpt := self._excerpts.get(index)) is not None:
            places = np.flatnonzero(np.isin(excerpt.picks, picks, assume_unique=True))
            if len(places) < len(excerpt.picks):
                self._set(index, Excerpt.of(excerpt.A, places, excerpt.picks[places]))
        elif index in self._wanted:
            self._wanted[index] = picks

    def shed(self, excess: float) -> None:
        """Let go of chunks worth this many bytes, those of which least is wanted first."""
        if excess <= 0:
            return
        with self._lock:
            target = self._bytes - excess
            for index in sorted(self._costs, key=lambda index: (len(self.held(index)), -index)):
                chunk, picks = self.chunks[index], self.held(index)
                if self._bytes <= target:
                    return
                if len(picks) < chunk.size:
                    excerpt = self._excerpts.get(index) or Excerpt.of(*chunk.entries(picks), picks)
                    self.drop(index)
                    self._set(index, excerpt)

    def shed_anything(self, excess: float) -> None:
        """The working set's rows too, which must then be loaded for every product."""
        target = self._bytes - excess
        self.shed(excess)
        for index in [*self._excerpts, *self._costs]:
            if self._bytes > target:
                self.drop(index)

    def drop(self, index: int) -> None:
        with self._lock:
            self._release(index)
            self.chunks.pop(index, None)
            self._bytes -= self._costs.pop(index, 0)

    def release_rows(self) -> None:
        """Those of the working set."""
        for index in [*self._wanted, *self._excerpts]:
            self._release(index)

    def clear(self) -> None:
        for index in [*self.chunks, *self._excerpts]:
            self.drop(index)

    def _put(self, index: int, excerpt: Excerpt) -> None:
        with self._lock:
            self._release(index)
            self.shed(self._bytes + excerpt.nbytes - self.room)
            if self._bytes + excerpt.nbytes <= self.room:
                self._set(index, excerpt)

    def _set(self, index: int, excerpt: Excerpt) -> None:
        self._release(index)
        if len(excerpt.picks):
            self._excerpts[index] = excerpt
            self._bytes += excerpt.nbytes

    def _release(self, index: int) -> None:
        self._wanted.pop(index, None)
        if (excerpt := self._excerpts.pop(index, None)) is not None:
            self._bytes -= excerpt.nbytes
