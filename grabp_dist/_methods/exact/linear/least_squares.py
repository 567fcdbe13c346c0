"""Least squares for the small corrections that turn an answer into evidence."""

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.linear.picked_rows import PickedRows

_MOST_DENSE_ENTRIES = 2**15
_ACCURACY = 1e-5


def shortest_solution(matrix: Matrix, target: Floats, effort: Effort, rough: float = 0.0) -> Floats:
    """The shortest f that brings matrix' f nearest to the target.

    Where there is no factor, an accuracy of `rough` will do.
    """
    rows, columns = matrix.shape
    effort.spend(300 * matrix.size + 2e7)
    if rows * columns <= _MOST_DENSE_ENTRIES:
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        found = lstsq(dense.T, target, 1e-12, check_finite=False, lapack_driver="gelsy")
        return np.asarray(found[0])
    tall = matrix if rows >= columns else matrix.T
    tall = tall.tocsr().sorted_indices() if sparse.issparse(tall) else np.ascontiguousarray(tall)
    normal = NormalEquations(tall, effort)
    picked = PickedRows(tall, np.arange(tall.shape[0]), effort)
    normal.update(picked, np.ones(tall.shape[0]), np.zeros(tall.shape[1]))
    accuracy = _ACCURACY if normal.factored else max(_ACCURACY, rough)
    if rows >= columns:
        return picked.times(normal.solve(target, accuracy))
    return normal.solve(picked.weighted_sum(target), accuracy)
