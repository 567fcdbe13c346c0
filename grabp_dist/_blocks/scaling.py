"""Row and column scaling, for dense and CSR matrices alike."""

from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grabp_dist._blocks import kernels
from grabp_dist._core.types import Floats, Mask, Matrix

_LEAST_DIVISOR = 1 / np.finfo(float).max


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 where that is not finite."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=np.abs(values) > _LEAST_DIVISOR)


def power_of_two(values: Floats | float) -> Floats:
    """The nearest, by which numbers are scaled without rounding."""
    return np.asarray(np.exp2(np.rint(np.log2(values))))


@singledispatch
def scaled(A: Matrix, rows: Floats | None = None, columns: Floats | None = None) -> Matrix:
    """A float64 copy of diag(rows) A diag(columns)."""
    if isinstance(A, np.ndarray):
        copy = A.astype(np.float64) if rows is None else A * rows[:, None]
        return copy if columns is None else np.multiply(copy, columns, out=copy)
    data, index = np.empty(len(A.data)), np.int32 if max(A.nnz, *A.shape) < 2**31 else np.int64
    indices, indptr = (part.astype(index, copy=False) for part in (A.indices, A.indptr))
    rows, columns = (
        np.ones(n) if by is None else by for by, n in zip((rows, columns), A.shape, strict=True)
    )
    given = np.asarray(A.data, np.float64), indices, indptr, rows, columns
    values, places, starts, by_row, by_column = map(frozen_vector, given)
    kernels.scale_entries(values, places, starts, by_row, by_column, data)
    return type(A)((data, indices, indptr), shape=A.shape)


def frozen_operand(A: Matrix) -> Any:
    """The matrix as kernels take it."""
    if isinstance(A, np.ndarray):
        return frozen(A.view(np.uint8) if A.dtype == bool else A)
    return tuple(frozen_vector(part) for part in (A.data, A.indices, A.indptr))


def frozen_vector(vector: Any) -> NDArray[Any]:
    return frozen(np.ascontiguousarray(vector))


def frozen(array: Any) -> NDArray[Any]:
    """A read-only view: the caller's data is safe, and Numba compiles for one type, not two."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


@singledispatch
def row_norms(A: Matrix, columns: Floats | None = None) -> Floats:
    """Those of A diag(columns), for a checked float64 matrix, without overflow or a copy."""
    norms = np.empty(A.shape[0])
    columns = np.ones(A.shape[1]) if columns is None else columns
    kernels.scaled_norms(frozen_operand(A), frozen_vector(columns), norms)
    return norms


@singledispatch
def column_squares(A: Matrix, rows: Floats) -> Floats:
    """The squared column norms of diag(rows) A, without a copy of all of A."""
    kernels.column_squares(_one_type(A), frozen_vector(rows), total := np.zeros(A.shape[1]))
    return total


def column_maxima(A: Matrix, skipped: Mask | None = None) -> Floats:
    """The size of each column's largest entry, in a float64 matrix less some of its rows."""
    largest = np.zeros(A.shape[1])
    skipped = np.zeros(A.shape[0], bool) if skipped is None else skipped
    kernels.column_maxima(frozen_operand(A), skipped, largest)
    return largest


def column_shares(A: Matrix) -> tuple[Mask, Floats]:
    """Which rows have several entries, and the squared column norms that those rows would give
    if each had length 1 and entries of one size.
    """
    has_several, shares = np.empty(A.shape[0], bool), np.zeros(A.shape[1])
    kernels.column_shares(_one_type(A), has_several, shares)
    return has_several, shares


def _one_type(A: Matrix) -> Any:
    """A read-only operand. A thinned sample is copied, so that its kernels are compiled once."""
    if isinstance(A, np.ndarray) and not A.flags.forc:
        A = np.ascontiguousarray(A)
    return frozen_operand(A)
