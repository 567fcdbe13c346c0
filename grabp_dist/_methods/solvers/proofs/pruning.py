"""One irreducible conflict out of many, by Carathéodory's construction.

The weights y >= 0 with G'y = 0 and level.y = -1 form a polyhedron, and the rows of a vertex are
irreducible (Gleeson and Ryan). y moves along null vectors until no more are left.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dgetrf

from grabp_dist._blocks.jit import vector_kernel
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import (
    bytes_to_gather,
    gathered,
    used_columns,
)
from grabp_dist._methods.solvers.program import Program

_DEPENDENT = 1e-12
_PANELS = (48, 256)
_FEWEST_DROPPED = 48


def pruning_work(program: Program, support: Indices, effort: Effort) -> float:
    """Infinite if the dense matrices would not fit."""
    count = len(support)
    rank = min(max(1, count), 1 + len(_touched(program, support)))
    fetched = bytes_to_gather(program.W, count)
    if 64 * rank * min(count, 2 * rank) + fetched > effort.memory:
        return np.inf
    dropped = min(count - rank, rank * np.log2(max(1, count / rank)))
    return float(3.0 * rank**3 + dropped * (10.0 * rank**2 + 1e4))


def vertex(program: Program, weights: Floats, z: Floats, effort: Effort) -> Floats:
    support = np.flatnonzero(weights)
    effort.spend(pruning_work(program, support, effort))
    support = support[np.argsort(-weights[support], kind="stable")]
    sides, columns = program.constraints.take(support), _touched(program, support)
    # Slacks stand for the levels: the sum is the same, and a far origin does not swamp it.
    slack = program.slack(z)[support]
    slack /= np.abs(slack) @ weights[support] / weights.sum()
    # Of the two ways along a null vector, one makes the conflict clearer relative to its sides.
    sizes = np.abs(sides.level) + 1e-3 * np.abs(sides.level).mean()
    y, rank = weights[support], len(columns) + 1
    W = gathered(program.W[sides.row])
    signs = sparse.diags_array(sides.sign, format="csr")
    kept = np.arange(len(y))
    while True:
        # Runs of rows move as one, so that each round drops half of the rows and not just n.
        runs = min(len(kept), rank + max(rank, _FEWEST_DROPPED))
        run = np.arange(len(kept)) * runs // len(kept)
        before = np.bincount(run, y[kept]).astype(np.float64)
        means = sparse.csr_array((y[kept] / before[run], (run, kept)), (runs, len(y)))
        rows = (means @ signs) @ W
        rows = rows[:, columns].toarray() if sparse.issparse(rows) else rows[:, columns]
        matrix, after = np.column_stack([rows, means @ slack]), before.copy()
        null = _null_vectors(matrix) if runs > rank else _all_null_vectors(matrix)
        _eliminate(null, after, means @ sizes, effort)
        y[kept] *= (after / before)[run]
        kept = kept[y[kept] > 0]
        if runs <= rank:
            break
    weights = np.zeros(len(weights))
    weights[support[kept]] = y[kept]
    return weights


def _touched(program: Program, support: Indices) -> Indices:
    return used_columns(program.W[program.constraints.row[support]])


def _null_vectors(matrix: Floats) -> Floats:
    """As rows: as many v with v matrix = 0 as there are more rows than columns."""
    rows, columns = matrix.shape
    factors, swaps = dgetrf(matrix)[:2]
    order = np.arange(rows)
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    top, rest = factors[:columns], factors[columns:]
    basic = solve_triangular(top, rest.T, "T", lower=True, unit_diagonal=True, check_finite=False)
    return _assembled(basic, order)


def _all_null_vectors(matrix: Floats) -> Floats:
    """The same for a matrix that may lack rank. That takes pivoting, which is slow."""
    if np.abs(dgetrf(matrix.T)[0].diagonal()).min() > 1e4 * _DEPENDENT:
        return np.zeros((0, len(matrix)))
    R, order = qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT * abs(R[0, 0]))
    return _assembled(solve_triangular(R[:rank, :rank], R[:rank, rank:]), order)


def _assembled(basic: Floats, order: Indices) -> Floats:
    rank, count = basic.shape
    null = np.zeros((count, len(order)))
    null[:, order[:rank]] = -basic.T
    null[np.arange(count), order[rank:]] = 1
    return null


def _eliminate(null: Floats, y: Floats, sizes: Floats, effort: Effort) -> Indices:
    """Each null vector takes one weight to zero, and the later ones are made to leave it there.

    Returns those weights' places. Splitting the vectors turns most of it into matrix products.
    """
    if len(null) <= _PANELS[0]:
        pivots = np.empty(len(null), np.int64)
        _eliminate_panel(null, y, sizes, pivots)
        return pivots
    effort.poll()
    first, later = np.split(null, [min(len(null) // 2, _PANELS[1])])
    pivots = _eliminate(first, y, sizes, effort)
    shares = solve_triangular(
        first[:, pivots], later[:, pivots].T, "T", unit_diagonal=True, check_finite=False
    )
    later -= shares.T @ first
    later[:, pivots] = 0
    return np.append(pivots, _eliminate(later, y, sizes, effort))


@vector_kernel
def _eliminate_panel(null: Floats, y: Floats, sizes: Floats, pivots: Indices) -> None:
    for k in range(len(null)):
        vector, gain, largest = null[k], 0.0, 0.0
        for i in range(y.size):
            gain += vector[i] * sizes[i]
            largest = max(largest, abs(vector[i]))
        sign, pivot, step = 1.0 if gain > 0 else -1.0, 0, np.inf
        for i in range(y.size):
            if sign * vector[i] > _DEPENDENT * largest and y[i] < step * sign * vector[i]:
                pivot, step = i, y[i] / (sign * vector[i])
        pivots[k], length, inverse = pivot, y[pivot], 1 / vector[pivot]
        for i in range(y.size):
            vector[i] *= inverse
            moved = y[i] - length * vector[i]
            y[i] = moved if moved > _DEPENDENT * y[i] else 0.0
        for later in range(k + 1, len(null)):
            other = null[later]
            share = other[pivot]
            for i in range(y.size):
                other[i] -= share * vector[i]
            other[pivot] = 0.0
