"""Least squares on those columns of a sample that are clearly independent."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.linalg.lapack import dpotrs, dpstrf

from grabp_dist._blocks.scaling import column_squares, reciprocal, scaled
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Mask, Matrix
from grabp_dist._methods import settings


def is_worth_a_factor(A: Matrix) -> bool:
    return bool(A.shape[1] <= settings.MOST_FACTORED_COLUMNS[not isinstance(A, np.ndarray)])


class Projection:
    """The columns of diag(weights) A, as `independent` ones and `suspects`.

    A suspect lies close to the span of the independent ones. Where a factor would be too
    expensive only dense columns are suspected, since that is how raw units enter a sparse matrix.
    """

    def __init__(self, A: Matrix, weights: Floats, usable: Mask | None = None) -> None:
        is_dense = isinstance(A, np.ndarray)
        self.lengths = np.sqrt(column_squares(A, weights))
        present = self.lengths > 0 if usable is None else (self.lengths > 0) & usable
        self.unit = scaled(A, weights, reciprocal(self.lengths) * present)
        self._factor: Floats | None = None
        if is_worth_a_factor(A):
            gram = self.unit.T @ self.unit
            factor, order, rank, _ = dpstrf(
                gram if is_dense else gram.toarray(), settings.INDEPENDENT**2
            )
            self._factor, self.independent = factor[:rank, :rank], order[:rank] - 1
        else:
            counts = np.asarray((A != 0).sum(axis=0)) * present
            densest = np.argsort(-counts, kind="stable")[: settings.MOST_DENSE_SUSPECTS]
            densest, is_suspect = densest[4 * counts[densest] > A.shape[0]], present & False
            if len(densest) and not is_dense:
                is_suspect[densest] = _has_weak_column(self.unit[:, densest].toarray(), weights)
            self.independent = np.flatnonzero(present & ~is_suspect)
        present[self.independent] = False
        self.suspects = np.flatnonzero(present)

    @property
    def is_factored(self) -> bool:
        return self._factor is not None

    def coefficients(self, targets: Floats, most_steps: int = settings.LSMR_STEPS) -> Floats:
        """(k, n): the combinations of A's independent columns that come nearest to k targets.

        The targets are columns, and have been weighted. `most_steps` holds if there is no factor.
        """
        found, columns = np.zeros((len(self.lengths), targets.shape[1])), self.independent
        if self._factor is not None and len(columns):
            found[columns] = dpotrs(self._factor, (self.unit.T @ targets)[columns])[0]
        elif len(columns):
            from scipy.sparse.linalg import lsmr

            part = self.unit[:, columns] if sparse.issparse(self.unit) else self.unit
            for k, target in enumerate(targets.T):
                steps = lsmr(part, target, atol=1e-10, btol=1e-10, maxiter=most_steps)[0]
                found[columns, k] = steps if len(steps) == len(columns) else steps[columns]
        return found.T * reciprocal(self.lengths)


def _has_weak_column(columns: Floats, weights: Floats) -> bool:
    """Of these unit columns, and a constant one, to which sparse dummies may add up."""
    constant = weights / np.linalg.norm(weights)
    R = qr(np.column_stack([constant, columns]), mode="raw", pivoting=True, check_finite=False)[1]
    left = np.abs(R.diagonal())
    return bool(((left > 4 * EPSILON) & (left < 10 * settings.WEAK)).any())
