"""Sums in coordinates in which adding up their terms loses no digits."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from grabp_dist._blocks.compensated import accurate_excess
from grabp_dist._blocks.coordinates import Basis
from grabp_dist._blocks.scaling import column_maxima, row_norms
from grabp_dist._core.loss import SUM
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.scales import Geometry
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._methods.verification.invariant import lost_columns
from grabp_dist._plugins.terms import Sums, spread_over

_FAR = 200  # If x adds so many usual residuals to the rows, it is worth a new origin.
_NEAR = 1e5  # Within so many of them, a bound stops x before a weak direction could matter.


@dataclass(frozen=True)
class Moved:
    """The user's point is origin + basis z. Rows keep their residuals, and so their duals."""

    sums: Sums
    origin: Floats
    basis: Basis
    undecidable: str | None = None  # It names columns whose differences float64 has lost.

    @classmethod
    def nowhere(cls, sums: Sums) -> "Moved":
        return cls(sums, np.zeros(len(sums.cost)), Basis.diagonal(np.ones(len(sums.cost))))

    @classmethod
    def about(cls, sums: Sums, x: Floats, always_shifts: bool = False) -> "Moved":
        """Only nearly dependent columns are mixed, and only a far point becomes the origin."""
        hard, soft = (np.flatnonzero(own) for own in (sums.prices.is_hard, ~sums.prices.is_hard))
        is_lone, soft = np.asarray((sums.A[hard] != 0).sum(axis=1)) == 1, spread_over(soft, len(x))
        pinned = _pinned(sums, x, hard[is_lone], soft)
        rows = _specimen(sums.A[np.append(soft, spread_over(hard[~is_lone], len(x)))], sums.limits)
        # The far squares will be added up as A'A, which squares a direction's weakness.
        least = settings.INDEPENDENT if sums.prices.compliance.any() else settings.WEAK
        geometry = Geometry(rows, len(sums.level), Objective(sums.cost), SUM, least, pinned)
        basis = replace(geometry.basis, scales=np.ones(len(x)))
        origin = x * (always_shifts or is_far(sums, x))
        if basis.is_identity and not origin.any():
            return cls.nowhere(sums)
        Q, gradient = sums.Q.tocsr(), accurate_excess(sums.Q.tocsr(), origin, -sums.cost)
        Q = sparse.csr_array(basis.image(sparse.csr_array(basis.image(Q).T)))
        moved = Sums(
            sparse.csc_array((Q + Q.T) / 2),
            basis.slopes(gradient),
            basis.image(sums.A),
            -accurate_excess(sums.A, origin, sums.level),
            sums.prices,
            basis.image(sums.limits),
            -accurate_excess(sums.limits, origin, sums.ceilings),
        )
        return cls(moved, origin, basis, _lost_columns(geometry))

    def point(self, z: Floats) -> Floats:
        return self.origin + self.basis @ z


def is_far(sums: Sums, x: Floats) -> bool:
    """Whether tolerances that go by the sizes of the terms would be loose at x."""
    soft = spread_over(np.flatnonzero(~sums.prices.is_hard), len(x))
    values = sums.A[soft] @ x
    return quantile(np.abs(values), 0.99) > _FAR * quantile(np.abs(values - sums.level[soft]), 0.5)


def _specimen(A: Matrix, more: Floats) -> Rows:
    """The rows share their units, so none is to be scaled up."""
    A = np.vstack([A, more]) if isinstance(A, np.ndarray) else sparse.vstack([A, more], "csr")
    A = A[row_norms(A) > 0]
    return Rows(A, np.zeros(A.shape[0]), weights=np.ones(A.shape[0]))


def _lost_columns(geometry: Geometry) -> str | None:
    """A direction in which no row moves is not lost if the cost does."""
    if not lost_columns(geometry):
        return None
    rows = _specimen(geometry.rows.A, geometry.objective.costs[None])
    return lost_columns(replace(geometry, rows=rows))


def _pinned(sums: Sums, x: Floats, bounds: Indices, soft: Indices) -> Mask:
    """Columns that depend on one another do no harm while bounds hold their variables."""
    A, entries = sums.A[soft], sparse.coo_array(sums.A[bounds])
    usual, pinned = quantile(np.abs(A @ x - sums.level[soft]), 0.75), np.zeros(len(x), bool)
    room = (sums.level[bounds][entries.row] - entries.data * x[entries.col]) / np.abs(entries.data)
    pinned[entries.col[room * column_maxima(A)[entries.col] <= _NEAR * usual]] = True
    return pinned
