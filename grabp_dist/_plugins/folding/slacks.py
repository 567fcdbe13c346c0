"""Columns that one row fixes, which are put into their other rows."""

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Mask
from grabp_dist._plugins.folding.model import Fold, Model, selection

_MOST_SHORT_ROWS = 3  # With more, each would get a copy of the fixing row.


def fold_slacks(model: Model) -> Fold | None:
    """Such as u in a.x + u - v = b, or t in |a.x| <= t <= u + 1."""
    entries, is_long = model.entries, model.is_long[model.entries.row]
    is_fixing = _fixing_entries(model)
    is_slack = model.count(is_fixing & ~is_long) > 0
    is_folded = model.apart(entries.take(is_slack[entries.column] & ~is_long))
    if not model.pays(int(is_folded.sum())):
        return None
    return _substituted(model, is_folded, is_fixing)


def fold_totals(model: Model) -> Fold | None:
    """A variable that only names a long sum, as a risk does, would hide the sum's price."""
    entries, is_long = model.entries, model.is_long[model.entries.row]
    if not is_long.any():
        return None
    is_fixing, is_apart = _fixing_entries(model), model.is_lone[entries.row] | is_long
    is_total = (model.count(is_fixing & is_long) > 0) & (model.count(~is_apart) == 0)
    is_folded = model.apart(entries.take(is_total[entries.column] & is_long))
    return _substituted(model, is_folded, is_fixing) if is_folded.any() else None


def _fixing_entries(model: Model) -> Mask:
    """A column's only equation; or the only row that stops it, if its cost lets it go that far."""
    (row, column, value), cost = model.entries, model.thin_cost
    is_short, is_equation = ~model.is_long[row], model.prices.below[0, row] > 0
    is_free = (model.curvature == 0) & (model.count(is_short) <= _MOST_SHORT_ROWS)
    equations, rising, falling = map(model.count, (is_equation, value > 0, value < 0))
    # A term of a limit is stopped by that row alone, but is not meant to use it up.
    is_telling = is_short | (cost != 0)[column]
    rises = (rising == 1) & (cost <= 0) & (model.count(is_telling & (value > 0)) > 0)
    falls = (falling == 1) & (cost >= 0) & (model.count(is_telling & (value < 0)) > 0) & ~rises
    stops = np.where(value > 0, rises[column], falls[column]) & (equations == 0)[column]
    return np.asarray((stops | is_equation & (equations == 1)[column]) & is_free[column])


def _substituted(model: Model, is_folded: Mask, is_fixing: Mask) -> Fold:
    row, _, value = model.entries.take(is_fixing & is_folded[model.entries.column])
    m, count = len(model.level), len(row)
    staying = np.delete(np.arange(m), row)
    solved = sparse.csr_array((-1 / value, row, np.arange(count + 1)), (count, m))
    mixture = selection(staying, m) + model.thin[:, is_folded].tocsr()[staying] @ solved
    priced, prices = model.thin_cost[is_folded] @ solved, model.prices.take(staying)
    return Fold.of(model, is_folded, solved.__matmul__, mixture, priced, prices)
