"""Minimising a distance plus a penalty on the violations of sparse rows, by Newton's method."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.exact.subsystem import Sides

PENALTIES = (1.0, 1e8)  # the least, and the most that rounding allows
_STATIONARY = 1e-9  # of |d|
_QUICK_CG_STEPS = 200
_MOST_CG_STEPS = 5000
_MOST_FACTOR_WORK = 2e10


class Penalised:
    """Moves d to the minimum of |d|^2 / 2 + penalty |the part of W d outside the sides|^2 / 2.

    If `quick`, each Newton step is whatever a few conjugate gradient steps give.
    """

    def __init__(self, columns: int, poll: Callable[[], None], quick: bool = False) -> None:
        self.d, self._poll, self._quick = np.zeros(columns), poll, quick
        self.steps = 0
        self._factorise: bool | None = None

    def minimise(
        self, W: Matrix, sides: Sides, penalty: float, earlier: Floats, most_steps: int = 100
    ) -> tuple[Floats, bool]:
        """Penalty times that part, and whether the gradient has vanished.

        It stops sooner, the further that part has moved from `earlier`.
        """
        for _ in range(most_steps):
            self._poll()
            values = W @ self.d
            outside = beyond(values, sides)
            active = np.flatnonzero(outside)
            rows = W[active]
            gradient = self.d + penalty * (rows.T @ outside[active])
            size = np.linalg.norm(gradient)
            # Times the penalty, rounding errors in W d set a floor under the gradient.
            floor = max(_STATIONARY, 1e-15 * penalty) * np.linalg.norm(self.d)
            if size <= max(floor, 0.1 * np.sqrt(penalty) * np.linalg.norm(outside - earlier)):
                return penalty * outside, bool(size <= floor)
            step = self._newton_step(rows, penalty, gradient)
            self.steps += 1
            self.d = self.d + step * _line_minimum(self.d, step, values, W @ step, sides, penalty)
        return penalty * beyond(W @ self.d, sides), False

    def _newton_step(self, rows: Matrix, penalty: float, gradient: Floats) -> Floats:
        """Solves (I + penalty rows' rows) step = -gradient."""
        count, n = rows.shape

        def product(vector: Floats) -> Floats:
            self._poll()
            return np.asarray(vector + penalty * (rows.T @ (rows @ vector)))

        if not self._factorise:
            diagonal = 1 + penalty * np.bincount(rows.indices, rows.data**2, n)
            step, unfinished = cg(
                LinearOperator((n, n), product, dtype=float),
                -gradient,
                rtol=1e-2,
                maxiter=_QUICK_CG_STEPS if self._factorise is None else _MOST_CG_STEPS,
                M=sparse.diags_array(1 / diagonal),
            )
            if not unfinished or self._quick or self._factorise is False:
                return np.asarray(step)
        identity, damping = sparse.eye_array(n), sparse.eye_array(count) / -penalty
        saddle = sparse.block_array([[identity, rows.T], [rows, damping]], format="csc")
        if self._factorise is None:
            self._factorise = _factor_work(saddle, n) <= _MOST_FACTOR_WORK
            return self._newton_step(rows, penalty, gradient)
        # Not in a thread that could be left behind: SuperLU then crashes as Python exits.
        factors = splu(saddle, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return np.asarray(factors.solve(np.append(-gradient, np.zeros(count)))[:n])


def beyond(values: Floats, sides: Sides) -> Floats:
    return np.asarray(values - np.clip(values, sides.lower, sides.upper))


def _line_minimum(
    d: Floats, step: Floats, values: Floats, rates: Floats, sides: Sides, penalty: float
) -> float:
    """The root of the piecewise linear derivative along `step`, by safeguarded Newton."""
    along, squares = d @ step, step @ step
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(40):
        outside = beyond(values + length * rates, sides)
        slope = along + length * squares + penalty * (outside @ rates)
        low, high = (length, high) if slope < 0 else (low, length)
        active = rates[outside != 0]
        guess = length - slope / (squares + penalty * (active @ active))
        if abs(guess - length) <= 1e-6 * length:
            return float(guess)
        length = guess if low < guess < high else (low + high) / 2
    return length


def _factor_work(matrix: Matrix, n: int) -> float:
    """An estimate from above: the work for the matrix's envelope, or for a dense n x n factor."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    banded = matrix[order][:, order].tocsr()
    widths = np.arange(len(order)) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    return min(float(np.square(widths, dtype=float).sum()), n**3 / 3)
