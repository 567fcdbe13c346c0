"""Least squares for the small corrections that turn an answer into evidence."""

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.normal_equations import NormalEquations
from grabp_dist._methods.placement.matrix import gathered
from grabp_dist._methods.placement.picking import pick_rows

_QR_ENTRIES = (2**15, 2**20)  # up to which it is the quicker; and affordable, if it must be
_ACCURACY = 1e-5


def nearest_image(matrix: Matrix, target: Floats, effort: Effort) -> Floats:
    """The shortest z that brings matrix z nearest to the target."""
    return _least_squares(matrix, target, effort, 0.0, is_transposed=False)


def shortest_solution(matrix: Matrix, target: Floats, effort: Effort, rough: float = 0.0) -> Floats:
    """The shortest f that brings matrix' f nearest to the target.

    Where there is no factor, an accuracy of `rough` will do.
    """
    return _least_squares(matrix, target, effort, rough, is_transposed=True)


def _least_squares(
    matrix: Matrix, target: Floats, effort: Effort, rough: float, is_transposed: bool
) -> Floats:
    rows, columns = matrix.shape
    effort.spend(300 * matrix.size + 2e7)
    if rows * columns > _QR_ENTRIES[0]:
        found = _by_normal_equations(matrix, target, effort, rough, is_transposed)
        image = found @ matrix if is_transposed else matrix @ found
        is_met = np.linalg.norm(image - target) <= _ACCURACY * np.linalg.norm(target)
        if is_met or rows * columns > _QR_ENTRIES[1]:
            return found
        effort.spend(10.0 * rows * columns * min(rows, columns))
    matrix = gathered(matrix)
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    dense = dense.T if is_transposed else dense
    return np.asarray(lstsq(dense, target, 1e-12, check_finite=False, lapack_driver="gelsy")[0])


def _by_normal_equations(
    matrix: Matrix, target: Floats, effort: Effort, rough: float, is_transposed: bool
) -> Floats:
    """They square the condition number."""
    is_tall = matrix.shape[0] >= matrix.shape[1]
    tall = matrix if is_tall else matrix.T
    if sparse.issparse(tall):
        tall = tall.tocsr().sorted_indices()
    elif isinstance(tall, np.ndarray):
        tall = np.ascontiguousarray(tall)
    normal = NormalEquations(tall, effort)
    picked = pick_rows(tall, np.arange(tall.shape[0]), effort)
    normal.update(picked, np.ones(tall.shape[0]), np.zeros(tall.shape[1]))
    accuracy = _ACCURACY if normal.factored else max(_ACCURACY, rough)
    if is_tall == is_transposed:  # There are more unknowns than equations.
        return picked.times(normal.solve(target, accuracy))
    return normal.solve(picked.weighted_sum(target), accuracy)
