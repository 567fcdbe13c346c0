"""A matrix that is convex but for rounding errors, made convex."""

import numpy as np

from grabp_dist._core.hessian import Hessian


def nearest_convex(hessian: Hessian) -> Hessian:
    """Its negative eigenvalues, on a unit diagonal, are taken out. It must not be large."""
    diagonal = np.maximum(hessian.diagonal, 0)
    if hessian.coupling is None:
        return Hessian(diagonal)
    roots = np.sqrt(diagonal)
    unit = Hessian(diagonal, hessian.coupling).scaled((roots > 0) / np.where(roots > 0, roots, 1))
    matrix = unit.matrix()
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    values, vectors = np.linalg.eigh(matrix)
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return Hessian.of((matrix + negative @ negative.T) * roots * roots[:, None])
