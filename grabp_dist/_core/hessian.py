"""The matrix Q of a convex cost x'Qx / 2."""

import math
from dataclasses import dataclass

import numpy as np

from grabp_dist._core.cached import cached_property
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.types import Floats, Matrix


@dataclass(frozen=True, eq=False)
class Hessian:
    diagonal: Floats
    coupling: Matrix | None = None  # the other entries, dense or CSR; None if there are none

    @classmethod
    def of(cls, Q: Matrix) -> "Hessian":
        """From a symmetric matrix, dense or sparse."""
        from scipy import sparse

        diagonal = Q.diagonal().copy()
        if not isinstance(Q, np.ndarray):
            return cls(diagonal, sparse.csr_array(Q - sparse.diags_array(diagonal)))
        np.fill_diagonal(coupling := Q.copy(), 0)
        return cls(diagonal, coupling)

    def equals(self, other: "Hessian") -> bool:
        if other is self:
            return True
        ours, theirs = self.coupling, other.coupling
        if type(ours) is not type(theirs) or not np.array_equal(self.diagonal, other.diagonal):
            return False
        return ours is None or not (ours != theirs).sum()

    def times(self, factor: float) -> "Hessian":
        coupling = None if self.coupling is None else factor * self.coupling
        return Hessian(factor * self.diagonal, coupling)

    def __matmul__(self, x: Floats) -> Floats:
        return self.diagonal * x + (0 if self.coupling is None else self.coupling @ x)

    def at(self, x: Floats) -> float:
        """x'Qx / 2."""
        return float(self @ x @ x / 2)

    def sizes(self, x: Floats) -> Floats:
        """|Q| |x|."""
        return self._absolute @ np.abs(x)

    def gradient_sizes(self, x: Floats, objective_size: float) -> Floats:
        """Those against which Q x is measured.

        A column's terms may all be rounding errors about 0. So the slope also counts that it would
        have where that variable alone cost as much as the whole objective.
        """
        return self.sizes(x) + np.sqrt(self.diagonal) * math.sqrt(objective_size)

    def bending_row(self, ray: Floats, tol: float) -> int | None:
        """The first in which Q ray is not 0, if there is one."""
        bends = ~(np.abs(self @ ray) <= tol * self.sizes(ray))
        return int(bends.argmax()) if bends.any() else None

    def scaled(self, columns: Floats) -> "Hessian":
        """diag(columns) Q diag(columns)."""
        coupling = self.coupling
        if isinstance(coupling, np.ndarray):
            coupling = coupling * columns
            coupling *= columns[:, None]
        elif coupling is not None:
            coupling = coupling.copy()
            coupling.data *= columns[coupling.indices]
            coupling.data *= columns.repeat(np.diff(coupling.indptr))
        return Hessian(self.diagonal * columns**2, coupling)

    def widened(self, more: int = 1) -> "Hessian":
        """With more variables, which have no part in it."""
        coupling, n = self.coupling, len(self.diagonal) + more
        if isinstance(coupling, np.ndarray):
            coupling = np.pad(coupling, (0, more))
        elif coupling is not None and more:
            coupling = coupling.copy()
            coupling.resize(n, n)
        return Hessian(np.append(self.diagonal, np.zeros(more)), coupling)

    def matrix(self) -> Matrix:
        from scipy import sparse

        if isinstance(self.coupling, np.ndarray):
            np.fill_diagonal(Q := self.coupling.copy(), self.diagonal)
            return Q
        places = np.arange(len(self.diagonal) + 1, dtype=np.int32)
        diagonal = sparse.csr_array((self.diagonal.copy(), places[:-1], places))
        return diagonal if self.coupling is None else diagonal + self.coupling

    def root(self) -> Floats:
        """A dense L with L'L = Q, without the directions in which Q is 0 but for rounding."""
        scale = np.sqrt(self.diagonal)
        if self.coupling is None:
            return np.diag(scale)[scale > 0]
        unit = self.scaled(1 / np.where(scale > 0, scale, 1)).matrix()
        values, vectors = np.linalg.eigh(unit if isinstance(unit, np.ndarray) else unit.toarray())
        kept = values > ROUNDING * values.max()
        return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T * scale)

    @cached_property
    def _absolute(self) -> "Hessian":
        return Hessian(self.diagonal, None if self.coupling is None else abs(self.coupling))
