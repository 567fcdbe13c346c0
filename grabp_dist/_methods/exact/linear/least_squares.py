"""Least squares for the small corrections that turn an answer into evidence."""

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.linear.picked_rows import PickedRows
from grabp_dist._methods.exact.linear.picking import pick_rows
from grabp_dist._methods.exact.spread.matrix import Spread, gathered, gathered_if_small

_QR_ENTRIES = (2**15, 2**20)  # up to which it is the quicker; and affordable, if it must be
_ACCURACY = 1e-5


def on_columns(
    matrix: Matrix, columns: Indices, rows: Floats | None, scale: Floats
) -> tuple[Matrix, Indices]:
    """Some columns, scaled, and their numbers. A matrix that stays spread has 0 in the others."""
    matrix, n = gathered_if_small(matrix), matrix.shape[1]
    if isinstance(matrix, Spread) and matrix.shape[0] >= len(columns):
        return matrix.scaled(rows, np.bincount(columns, scale, n).astype(float)), np.arange(n)
    matrix = gathered(matrix)
    return scaled(matrix if len(columns) == n else matrix[:, columns], rows, scale), columns


def nearest_image(matrix: Matrix, target: Floats, effort: Effort) -> Floats:
    """The shortest z that brings matrix z nearest to the target."""
    if not isinstance(matrix, Spread):
        return shortest_solution(matrix.T, target, effort)
    normal, rows = _normal_equations(matrix, effort)
    return normal.solve(rows.weighted_sum(target), _ACCURACY)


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
    matrix = gathered(matrix)
    dense = matrix.toarray() if sparse.issparse(matrix) else matrix
    return np.asarray(lstsq(dense.T, target, 1e-12, check_finite=False, lapack_driver="gelsy")[0])


def _by_normal_equations(matrix: Matrix, target: Floats, effort: Effort, rough: float) -> Floats:
    """They square the condition number."""
    is_tall = isinstance(matrix, Spread) or matrix.shape[0] >= matrix.shape[1]
    normal, picked = _normal_equations(matrix if is_tall else matrix.T, effort)
    accuracy = _ACCURACY if normal.factored else max(_ACCURACY, rough)
    if is_tall:
        return picked.times(normal.solve(target, accuracy))
    return normal.solve(picked.weighted_sum(target), accuracy)


def _normal_equations(tall: Matrix, effort: Effort) -> tuple[NormalEquations, PickedRows]:
    if not isinstance(tall, Spread):
        tall = (
            tall.tocsr().sorted_indices() if sparse.issparse(tall) else np.ascontiguousarray(tall)
        )
    normal = NormalEquations(tall, effort)
    picked = pick_rows(tall, np.arange(tall.shape[0]), effort)
    normal.update(picked, np.ones(tall.shape[0]), np.zeros(tall.shape[1]))
    return normal, picked
