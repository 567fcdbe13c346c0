"""The certificate test in exact arithmetic. Every float is a rational number."""

from collections import defaultdict
from fractions import Fraction
from math import gcd, isfinite, lcm

import numpy as np

from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats

Columns = dict[int, dict[int, Fraction]]  # each column's entries, by row


def exact_flaw(
    rows: Rows, weights: Floats, tol: float, column_tol: float, may_correct: bool
) -> str | None:
    """As `flaw`. Exact weights are seldom floats, so if `may_correct` they are sought nearby."""
    from scipy.sparse import coo_array

    matrix = coo_array(rows.A)
    columns: Columns = defaultdict(dict)
    for i, j, value in zip(*(part.tolist() for part in (*matrix.coords, matrix.data)), strict=True):
        if value:
            columns[j][i] = Fraction(value)
    y = [Fraction(weight) for weight in weights.tolist()]
    reason = _flaw(rows, columns, y, Fraction(tol), Fraction(column_tol))
    if reason and may_correct:
        lone = np.bincount(matrix.coords[0][matrix.data != 0], minlength=len(y)) == 1
        y = _cancelling(columns, y, set(np.flatnonzero(lone).tolist()))
        return _flaw(rows, columns, y, Fraction(tol), Fraction(0)) and reason
    return reason


def _flaw(
    rows: Rows, columns: Columns, y: list[Fraction], tol: Fraction, column_tol: Fraction
) -> str | None:
    sides = zip(y, rows.upper.tolist(), rows.lower_or_infinite.tolist(), strict=True)
    used = [(weight, high if weight > 0 else low) for weight, high, low in sides if weight]
    if not all(isfinite(side) for _, side in used):
        return "a weight falls on a side or a bound that is infinite"
    terms = [weight * Fraction(side) for weight, side in used]
    if not sum(terms) < -tol * sum(map(abs, terms)):
        return "the sides add up to a number that is not clearly negative"
    for column, entries in sorted(columns.items()):
        terms = [y[i] * value for i, value in entries.items()]
        left, size = abs(sum(terms, Fraction())), sum(map(abs, terms), Fraction())
        if left > column_tol * size:
            return f"column {column} does not cancel: {float(left / size):.3g} of its size is left"
    return None


def _cancelling(columns: Columns, y: list[Fraction], lone: set[int]) -> list[Fraction]:
    """Weights near y under which every column cancels exactly; zeros if there are none.

    A row of one entry, such as a bound, takes up whatever is left in its column.
    """
    absorbers = {
        j: min(lone & set(entries)) for j, entries in columns.items() if lone & set(entries)
    }
    # Shares of y that cancel the columns so far. Each has its own row, in which the others are 0.
    basis = {i: {i: 1} for i in range(len(y)) if i not in lone}
    for j, entries in columns.items():
        if j in absorbers:
            continue
        terms = {i: y[i] * value for i, value in entries.items()}
        unit = lcm(*(term.denominator for term in terms.values()))
        whole = {i: int(term * unit) for i, term in terms.items()}
        sums = {
            own: sum(whole.get(i, 0) * v for i, v in shares.items())
            for own, shares in basis.items()
        }
        if not any(sums.values()):
            continue
        pivot = max(sums, key=lambda own: abs(Fraction(sums[own], basis[own][own])))
        removed = basis.pop(pivot)
        for own, shares in basis.items():
            mixed = {
                i: sums[pivot] * shares.get(i, 0) - sums[own] * removed.get(i, 0)
                for i in shares.keys() | removed.keys()
            }
            divisor = gcd(*mixed.values())
            basis[own] = {i: value // divisor for i, value in mixed.items()}
    exact = [
        weight
        if i in lone
        else weight * sum(Fraction(v.get(i, 0), v[own]) for own, v in basis.items())
        for i, weight in enumerate(y)
    ]
    for j, row in absorbers.items():
        exact[row] -= sum(exact[i] * value for i, value in columns[j].items()) / columns[j][row]
    return exact
