"""Products with some rows of a matrix, on threads."""

from collections.abc import Callable

import numpy as np

from grabp_dist._blocks.scaling import as_operand
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear import kernels

_ENTRIES_PER_PIECE = 2**19
_MOST_PIECES = 8
WORK_PER_CALL = 1e6


def row_work(W: Matrix) -> float:
    """Of reading an average row."""
    per_entry = 15 if isinstance(W, np.ndarray) else 50
    return 200 + per_entry * int(W.size) / max(1, int(W.shape[0]))


class PickedRows:
    """W[picks]. The pieces depend on the matrix alone, so sums do not depend on the threads."""

    def __init__(self, W: Matrix, picks: Indices, effort: Effort) -> None:
        self.picks, self.columns = picks, int(W.shape[1])
        self._effort, self.places = effort, picks
        # Short rows that lie apart take several times as long to read as a copy of them does.
        scattered = not isinstance(W, np.ndarray) and len(picks) < 0.8 * W.shape[0]
        if scattered:
            self.places = np.arange(len(picks))
        self.operand = as_operand(W[picks] if scattered else W)
        entries = int(W.size) * len(picks) // max(1, W.shape[0])
        self.work = len(picks) * row_work(W) + WORK_PER_CALL
        count = 1 + min(_MOST_PIECES - 1, entries // max(_ENTRIES_PER_PIECE, 16 * self.columns))
        cuts = [len(picks) * k // count for k in range(count + 1)]
        self._pieces = list(map(slice, cuts, cuts[1:]))

    def times(self, x: Floats) -> Floats:
        out = np.empty(len(self.picks))
        self._effort.spend(self.work)
        self._effort.map(
            lambda piece: kernels.products(self.operand, self.places[piece], x, out[piece]),
            self._pieces,
        )
        return out

    def weighted_sum(self, weights: Floats) -> Floats:
        return self._sum(kernels.weighted_sum, weights)

    def weighted_squares(self, weights: Floats) -> Floats:
        return self._sum(kernels.weighted_squares, weights)

    def normal_times(self, weights: Floats, x: Floats) -> Floats:
        return self._sum(kernels.normal_product, weights, x)

    def _sum(self, kernel: Callable[..., None], weights: Floats, *vectors: Floats) -> Floats:
        def part(piece: slice) -> Floats:
            out = np.zeros(self.columns)
            kernel(self.operand, self.places[piece], weights[piece], *vectors, out)
            return out

        self._effort.spend(self.work)
        total, *others = self._effort.map(part, self._pieces)
        for other in others:
            total += other
        return total
