"""Auxiliary columns, folded back into the soft rows that they stand for.

A modelling language adds a variable for each term of a norm, so a tall model arrives square. Such a
variable has a cost and one or two rows of its own, and its best value follows from the others'.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix

_LEAST_SHARE = 1 / 4  # of all columns: to fold fewer gains little, and an LP would lose its simplex
_MOST_SLACK_ENTRIES = 3
_PROBES = 2


@dataclass(frozen=True)
class Model:
    """The least x'Qx / 2 + cost.x + the price of soft sides. Q and the rows are in CSC form.

    Before folding there are only equations and upper sides.
    """

    Q: Matrix
    cost: Floats
    rows: Rows
    is_squared: Mask | None = None  # for each row, whether its weight is that of a square

    @cached_property
    def is_equation(self) -> Mask:
        return np.equal(self.rows.upper, self.rows.lower_or_infinite)

    @cached_property
    def is_lone(self) -> Mask:
        """Whether a row has one entry."""
        return np.equal(np.bincount(self.rows.A.indices, minlength=len(self.rows.upper)), 1)


class Thin(NamedTuple):
    """Columns with one or two entries, and no product with another. A lone entry stands twice."""

    columns: Indices
    rows: Indices  # (2, k)
    entries: Floats  # (2, k)
    cost: Floats
    curvature: Floats

    @classmethod
    def of(cls, model: Model) -> "Thin":
        A, curvature = model.rows.A, model.Q.diagonal()
        counts, is_apart = np.diff(A.indptr), np.diff(model.Q.indptr) == (curvature != 0)
        columns = np.flatnonzero((counts > 0) & (counts <= 2) & is_apart & (curvature >= 0))
        places = np.array([A.indptr[columns], A.indptr[columns + 1] - 1])
        thin = cls(
            columns, A.indices[places], A.data[places], model.cost[columns], curvature[columns]
        )
        return thin.take(
            (np.isfinite(model.rows.upper[thin.rows]) & (thin.entries != 0)).all(axis=0)
        )

    @property
    def is_single(self) -> Mask:
        return np.asarray(self.rows[0] == self.rows[1])

    @property
    def free_best(self) -> Floats:
        """Where each would go, but for its rows."""
        return np.nan_to_num(-self.cost / self.curvature)

    def take(self, picks: Mask) -> "Thin":
        return Thin._make(field[..., picks] for field in self)

    def apart(self, model: Model) -> "Thin":
        """Of those that share a row, the first. One column always stays."""
        owners = np.full(len(model.rows.upper), len(model.cost))
        np.minimum.at(owners, self.rows.ravel(), np.tile(self.columns, 2))
        is_first = (owners[self.rows] == self.columns).all(axis=0)
        is_first[:1] &= is_first.sum() < len(model.cost)
        return self.take(is_first)


@dataclass(frozen=True)
class Fold:
    """A step from a model to one without some thin columns, and the way back."""

    before: Model
    after: Model
    thin: Thin
    mixture: Matrix  # the new rows, as sums of the old
    priced: Floats  # so much of each old row went into the cost

    def primal(self, kept: Floats) -> Floats:
        thin, rows = self.thin, self.before.rows
        x = np.insert(kept, thin.columns - np.arange(len(thin.columns)), 0.0)
        limits = (rows.upper - rows.A @ x)[thin.rows] / thin.entries
        low = np.where(thin.entries < 0, limits, -np.inf).max(axis=0)
        high = np.where(thin.entries > 0, limits, np.inf).min(axis=0)
        is_fixed = self.before.is_equation[thin.rows[0]]
        x[thin.columns] = np.where(is_fixed, limits[0], thin.free_best.clip(low, high))
        return x

    def dual(self, weights: Floats, with_cost: bool) -> Floats:
        return np.asarray(weights @ self.mixture + self.priced * with_cost)


def folds_of(model: Model) -> list[Fold]:
    """Each is of the model that the last one leaves."""
    folds = []
    for step in _fold_slacks, _fold_penalties:
        if fold := step(model):
            folds.append(fold)
            model = fold.after
    return folds


def _fold_slacks(model: Model) -> Fold | None:
    """A column that one equation fixes is put into its other rows, as u is in a.x + u - v = b."""
    A, m = model.rows.A, len(model.rows.upper)
    columns = np.flatnonzero(
        (np.diff(A.indptr) <= _MOST_SLACK_ENTRIES) & ~np.diff(model.Q.indptr).astype(bool)
    )
    own = sparse.coo_array(A[:, columns])
    is_fixing = model.is_equation[own.row] & (own.data != 0)
    is_fixing &= np.bincount(own.col, is_fixing, len(columns))[own.col] == 1
    columns, rows, entries = columns[own.col[is_fixing]], own.row[is_fixing], own.data[is_fixing]
    twice = np.array([rows, rows]), np.array([entries, entries])
    thin = Thin(columns, *twice, model.cost[columns], np.zeros(len(columns))).apart(model)
    if not _pays(thin, model):
        return None
    count, staying = len(thin.columns), np.delete(np.arange(m), thin.rows)
    solved = sparse.csr_array((-1 / thin.entries[0], (np.arange(count), thin.rows[0])), (count, m))
    mixture = sparse.csr_array(sparse.eye_array(m) + A[:, thin.columns] @ solved)[staying]
    return _folded(model, thin, mixture, thin.cost @ solved, model.rows.lower_or_infinite[staying])


def _fold_penalties(model: Model) -> Fold | None:
    """A maximum of two rows is a kink, and a squared column is a squared violation."""
    thin, is_squared = _penalties(model)
    if not _pays(thin, model):
        return None
    factors, weights = np.zeros((2, 2, len(thin.columns)))
    shifts, priced = np.zeros(len(thin.columns)), np.zeros(len(model.rows.upper))

    squares = thin.take(is_squared)
    factors[0, is_squared], shifts[is_squared] = 1, -squares.entries[0] * squares.free_best
    weights[:, is_squared] = squares.curvature / (2 * squares.entries[0] ** 2)
    weights[1, is_squared] *= model.is_equation[squares.rows[0]]

    # max(f, g) = s f + (1 - s) g + max((1 - s) (f - g), -s (f - g)), whatever the share s is.
    kinks = thin.take(~is_squared)
    prices = -kinks.cost / kinks.entries
    shares = _cancelling_shares(model, thin.columns, kinks.rows, prices)
    priced[kinks.rows] = shares * prices
    factors[:, ~is_squared] = prices / prices.sum(axis=0) * [[1], [-1]]
    weights[:, ~is_squared] = prices.sum(axis=0) * shares[::-1]

    # Each column's two rows become one, after the rows that stay.
    m, count = len(priced), len(thin.columns)
    staying = np.delete(np.arange(m), thin.rows)
    hard, lower = len(staying), model.rows.lower_or_infinite[staying]
    new = np.append(np.arange(hard), np.tile(hard + np.arange(count), 2))
    entries = np.append(np.ones(hard), factors), (new, np.append(staying, thin.rows))
    fold = _folded(model, thin, sparse.csc_array(entries, (hard + count, m)), priced, None)
    rows = fold.after.rows
    levels = rows.upper[hard:] + shifts
    upper = np.append(rows.upper[:hard], np.where(weights[0] > 0, levels, np.inf))
    lower = np.append(lower, np.where(weights[1] > 0, levels, -np.inf))
    soft = Rows(rows.A, upper, lower).weighted(*np.hstack([np.full((2, hard), np.inf), weights]))
    after = replace(fold.after, rows=soft, is_squared=np.append(np.zeros(hard, bool), is_squared))
    return replace(fold, after=after)


def _penalties(model: Model) -> tuple[Thin, Mask]:
    """The columns to fold, and which are squares. A square's own row is its first."""
    thin = Thin.of(model)
    equations = model.is_equation[thin.rows]
    is_pair = ~(thin.is_single | equations.any(axis=0)) & (np.sign(thin.entries).prod(axis=0) > 0)
    is_kink = is_pair & (thin.curvature == 0) & (thin.cost * thin.entries[0] < 0)
    is_square = thin.is_single & (thin.curvature > 0)
    if (is_pair & (thin.curvature > 0)).any():
        is_idle = model.is_lone[thin.rows]
        is_idle &= thin.entries * thin.free_best <= model.rows.upper[thin.rows]
        is_square |= is_pair & (thin.curvature > 0) & is_idle.any(axis=0)
        for field in thin.rows, thin.entries:
            field[:] = np.where(is_square & is_idle[0], field[::-1], field)

    # `relax` has one penalty for all rows. Beside kinks, squared equations can still join Q.
    is_equation = is_square & equations[0]
    kinks, squares, two_sided = map(np.count_nonzero, (is_kink, is_square, is_equation))
    others = len(model.cost) - kinks - squares
    if squares > kinks and (kinks <= 2 * others or squares - two_sided > kinks):
        thin = thin.take(is_square).apart(model)
    else:
        thin = thin.take(is_kink | is_equation & (two_sided > others)).apart(model)
    return thin, thin.curvature > 0


def _cancelling_shares(model: Model, folded: Indices, rows: Indices, prices: Floats) -> Floats:
    """(2, k): s and 1 - s, so that s f + (1 - s) g is least. It is 0 for |r| and the like."""
    if not rows.size:
        return np.zeros(rows.shape)
    probes = np.random.default_rng(0).standard_normal((len(model.cost), _PROBES))
    probes[folded] = 0
    f, g = (model.rows.A @ probes)[rows] * prices[..., None]
    share = np.nan_to_num((g * (g - f)).sum(axis=1) / ((g - f) ** 2).sum(axis=1), nan=0.5)
    return np.array([share, 1 - share]).clip(0, 1)


def _pays(thin: Thin, model: Model) -> bool:
    return len(thin.columns) >= max(1, _LEAST_SHARE * len(model.cost))


def _folded(
    model: Model, thin: Thin, mixture: Matrix, priced: Floats, lower: Floats | None
) -> Fold:
    kept, mixture = np.delete(np.arange(len(model.cost)), thin.columns), sparse.csc_array(mixture)
    A, cost = model.rows.A[:, kept], model.cost[kept]
    if priced.any() and (added := priced @ A).any():
        cost, sizes = cost + added, np.abs(cost) + np.abs(priced) @ abs(A)
        cost[np.abs(cost) <= CANCELLED * sizes] = 0  # or rounding would look like a ray
    rows = Rows(mixture @ A, mixture @ model.rows.upper, lower)
    return Fold(model, Model(model.Q[:, kept][kept], cost, rows), thin, mixture, priced)
