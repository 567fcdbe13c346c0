"""A linear or quadratic programme in standard form: folded, solved, and unfolded again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._core.certificate import Certificate
from grabp_dist._core.result import Result
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._plugins.folding import Model, folds_of
from grabp_dist._plugins.reuse import LastModel, solved
from grabp_dist._plugins.squares import with_squares_as_cost

_DENSE_SHARE = 1 / 3


class Answer(NamedTuple):
    result: Result  # of the folded model
    x: Floats
    duals: Floats | None  # for each row: of the optimum, or of the proof that there is no x


def solve_standard_form(model: Model, options: Mapping[str, Any], last: LastModel | None) -> Answer:
    with np.errstate(all="ignore"):
        folds = folds_of(model)
    result, x, duals = _solve(folds[-1].after if folds else model, options, last)
    with np.errstate(all="ignore"):
        for fold in reversed(folds):
            x = fold.primal(x)
            duals = None if duals is None else fold.dual(duals, with_cost=result.success)
    return Answer(result, x, duals)


class _Bounds:
    """Hard rows of one entry. The tightest for each side of a variable stands for them all."""

    def __init__(self, rows: Rows) -> None:
        A, (m, n) = rows.A, rows.A.shape
        hard = np.flatnonzero(rows.side_weights[0] == np.inf)
        part = A if len(hard) == m else A[hard]
        self.rows = hard[np.asarray((part != 0).sum(axis=1)) == 1]
        lone = sparse.coo_array(A[self.rows])
        lone.eliminate_zeros()
        own, columns = self.rows[lone.row], lone.col
        ends = np.sort([rows.lower_or_infinite[own] / lone.data, rows.upper[own] / lone.data], 0)
        self.ends = np.array([np.full(n, -np.inf), np.full(n, np.inf)])
        self._owners, self._entries = np.zeros((2, n), np.int64), np.ones((2, n))
        for side, tighten in enumerate((np.maximum, np.minimum)):
            tighten.at(self.ends[side], columns, ends[side])
            tightest = ends[side] == self.ends[side, columns]
            self._owners[side, columns[tightest]] = own[tightest]
            self._entries[side, columns[tightest]] = lone.data[tightest]

    def on_rows(self, proof: Certificate) -> tuple[Indices, Floats]:
        places = (proof.bound_weights > 0).astype(int), proof.bound_columns
        return self._owners[places], proof.bound_weights / self._entries[places]


def _solve(model: Model, options: Mapping[str, Any], last: LastModel | None) -> Answer:
    A, (m, n) = model.rows.A, model.rows.A.shape
    rows = replace(model.rows, A=A.toarray() if A.nnz > _DENSE_SHARE * m * n else A.tocsr())
    is_squared = np.zeros(m, bool) if model.is_squared is None else model.is_squared
    Q, cost, own, used = with_squares_as_cost(model.Q, model.cost, rows, is_squared)
    bounds, upper, lower = _Bounds(own), own.upper.copy(), own.lower_or_infinite.copy()
    upper[bounds.rows], lower[bounds.rows] = np.inf, -np.inf
    system: dict[str, Any] = {
        "A": np.ascontiguousarray(own.A) if isinstance(own.A, np.ndarray) else own.A,
        "b": upper,
        "lower": lower if np.isfinite(lower).any() else None,
        "bounds": tuple(bounds.ends),
    }
    keywords = {"cost": cost, "quadratic": Q if Q.size else None, **options}
    above, below = own.side_weights
    if (above < np.inf).any():
        penalty = "squares" if is_squared[used[used < m]].any() else "sum"
        keywords |= {"penalty": penalty, "weights": above, "lower_weights": below}
    result = solved("relax" if "penalty" in keywords else "minimize", system, keywords, last)
    x, duals = result.x[:n], np.zeros(m + 1)
    if (proof := result.duals if result.success else result.certificate) is None:
        return Answer(result, x, None)
    if result.success and rows.weights is not None:
        broken = used[:0] if result.violated is None else used[result.violated]
        duals[:m] = _slopes(rows, is_squared, x, broken)
    for places, weights in (proof.rows, proof.weights), bounds.on_rows(proof):
        np.add.at(duals, used[places], weights)
    return Answer(result, x, duals[:m])


def _slopes(rows: Rows, is_squared: Mask, x: Floats, broken: Indices) -> Floats:
    """Of each row's penalty. The result lists only what its dual weights add to them."""
    values, (above, below) = rows.A @ x, rows.side_weights
    excess = values - values.clip(rows.lower_or_infinite, rows.upper)
    is_broken = np.zeros(len(values), bool)
    is_broken[broken] = True
    pull = np.where(is_squared, 2 * excess, np.sign(excess) * is_broken)
    return np.asarray(pull * np.where(above < np.inf, np.where(excess > 0, above, below), 0))
