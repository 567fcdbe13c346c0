"""Proofs of infeasibility, and the test that they must pass."""

from dataclasses import dataclass, field

import numpy as np

from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices


@dataclass(frozen=True, eq=False)
class Certificate:
    """A weighted sum of constraints that reads 0 <= a negative number (a Farkas proof).

    A positive weight takes the upper side of a row or bound, and a negative weight the lower.

    Attributes:
        rows: (k,) row numbers of A. A row whose sides cross is listed twice.
        weights: (k,) their weights.
        bound_columns: (l,) the variables whose bounds take part.
        bound_weights: (l,) their weights.
    """

    rows: Indices
    weights: Floats
    bound_columns: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    bound_weights: Floats = field(default_factory=lambda: np.zeros(0))


def certificate_of(numbers: Indices, weights: Floats, rows_of_a: int) -> Certificate:
    """Part the rows of A from the bounds, which are numbered after them."""
    order = np.argsort(numbers, kind="stable")
    numbers, weights = numbers[order], weights[order]
    row = numbers < rows_of_a
    return Certificate(numbers[row], weights[row], numbers[~row] - rows_of_a, weights[~row])


def used_sides(rows: Rows, weights: Floats) -> Floats:
    return np.where(weights > 0, rows.upper, np.where(weights < 0, rows.lower_or_infinite, 0.0))


def flaw(rows: Rows, weights: Floats, tol: float, column_tol: float | None = None) -> str | None:
    """Why these weights on these rows prove nothing; None if they are a proof."""
    # The wider type, where there is one, keeps products from underflowing to a false zero.
    y = weights.astype(np.longdouble)
    sides = used_sides(rows, weights)
    if not np.isfinite(sides).all():
        return "a weight falls on a side or a bound that is infinite"
    total, size = sides @ y, np.abs(sides) @ np.abs(y)
    if not total < -tol * size:
        return f"the sides add up to {float(total):.3g}, which is not clearly negative"
    left, size = np.abs(rows.A.T @ y), abs(rows.A.astype(np.float64)).T @ np.abs(y)
    cancels = np.isfinite(size) & (left <= (tol if column_tol is None else column_tol) * size)
    for column in np.flatnonzero(~cancels)[:1]:
        share = float(left[column] / size[column])
        return f"column {column} does not cancel: {share:.3g} of its size is left"
    return None
