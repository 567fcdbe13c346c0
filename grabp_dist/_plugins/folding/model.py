"""A model whose columns are being folded, and one step of that with its way back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._plugins.terms import Prices

# Fewer terms might as well keep their variables, unless those are such a share of all.
_MANY, _LEAST_SHARE = 32, 1 / 4
_BLOCK_ENTRIES = 2**17


class Entries(NamedTuple):
    """Those of the thin columns, in the order of the columns."""

    row: Indices
    column: Indices
    value: Floats

    def take(self, picks: Mask) -> "Entries":
        return Entries._make(field[picks] for field in self)


@dataclass(frozen=True)
class Model:
    """The least x'Qx / 2 + cost.x + the price of each residual of [thick, thin] x - level.

    Only thin columns are folded, so the others are touched by products alone. The last rows are the
    limits, if the prices name any.
    """

    Q: Matrix  # It is in CSC form.
    cost: Floats
    thick: Matrix  # It is dense, or in CSR form.
    thin: Matrix  # It is in CSC form, and stores no zero.
    level: Floats
    prices: Prices
    most_limits: int  # With more long rows than these, none counts as one.

    @property
    def first_thin(self) -> int:
        return int(self.thick.shape[1])

    @cached_property
    def entries(self) -> Entries:
        columns = np.arange(self.thin.shape[1]).repeat(np.diff(self.thin.indptr))
        return Entries(self.thin.indices.astype(np.int64), columns, self.thin.data)

    @cached_property
    def thin_counts(self) -> Indices:
        return np.bincount(self.entries.row, minlength=len(self.level))

    @cached_property
    def is_long(self) -> Mask:
        """Whether a row adds up so many thin columns that it may be a limit on a sum."""
        is_long = self.thin_counts > self._many
        return np.asarray(is_long & (np.count_nonzero(is_long) <= self.most_limits))

    @cached_property
    def is_lone(self) -> Mask:
        """Whether a row is a bound on a thin column."""
        has_thick = self.thick.any(axis=1) if self.is_dense else np.diff(self.thick.indptr) > 0
        return np.asarray((self.thin_counts == 1) & ~has_thick)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.thick, np.ndarray)

    @cached_property
    def curvature(self) -> Floats:
        """That of each thin column; NaN if Q ties it to another."""
        diagonal = self.Q.diagonal()
        is_apart = np.diff(self.Q.indptr) == (diagonal != 0)
        return np.where(is_apart, diagonal, np.nan)[self.first_thin :]

    @property
    def thin_cost(self) -> Floats:
        return self.cost[self.first_thin :]

    def count(self, is_counted: Mask) -> Indices:
        """For each thin column, how many of these entries it has."""
        return np.bincount(self.entries.column[is_counted], minlength=self.thin.shape[1])

    def times(self, x: Floats) -> Floats:
        return np.asarray(self.thick @ x[: self.first_thin] + self.thin @ x[self.first_thin :])

    def apart(self, own: Entries) -> Mask:
        """Of the columns that share one of these rows, the first. One column always stays."""
        owners = np.full(len(self.level), self.thin.shape[1])
        np.minimum.at(owners, own.row, own.column)
        is_first = np.bincount(own.column, minlength=self.thin.shape[1]) > 0
        is_first[own.column[owners[own.row] != own.column]] = False
        is_first[:1] &= np.count_nonzero(is_first) < len(self.cost)
        return is_first

    def pays(self, count: int) -> bool:
        return count >= max(1, min(_LEAST_SHARE * len(self.cost), self._many))

    @property
    def _many(self) -> int:
        return max(_MANY, 2 * self.first_thin)

    def without(
        self, is_folded: Mask, mixture: Matrix | None, priced: Floats, prices: Prices
    ) -> "Model":
        """The new rows are these sums of the old, and so much of each old one joins the cost."""
        kept = np.flatnonzero(np.append(np.ones(self.first_thin, bool), ~is_folded))
        thick, thin, level, cost = self.thick, self.thin[:, ~is_folded], self.level, self.cost[kept]
        if priced.any() and (added := np.append(priced @ thick, priced @ thin)).any():
            sizes = np.abs(cost) + np.append(_sizes(thick, priced), _sizes(thin, priced))
            cost = cost + added
            cost[np.abs(cost) <= CANCELLED * sizes] = 0  # Rounding would look like a ray.
        if mixture is not None:
            thick, thin, level = mixture @ thick, (mixture @ thin).tocsc(), mixture @ level
        Q = self.Q[:, kept][kept]
        return replace(self, Q=Q, cost=cost, thick=thick, thin=thin, level=level, prices=prices)


@dataclass(frozen=True)
class Fold:
    before: Model
    after: Model
    is_folded: Mask  # It has an entry for each thin column.
    best: Callable[[Floats], Floats]  # It gives their values, from the old residuals without them.
    mixture: Matrix | None
    priced: Floats

    @classmethod
    def of(
        cls,
        model: Model,
        is_folded: Mask,
        best: Callable[[Floats], Floats],
        mixture: Matrix | None,
        priced: Floats,
        prices: Prices,
    ) -> "Fold":
        after = model.without(is_folded, mixture, priced, prices)
        return cls(model, after, is_folded, best, mixture, priced)

    def primal(self, kept: Floats) -> Floats:
        x = np.zeros(len(self.before.cost))
        is_folded = np.append(np.zeros(self.before.first_thin, bool), self.is_folded)
        x[~is_folded] = kept
        x[is_folded] = self.best(self.before.times(x) - self.before.level)
        return x

    def dual(self, weights: Floats, with_cost: bool) -> Floats:
        weights = weights if self.mixture is None else weights @ self.mixture
        return np.asarray(weights + self.priced * with_cost)


def selection(rows: Indices, count: int) -> Matrix:
    """A product with it picks these of so many rows."""
    return sparse.csr_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), count)
    )


def _sizes(A: Matrix, weights: Floats) -> Floats:
    """|A|'|weights|, with no copy of a dense A."""
    step = (
        max(1, _BLOCK_ENTRIES // max(1, A.shape[1])) if isinstance(A, np.ndarray) else len(weights)
    )
    blocks = (slice(first, first + step) for first in range(0, len(weights), step))
    return np.asarray(sum(np.abs(weights[block]) @ abs(A[block]) for block in blocks))
