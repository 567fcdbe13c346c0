"""The nearest point for large sparse working sets: an augmented Lagrangian, by Newton's method."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from grabp_dist._methods.subsystem import Equilibrated, Sides
from grabp_dist._types import Floats, Indices, Matrix

_PENALTIES = (1.0, 1e8)
_PRECISION = 0.1  # the share of its allowance by which a row may be missed
_STATIONARY = 1e-9  # of the distance from the anchor
_MOST_UPDATES = 60
_MOST_IDLE_UPDATES = 8
_MOST_NEWTON_STEPS = 100
_QUICK_CG_STEPS = 200
_MOST_CG_STEPS = 5000
_MOST_FACTOR_WORK = 2e10
_ROUGH_COLUMNS = 4000  # with more, an exact point costs far more than a scan
_ROUGH_GAIN = 30


class Newton:
    """Minimises |d|^2 / 2 + penalty |the part of W d + y / penalty outside the sides|^2 / 2, where
    d = z - anchor, and then takes penalty times that part as the new multipliers y.

    It gives a point once that is feasible, complementary and stationary. While scans still bring
    much worse rows, it gives a `rough` one sooner, but only one that plainly violates a row, so
    that it cannot be taken for the answer.
    """

    name = "newton"

    def __init__(self, anchor: Floats, poll: Callable[[], None]) -> None:
        self._anchor, self._poll = anchor, poll
        self._d, self._y = np.zeros(len(anchor)), np.zeros(0)
        self.needed: Indices = np.zeros(0, np.int64)
        self._factorise: bool | None = None
        self.rough = False
        self._penalty, self._left = _PENALTIES[0], 0.0  # where the last rough point left off

    def solve(self, system: Equilibrated) -> Floats | None:
        W, numbers = sparse.csr_array(system.W), system.subsystem.rows.known_numbers
        sides = Sides(*(side - W @ self._anchor for side in system.sides))
        order = np.argsort(numbers)
        y = np.zeros(len(numbers))
        y[order[numbers.searchsorted(self.needed, sorter=order)]] = self._y
        penalty, previous, idle = self._penalty, np.inf, 0
        worst = np.abs(_outside(W @ self._d, sides)).max(initial=0)
        early = len(self._d) > _ROUGH_COLUMNS and not system.subsystem.whole
        enough = worst / _ROUGH_GAIN if early and worst > 2 * self._left else 0.0
        for _ in range(_MOST_UPDATES):
            shifted = Sides(*(side - y / penalty for side in sides))
            earlier = y
            y, stationary = self._minimise(W, shifted, penalty, earlier / penalty)
            # This is a row's violation, or its slack if it had a multiplier.
            change = np.abs(y - earlier) / penalty
            z = self._anchor + self._d
            allowed = _PRECISION * np.where(y + earlier > 0, *system.allowance) + system.noise(z)
            self.rough = bool(change.max() < enough) and _plainly_violates(system, z)
            if self.rough or (stationary and (change <= allowed).all()):
                self.needed, self._y = numbers[y != 0], y[y != 0]
                self._penalty, self._left = (
                    (penalty, change.max()) if self.rough else (_PENALTIES[0], 0.0)
                )
                return z
            if change.max() > previous / 4:
                idle += bool(penalty == _PENALTIES[1] and change.max() > previous / 2)
                penalty = min(10 * penalty, _PENALTIES[1])
            if idle > _MOST_IDLE_UPDATES:
                break
            previous = change.max()
        return None

    def _minimise(
        self, W: Matrix, sides: Sides, penalty: float, earlier: Floats
    ) -> tuple[Floats, bool]:
        """The new multipliers, and whether the gradient has vanished."""
        for _ in range(_MOST_NEWTON_STEPS):
            self._poll()
            values = W @ self._d
            outside = _outside(values, sides)
            active = np.flatnonzero(outside)
            rows = W[active]
            gradient = self._d + penalty * (rows.T @ outside[active])
            size = np.linalg.norm(gradient)
            # Times the penalty, rounding errors in W d set a floor under the gradient.
            floor = max(_STATIONARY, 1e-15 * penalty) * np.linalg.norm(self._d)
            if size <= max(floor, 0.1 * np.sqrt(penalty) * np.linalg.norm(outside - earlier)):
                return penalty * outside, bool(size <= floor)
            step = self._newton_step(rows, penalty, gradient)
            self._d = self._d + step * _line_minimum(
                self._d, step, values, W @ step, sides, penalty
            )
        return penalty * _outside(W @ self._d, sides), False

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
            if not unfinished or self._factorise is False:
                return np.asarray(step)
        identity, damping = sparse.eye_array(n), sparse.eye_array(count) / -penalty
        saddle = sparse.block_array([[identity, rows.T], [rows, damping]], format="csc")
        if self._factorise is None:
            self._factorise = _factor_work(saddle, n) <= _MOST_FACTOR_WORK
            return self._newton_step(rows, penalty, gradient)
        factors = splu(saddle, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return np.asarray(factors.solve(np.append(-gradient, np.zeros(count)))[:n])


def _plainly_violates(system: Equilibrated, z: Floats) -> bool:
    values, noise = system.W @ z, system.noise(z)
    excess = values - system.sides.upper, system.sides.lower - values
    pairs = zip(excess, system.allowance, strict=True)
    return any((over > 100 * (allowed + noise)).any() for over, allowed in pairs)


def _outside(values: Floats, sides: Sides) -> Floats:
    return np.asarray(values - np.clip(values, sides.lower, sides.upper))


def _line_minimum(
    d: Floats, step: Floats, values: Floats, rates: Floats, sides: Sides, penalty: float
) -> float:
    """The root of the piecewise linear derivative along `step`, by safeguarded Newton."""
    along, squares = d @ step, step @ step
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(40):
        outside = _outside(values + length * rates, sides)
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
