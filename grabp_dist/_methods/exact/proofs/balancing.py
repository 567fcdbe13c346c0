"""From a solver's rough dual weights to weights under which the columns cancel."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lstsq

from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.linear.picked_rows import PickedRows
from grabp_dist._methods.exact.program import Program

NEGLIGIBLE = (1e-12, 1e-9, 1e-15, 1e-6)  # shares of the largest weight, in the order tried
_CORRECTIONS, _CORRECTIONS_WITHOUT_NEW_BOUNDS = 16, 3
_MOST_DENSE_ENTRIES = 2**16


def balanced_versions(
    program: Program,
    weights: Floats,
    gradient: Floats,
    effort: Effort,
    shares: tuple[float, ...] = NEGLIGIBLE,
) -> Iterator[Floats]:
    """Weights y near those given, with gradient + G'y = 0 to rounding error.

    Which weights are noise is not known, so several cut-offs are tried in turn.
    """
    weights, tried = netted(program, weights), set()
    largest = np.abs(weights).max(initial=0)
    for share in shares:
        kept = (np.abs(weights) > share * largest) | (weights >= program.constraints.cap)
        kept |= program.bound_column >= 0
        if (count := np.count_nonzero(weights * kept)) not in tried:
            tried.add(count)
            if (y := _balanced(program, weights * kept, gradient, effort)) is not None:
                yield y


def with_bound_weights(program: Program, weights: Floats, left: Floats) -> Floats:
    """The weights, with what is `left` in each column put on its bound, where there is one."""
    sides, held = program.constraints, np.flatnonzero(program.bound_column >= 0)
    pull = -sides.sign[held] * left[program.bound_column[held]]
    weights[held] = np.where(sides.equation[held], pull, np.maximum(pull, 0))
    return weights


def remainders(program: Program, weights: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """gradient + G'weights, and the size of its terms."""
    support = np.flatnonzero(weights)
    sides, part = program.constraints, program.W[program.constraints.row[support]]
    left = gradient + part.T @ (sides.sign[support] * weights[support])
    return left, np.abs(gradient) + abs(part).T @ np.abs(weights[support])


def netted(program: Program, weights: Floats) -> Floats:
    """Weight on both hard sides of a row only weakens a proof, so the lesser goes."""
    sides = program.constraints
    weights = np.where(sides.equation, weights, weights.clip(0, sides.cap))
    upper = np.flatnonzero((np.diff(sides.row) == 0) & sides.hard[1:] & sides.hard[:-1])
    common = np.minimum(weights[upper], weights[upper + 1])
    weights[upper] -= common
    weights[upper + 1] -= common
    return weights


def _balanced(program: Program, given: Floats, gradient: Floats, effort: Effort) -> Floats | None:
    """Change each weight by a small share of itself until the columns cancel.

    What is left in a column goes to a bound: one that had a weight, or failing that any on the
    right side. A constraint whose weight must go to zero was noise, and is dropped.
    """
    sides, is_bound = program.constraints, program.bound_column >= 0
    named = np.zeros(len(gradient), bool)
    named[program.bound_column[is_bound & (given != 0)]] = True
    capped = np.where(given >= sides.cap, given, 0)
    fixed, fixed_size = remainders(program, capped, gradient)
    weights = np.where(is_bound, 0, given - capped)
    must_cancel = np.zeros(len(gradient), bool)
    for attempt in range(_CORRECTIONS + 1):
        effort.poll()
        left, size = remainders(program, weights, fixed)
        size += fixed_size - np.abs(fixed)
        cancelled = np.abs(left) <= CANCELLED / 4 * size
        bounded = np.isfinite(np.where(left < 0, *program.subsystem.bounds))
        bounded &= named | (attempt >= _CORRECTIONS_WITHOUT_NEW_BOUNDS)
        if (cancelled | bounded).all():
            return with_bound_weights(program, weights + capped, np.where(cancelled, 0, left))
        lone = ~(cancelled | bounded) & (size == np.abs(gradient))
        if lone.any() and attempt < _CORRECTIONS:
            weights += _paying_for(program, np.flatnonzero(lone), gradient, size)
            given = np.where(given != 0, given, weights)
            continue
        support = np.flatnonzero((weights != 0) & (weights < sides.cap))
        if attempt == _CORRECTIONS or not len(support):
            break
        must_cancel &= attempt != _CORRECTIONS_WITHOUT_NEW_BOUNDS
        must_cancel |= ~bounded | cancelled
        columns, y, cap = (
            np.flatnonzero(must_cancel & (size > 0)),
            weights[support],
            sides.cap[support],
        )
        # Weighting by y and not by its square keeps the system well conditioned.
        roots, lengths = np.sqrt(np.minimum(np.abs(y), cap - y)), 1 / np.sqrt(size[columns])
        matrix = program.W[sides.row[support]]
        matrix = matrix if len(columns) == len(size) else matrix[:, columns]
        matrix = scaled(matrix, sides.sign[support] * roots, lengths)
        effort.spend(300 * matrix.size + 2e7)
        worst = (np.abs(left) / size)[~(cancelled | bounded)].max()
        moved = y + roots * _least_squares(matrix, -left[columns] * lengths, effort, worst)
        y = np.where(sides.equation[support], moved, np.clip(moved, y / 20, cap))
        noise = (np.abs(moved) < 1e-6 * roots**2) | (np.abs(y) < 1e-3 * np.abs(given[support]))
        weights[support] = np.where(noise, 0, y)
    return None


def _paying_for(program: Program, columns: Indices, cost: Floats, sizes: Floats) -> Floats:
    """Weights that meet costs too small for a solver to notice, such as rounding leaves.

    Each goes on the row whose other columns it disturbs least.
    """
    sides, W = program.constraints, sparse.csr_array(program.W)
    entries = scaled(W[sides.row][:, columns], sides.sign, -1 / cost[columns]).tocsc()
    others = 1 / np.maximum(sizes, np.abs(cost[columns]).min())
    disturbance, weights = (abs(W) @ others)[sides.row], np.zeros(len(sides.row))
    for start, stop in pairwise(entries.indptr):
        rows, gains = entries.indices[start:stop], entries.data[start:stop]
        usable = (gains > 0) & (program.bound_column[rows] < 0)
        if usable.any():
            best = np.argmin(np.where(usable, disturbance[rows] / gains, np.inf))
            weights[rows[best]] = 1 / gains[best]
    return weights


def _least_squares(matrix: Matrix, target: Floats, effort: Effort, worst: float) -> Floats:
    """The shortest f that brings matrix' f nearest to the target."""
    rows, columns = matrix.shape
    if rows * columns <= _MOST_DENSE_ENTRIES:
        dense = matrix.toarray() if sparse.issparse(matrix) else matrix
        return np.asarray(
            lstsq(dense.T, target, 1e-12, check_finite=False, lapack_driver="gelsy")[0]
        )
    tall = matrix if rows >= columns else matrix.T
    tall = tall.tocsr().sorted_indices() if sparse.issparse(tall) else np.ascontiguousarray(tall)
    normal, picked = (
        NormalEquations(tall, effort),
        PickedRows(tall, np.arange(tall.shape[0]), effort),
    )
    normal.update(picked, np.ones(tall.shape[0]), np.zeros(tall.shape[1]))
    accuracy = 1e-5 if normal.factored else max(1e-5, worst / 3)
    if rows >= columns:
        return picked.times(normal.solve(target, accuracy))
    return normal.solve(picked.weighted_sum(target), accuracy)
