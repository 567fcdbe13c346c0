"""Sums that have one loss and no limits, which one call of `minimize` or `relax` solves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.result import Result
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._plugins.reuse import LastModel, solved
from grabp_dist._plugins.terms import Sums

# Squares become a cost only if A'A, with a unit diagonal, has no smaller eigenvalue; and if the fit
# leaves this share of |y|, for the least value is then a difference of two terms like |y|^2.
_LEAST_EIGENVALUE, _LEAST_RESIDUAL = 1e-6, 1e-4


class Answer(NamedTuple):
    result: Result  # It is that of the last call.
    x: Floats
    duals: Floats | None  # Each row has one: of the optimum, or of the proof that there is no x.


def solve_at_once(sums: Sums, options: Mapping[str, Any], last: LastModel | None) -> Answer:
    Q, cost, rows, used = _rows_and_cost(sums)
    bounds, upper, lower = _Bounds(rows), rows.upper.copy(), rows.lower_or_infinite.copy()
    upper[bounds.rows], lower[bounds.rows] = np.inf, -np.inf
    system: dict[str, Any] = {
        "A": np.ascontiguousarray(rows.A) if isinstance(rows.A, np.ndarray) else rows.A,
        "b": upper,
        "lower": lower if np.isfinite(lower).any() else None,
        "bounds": tuple(bounds.ends),
    }
    keywords = {"cost": cost, "quadratic": Q if Q.size else None, **options}
    above, below = rows.side_weights
    if (above < np.inf).any():
        penalty = "squares" if sums.prices.compliance[used].any() else "sum"
        keywords |= {"penalty": penalty, "weights": above, "lower_weights": below}
    result = solved("relax" if "penalty" in keywords else "minimize", system, keywords, last)
    if (proof := result.duals if result.success else result.certificate) is None:
        return Answer(result, result.x, None)
    duals = _slopes(sums, result) if result.success else np.zeros(len(sums.level))
    for places, weights in (proof.rows, proof.weights), bounds.on_rows(proof):
        np.add.at(duals, used[places], weights)
    return Answer(result, result.x, duals)


def _rows_and_cost(sums: Sums) -> tuple[Matrix, Floats, Rows, Indices]:
    """Q, c, and the rows with their numbers. Squares of many equations may join the cost."""
    ([above], [below], compliance), (m, n) = sums.prices, sums.A.shape
    squares = np.flatnonzero(compliance)
    sides = np.where(above > 0, sums.level, np.inf), np.where(below > 0, sums.level, -np.inf)
    weights = np.array([above, np.where(above == np.inf, np.inf, below)])
    weights[:, squares] = 0.5 / compliance[squares]
    rows = Rows(sums.A, *sides).weighted(*weights)
    if len(squares) > 2 * n and below[squares].all() and isinstance(sums.A, np.ndarray):
        roots, others = compliance[squares] ** -0.5, np.flatnonzero(compliance == 0)
        if found := _as_cost(sums.A[squares] * roots[:, None], sums.level[squares] * roots):
            return sums.Q + found[0], sums.cost + found[1], take_rows(rows, others), others
    return sums.Q, sums.cost, rows, np.arange(m)


def _as_cost(A: Floats, y: Floats) -> tuple[Floats, Floats] | None:
    """Q and c for |A x - y|^2 / 2. A cost gives x to more digits than a penalty does."""
    gram, moments = A.T @ A, y @ A
    inverse = reciprocal(np.sqrt(gram.diagonal()))
    unit = gram * np.outer(inverse, inverse) + np.diag(inverse == 0)
    if not (np.isfinite(unit).all() and (np.linalg.eigvalsh(unit) > _LEAST_EIGENVALUE).all()):
        return None
    residuals = y - A @ (inverse * np.linalg.solve(unit, inverse * moments))
    is_loose = np.linalg.norm(residuals) >= _LEAST_RESIDUAL * np.linalg.norm(y)
    return (gram, -moments) if is_loose else None


def _slopes(sums: Sums, result: Result) -> Floats:
    """Of each row's penalty. The result lists only what its dual weights add to them."""
    prices, slopes = sums.prices, np.zeros(len(sums.level))
    if prices.is_hard.all():
        return slopes
    residuals = sums.residuals(result.x)
    if len(squares := np.flatnonzero(prices.compliance)):
        slopes[squares] = prices.take(squares).slopes(residuals[squares])
    elif result.violated is not None:
        broken = result.violated[~prices.is_hard[result.violated]]
        above, below = prices.above[0, broken], prices.below[0, broken]
        slopes[broken] = np.where(residuals[broken] > 0, above, -below)
    return slopes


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
