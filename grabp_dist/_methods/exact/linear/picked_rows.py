"""The one way in which the interior-point method touches rows: G x, G'y and G'DG."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from grabp_dist._blocks.scaling import as_operand
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.effort import Effort, pieces
from grabp_dist._methods.exact.linear import kernels
from grabp_dist._methods.exact.linear.triangle import Triangle

WORK_PER_CALL = 1e6
SLAB_ENTRIES = 2**20  # rows are made dense this many entries at a time
_WORK_PER_POLL = 1e10
_WORK_PER_COPIED_ENTRY = 100  # of a triangle, of which each piece has its own
_MOST_COPIED_BYTES = 2**26  # in all of those


def row_work(W: Matrix) -> float:
    """Of reading an average row."""
    per_entry = 15 if isinstance(W, np.ndarray) else 40
    return 100 + per_entry * int(W.size) / max(1, int(W.shape[0]))


class PickedRows:
    """G = diag(signs) W[picks], on threads. A row that is picked twice running is read once."""

    def __init__(
        self, W: Matrix, picks: Indices, effort: Effort, signs: Floats | None = None
    ) -> None:
        self.picks, self.columns, self._effort = picks, int(W.shape[1]), effort
        places, is_first = picks, np.append(True, picks[1:] != picks[:-1])[: len(picks)]
        self.count = int(np.count_nonzero(is_first))
        self.work = self.count * row_work(W) + WORK_PER_CALL
        # Short rows that lie apart take several times as long to read as a copy of them does.
        if not isinstance(W, np.ndarray) and self.count < 0.8 * W.shape[0]:
            W, places = W[picks[is_first]], np.cumsum(is_first) - 1
        self._W, self._operand = W, as_operand(W)
        self._sides = 2 * places if signs is None else 2 * places + (signs < 0)
        self._pieces = [slice(*run) for run in pieces(len(picks), self.work, 500 * self.columns)]

    def times(self, x: Floats) -> Floats:
        out = np.empty(len(self.picks))
        self._effort.spend(self.work)
        self._effort.map(
            lambda piece: kernels.products(self._operand, self._sides[piece], x, out[piece]),
            self._pieces,
        )
        return out

    def weighted_sum(self, weights: Floats) -> Floats:
        return self._sum(kernels.weighted_sum, weights)

    def weighted_sizes(self, weights: Floats) -> Floats:
        """|G|'|weights|."""
        return self._sum(kernels.weighted_sizes, weights)

    def normal_diagonal(self, weights: Floats) -> Floats:
        return self._sum(kernels.weighted_squares, weights)

    def normal_times(self, weights: Floats, x: Floats) -> Floats:
        return self._sum(kernels.normal_product, weights, x)

    def normal_matrix(
        self, weights: Floats, scale: Floats, out: Triangle, work: float, densely: bool
    ) -> None:
        """That of G diag(scale), but for its diagonal. `work` is what it takes."""
        least = max(_WORK_PER_COPIED_ENTRY, work * out.entries.itemsize / _MOST_COPIED_BYTES / 2)
        runs = pieces(len(weights), work, least * len(out.entries))

        def part(run: tuple[int, int]) -> Triangle:
            triangle = Triangle(out.envelope, out.entries.dtype) if run[0] else out
            triangle.clear()
            if densely:
                for slab in self.slabs(weights, scale, out.entries.dtype, *run):
                    blocks = range(len(out.blocks))[::-1]
                    self._effort.map(partial(triangle.add_slab, slab), blocks, len(runs) == 1)
            else:
                step = 1 + int(_WORK_PER_POLL * len(weights) / (1 + work))
                for start in range(*run, step):
                    self._add_rows(
                        slice(start, min(start + step, run[1])), weights, scale, triangle
                    )
            return triangle

        for other in self._effort.map(part, runs)[1:]:
            out.entries += other.entries

    def slabs(
        self, weights: Floats, scale: Floats, dtype: Any, start: int, stop: int
    ) -> Iterator[Any]:
        """Rows of sqrt(weights) G diag(scale), as dense matrices that overwrite one another."""
        n = self.columns
        height = max(16, min(SLAB_ENTRIES // n, 1024, int(_WORK_PER_POLL / n**2)))
        buffer, scratch = np.empty((height, n), dtype), np.zeros(n)
        least = float(np.finfo(dtype).eps) ** 2  # products of less may be subnormal, and slow
        while start < stop:
            rest = slice(start, stop)
            read, filled = kernels.scaled_rows(
                self._operand, self._sides[rest], weights[rest], scale, least, scratch, buffer
            )
            start += read
            self._effort.poll()
            if filled:
                yield buffer[:filled]

    @cached_property
    def is_single(self) -> np.ndarray:
        """Which rows have one entry, as a bound has, and so add only to the diagonal."""
        if isinstance(self._W, np.ndarray):
            return np.zeros(len(self.picks), bool)
        return np.asarray(np.diff(self._W.indptr)[self._sides >> 1] <= 1)

    def _add_rows(self, part: slice, weights: Floats, scale: Floats, out: Triangle) -> None:
        self._effort.poll()
        kernels.add_outer_products(
            self._operand, self._sides[part], weights[part], scale, out.envelope.positions,
            np.empty(self.columns), np.empty(self.columns, np.uint64), out.offsets, out.entries,
        )  # fmt: skip

    def _sum(self, kernel: Callable[..., None], weights: Floats, *vectors: Floats) -> Floats:
        def part(piece: slice) -> Floats:
            out = np.zeros(self.columns)
            kernel(self._operand, self._sides[piece], weights[piece], *vectors, out)
            return out

        self._effort.spend(self.work)
        total, *others = self._effort.map(part, self._pieces)
        for other in others:
            total += other
        return total
