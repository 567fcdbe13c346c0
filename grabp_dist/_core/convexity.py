"""How far rounding may have taken a convex Q from being convex, and the way back."""

import numpy as np

from grabp_dist._core.hessian import Hessian
from grabp_dist._core.types import Floats

ROUNDED = 1e-6  # the error of an entry that has been in float32, as a share of its scale
_CANCELLED = 1e-12  # of its neighbours' diagonal: a row that is all below this may mean 0
_LONE_ZERO = (1e-15, 1e-9)  # the same without neighbours: a share of the largest, and a size
_DECIMALS = range(7, 16)  # a matrix that ends at the second of these or later has been cut there
_COARSEST = 1e-3  # of its neighbours' diagonal: a row with larger errors was not just rounded
_SAMPLED_ROWS = 20


def error_scales(hessian: Hessian) -> Floats:
    """The scale s of each variable, such that entry ij may be off by ROUNDED sqrt(s_i s_j).

    That is its diagonal entry, whatever the units of the others are. It is more only for a row
    that cancellation has left, or where the matrix has been cut to so many decimals.
    """
    diagonal, coupling = np.abs(hessian.diagonal), hessian.coupling
    assert coupling is not None
    pattern = coupling != 0
    counts = np.asarray(pattern.sum(axis=1))
    around = pattern @ diagonal / np.maximum(counts, 1)
    usual = (abs(coupling).sum(axis=1) + diagonal) / (1 + counts)
    least = np.where(
        counts, _CANCELLED * around, min(_LONE_ZERO[0] * diagonal.max(), _LONE_ZERO[1])
    )
    errors = np.where(usual <= least, usual, 0)
    errors += np.minimum(_last_decimal(hessian), _COARSEST * around / (1 + counts))
    return np.asarray(np.maximum(hessian.diagonal, 0) + 2 * (1 + counts) * errors / ROUNDED)


def _last_decimal(hessian: Hessian) -> float:
    """Its unit, if most entries reach it and none goes further; or else 0."""
    assert hessian.coupling is not None
    rows = hessian.coupling[:: len(hessian.diagonal) // _SAMPLED_ROWS + 1]
    entries = np.append(hessian.diagonal, rows if isinstance(rows, np.ndarray) else rows.data)
    entries = entries[entries != 0]
    with np.errstate(all="ignore"):
        going_on = [np.mean(~np.isclose(entries.round(k), entries, 1e-15, 0)) for k in _DECIMALS]
    for decimals, before, after in zip(_DECIMALS[1:], going_on, going_on[1:], strict=False):
        if before > 1 / 2 and not after:
            return 10.0**-decimals
    return 0.0


def nearest_convex(hessian: Hessian, scales: Floats | None = None) -> Hessian:
    """Q without its negative eigenvalues, in these scales or its diagonal's. It becomes dense."""
    diagonal = np.maximum(hessian.diagonal, 0)
    if hessian.coupling is None:
        return Hessian(diagonal)
    roots = np.sqrt(diagonal if scales is None else scales)
    unit = Hessian(diagonal, hessian.coupling).scaled((roots > 0) / np.where(roots > 0, roots, 1))
    matrix = unit.matrix()
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    values, vectors = np.linalg.eigh(matrix)
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    convex = Hessian.of((matrix + negative @ negative.T) * np.outer(roots, roots))
    return Hessian(np.maximum(convex.diagonal, 0), convex.coupling)
