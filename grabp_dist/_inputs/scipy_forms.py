"""SciPy's spelling of constraints."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.kinds import is_instance, is_sparse


def is_constraint(value: Any) -> bool:
    """Whether it is a `LinearConstraint`, or a list of them."""
    parts = value if isinstance(value, list | tuple) else [value]
    return bool(parts) and all(is_instance(p, "scipy.optimize", "LinearConstraint") for p in parts)


def constraint_parts(value: Any) -> tuple[Any, Any, Any]:
    """A, b and lower."""
    parts = value if isinstance(value, list | tuple) else [value]
    matrices = [part.A for part in parts]
    if len(widths := {matrix.shape[1] for matrix in matrices}) > 1:
        raise InputError(f"the constraints differ in their numbers of columns: {sorted(widths)}")
    if len(parts) == 1:
        A = matrices[0]
    elif any(map(is_sparse, matrices)):
        from scipy import sparse

        A = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], "csr")
    else:
        A = np.vstack(matrices)
    lower = np.concatenate([part.lb for part in parts])
    upper = np.concatenate([part.ub for part in parts])
    return A, upper, None if (lower == -np.inf).all() else lower
