"""Squared equations as a quadratic cost: where they must be, beside kinks, or where that is better.

A cost gives x to more digits than a penalty does, unless A'A and A'y would lose them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import reciprocal, scaled
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix

_LEAST_EIGENVALUE = 1e-6  # of A'A with a unit diagonal
_LEAST_RESIDUAL = 1e-4  # of |y|: the least value is a difference of two terms like |y|^2
_MOST_COLUMNS, _MOST_ENTRIES = 2000, 1e8  # of a sparse matrix whose condition is looked at


class Form(NamedTuple):
    """It may have further variables, after the given ones."""

    Q: Matrix
    cost: Floats
    rows: Rows
    origins: Indices  # the number of each row among the given ones; their count if it is new


def with_squares_as_cost(Q: Matrix, cost: Floats, rows: Rows, is_squared: Mask) -> Form:
    weights, (m, n) = rows.side_weights[0], rows.A.shape
    is_needed = (weights[~is_squared] < np.inf).any()
    are_many = np.count_nonzero(is_squared) > 2 * n and isinstance(rows.A, np.ndarray)
    are_equations = np.array_equal(rows.upper[is_squared], rows.lower_or_infinite[is_squared])
    given = Form(Q, cost, rows, np.arange(m))
    if not (is_squared.any() and are_equations and (is_needed or are_many)):
        return given
    roots, others = np.sqrt(np.where(is_squared, 2 * weights, 0)), np.flatnonzero(~is_squared)
    A, y = scaled(rows.A, roots), roots * np.where(is_squared, rows.upper, 0)
    gram, rest = A.T @ A, Form(Q, cost, take_rows(rows, others), others)
    is_too_large = sparse.issparse(A) and (n > _MOST_COLUMNS or m * n > _MOST_ENTRIES)
    if is_too_large or _keeps_its_digits(A, y, gram):
        return rest._replace(Q=Q + gram, cost=cost - y @ A)
    return _with_residuals(rest, A[is_squared], y[is_squared], m) if is_needed else given


def _keeps_its_digits(A: Matrix, y: Floats, gram: Matrix) -> bool:
    inverse = reciprocal(np.sqrt(gram.diagonal()))
    unit = _dense(gram) * np.outer(inverse, inverse) + np.diag(inverse == 0)
    if not (np.isfinite(unit).all() and (np.linalg.eigvalsh(unit) > _LEAST_EIGENVALUE).all()):
        return False
    residuals = y - A @ (inverse * np.linalg.solve(unit, inverse * (y @ A)))
    return bool(np.linalg.norm(residuals) >= _LEAST_RESIDUAL * np.linalg.norm(y))


def _with_residuals(form: Form, A: Matrix, y: Floats, new_origin: int) -> Form:
    """With the QR factor of A, |A x - y|^2 is |t|^2 and a constant, where R x - t = Q'y."""
    factor = np.asarray(np.linalg.qr(np.column_stack([_dense(A), y]), mode="r"))[: A.shape[1]]
    # At unit length, the "rows" rule leaves room for the rounding errors of large entries.
    shares = 1 / np.maximum(np.linalg.norm(factor[:, :-1], axis=1), 1)
    rows, k, factor = form.rows, len(factor), shares[:, None] * factor
    blocks = [[rows.A, None], [factor[:, :-1], -sparse.diags_array(shares)]]
    matrix, sides = sparse.block_array(blocks, format="csr"), factor[:, -1]
    joined = Rows(
        matrix.toarray() if isinstance(rows.A, np.ndarray) else matrix,
        np.append(rows.upper, sides),
        np.append(rows.lower_or_infinite, sides),
    ).weighted(*(np.append(side, np.full(k, np.inf)) for side in rows.side_weights))
    Q = sparse.block_diag([form.Q, sparse.eye_array(k)], format="csc")
    return Form(Q, np.pad(form.cost, (0, k)), joined, np.append(form.origins, [new_origin] * k))


def _dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
