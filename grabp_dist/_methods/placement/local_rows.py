"""`PickedRows` that the driver holds itself."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from grabp_dist._blocks import side_kernels
from grabp_dist._blocks.scaling import frozen_operand
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.cholesky.triangle import Triangle, slabs_of
from grabp_dist._methods.effort import Effort, pieces
from grabp_dist._methods.placement.picked_rows import PickedRows

_WORK_PER_COPIED_ENTRY = 100  # Each piece has a triangle of its own, which must be added.
_MOST_COPIED_BYTES = 2**26  # All those triangles together take no more.


class LocalRows(PickedRows):
    def __init__(self, W: Matrix, picks: Indices, effort: Effort, signs: Floats | None) -> None:
        super().__init__(W, picks, effort)
        places = picks
        # Short rows that lie apart take several times as long to read as a copy of them does.
        if not isinstance(W, np.ndarray) and self.count < 0.8 * W.shape[0]:
            W, places = W[picks[self._is_first]], np.cumsum(self._is_first) - 1
        self._W, self._operand = W, frozen_operand(W)
        self._sides = 2 * places if signs is None else 2 * places + (signs < 0)
        self._pieces = [slice(*run) for run in pieces(len(picks), self.work, 500 * self.columns)]

    def times(self, x: Floats) -> Floats:
        out = np.empty(len(self.picks))
        self._effort.spend(self.work)
        self._effort.map(
            lambda piece: side_kernels.products(self._operand, self._sides[piece], x, out[piece]),
            self._pieces,
        )
        return out

    def weighted_sum(self, weights: Floats) -> Floats:
        return self._sum(side_kernels.weighted_sum, weights)

    def weighted_sizes(self, weights: Floats) -> Floats:
        return self._sum(side_kernels.weighted_sizes, weights)

    def normal_diagonal(self, weights: Floats) -> Floats:
        return self._sum(side_kernels.weighted_squares, weights)

    def normal_times(self, weights: Floats, x: Floats) -> Floats:
        return self._sum(side_kernels.normal_product, weights, x)

    def normal_matrix(
        self, weights: Floats, scale: Floats, out: Triangle, work: float, densely: bool
    ) -> None:
        least = max(_WORK_PER_COPIED_ENTRY, work * out.entries.itemsize / _MOST_COPIED_BYTES / 2)
        runs = pieces(len(weights), work, least * len(out.entries))
        dtype, effort = out.entries.dtype, self._effort

        def part(run: tuple[int, int]) -> Triangle:
            triangle = Triangle(out.envelope, dtype) if run[0] else out
            triangle.clear()
            rows = self._operand, self._sides[slice(*run)], weights[slice(*run)]
            if densely:
                for slab in slabs_of([rows], scale, dtype, self.columns, effort.poll):
                    blocks = range(len(out.blocks))[::-1]
                    effort.map(partial(triangle.add_slab, slab), blocks, len(runs) == 1)
            else:
                triangle.add_rows(*rows, scale, effort.poll)
            return triangle

        for other in effort.map(part, runs)[1:]:
            out.entries += other.entries

    def slabs(self, weights: Floats, scale: Floats, dtype: Any) -> Iterator[Any]:
        rows = self._operand, self._sides, weights
        return slabs_of([rows], scale, dtype, self.columns, self._effort.poll)

    @cached_property
    def is_single(self) -> Mask:
        if isinstance(self._W, np.ndarray):
            return np.zeros(len(self.picks), bool)
        return np.asarray(np.diff(self._W.indptr)[self._sides >> 1] <= 1)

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
