"""Solves with a symmetric matrix, which succeed only if it is positive definite."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.cholesky.envelope import envelope_of
from grabp_dist._methods.effort import Effort

Solver = Callable[[Floats], Floats | None]

_SMALL = (500, 10_000)  # With so few rows or entries, no limit could notice the time of a factor.
_BYTES_PER_ENTRY = 24  # of an envelope, for the two triangles of a sparse factor
_WORK_PER_ENTRY = 5e4  # of the matrix: what conjugate gradients take if it is ill conditioned
_MOST_STEPS = 30_000  # enough for a condition of some millions
# A direction of negative curvature keeps all of its share of the target in the residual. So one
# is missed only if a standard normal number is as small as this.
_RESIDUAL = 1e-7


def is_worth_a_factor(matrix: Matrix, effort: Effort) -> bool:
    """A sparse one may fill in, and then take far more time and memory than the solve."""
    if isinstance(matrix, np.ndarray) or _is_small(matrix):
        return True
    envelope = envelope_of(matrix[:0], matrix)
    fits = _BYTES_PER_ENTRY * envelope.entries <= max(effort.memory, 100 * matrix.nnz)
    return bool(fits and envelope.work <= _WORK_PER_ENTRY * matrix.nnz + 1e10)


def solver_for(matrix: Matrix, shift: Floats, effort: Effort, by_factor: bool) -> Solver | None:
    """For matrix + diag(shift). It is None, or gives None, if that is found to be indefinite."""
    if not by_factor:
        return partial(_conjugate_gradients, matrix, shift, effort)
    factor = partial(_factored, matrix, shift)
    return factor() if _is_small(matrix) else effort.wait_for(factor)


def is_definite(matrix: Matrix, shift: Floats, effort: Effort, by_factor: bool) -> bool:
    if (solve := solver_for(matrix, shift, effort, by_factor)) is None:
        return False
    return by_factor or solve(np.random.default_rng(0).standard_normal(len(shift))) is not None


def _is_small(matrix: Matrix) -> bool:
    return bool(matrix.shape[0] <= _SMALL[0] or matrix.size <= _SMALL[1])


def _factored(matrix: Matrix, shift: Floats) -> Solver | None:
    try:
        if isinstance(matrix, np.ndarray):
            np.fill_diagonal(shifted := matrix.copy(), matrix.diagonal() + shift)
            # Unlike SciPy's, NumPy's factor lets other threads run.
            return partial(linalg.cho_solve, (np.linalg.cholesky(shifted).T, False))
        # Pivots that are all taken from the diagonal have the signs of the eigenvalues.
        shifted = sparse.csc_array(matrix + sparse.diags_array(shift))
        factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (linalg.LinAlgError, RuntimeError):
        return None
    has_signs = np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0
    return factor.solve if has_signs else None


def _conjugate_gradients(
    matrix: Matrix, shift: Floats, effort: Effort, target: Floats
) -> Floats | None:
    """SciPy's would step past a direction of negative curvature, and say nothing of it."""
    x, residual, direction = np.zeros(len(target)), target.copy(), target
    energy = float(target @ target)
    enough = _RESIDUAL**2 * energy / len(target)
    for _ in range(_MOST_STEPS):
        if energy <= enough:
            break
        effort.poll()
        image = matrix @ direction + shift * direction
        if not (curvature := float(direction @ image)) > 0:
            return None
        x += energy / curvature * direction
        residual -= energy / curvature * image
        energy, previous = float(residual @ residual), energy
        direction = residual + energy / previous * direction
    return x
