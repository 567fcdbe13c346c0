"""Columns that stand for a maximum of two or three affine terms, in the objective or in limits."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._plugins.folding.model import Fold, Model, selection
from grabp_dist._plugins.terms import Prices

_PROBES = 2


class Maxima(NamedTuple):
    """sign x[column] is at least each of three planes, of which the last two may be the same.

    A plane is its row's residual without that column, times its scale.
    """

    column: Indices
    sign: Floats
    rows: Indices  # (3, k)
    scales: Floats  # (3, k)

    @property
    def is_pair(self) -> Mask:
        return np.asarray(self.rows[1] == self.rows[2])

    def take(self, picks: Mask) -> "Maxima":
        return Maxima._make(field[..., picks] for field in self)

    def best(self, residuals: Floats) -> Floats:
        return np.asarray(self.sign * (residuals[self.rows] * self.scales).max(axis=0))


def maxima_of(model: Model) -> Maxima:
    """Their other entries are in the objective or in long rows, and all press them down."""
    (row, column, value), cost = model.entries, model.thin_cost
    is_short = ~model.is_long[row]
    planes, rising = model.count(is_short), model.count(is_short & (value < 0))
    sign = np.where(rising > 0, 1.0, -1.0)
    is_pressed = sign[column] * value > 0
    is_unfit = (is_pressed == is_short) | (model.prices.below[0, row] > 0)
    is_maximum = (planes >= 2) & (planes <= 3) & (model.count(is_unfit) == 0)
    is_maximum &= (model.curvature == 0) & (sign * cost >= 0)
    is_maximum &= (cost != 0) | (model.count(is_pressed) > 0)
    is_maximum = model.apart(model.entries.take(is_maximum[column] & is_short))
    own, columns = model.entries.take(is_maximum[column] & is_short), np.flatnonzero(is_maximum)
    ends = planes[columns].cumsum()
    places = np.array([ends - planes[columns], ends - planes[columns] + 1, ends - 1])
    maxima = Maxima(columns, sign[columns], own.row[places], 1 / np.abs(own.value[places]))
    return maxima if maxima.is_pair.all() else _with_middle_planes(model, maxima)


def fold_maxima(model: Model, maxima: Maxima) -> Fold:
    """max(f, g) is s f + (1 - s) g + (1 - s) pos(f - g) + s neg(f - g), whatever the share s is.

    With a third plane h it is g + pos(f - g) + pos(h - g). The limits become the last rows.
    """
    m, count, triples = len(model.level), len(maxima.column), np.flatnonzero(~maxima.is_pair)
    share = np.where(maxima.is_pair, _cancelling_shares(model, maxima), 0)
    linear = _sums(maxima.rows[:2], maxima.scales[:2] * [share, 1 - share], m)
    rows = np.hstack([maxima.rows[:2], maxima.rows[:0:-1, triples]])
    scales = np.hstack([maxima.scales[:2], maxima.scales[:0:-1, triples]])
    kinks = _sums(rows, scales / (sizes := scales.sum(axis=0)) * [[1], [-1]], m)

    long = np.flatnonzero(model.is_long)
    in_long = (selection(long, m) @ model.thin[:, maxima.column]).toarray()
    limits = long[is_limit := in_long.any(axis=1)]
    weights = np.vstack([model.thin_cost[maxima.column], in_long[is_limit]]) * maxima.sign
    staying = np.delete(np.arange(m), np.append(maxima.rows, limits))
    limit_rows = selection(limits, m) + sparse.csr_array(weights[1:]) @ linear
    mixture = sparse.vstack([selection(staying, m), kinks, limit_rows], "csr")

    owners, share = np.append(np.arange(count), triples), np.pad(share, (0, len(triples)))
    soft = weights[:, owners] * sizes
    prices = Prices.joined(
        model.prices.take(staying).with_limits(len(limits)),
        Prices(soft * (1 - share), soft * share, np.zeros(len(owners))),
        model.prices.take(limits).with_limits(len(limits)),
    )
    is_folded = _marked(model, maxima.column)
    return Fold.of(model, is_folded, maxima.best, mixture, weights[0] @ linear, prices)


def _sums(rows: Indices, factors: Floats, count: int) -> Matrix:
    """Each of its rows adds up those in a column of `rows`, of which there are so many in all."""
    starts = np.arange(0, rows.size + 1, len(rows))
    sums = sparse.csr_array((factors.T.ravel(), rows.T.ravel(), starts), (rows.shape[1], count))
    sums.eliminate_zeros()
    return sums


def _marked(model: Model, columns: Indices) -> Mask:
    return np.bincount(columns, minlength=model.thin.shape[1]) > 0


def _probed(model: Model, maxima: Maxima) -> Floats:
    """(3, k, probes): how the planes rise along some random directions."""
    probes = np.random.default_rng(0).standard_normal((len(model.cost), _PROBES))
    probes[model.first_thin + maxima.column] = 0
    return np.asarray(model.times(probes)[maxima.rows] * maxima.scales[..., None])


def _cancelling_shares(model: Model, maxima: Maxima) -> Floats:
    """Those s for which s f + (1 - s) g is least. It is 0 for |r| and the like."""
    f, g, _ = _probed(model, maxima)
    share = np.einsum("ij,ij->i", g, g - f) / np.einsum("ij,ij->i", g - f, g - f)
    return np.asarray(np.nan_to_num(share, nan=0.5).clip(0, 1))


def _with_middle_planes(model: Model, maxima: Maxima) -> Maxima:
    """Three planes fold if the second is a mean of the others, and lies above that mean."""
    rises, levels = _probed(model, maxima), model.level[maxima.rows] * maxima.scales
    order, shares = np.tile([[0], [1], [2]], len(maxima.column)), np.zeros(len(maxima.column))
    for planes in (0, 1, 2), (1, 0, 2), (0, 2, 1):
        f, g, h = rises[list(planes)]
        share = np.einsum("ij,ij->i", g - h, f - h) / np.einsum("ij,ij->i", f - h, f - h)
        # Of three parallel planes, as a row of zeros gives, the highest will do.
        share[(f == h).all(axis=1) & (levels[planes[1]] == levels.min(axis=0))] = 0.5
        is_between = (share > 0) & (share < 1) & ~maxima.is_pair
        order[:, is_between], shares[is_between] = np.array(planes)[:, None], share[is_between]
    rows = np.take_along_axis(maxima.rows, order, 0)
    scales = np.take_along_axis(maxima.scales, order, 0)
    mean = _sums(
        rows, scales * np.array([shares, -np.ones(len(shares)), 1 - shares]), len(model.level)
    )
    # A probe can miss a column of small entries, so each entry must cancel.
    is_exact = (shares > 0) & (mean @ model.level > 0)
    for A in model.thick, model.thin[:, ~_marked(model, maxima.column)]:
        is_left = abs(mean @ A) > 16 * EPSILON * (abs(mean) @ abs(A))
        is_exact &= np.asarray(is_left.sum(axis=1)) == 0
    return maxima._replace(rows=rows, scales=scales).take(maxima.is_pair | is_exact)
