"""The lower triangle of a normal matrix within its envelope, and then its Cholesky factor.

It is worked on in tiles, so that threads share it and Ctrl-C is heard.
"""

from collections.abc import Callable, Iterable, Iterator
from threading import Event
from typing import Any

import numpy as np

from grabp_dist._blocks import side_kernels
from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.cholesky import blas, kernels
from grabp_dist._methods.cholesky.envelope import Envelope
from grabp_dist._methods.effort import Effort

SLAB_ENTRIES = 2**20  # rows are made dense this many entries at a time
_WORK_PER_POLL = 1e10


def slabs_of(
    parts: Iterable[tuple[Any, Indices, Floats]],
    scale: Floats,
    dtype: Any,
    columns: int,
    poll: Callable[[], None],
) -> Iterator[Any]:
    """Rows of sqrt(weights) G diag(scale), as dense matrices that overwrite one another.

    A part is an operand of so many `columns`, with sides and weights. Any further column is 0.
    """
    n, filled = len(scale), 0
    height = max(16, min(SLAB_ENTRIES // n, 1024, int(_WORK_PER_POLL / n**2)))
    buffer, scratch = _recycled(height * n, dtype).reshape(height, n), np.zeros(columns)
    buffer[:, columns:] = 0
    least = float(np.finfo(dtype).eps) ** 2  # products of less may be subnormal, and slow
    for operand, sides, weights in parts:
        while len(sides):
            read, made = side_kernels.scaled_rows(
                operand, sides, weights, scale, least, scratch, buffer[filled:]
            )
            sides, weights, filled = sides[read:], weights[read:], (filled + made) % height
            if made and not filled:
                poll()
                yield buffer
    if filled:
        yield buffer[:filled]


def _recycled(count: int, dtype: Any) -> Any:
    return np.frombuffer(byte_buffer(count * np.dtype(dtype).itemsize).data, dtype)


class Triangle:
    """Entry (i, j) is `entries[offsets[i] + j]`, for j from `firsts[i]` to i."""

    def __init__(self, envelope: Envelope, dtype: Any, entries: Any = None) -> None:
        self.envelope, self.epsilon = envelope, float(np.finfo(dtype).eps)
        heights = np.diff(envelope.ends, prepend=0)
        self.firsts = np.repeat(envelope.tile * envelope.firsts, heights)
        widths = np.repeat(envelope.ends, heights) - self.firsts
        starts = np.cumsum(widths) - widths
        self.entries = _recycled(envelope.entries, dtype) if entries is None else entries
        self.offsets = starts - self.firsts
        blocks = np.split(self.entries, starts[envelope.ends[:-1]])
        self.blocks = [block.reshape(k, -1) for block, k in zip(blocks, heights, strict=True)]

    def clear(self) -> None:
        # Fill that decays to subnormal numbers is slow on many processors, so it gets a floor.
        self.entries.fill(self.epsilon**2)

    def add_slab(self, slab: Any, i: int) -> None:
        """Block i's share of slab' slab. The envelope must be full."""
        block = self.blocks[i]
        start = block.shape[1] - len(block)
        own = slab[:, start : block.shape[1]]
        blas.add_square(block[:, start:], own, 1.0, by_rows=False)
        if start:
            blas.add_product(block[:, :start], own, slab[:, :start], 1.0, by_rows=False)

    def add_rows(
        self, operand: Any, sides: Indices, weights: Floats, scale: Floats, poll: Callable[[], None]
    ) -> None:
        """The share of CSR rows, entry by entry."""
        n, (_, _, indptr) = len(scale), operand
        step = 1 + int(_WORK_PER_POLL / (1000 + 20 * (indptr[-1] / (len(indptr) - 1)) ** 2))
        for part in (slice(start, start + step) for start in range(0, len(sides), step)):
            poll()
            side_kernels.add_outer_products(
                operand, sides[part], weights[part], scale, self.envelope.positions,
                np.empty(n), np.empty(n, np.uint64), self.offsets, self.entries,
            )  # fmt: skip

    def add_matrix(self, matrix: Matrix, scale: Floats) -> None:
        """diag(scale) matrix diag(scale), which is symmetric. If dense, the envelope is full."""
        if isinstance(matrix, np.ndarray):
            for block in self.blocks:
                rows = slice((width := block.shape[1]) - len(block), width)
                block += matrix[rows, :width] * scale[rows, None] * scale[:width]
            return
        given = matrix.tocoo()
        i, j = self.envelope.positions[given.row], self.envelope.positions[given.col]
        values = given.data * scale[given.row] * scale[given.col]
        self.entries[(self.offsets[i] + j)[i > j]] += values[i > j]

    def factorise(self, effort: Effort) -> None:
        """Of the matrix with a diagonal of just over 1. Each block follows the one above it."""
        self.entries[self.offsets + np.arange(len(self.offsets))] = 1 + 16 * self.epsilon
        tile, firsts = self.envelope.tile, self.envelope.firsts.tolist()
        done = [Event() for _ in firsts]

        def part(i: int, first: int, stop: int) -> Any:
            return self.blocks[i][:, tile * (first - firsts[i]) : tile * (stop - firsts[i])]

        def eliminate(i: int) -> None:
            try:
                for j in range(firsts[i], i):
                    done[j].wait()
                    effort.poll()
                    target = part(i, j, j + 1)
                    if (first := max(firsts[i], firsts[j])) < j:
                        blas.add_product(target, part(i, first, j), part(j, first, j), -1.0, True)
                    blas.divide(target, part(j, j, j + 1))
                if firsts[i] < i:
                    blas.add_square(part(i, i, i + 1), part(i, firsts[i], i), -1.0, True)
                self._factorise_tile(part(i, i, i + 1))
            finally:
                done[i].set()

        effort.map(eliminate, range(len(firsts)), self.envelope.is_worth_threads)

    def substitute(self, x: Floats) -> None:
        kernels.substitute(self.entries, self.offsets, self.firsts, x)

    def _factorise_tile(self, tile: Any) -> None:
        """With a shift, if rounding has made it indefinite."""
        given, shift = tile.copy(), 100 * self.epsilon
        while not blas.cholesky(tile):
            tile[:] = given * (shift < 1e3) + shift * np.eye(len(tile))
            shift *= 10
            if shift > 1e5:  # not finite
                return
