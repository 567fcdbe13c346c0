"""Check that a user's Q is finite, symmetric and convex."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._core.arguments import vector
from grabp_dist._core.definite import inverse_if_definite
from grabp_dist._core.errors import InputError
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._inputs.arrays import as_dense, as_matrix, is_sparse
from grabp_dist._inputs.frames import collected, frame_values
from grabp_dist._inputs.labels import axis_labels, vector_labels, warn_if_reordered

_NAME = "quadratic"
_ROUNDING = 1e-10  # of an entry, relative to the diagonal in its row and column; more in float32
_LEAST_SCALE = 1e-5  # of the largest diagonal entry: smaller ones may be what cancellation has left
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
        rounding = 8 * np.finfo(np.float32).eps if Q.dtype == np.float32 else _ROUNDING
        hessian = _of_matrix(Q.astype(np.float64), float(rounding))
    return hessian if hessian.diagonal.any() else None


def _of_matrix(Q: Matrix, rounding: float) -> Hessian:
    if sparse.issparse(Q):
        Q.sum_duplicates()
    if not np.isfinite(Q.data if sparse.issparse(Q) else Q).all():
        entries = sparse.coo_array(Q)
        k = np.isfinite(entries.data).argmin()
        raise InputError(
            f"{_NAME} has {entries.data[k]} in row {entries.row[k]}, column {entries.col[k]}; "
            "it must be finite"
        )
    diagonal = Q.diagonal().copy()
    scales = np.maximum(diagonal, _LEAST_SCALE * np.abs(diagonal).max(initial=0) or 1e-300)
    _refuse_negative(diagonal, rounding * scales)
    Q = sparse.csr_array(Q) if (Q != 0).sum() <= _SPARSE_SHARE * len(scales) ** 2 else Q
    Q = Q.toarray() if sparse.issparse(Q) and Q.nnz > _SPARSE_SHARE * len(scales) ** 2 else Q
    unit = Hessian(diagonal, Q - sparse.diags_array(diagonal)).scaled(scales**-0.5)
    if (coupling := unit.coupling) is None or not (coupling != 0).sum():
        return Hessian(np.maximum(diagonal, 0))
    if (skew := abs(coupling - coupling.T)).max() > rounding:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise InputError(
            f"{_NAME} is not symmetric: it has {Q[i, j]} in row {i}, column {j}, and {Q[j, i]} in "
            f"row {j}, column {i}. Give both triangles"
        )
    others = abs(coupling).sum(axis=1)
    shift = rounding * (1 + others)
    is_dominant = (others <= unit.diagonal + shift).all()
    if not (is_dominant or inverse_if_definite(unit.matrix(), shift)):
        raise InputError(f"{_NAME} is indefinite, so the objective is not convex")
    return Hessian(np.maximum(diagonal, 0), (Q + Q.T) / 2 - sparse.diags_array(diagonal))


def _refuse_negative(diagonal: Floats, rounding: Floats | float) -> None:
    for j in np.flatnonzero(diagonal < -rounding)[:1]:
        raise InputError(
            f"{_NAME} has {diagonal[j]} on its diagonal at index {j}, so it is indefinite and the "
            "objective is not convex"
        )
