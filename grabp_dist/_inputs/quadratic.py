"""Check that a user's Q is finite and symmetric. Its convexity is tested within the run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import issymmetric

from grabp_dist._core.arguments import vector
from grabp_dist._core.convexity import ROUNDED, error_scales
from grabp_dist._core.errors import InputError
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._inputs.arrays import as_dense, as_matrix, is_sparse
from grabp_dist._inputs.frames import collected, frame_values
from grabp_dist._inputs.labels import axis_labels, vector_labels, warn_if_reordered

_NAME = "quadratic"
_SPARSE_SHARE = 0.1


def as_hessian(value: Any, n: int, columns: Sequence[str] | None) -> Hessian | None:
    """None if it is 0."""
    value = collected(value)
    for labels in (axis_labels(value, 0) or vector_labels(value), axis_labels(value, 1)):
        warn_if_reordered(_NAME, labels, columns, "A's columns")
    value = frame_values(value, _NAME)
    is_matrix = is_sparse(value) and value.ndim == 2
    Q = as_matrix(value, _NAME) if is_matrix else as_dense(value, _NAME)
    if Q.shape not in ((n,), (n, n)):
        raise InputError(
            f"{_NAME} has shape {Q.shape}, but must have ({n}, {n}), or ({n},) for a diagonal"
        )
    if Q.ndim == 1:
        hessian = Hessian(vector(_NAME, Q, n))
        _refuse_negative(hessian.diagonal, 0.0)
    else:
        hessian = _of_matrix(Q.astype(np.float64, copy=is_matrix))
    return hessian if hessian.diagonal.any() or hessian.coupling is not None else None


def _of_matrix(Q: Matrix) -> Hessian:
    if sparse.issparse(Q):
        Q.sum_duplicates()
    if not np.isfinite(Q.data if sparse.issparse(Q) else Q).all():
        entries = sparse.coo_array(Q)
        k = np.isfinite(entries.data).argmin()
        raise InputError(
            f"{_NAME} has {entries.data[k]} in row {entries.row[k]}, column {entries.col[k]}; "
            "it must be finite"
        )
    is_dense = isinstance(Q, np.ndarray)
    entries = np.count_nonzero(Q) if is_dense else Q.count_nonzero()
    if is_dense and entries == np.count_nonzero(Q.diagonal() > 0):
        return Hessian(Q.diagonal().copy())
    if entries <= _SPARSE_SHARE * Q.shape[0] ** 2:
        Q, is_dense = sparse.csr_array(Q), False
    elif not is_dense:
        Q, is_dense = Q.toarray(), True
    given = Hessian.of(Q)
    is_symmetric = issymmetric(Q) if is_dense else not (Q != Q.T).nnz
    if not is_symmetric or given.diagonal.min(initial=0) < 0:
        scales = error_scales(given)
        _refuse_negative(given.diagonal, ROUNDED * scales)
        _refuse_skew(Q, scales)
    if entries == np.count_nonzero(given.diagonal):
        return Hessian(np.maximum(given.diagonal, 0))
    coupling = given.coupling if is_symmetric else Hessian.of((Q + Q.T) / 2).coupling
    return Hessian(np.maximum(given.diagonal, 0), coupling)


def _refuse_skew(Q: Matrix, scales: Floats) -> None:
    roots = np.maximum(scales, 1e-300) ** -0.5
    skew = abs(Q - Q.T) * roots * roots[:, None]
    if skew.max() > ROUNDED:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{_NAME} is not symmetric: it has {Q[i, j]} in row {i}, column {j}, and {Q[j, i]} in "
            f"row {j}, column {i}. Give both triangles"
        )


def _refuse_negative(diagonal: Floats, rounding: Floats | float) -> None:
    for j in np.flatnonzero(diagonal < -rounding)[:1]:
        raise InputError(
            f"{_NAME} has {diagonal[j]} on its diagonal at index {j}, so it is indefinite and the "
            "objective is not convex"
        )
