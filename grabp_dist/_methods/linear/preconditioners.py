"""Approximate inverses of W' diag(weights) W + diag(shift), from the cheapest to the sharpest."""

from functools import cached_property
from itertools import chain
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtpqrt
from scipy.sparse import issparse

from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.types import Floats, Mask, Matrix
from grabp_dist._methods.cholesky.envelope import Envelope, envelope_of
from grabp_dist._methods.cholesky.triangle import SLAB_ENTRIES, Triangle
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import (
    gathered,
    is_dense,
    specimen_of,
)
from grabp_dist._methods.placement.picked_rows import PickedRows
from grabp_dist._methods.placement.picking import pick_rows

_OUTER_PRODUCT, _PER_ROW = 40, 1000  # the work of one scattered addition, and of beginning a row
_LONG_ROW, _MOST_LONG_ROWS = 1000, 32
_FLOOR = 1e-11  # the share of the diagonal that rows which are kept apart still leave in a factor


class Preconditioner(Protocol):
    """Every one works on the matrix scaled to a unit diagonal, to which it adds a little."""

    @property
    def nbytes(self) -> int: ...

    def work(self, rows: int) -> float:
        """Of one `update` with so many rows."""

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None: ...

    def apply(self, residual: Floats) -> Floats: ...


class Jacobi:
    """The diagonal alone, which leaves all to conjugate gradients."""

    nbytes = 0

    def work(self, rows: int) -> float:
        return 0.0

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        self._inverse = reciprocal(rows.normal_diagonal(weights) + shift)

    def apply(self, residual: Floats) -> Floats:
        return self._inverse * residual


def outer_product_work(W: Matrix) -> float:
    """To add one row's outer product entry by entry; infinite for a dense matrix."""
    if isinstance(W, np.ndarray):
        return np.inf
    return float(_PER_ROW + _OUTER_PRODUCT / 2 * np.square(np.diff(W.indptr), dtype=float).mean())


class Cholesky:
    def __init__(
        self,
        W: Matrix,
        envelope: Envelope,
        dtype: type,
        effort: Effort,
        coupling: Matrix | None = None,
    ) -> None:
        self._coupling = coupling
        self._envelope, self._effort, self._dtype = envelope, effort, dtype
        n, size = envelope.columns, np.dtype(dtype).itemsize
        self._speed = 8 / size
        by_rows, by_slabs = outer_product_work(specimen_of(W)), n * (n / self._speed + 50)
        self._densely = by_slabs < by_rows and envelope.order is None and not envelope.firsts.any()
        self._row_work = by_slabs if self._densely else by_rows
        self.nbytes = size * (envelope.entries + 2 * self._densely * min(SLAB_ENTRIES, 1024 * n))

    def work(self, rows: int) -> float:
        return self._envelope.work / self._speed + rows * self._row_work

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        self._effort.spend(self.work(rows.count))
        self._scale = np.sqrt(reciprocal(rows.normal_diagonal(weights) + shift))
        weights = np.where(rows.is_single, 0, weights) if self._densely else weights
        work = rows.count * self._row_work
        rows.normal_matrix(weights, self._scale, self._triangle, work, self._densely)
        if self._coupling is not None:
            self._triangle.add_matrix(self._coupling, self._scale)
        self._triangle.factorise(self._effort)

    def apply(self, residual: Floats) -> Floats:
        order, x = self._envelope.order, self._scale * residual
        self._effort.spend(20 * self._envelope.entries)
        if order is None:
            self._triangle.substitute(x)
        else:
            self._triangle.substitute(ordered := x[order])
            x[order] = ordered
        return self._scale * x

    @cached_property
    def _triangle(self) -> Triangle:
        return Triangle(self._envelope, self._dtype)


class Woodbury:
    """For fewer rows than columns, bounds apart: a factor with one line for each of those rows."""

    def __init__(self, W: Matrix, general: Mask, effort: Effort) -> None:
        self._general, self._effort = general, effort
        part = gathered(W[np.flatnonzero(general)]).T
        self._columns = np.ascontiguousarray(part) if is_dense(W) else part.tocsr()
        self._every_column = pick_rows(self._columns, np.arange(W.shape[1]), effort)
        self._factor = Cholesky(self._columns, envelope_of(self._columns), np.float64, effort)
        self.nbytes = self._factor.nbytes + 12 * part.size

    @classmethod
    def if_wide(cls, W: Matrix, effort: Effort) -> "Woodbury | None":
        general = ~pick_rows(W, np.arange(W.shape[0]), effort).is_single
        return cls(W, general, effort) if 0 < general.sum() < W.shape[1] else None

    def work(self, rows: int) -> float:
        return self._factor.work(self._every_column.picks.size)

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        diagonal = rows.normal_diagonal(weights * ~self._general[rows.picks]) + shift
        self._inverse = reciprocal(diagonal + _FLOOR * rows.normal_diagonal(weights))
        totals = np.bincount(rows.picks, weights, len(self._general)).astype(np.float64)
        resistances = np.where(totals > 0, reciprocal(totals), np.inf)
        self._factor.update(self._every_column, self._inverse, resistances[self._general])

    def apply(self, residual: Floats) -> Floats:
        columns, x = self._every_column, self._inverse * residual
        return x - self._inverse * columns.times(self._factor.apply(columns.weighted_sum(x)))


class LongRowsApart:
    """A factor of the other rows, corrected for the few, such as a budget, that would fill it."""

    def __init__(self, W: Matrix, is_long: Mask, effort: Effort, coupling: Matrix | None) -> None:
        self._is_long, self._rows, short = is_long, W[is_long].toarray(), W[~is_long]
        self._factor = Cholesky(short, envelope_of(short, coupling), np.float64, effort, coupling)
        self.nbytes = self._factor.nbytes + 3 * self._rows.nbytes

    @classmethod
    def if_few(cls, W: Matrix, effort: Effort, coupling: Matrix | None) -> "LongRowsApart | None":
        if not issparse(W):
            return None
        is_long = np.diff(W.indptr) > _LONG_ROW
        are_few = 0 < is_long.sum() <= min(_MOST_LONG_ROWS, len(is_long) - 1)
        return cls(W, is_long, effort, coupling) if are_few else None

    def work(self, rows: int) -> float:
        return self._factor.work(rows) + 3.0 * self._factor.nbytes * len(self._rows)

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        totals = np.bincount(rows.picks, weights, len(self._is_long))[self._is_long]
        long = self._rows * np.sqrt(totals)[:, None]
        shift = shift + _FLOOR * np.square(long).sum(axis=0)
        self._factor.update(rows, weights * ~self._is_long[rows.picks], shift)
        self._solved = np.array([self._factor.apply(row) for row in long])
        square = np.nan_to_num(np.eye(len(long)) + long @ self._solved.T)
        self._shares = np.linalg.pinv(square, hermitian=True) @ self._solved

    def apply(self, residual: Floats) -> Floats:
        return np.asarray(self._factor.apply(residual) - (self._shares @ residual) @ self._solved)


class Orthogonal:
    """R from a QR factorisation of the weighted rows, which does not square their condition."""

    def __init__(self, columns: int, effort: Effort, coupling: Matrix | None = None) -> None:
        self._columns, self._effort, self._coupling = columns, effort, coupling
        self.nbytes = 8 * (
            columns**2 * (1 if coupling is None else 5) + 2 * min(SLAB_ENTRIES, 1024 * columns)
        )

    def work(self, rows: int) -> float:
        return 3.0 * (rows + 10 * self._columns * (self._coupling is not None)) * self._columns**2

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        n = self._columns
        self._effort.spend(self.work(rows.count))
        self._scale = scale = np.sqrt(reciprocal(rows.normal_diagonal(weights) + shift))
        diagonal, slabs = shift * scale * scale, rows.slabs(weights, scale, float)
        if self._coupling is not None:
            matrix = Hessian(shift, self._coupling).scaled(scale).matrix()
            values, vectors = np.linalg.eigh(matrix.toarray() if issparse(matrix) else matrix)
            diagonal, slabs = 0 * shift, chain([(vectors * np.sqrt(np.abs(values))).T], slabs)
        self._R = np.diag(np.sqrt(diagonal + 1e-24 + (scale == 0))).T
        for slab in slabs:
            self._R = dtpqrt(0, min(n, 48), self._R, slab, overwrite_a=True)[0]

    def apply(self, residual: Floats) -> Floats:
        self._effort.spend(20 * self._columns**2)
        half = solve_triangular(self._R, self._scale * residual, "T", check_finite=False)
        return np.asarray(self._scale * solve_triangular(self._R, half, check_finite=False))
