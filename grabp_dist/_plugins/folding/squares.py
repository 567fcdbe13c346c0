"""Squared columns, each of which rounds the kink of its row into a parabola."""

from dataclasses import replace

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._plugins.folding.model import Entries, Fold, Model, selection


def squares_of(model: Model) -> tuple[Entries, Entries]:
    """Their entries in their own rows, and in bounds that they would never break."""
    (row, column, value), prices = model.entries, model.prices
    counts = np.diff(model.thin.indptr)
    is_limited = prices.is_limited
    is_limited[len(is_limited) - prices.limits :] = True
    is_square = (model.curvature > 0) & (counts <= 2) & (model.count(is_limited[row]) == 0)
    is_idle = np.zeros(len(row), bool)
    if (is_pair := is_square & (counts == 2)).any():
        is_pair &= (model.count(value > 0) != 1) & (model.count(prices.below[0, row] > 0) == 0)
        is_idle = is_pair[column] & model.is_lone[row]
        is_idle &= value * _free_best(model)[column] <= model.level[row]
        is_idle[1:] &= ~is_idle[:-1] | (np.diff(column) > 0)  # Of two such bounds, one is its row.
    is_square &= model.count(~is_idle) == 1
    is_square = model.apart(model.entries.take(is_square[column]))[column]
    return model.entries.take(is_square & ~is_idle), model.entries.take(is_square & is_idle)


def fold_squares(model: Model, own: Entries, idle: Entries) -> Fold:
    m, curvature, free = len(model.level), model.curvature[own.column], _free_best(model)
    compliance, shifts = np.zeros((2, m))
    compliance[own.row], shifts[own.row] = own.value**2 / curvature, own.value * free[own.column]
    prices = model.prices._replace(compliance=compliance)

    def best(residuals: Floats) -> Floats:
        slopes = prices.take(own.row).slopes((residuals + shifts)[own.row])
        return np.asarray(free[own.column] - own.value * slopes / curvature)

    staying = np.delete(np.arange(m), idle.row)
    mixture = selection(staying, m) if len(idle.row) else None
    is_folded = np.bincount(own.column, minlength=len(free)) > 0
    fold = Fold.of(model, is_folded, best, mixture, np.zeros(m), prices.take(staying))
    return replace(fold, after=replace(fold.after, level=fold.after.level - shifts[staying]))


def _free_best(model: Model) -> Floats:
    """Where each thin column would go, but for its rows."""
    return np.nan_to_num(-model.thin_cost / model.curvature)
