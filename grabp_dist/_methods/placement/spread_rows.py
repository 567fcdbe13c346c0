"""`PickedRows`, for a matrix that is spread."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods.cholesky.triangle import SLAB_ENTRIES, Triangle
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.local_rows import LocalRows
from grabp_dist._methods.placement.matrix import Spread
from grabp_dist._methods.placement.picked_rows import PickedRows
from grabp_dist._methods.placement.shares import NormalMatrix


class SpreadRows(PickedRows):
    def __init__(self, W: Spread, picks: Indices, effort: Effort, signs: Floats | None) -> None:
        super().__init__(W, picks, effort)
        self._matrix = W[picks].scaled(signs)

    def times(self, x: Floats) -> Floats:
        return self._read() @ x

    def weighted_sum(self, weights: Floats) -> Floats:
        return weights @ self._read()

    def weighted_sizes(self, weights: Floats) -> Floats:
        return self._read().weighted_sizes(weights)

    def normal_diagonal(self, weights: Floats) -> Floats:
        return self._read().normal_diagonal(weights)

    def normal_times(self, weights: Floats, x: Floats) -> Floats:
        return self._read().normal_times(weights, x)

    def normal_matrix(
        self, weights: Floats, scale: Floats, out: Triangle, work: float, densely: bool
    ) -> None:
        G, options = self._read(), (scale * self._matrix.columns, out.entries.dtype.str, densely)
        if len(used := np.flatnonzero(weights * G.factors * ~self.is_single)):
            share = G[used].ask(
                lambda parcels: NormalMatrix(parcels, *options), (weights * G.factors**2)[used]
            )
            out.entries[:] = NormalMatrix({}, *options).triangle(*share, self._effort.poll).entries
        else:
            out.clear()
        if G.is_widened:
            row = (weights * G.last * G.columns[-1] * scale[-1]) @ G * scale
            out.entries[out.offsets[-1] : out.offsets[-1] + len(row)] = row

    def slabs(self, weights: Floats, scale: Floats, dtype: Any) -> Iterator[Any]:
        """These pass through the driver, a few at a time."""
        step = max(1, SLAB_ENTRIES // self.columns)
        for start in range(0, len(weights), step):
            part = self._matrix[start : start + step].gathered()
            rows = LocalRows(part, np.arange(part.shape[0]), self._effort, None)
            yield from rows.slabs(weights[start : start + step], scale, dtype)

    @cached_property
    def is_single(self) -> Mask:
        G = self._matrix
        return np.asarray((G.positions >= G.holders.engine.layout.rows) & (G.last == 0))

    def _read(self) -> Spread:
        self._effort.poll()
        self._effort.spend(self.work)
        return self._matrix
