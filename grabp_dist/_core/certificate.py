"""Proofs of infeasibility, and the test that they must pass."""

from dataclasses import dataclass, field

import numpy as np

from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Matrix

# A solver's columns must cancel to this, whatever tol is: rows that are only nearly dependent meet
# somewhere far away. A smaller tol is below rounding error.
CANCELLED = 1e-13
_NEARLY_CANCELLED = 1e-9
_MOST_EXACT_ROWS = 40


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


def added_up(numbers: Indices, weights: Floats) -> tuple[Indices, Floats]:
    """One weight for each row, in rising order."""
    distinct, places = np.unique(numbers, return_inverse=True)
    return distinct, np.bincount(places, weights, len(distinct)).astype(np.float64)


def used_sides(rows: Rows, weights: Floats) -> Floats:
    return np.where(weights > 0, rows.upper, np.where(weights < 0, rows.lower_or_infinite, 0.0))


def flaw(rows: Rows, weights: Floats, tol: float, column_tol: float | None = None) -> str | None:
    """Why these weights on these rows prove nothing; None if they are a proof."""
    column_tol = tol if column_tol is None else column_tol
    sides = used_sides(rows, weights)
    if not np.isfinite(sides).all():
        return "a weight falls on a side or a bound that is infinite"
    y = np.ldexp(weights, -np.frexp(np.abs(weights).max())[1])
    with np.errstate(all="ignore"):
        total, size = weighted_sums(sides[:, None], y)
        left, sizes = weighted_sums(rows.A, y)
        shares = np.where(sizes == 0, 0, np.abs(left) / sizes)
    # Float64 cannot judge below its rounding error, nor where products leave its range.
    in_range = all(
        ((size == 0) | (size > 1e-290) & (size < np.inf)).all() for size in (size, sizes)
    )
    if not in_range or (column_tol < CANCELLED and (shares < _NEARLY_CANCELLED).all()):
        from grabp_dist._core.rational import exact_flaw

        return exact_flaw(rows, weights, tol, column_tol, is_settled_exactly(rows, column_tol))
    if not total[0] < -tol * size[0]:
        return f"the sides add up to {sides @ weights:.3g}, which is not clearly negative"
    for column in np.flatnonzero(~(shares <= column_tol))[:1]:
        return f"column {column} does not cancel: {shares[column]:.3g} of its size is left"
    return None


def weighted_sums(A: Matrix, y: Floats) -> tuple[Floats, Floats]:
    """A'y, and |A|'|y|. The second is 0 only for an empty column, whatever has underflowed."""
    columns = A.T
    sizes = (absolute := abs(columns)) @ np.abs(y)
    if not sizes.all():
        sizes[(sizes == 0) & (absolute @ np.ones(len(y)) > 0)] = 1e-300
    return columns @ y, sizes


def is_settled_exactly(rows: Rows, tol: float) -> bool:
    """Whether the weights are only a guide, to exact ones that are found in rational arithmetic."""
    if tol >= CANCELLED:
        return False
    return bool(np.count_nonzero((rows.A != 0).sum(axis=1) > 1) <= _MOST_EXACT_ROWS)
