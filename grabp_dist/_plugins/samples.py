"""The sizes of a regression's data, in memory or lazy. A sample without weight has no say."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.rounding import NOISE
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._inputs.arrays import as_matrix
from grabp_dist._inputs.kinds import is_dask, is_lazy

_SPECIMEN_ROWS = 2000
_CANDIDATES = 200_000  # rows whose weights are read in order to choose those
_ENTRIES_AT_ONCE = 2**19
_LAZY_RUNS = 8  # runs of rows lie in few chunks


@dataclass(frozen=True)
class Samples:
    X: Any
    y: Any
    weights: Any  # or None

    @cached_property
    def specimen(self) -> tuple[Matrix, Floats]:
        """X and y for a few samples from all over the data, which may be sorted."""
        step = self.X.shape[0] // _CANDIDATES + 1
        rows = np.arange(0, self.X.shape[0], step)
        if self.weights is not None and (is_used := np.asarray(self.weights[::step]) > 0).any():
            rows = rows[is_used]
        if is_lazy(self.X) and len(rows) > _SPECIMEN_ROWS:
            length = _SPECIMEN_ROWS // _LAZY_RUNS
            starts = np.linspace(0, len(rows) - length, _LAZY_RUNS).astype(int)
            rows = rows[(starts[:, None] + np.arange(length)).ravel()]
        rows = rows[:: (len(rows) - 1) // _SPECIMEN_ROWS + 1]
        X, y = (part[rows].compute() if is_dask(part) else part[rows] for part in (self.X, self.y))
        return as_matrix(X), np.nan_to_num(np.asarray(y, np.float64), posinf=0, neginf=0)

    def column_sizes(self) -> Floats:
        """Roughly, their largest entries. None is 0."""
        sizes = _column_maxima(self.specimen[0])
        # Such a column may be in tiny units, or the specimen may have seen only its tails.
        if len(tiny := np.flatnonzero((sizes > 0) & (sizes < NOISE * sizes.max(initial=1)))):
            sizes[tiny] = self.largest(tiny)
        return np.where(sizes > 0, sizes, sizes.max() or 1)

    def largest(self, columns: Indices) -> Floats:
        """The largest entries of these columns, in all rows."""
        return np.asarray(np.max(self._by_blocks(_largest_entries, columns), axis=0))

    def losses(self, quantile: float, intercept: float, coefficients: Floats) -> Floats:
        """The total pinball loss for each of the (k, n) coefficients."""
        return np.asarray(np.sum(self._by_blocks(_losses, quantile, intercept, coefficients), 0))

    def _by_blocks(self, function: Callable[..., Floats], *arguments: Any) -> Sequence[Floats]:
        """function(X, y, weights, *arguments) for runs of rows."""
        weights: Any = np.broadcast_to(1.0, len(self.y)) if self.weights is None else self.weights
        if not is_lazy(self.X):
            step = max(1, _ENTRIES_AT_ONCE * len(self.y) // max(1, self.X.size))
            runs = (slice(start, start + step) for start in range(0, len(self.y), step))
            return [function(self.X[run], self.y[run], weights[run], *arguments) for run in runs]
        import dask.array as da
        from dask.base import compute
        from dask.delayed import delayed

        X = da.asarray(self.X).rechunk({1: -1})
        vectors = (
            vector.rechunk(X.chunks[:1]) if is_dask(vector) else da.from_array(vector, X.chunks[:1])
            for vector in (self.y, weights)
        )
        blocks = zip(*(array.to_delayed().ravel() for array in (X, *vectors)), strict=True)
        return list(compute(*(delayed(function)(*block, *arguments) for block in blocks)))


def _largest_entries(X: Any, y: Floats, weights: Floats, columns: Indices) -> Floats:
    return _column_maxima(as_matrix(X)[:, columns][np.flatnonzero(weights > 0)])


def _losses(
    X: Any, y: Floats, weights: Floats, quantile: float, intercept: float, coefficients: Floats
) -> Floats:
    residuals = (y - intercept)[:, None] - as_matrix(X) @ coefficients.T
    return np.asarray(weights @ np.maximum(quantile * residuals, (quantile - 1) * residuals))


def _column_maxima(X: Matrix) -> Floats:
    """Entries that are not finite are left for the solver to report."""
    if not X.shape[0]:
        return np.zeros(X.shape[1])
    largest = abs(scaled(X)).max(axis=0)
    largest = largest.toarray() if sparse.issparse(largest) else largest
    return np.nan_to_num(np.ravel(largest), posinf=0)
