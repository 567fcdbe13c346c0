"""Least squares for the small corrections that turn an answer into evidence."""

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.linear.picked_rows import PickedRows

_QR_ENTRIES = (2**15, 2**20)  # up to which it is the quicker; and affordable, if it must be
_ACCURACY = 1e-5


def shortest_solution(matrix: Matrix, target: Floats, effort: Effort, rough: float = 0.0) -> Floats:
    """The shortest f that brings matrix' f nearest to the target.

    Where there is no factor, an accuracy of `rough` will do.
    """
    rows, columns = matrix.shape
    effort.spend(300 * matrix.size + 2e7)
    if rows * columns > _QR_ENTRIES[0]:
        found = _by_normal_equations(matrix, target, effort, rough)
        is_met = np.linalg.norm(found @ matrix - target) <= _ACCURACY * np.linalg.norm(target)
        if is_met or rows * columns > _QR_ENTRIES[1]:
            return found
        effort.spend(10.0 * rows * columns * min(rows, columns))
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    return np.asarray(lstsq(dense.T, target, 1e-12, check_finite=False, lapack_driver="gelsy")[0])


def _by_normal_equations(matrix: Matrix, target: Floats, effort: Effort, rough: float) -> Floats:
    """They square the condition number."""
    rows, columns = matrix.shape
    tall = matrix if rows >= columns else matrix.T
    tall = tall.tocsr().sorted_indices() if sparse.issparse(tall) else np.ascontiguousarray(tall)
    normal = NormalEquations(tall, effort)
    picked = PickedRows(tall, np.arange(tall.shape[0]), effort)
    normal.update(picked, np.ones(tall.shape[0]), np.zeros(tall.shape[1]))
    accuracy = _ACCURACY if normal.factored else max(_ACCURACY, rough)
    if rows >= columns:
        return picked.times(normal.solve(target, accuracy))
    return normal.solve(picked.weighted_sum(target), accuracy)
