"""The holders' shares of A' diag(weights) A, which add up along the tree.

A triangle for each chunk would cost more than a few rows do. So rows wait, up the tree, until they
are many. That depends on the tree alone, and so the sum does not depend on who holds what.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.left_rows import AboutRows, Poll
from grabp_dist._blocks.scaling import frozen_operand
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.cholesky.envelope import Envelope
from grabp_dist._methods.cholesky.triangle import Triangle, slabs_of

_TRIANGLES_AT_ONCE = 6  # So many are alive on the way up the tree and in the message.


@dataclass(frozen=True)
class Waiting:
    """A[places], which is copied only if it must travel."""

    A: Matrix
    places: Indices
    weights: Floats

    def __reduce__(self) -> tuple[type["Waiting"], tuple[Matrix, Indices, Floats]]:
        distinct, places = np.unique(self.places, return_inverse=True)
        return Waiting, (self.A[distinct], places, self.weights)


class Share(NamedTuple):
    entries: Any  # These are a `Triangle`'s, or None while the rows wait.
    waiting: list[Waiting]


def scratch_bytes(columns: int) -> float:
    return _TRIANGLES_AT_ONCE * 4.0 * columns**2


@dataclass
class NormalMatrix(AboutRows[Share]):
    """That of A diag(scale), but for its diagonal. If `scale` is longer, the last row is left 0."""

    scale: Floats
    dtype: str
    densely: bool

    is_halved = True

    @property
    def scratch_bytes(self) -> float:
        return scratch_bytes(len(self.scale))

    def of_rows(self, A: Matrix, places: Indices, values: Any, poll: Poll) -> Share:
        return self._settled(None, [Waiting(A, places, *values)], poll)

    def combine(self, left: Share, right: Share) -> Share:
        entries = right.entries if left.entries is None else left.entries
        if left.entries is not None and right.entries is not None:
            entries += right.entries
        return self._settled(entries, left.waiting + right.waiting, lambda: None)

    def triangle(self, entries: Any, waiting: list[Waiting], poll: Poll) -> Triangle:
        triangle = Triangle(Envelope.full(len(self.scale)), self.dtype, entries)
        if entries is None:
            triangle.clear()
        parts = [(frozen_operand(rows.A), 2 * rows.places, rows.weights) for rows in waiting]
        if not parts:
            return triangle
        if not self.densely:
            for part in parts:
                triangle.add_rows(*part, self.scale, poll)
            return triangle
        with single_threaded_blas():
            for slab in slabs_of(parts, self.scale, self.dtype, waiting[0].A.shape[1], poll):
                for block in range(len(triangle.blocks)):
                    triangle.add_slab(slab, block)
        return triangle

    def _settled(self, entries: Any, waiting: list[Waiting], poll: Poll) -> Share:
        count = sum(len(rows.places) for rows in waiting)
        if not waiting or (entries is None and count < settings.ROWS_PER_TRIANGLE):
            return Share(entries, waiting)
        return Share(self.triangle(entries, waiting, poll).entries, [])
