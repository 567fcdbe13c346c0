"""Row and column scaling, for dense and CSR matrices alike."""

import numpy as np

from grabp_dist._types import Floats, Matrix

_ROWS_AT_ONCE_BYTES = 2**22


def reciprocal(values: Floats) -> Floats:
    """1 / values, and 0 where that is not finite."""
    with np.errstate(divide="ignore", over="ignore"):
        inverse = 1 / values
    return np.where(np.isfinite(inverse), inverse, 0.0)


def scaled(A: Matrix, rows: Floats | None = None, columns: Floats | None = None) -> Matrix:
    """A float64 copy of diag(rows) A diag(columns)."""
    if isinstance(A, np.ndarray):
        copy = A.astype(np.float64) if rows is None else A * rows[:, None]
        return copy if columns is None else np.multiply(copy, columns, out=copy)
    data = A.data.astype(np.float64)
    if rows is not None:
        data *= np.repeat(rows, np.diff(A.indptr))
    if columns is not None:
        data *= columns[A.indices]
    return type(A)((data, A.indices, A.indptr), shape=A.shape)


def row_squares(A: Matrix) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", A, A) if isinstance(A, np.ndarray) else (A * A).sum(1))


def column_squares(A: Matrix, rows: Floats) -> Floats:
    """The squared column norms of diag(rows) A, without a copy of all of A."""
    total = np.zeros(A.shape[1])
    step = max(1, _ROWS_AT_ONCE_BYTES * A.shape[0] // max(1, 8 * A.size))
    for start in range(0, A.shape[0], step):
        part = scaled(A[start : start + step], rows[start : start + step])
        if isinstance(part, np.ndarray):
            total += np.einsum("ij,ij->j", part, part)
        else:
            total += np.bincount(part.indices, part.data**2, len(total))
    return total
