"""Factors of symmetric matrices, which exist only if those are positive definite."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from grabp_dist._core.types import Floats, Matrix


def inverse_if_definite(matrix: Matrix, shift: Floats) -> Callable[[Floats], Floats] | None:
    """A function that solves with matrix + diag(shift)."""
    try:
        if isinstance(matrix, np.ndarray):
            return partial(linalg.cho_solve, linalg.cho_factor(matrix + np.diag(shift)))
        # Pivots that are all taken from the diagonal have the signs of the eigenvalues.
        shifted = sparse.csc_array(matrix + sparse.diags_array(shift))
        factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (linalg.LinAlgError, RuntimeError):
        return None
    is_definite = np.array_equal(factor.perm_r, factor.perm_c) and factor.U.diagonal().min() > 0
    return factor.solve if is_definite else None
