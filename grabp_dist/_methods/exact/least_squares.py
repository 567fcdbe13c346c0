"""The first finish for tall sparse working sets, on which the simplex method is often slow."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.farkas import proof_from
from grabp_dist._methods.exact.highs import Highs
from grabp_dist._methods.exact.penalised import PENALTIES, Penalised, beyond
from grabp_dist._methods.exact.subsystem import PRECISION, Equilibrated, Proof, Sides

_MOST_IDLE_STEPS = 4
# In all rounds together. Long chains of rows need hundreds, and there simplex is quicker.
_MOST_NEWTON_STEPS = 40
_NEARLY_CANCELLED = 1e-7
_MOST_ROWS_TO_PRUNE = 1500


class LeastSquares:
    """Minimises the squared violation by proximal steps. At the minimum either no row is violated,
    or the gradient W'r vanishes, and then the violations r are a Farkas vector.
    """

    name = "newton"
    rough = False
    needed: Indices = np.zeros(0, np.int64)

    def __init__(self, start: Floats, poll: Callable[[], None]) -> None:
        self._z, self._poll = start, poll
        self._inner = Penalised(len(start), poll, quick=True)

    def solve(self, system: Equilibrated) -> Floats | Proof | None:
        W, inner = sparse.csr_array(system.W), self._inner
        penalty, least, idle = PENALTIES[0], np.inf, 0
        residual = beyond(W @ self._z, system.sides)
        while idle < _MOST_IDLE_STEPS and (left := _MOST_NEWTON_STEPS - inner.steps) > 0:
            values, inner.d = W @ self._z, np.zeros(len(self._z))
            sides = Sides(*(side - values for side in system.sides))
            residual = inner.minimise(W, sides, penalty, residual, left)[0] / penalty
            self._z = z = self._z + inner.d
            allowed = PRECISION * np.where(residual > 0, *system.allowance) + system.noise(z)
            if (np.abs(residual) <= allowed).all() and system.unmet(z) is None:
                return z
            slope = float(np.linalg.norm(W.T @ residual))
            cancels = slope < _NEARLY_CANCELLED * np.linalg.norm(residual)
            if cancels and (proof := proof_from(system, residual, self._poll)):
                return self._pruned(system, residual) or proof
            idle += bool(cancels or (penalty == PENALTIES[1] and not slope < least / 2))
            penalty, least = min(10 * penalty, PENALTIES[1]), min(least, slope)
        return None

    def _pruned(self, system: Equilibrated, residual: Floats) -> Proof | None:
        """The violations spread over many conflicts at once; a vertex names only one."""
        heaviest = np.argsort(-np.abs(residual))[:_MOST_ROWS_TO_PRUNE]
        picks = np.union1d(heaviest, np.flatnonzero(system.subsystem.is_bound))
        part = Equilibrated(system.subsystem.part(picks), system.columns)
        found = Highs(0.0, self._poll).solve(part)
        return found if isinstance(found, Proof) else None
