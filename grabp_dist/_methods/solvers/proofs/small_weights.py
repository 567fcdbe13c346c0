"""Weights too small for a solver to notice, which a proof needs all the same.

Where 0 is meant, a cost or the rows of a proof may hold rounding errors. Their columns cancel only
with weights as small, on rows that have real entries there.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import by_blocks, stacked
from grabp_dist._methods.placement.questions import with_column
from grabp_dist._methods.solvers.program import Program

_FAINT = 1e-9  # This share of a row's length, or of the largest column sum, is noise.
_REAL = 1e-6  # With a smaller share of its row, an entry's weight would disturb the other columns.
_ALIKE = 1e4  # Columns with terms up to so many times what is left must stay balanced meanwhile.
_UNDERFLOW = 1e-250  # Smaller weights would soon lose their digits.
# The non-negative least squares cannot be interrupted, so they must be short.
_MOST_COLUMNS, _MOST_ENTRIES, _STEPS_PER_COLUMN = 200, 2e5, 6


def paying_for_costs(program: Program, columns: Indices, cost: Floats, sizes: Floats) -> Floats:
    """For columns that no weight touches yet. Each takes the row that disturbs the others least."""
    sides, others = program.constraints, 1 / np.maximum(sizes, np.abs(cost[columns]).min())
    table = stacked(by_blocks(program.W, partial(_entries_and_sizes, columns, others)))[sides.row]
    entries = scaled(table[:, :-1], sides.sign, -1 / cost[columns]).tocsc()
    disturbance, weights = table[:, [-1]].toarray()[:, 0], np.zeros(len(sides.row))
    for start, stop in pairwise(entries.indptr):
        rows, gains = entries.indices[start:stop], entries.data[start:stop]
        usable = (gains > 0) & (program.bound_column[rows] < 0)
        if usable.any():
            best = np.argmin(np.where(usable, disturbance[rows] / gains, np.inf))
            weights[rows[best]] = 1 / gains[best]
    return weights


def cancelling_noise(
    program: Program, weights: Floats, left: Floats, sizes: Floats, wanted: Mask, effort: Effort
) -> Floats | None:
    """What to add for those `wanted` columns in which the weights meet only rounding errors.

    None if there are none, or if no rows will do. `left` and `sizes` are the columns' sums.
    """
    wanted = wanted & (sizes < _FAINT * sizes.max())
    if not wanted.any():
        return None
    sides, support = program.constraints, np.flatnonzero(weights)
    blocks = by_blocks(program.W[sides.row[support]], _faint_sizes, np.abs(weights[support]))
    wanted &= 2 * np.sum([faint for _, faint in blocks], axis=0) > sizes
    largest = np.abs(left[wanted]).max(initial=0)
    columns = np.flatnonzero(wanted | (sizes <= _ALIKE * largest))
    if largest < _UNDERFLOW or len(columns) > _MOST_COLUMNS:
        return None
    from scipy.optimize import nnls

    picks, signs, table = _candidates(program, weights, columns)
    if not len(picks):
        return None
    steps = _STEPS_PER_COLUMN * (len(columns) + 5)
    effort.spend(20.0 * table.size * steps)
    try:
        added, missed = nnls(table.T, -left[columns] / largest, maxiter=steps)
    except RuntimeError:  # It has run out of iterations.
        return None
    added[added < _FAINT * added.max(initial=0)] = 0  # Their rows would bring further columns.
    return np.bincount(picks, signs * added, len(weights)) * largest if missed < _REAL else None


def _candidates(program: Program, y: Floats, columns: Indices) -> tuple[Indices, Floats, Floats]:
    """Constraints whose weight y can still be told from 0, the way it may move, and their rows."""
    sides = program.constraints
    part = stacked(by_blocks(program.W, partial(_real_entries, columns)))
    is_free = (np.diff(part.indptr) > 0)[sides.row] & (np.abs(y) <= _FAINT * np.abs(y).max())
    rising, falling = np.flatnonzero(is_free), np.flatnonzero(is_free & (sides.floor < 0))
    picks, signs = np.append(rising, falling), np.repeat([1.0, -1], [len(rising), len(falling)])
    table = scaled(part[sides.row[picks]], signs * sides.sign[picks])
    if (step := int(len(picks) * len(columns) / _MOST_ENTRIES) + 1) > 1:
        extremes = np.append(table.argmax(axis=0), table.argmin(axis=0))
        kept = np.union1d(np.arange(0, len(picks), step), extremes)
        picks, signs, table = picks[kept], signs[kept], table[kept]
    return picks, signs, table.toarray()


def _entries_and_sizes(columns: Indices, weights: Floats, W: Matrix) -> Matrix:
    W = sparse.csr_array(W)
    return with_column(W[:, columns], abs(W) @ weights)


def _faint_sizes(W: Matrix, weights: Floats) -> Floats:
    sizes = abs(sparse.csr_array(W))
    sizes.data[sizes.data > _FAINT] = 0
    return np.asarray(weights @ sizes)


def _real_entries(columns: Indices, W: Matrix) -> Matrix:
    """Those in these columns, of the rows that have a real one."""
    part = W[:, columns]
    part = sparse.csr_array(part * (abs(part) > _FAINT))
    part = scaled(part, (abs(part) @ np.ones(len(columns)) > _REAL).astype(float)).copy()
    part.eliminate_zeros()
    return part
