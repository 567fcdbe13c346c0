"""From a solver's rough Farkas vector to a proof on the user's own rows, or to nothing."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsmr

from grabp_dist._blocks.scaling import reciprocal, scaled
from grabp_dist._core.certificate import flaw, used_sides
from grabp_dist._core.rows import take_rows
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.subsystem import EPSILON, Equilibrated, Proof, Sides

# Columns must cancel to rounding error, whatever tol is: rows that are only nearly dependent
# meet somewhere far away.
_CANCELLED = 1e-13
_LOOSEST_TOL = 1e-8
_NEGLIGIBLE = (1e-12, 1e-9, 1e-15, 1e-6)  # shares of the largest weight, in the order tried
_CORRECTIONS = 12
_LEAST_REACH = 100.0
_MOST_DENSE_ENTRIES = 2**19


def proof_from(system: Equilibrated, weights: Floats, poll: Callable[[], None]) -> Proof | None:
    """`weights` has one entry for each row of W. Those of the bounds are worked out anew."""
    subsystem = system.subsystem
    weights = np.where(subsystem.is_bound, 0, weights)
    weights[~np.isfinite(used_sides(subsystem.rows, weights))] = 0
    bounds = _Bounds(system)
    tried = set()
    for share in _NEGLIGIBLE:
        support = np.flatnonzero(np.abs(weights) > share * np.abs(weights).max())
        if len(support) in tried:
            continue
        tried.add(len(support))
        picks, refined = _refine(system, bounds, support, weights[support], poll)
        rows, tol = take_rows(subsystem.rows, picks), subsystem.rule.tol
        refined = refined / np.abs(refined).max(initial=0)
        sound = flaw(rows, refined, min(tol, _LOOSEST_TOL), min(tol, _CANCELLED)) is None
        if len(picks) and sound and _reaches_far(system, picks, refined):
            return Proof(rows.known_numbers, refined)
    return None


class _Bounds:
    """For each variable, the row that holds its bounds, and which of them are finite."""

    def __init__(self, system: Equilibrated) -> None:
        subsystem, n = system.subsystem, len(system.columns)
        held = np.flatnonzero(subsystem.is_bound)
        columns = subsystem.rows.known_numbers[held] - subsystem.first_bound
        self.row = np.zeros(n, np.int64)
        self.row[columns] = held
        self.values = Sides(np.full(n, np.inf), np.full(n, -np.inf))
        for values, side in zip(self.values, subsystem.sides, strict=True):
            values[columns] = side[held]


def _refine(
    system: Equilibrated,
    bounds: _Bounds,
    support: Indices,
    weights: Floats,
    poll: Callable[[], None],
) -> tuple[Indices, Floats]:
    """Change each weight by a small share of itself until the columns cancel.

    What is left in a column goes to a bound if there is one on the right side. A row whose weight
    must go to zero was noise, and is dropped.
    """
    A = system.subsystem.rows.A
    y = weights * system.rows[support]
    must_cancel = np.zeros(A.shape[1], bool)
    for attempt in range(_CORRECTIONS + 1):
        poll()
        part = A[support]
        left = np.asarray(part.T @ y.astype(np.longdouble), np.float64)
        size = abs(part).T @ np.abs(y)
        cancelled = np.abs(left) <= _CANCELLED / 4 * size
        bounded = np.isfinite(np.where(left < 0, *bounds.values))
        if (cancelled | bounded).all() or attempt == _CORRECTIONS:
            break
        must_cancel |= ~bounded | cancelled
        columns = np.flatnonzero(must_cancel & (size > 0))
        shares = scaled(part[:, columns], y, reciprocal(size[columns])).T
        factors = 1 + _least_squares(shares, -left[columns] / size[columns], poll)
        kept = factors > 1e-6
        support, y = support[kept], (y * factors)[kept]
    columns = np.flatnonzero(bounded & ~cancelled)
    return np.append(support, bounds.row[columns]), np.append(y, -left[columns])


def _least_squares(matrix: Matrix, target: Floats, poll: Callable[[], None]) -> Floats:
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE_ENTRIES:
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        return np.asarray(np.linalg.lstsq(dense, target, rcond=1e-11)[0])

    def product(vector: Floats) -> Floats:
        poll()
        return np.asarray(matrix @ vector)

    operator = LinearOperator(matrix.shape, product, matrix.T.dot, dtype=float)
    steps = 10 * min(matrix.shape)
    return np.asarray(lsmr(operator, target, atol=1e-9, btol=1e-9, maxiter=steps)[0])


def _reaches_far(system: Equilibrated, picks: Indices, weights: Floats) -> bool:
    """Whether the proof holds, in exact arithmetic, far beyond its own rows.

    Two rows such as a.x <= 0 and -a.x <= 0 cancel exactly, and beside them any row with b < 0
    and a tiny weight passes the column test. Such a sum rules out only points near the origin.
    """
    y = weights / system.rows[picks]
    sides = np.where(y > 0, system.sides.upper[picks], system.sides.lower[picks])
    part = system.W[picks]
    doubt = np.abs(part.T @ y) + EPSILON * (abs(part).T @ np.abs(y))
    return bool(-(sides @ y) > _LEAST_REACH * np.linalg.norm(doubt) * np.abs(sides).max())
