"""Coordinates and units in which the sums are of order 1, whatever the user's are."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from grabp_dist._blocks.scaling import column_maxima, reciprocal, row_norms, scaled
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, quantile
from grabp_dist._plugins.terms import Prices, Sums, spread_over

_PROBES = 12  # A row's length is then right to about a fifth.


def basis_of(sums: Sums, x: Floats) -> Matrix:
    """In it the rows have columns of one length, which are orthogonal if A is dense.

    Hard rows count as far as they are near x, for they too keep it from running off.
    """
    n, is_hard = len(x), sums.prices.is_hard
    soft, hard = (spread_over(np.flatnonzero(own), n) for own in (~is_hard, is_hard))
    largest = np.zeros(n)
    for rows in sums.A[soft], sums.A, sums.limits, np.ones((1, n)):
        if not largest.all():
            largest = np.where(largest > 0, largest, column_maxima(rows))
    if sparse.issparse(sums.A) or not len(soft):
        return sparse.diags_array(1 / largest, format="csr")
    rows = sums.A[picks := np.append(soft, hard)]
    slacks, rows = sums.level[picks] - rows @ x, rows / largest
    scales = reciprocal(np.linalg.norm(rows, axis=1))
    slacks *= scales
    usual = quantile(np.abs(slacks[: len(soft)]), 0.5) or np.inf
    scales[len(soft) :] /= np.maximum(1, slacks[len(soft) :] / usual)
    factor = np.linalg.qr(rows * scales[:, None], "r")
    sizes, directions = linalg.svd(factor, check_finite=False)[1:]
    sizes = np.pad(sizes, (0, n - len(sizes)))
    sizes = np.where(sizes > ROUNDING * sizes[0], sizes, sizes[0] or 1.0)
    return directions.T / sizes / largest[:, None]


def row_lengths(A: Matrix, basis: Matrix, rng: np.random.Generator) -> Floats:
    """About those of A in this basis."""
    images = A @ (basis @ rng.standard_normal((A.shape[1], _PROBES)))
    return row_norms(images) / math.sqrt(_PROBES)


class Scaled(NamedTuple):
    """The user's point is origin + basis z. Rows and sums have size 1, and Q is dense."""

    sums: Sums
    basis: Matrix

    @classmethod
    def of(cls, sums: Sums, origin: Floats) -> "Scaled":
        basis = basis_of(sums, origin)
        W, limits, residuals = sums.A @ basis, sums.limits @ basis, sums.residuals(origin)
        norms = np.where((norms := row_norms(W)) > 0, norms, 1)
        above, below = (side * norms for side in sums.prices[:2])
        sizes = np.linalg.norm(limits, axis=1) + (above[1:] + below[1:]).sum(axis=1)
        sizes = np.where(sizes > 0, sizes, 1)
        distances, is_hard = residuals / norms, sums.prices.is_hard
        misses = np.where(below[0] > 0, np.abs(distances), distances)[is_hard]
        length = max(quantile(np.abs(distances[~is_hard]), 0.7), misses.max(initial=0))
        excess = sums.excess(origin, residuals)
        length = max(length, (excess / sizes).max(initial=0))
        room = -(excess / sizes)[excess > -NO_LIMIT]
        length = float(length or (room.min() if len(room) else 0) or 1)

        Q = length * basis.T @ (sums.Q @ basis)
        Q = Q.toarray() if sparse.issparse(Q) else Q
        cost, compliance = (sums.cost + sums.Q @ origin) @ basis, sums.prices.compliance / norms**2
        pulls = np.minimum(above[0] + below[0], length / compliance)[~is_hard]
        size = float(np.linalg.norm(cost) + pulls.sum() + Q.diagonal().mean()) or 1.0
        units = np.append(size, sizes)[:, None]
        prices = Prices(above / units, below / units, compliance * size / length)
        ceilings = (sums.ceilings - sums.limits @ origin) / sizes / length
        rows = scaled(W, 1 / norms), -distances / length, prices
        return cls(Sums(Q / size, cost / size, *rows, limits / units[1:], ceilings), length * basis)
