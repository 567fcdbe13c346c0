"""Which folds are made, and the way from a programme in standard form to their result and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods import settings
from grabp_dist._plugins.folding.kinks import fold_maxima, maxima_of
from grabp_dist._plugins.folding.model import Fold, Model
from grabp_dist._plugins.folding.slacks import fold_slacks, fold_totals
from grabp_dist._plugins.folding.squares import fold_squares, squares_of
from grabp_dist._plugins.terms import Prices, Sums

_MOST_THIN_ENTRIES = 12  # An auxiliary column has up to three rows of its own, and some limits.
_DENSE_SHARE = 1 / 3
_SPARSE_SHARE = 1 / 20  # With fewer entries, a sparse factor may be far from full.
_MOST_LIMITS = 64  # Each has a price for every term.
_MOST_SUBSTITUTIONS = 3
# Sums take a dense factor. With more work for each entry than this, a sparse one is quicker.
_FACTOR_WORK_PER_ENTRY = 1500


class StandardForm(NamedTuple):
    """The least x'Qx / 2 + cost.x with A x = b and F x <= g. The matrices are in CSC form."""

    Q: Matrix
    cost: Floats
    A: Matrix
    b: Floats
    F: Matrix
    g: Floats


@dataclass(frozen=True)
class Folded:
    sums: Sums
    folds: Sequence[Fold]
    order: Indices  # The thick columns come first.
    has_side: Mask

    @classmethod
    def of(cls, form: StandardForm, may_mix: bool = True) -> "Folded":
        """Unless it `may_mix`, the sums have no limits and one loss."""
        with np.errstate(all="ignore"):
            model, order, has_side = _split(form)
            for most_limits in (_MOST_LIMITS, 0)[not may_mix :]:
                folds = list(_folds(start := replace(model, most_limits=most_limits)))
                if folds and _is_worth(sums := _sums(folds[-1].after), may_mix):
                    return cls(sums, folds, order, has_side)
                if not start.is_long.any():
                    break
        whole = _stacked(form.A, form.F)
        whole = _dense_if_full(whole if has_side.all() else whole[has_side])
        sums = Sums.without_limits(form.Q, form.cost, whole, model.level, model.prices)
        return cls(sums, [], np.arange(len(order)), has_side)

    def primal(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for fold in reversed(self.folds):
                x = fold.primal(x)
        return x[self.order.argsort()]

    def dual(self, weights: Floats, with_cost: bool) -> Floats:
        for fold in reversed(self.folds):
            weights = fold.dual(weights, with_cost)
        duals = np.zeros(len(self.has_side))
        duals[self.has_side] = weights
        return duals


def _folds(model: Model) -> Iterator[Fold]:
    """Each is of the model that the last one leaves."""
    totals: list[Fold] = []
    for _ in range(_MOST_SUBSTITUTIONS):
        if fold := fold_slacks(model):
            yield from [*totals, fold]
            totals = []
        elif fold := fold_totals(model):
            totals.append(fold)  # It is of use only if another fold follows.
        else:
            break
        model = fold.after
    # Beside many terms of one kind, a few of the other keep their columns: one loss is quicker.
    maxima, few = maxima_of(model), 2 * model.first_thin
    kinks, squares = len(maxima.column), int((model.curvature > 0).sum())
    has_kinks = model.pays(kinks + squares) and kinks > max(0, min(few, squares - 1))
    if has_kinks:
        yield from [*totals, fold := fold_maxima(model, maxima)]
        model, totals = fold.after, []
    own, idle = squares_of(model)
    if model.pays(len(own.row)) and (len(own.row) > few or not has_kinks):
        yield from [*totals, fold_squares(model, own, idle)]


def _is_worth(sums: Sums, may_mix: bool) -> bool:
    """A sparse model that has not become tall is better left to a general solver."""
    (m, n), entries = sums.A.shape, sums.A.size
    if sums.is_mixed and not (may_mix and n**3 <= _FACTOR_WORK_PER_ENTRY * entries):
        return False
    return bool(entries >= _SPARSE_SHARE * m * n or m >= settings.FLAT_ROWS_PER_COLUMN * n)


def _split(form: StandardForm) -> tuple[Model, Indices, Mask]:
    level = np.append(form.b, form.g)
    has_side = level < np.inf
    is_thin = np.diff(form.A.indptr) + np.diff(form.F.indptr) <= _MOST_THIN_ENTRIES
    thin = _stacked(form.A[:, is_thin], form.F[:, is_thin])
    thick = _thick_columns(form, np.flatnonzero(~is_thin))
    if not has_side.all():
        thick, thin = thick[has_side], thin[has_side]
    thin.sum_duplicates()
    thin.eliminate_zeros()
    order, prices = np.argsort(is_thin, kind="stable"), Prices.hard(len(form.b), thick.shape[0])
    Q = form.Q[:, order][order]
    return Model(Q, form.cost[order], thick, thin, level[has_side], prices, 0), order, has_side


def _sums(model: Model) -> Sums:
    A, (m, n) = model.thick, (len(model.level), len(model.cost))
    if model.thin.shape[1]:
        if model.is_dense and A.size > _DENSE_SHARE * m * n:
            A = np.hstack([A, model.thin.toarray()])
        else:
            A = sparse.hstack([sparse.csr_array(A), model.thin.tocsr()], "csr")
    A, rows = _dense_if_full(A), m - model.prices.limits
    limits = A[rows:] if isinstance(A, np.ndarray) else A[rows:].toarray()
    terms = A[:rows], model.level[:rows], model.prices.take(slice(rows))
    return Sums(model.Q, model.cost, *terms, limits, model.level[rows:])


def _thick_columns(form: StandardForm, columns: Indices) -> Matrix:
    """Half of the rows may be bounds on thin columns, and those cost a dense matrix little."""
    first, rows = len(form.b), len(form.b) + len(form.g)
    entries = (np.diff(form.A.indptr) + np.diff(form.F.indptr))[columns].sum()
    if 2 * entries <= _DENSE_SHARE * rows * len(columns):
        return _stacked(form.A[:, columns].tocsr(), form.F[:, columns].tocsr())
    # SciPy's way through CSR would take three more copies.
    A = np.zeros((rows, len(columns)))
    for part, out in (form.A, A[:first]), (form.F, A[first:]):
        part.sum_duplicates()
        for place, column in enumerate(columns):
            own = slice(*part.indptr[column : column + 2])
            out[:, place][part.indices[own]] = part.data[own]
    return A


def _stacked(top: Matrix, bottom: Matrix) -> Matrix:
    if not (top.shape[0] and bottom.shape[0]):
        return top if top.shape[0] else bottom
    return sparse.vstack([top, bottom], top.format)


def _dense_if_full(A: Matrix) -> Matrix:
    if isinstance(A, np.ndarray):
        some = A[:: len(A) // 1000 + 1]
        return A if np.count_nonzero(some) >= _DENSE_SHARE * some.size else sparse.csr_array(A)
    return A.toarray(order="C") if A.nnz > _DENSE_SHARE * A.shape[0] * A.shape[1] else A.tocsr()
