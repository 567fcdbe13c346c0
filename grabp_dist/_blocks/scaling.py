"""Row and column scaling, for dense and CSR matrices alike."""

from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grabp_dist._blocks import kernels
from grabp_dist._core.types import Floats, Mask, Matrix

_ENTRIES_AT_ONCE = 2**19


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 where that is not finite."""
    with np.errstate(divide="ignore", over="ignore"):
        inverse = 1 / values
    return np.where(np.isfinite(inverse), inverse, 0.0)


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
    kernels.scale_entries(np.asarray(A.data, np.float64), indices, indptr, rows, columns, data)
    return type(A)((data, indices, indptr), shape=A.shape)


def as_operand(A: Matrix) -> Any:
    """The matrix as kernels take it."""
    return A if isinstance(A, np.ndarray) else (A.data, A.indices, A.indptr)


def frozen_operand(A: Matrix) -> Any:
    """The same for the user's own rows, of whatever type."""
    if isinstance(A, np.ndarray):
        return frozen(A.view(np.uint8) if A.dtype == bool else A)
    return tuple(frozen(np.ravel(part)) for part in as_operand(A))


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
    kernels.scaled_norms(as_operand(A), columns, norms)
    return norms


@singledispatch
def column_squares(A: Matrix, rows: Floats) -> Floats:
    """The squared column norms of diag(rows) A, without a copy of all of A."""
    m, n = A.shape
    total = np.zeros(n)
    step = max(1, max(_ENTRIES_AT_ONCE, n) * m // max(1, A.size))
    for start in range(0, m, step):
        stop = min(m, start + step)
        if isinstance(A, np.ndarray):
            part = A[start:stop] * rows[start:stop, None]
            total += np.einsum("ij,ij->j", part, part)
        else:
            entries = slice(A.indptr[start], A.indptr[stop])
            values = np.repeat(rows[start:stop], np.diff(A.indptr[start : stop + 1]))
            values *= A.data[entries]
            total += np.bincount(A.indices[entries], np.square(values, out=values), n)
    return total


def column_maxima(A: Matrix, skipped: Mask | None = None) -> Floats:
    """The size of each column's largest entry, in a float64 matrix less some of its rows."""
    largest = np.zeros(A.shape[1])
    skipped = np.zeros(A.shape[0], bool) if skipped is None else skipped
    kernels.column_maxima(as_operand(A), skipped, largest)
    return largest


def column_shares(A: Matrix) -> tuple[Mask, Floats]:
    """Which rows have several entries, and the squared column norms that those rows would give
    if each had length 1 and entries of one size.
    """
    dense = isinstance(A, np.ndarray)
    entries = np.count_nonzero(A, axis=1) if dense else np.diff(A.indptr)
    shares = (entries > 1) / np.maximum(entries, 1)
    if dense:
        return entries > 1, shares @ (A != 0)
    weights = np.repeat(shares, entries) * (A.data != 0)
    return entries > 1, np.bincount(A.indices, weights, A.shape[1]).astype(np.float64)
