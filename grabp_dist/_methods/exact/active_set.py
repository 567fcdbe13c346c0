"""The point of a polyhedron nearest to an anchor: Goldfarb and Idnani's dual active set method.

This is Lawson and Hanson's least-distance problem, solved through the same non-negative least
squares dual. `scipy.optimize.nnls` would do it in one call, but that call can be neither
interrupted nor started from the last round's answer, and it loses a region far from the anchor.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr_delete
from scipy.linalg.blas import dtrsv

from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.subsystem import EPSILON, Equilibrated, Sides

_DEPENDENT = 16 * EPSILON
_SMALLEST_POOL = 32
_STEPS_PER_COLUMN = 200


class Conflict(Exception):
    """These weights on the rows add up to 0 <= a negative number, to within rounding."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights


class Lost(Exception):
    """The method is cycling on rounding errors, or has gone further than it was allowed."""


class ActiveSet:
    """Keeps z = anchor - N u with u >= 0, where the active normals N = Q R hold with equality."""

    def __init__(self, anchor: Floats, poll: Callable[[], None]) -> None:
        self._anchor, self._poll = anchor, poll
        self._z = anchor.copy()
        self._basis = np.zeros((len(anchor), 0), order="F")  # Q, with room to grow
        self._R = np.zeros((0, 0), order="F")
        self._u = np.zeros(0)
        self._signs: list[float] = []
        self._active: list[int] = []
        self.numbers: Indices = np.zeros(0, np.int64)  # of the active rows

    def nearest(self, system: Equilibrated, sides: Sides, slack: Sides, radius: float) -> Floats:
        """The nearest z that misses no side by more than its `slack`.

        `system` must hold every row that was active at the end of the last call.
        """
        numbers = system.subsystem.rows.known_numbers
        order = np.argsort(numbers)
        self._active = order[numbers.searchsorted(self.numbers, sorter=order)].tolist()
        try:
            return self._minimise(system, sides, slack, radius)
        finally:
            self.numbers = numbers[self._active]

    def _minimise(self, system: Equilibrated, sides: Sides, slack: Sides, radius: float) -> Floats:
        W, n = system.W, len(self._anchor)
        steps_left = _STEPS_PER_COLUMN * (n + 5)
        while True:
            self._settle(W, sides)
            if not np.linalg.norm(self._z - self._anchor) <= radius or steps_left < 0:
                raise Lost
            values = W @ self._z
            over, under = values - sides.upper, sides.lower - values
            upper = over >= under
            excess = np.where(upper, over - slack.upper, under - slack.lower)
            excess[self._active] = 0
            # Pricing every row at each step would cost more than the steps, so a pool is priced.
            pool = np.flatnonzero(excess > 0)
            pool = pool[np.argsort(-excess[pool])[: max(_SMALLEST_POOL, min(2 * n, 2**21 // n))]]
            signs = np.where(upper[pool], 1.0, -1.0)
            normals = (W[pool] if isinstance(W, np.ndarray) else W[pool].toarray()) * signs[:, None]
            targets = signs * np.where(upper[pool], sides.upper[pool], sides.lower[pool])
            noise = 2 * EPSILON * np.sqrt(np.square(normals) @ np.square(self._z))
            limits = targets + np.where(upper[pool], slack.upper[pool], slack.lower[pool]) + noise

            steps, enough = 0, 0.0
            while len(pool):
                self._poll()
                excess = normals @ self._z - limits
                worst = int(excess.argmax())
                if not excess[worst] > enough:
                    break
                enough = enough or excess[worst] / 10
                self._activate(int(pool[worst]), signs[worst], normals[worst], targets[worst], W)
                limits[worst] = np.inf
                steps += 1
            if not steps:
                return self._z.copy()
            steps_left -= steps

    def _activate(self, row: int, sign: float, normal: Floats, target: float, W: Floats) -> None:
        """Move until the row holds, letting go of rows whose multipliers reach zero on the way."""
        multiplier = 0.0
        while True:
            Q = self._basis[:, : len(self._active)]
            inside = normal @ Q
            outside = normal - Q @ inside
            if outside @ outside < 0.25:  # much has cancelled, so orthogonalise again
                again = outside @ Q
                inside, outside = inside + again, outside - Q @ again
            shift = self._solve(inside)
            noise = _DEPENDENT * (1 + np.abs(shift).sum())
            length = float(np.linalg.norm(outside))
            free = length > noise and len(inside) < len(normal)

            full = max(0.0, float(normal @ self._z) - target) / length**2 if free else np.inf
            (falling,) = (shift > (0 if free else noise)).nonzero()
            room = np.maximum(self._u[falling], 0) / shift[falling]
            step = min(full, room.min(initial=np.inf))
            if not step < np.inf:
                weights = np.zeros(W.shape[0])
                weights[self._active] = np.maximum(-shift, 0) * self._signs
                weights[row] += sign
                raise Conflict(weights)
            self._u -= step * shift
            multiplier += step
            if free:
                self._z -= step * outside
            if step == full:
                self._append(row, sign, multiplier, inside, outside / length, length)
                return
            self._remove(int(falling[room.argmin()]))

    def _settle(self, W: Floats, sides: Sides) -> None:
        """Recompute z and u, for the sides may have moved and rounding errors build up."""
        while self._active:
            self._poll()
            signs, Q = np.array(self._signs), self._basis[:, : len(self._active)]
            rows = W[self._active]
            targets = np.where(signs > 0, sides.upper[self._active], sides.lower[self._active])
            self._z, total = self._anchor.copy(), np.zeros(len(signs))
            for _ in range(3):  # iterative refinement
                along = self._solve(signs * (rows @ self._z - targets), transposed=True)
                self._z -= Q @ along
                total += along
            self._u = self._solve(total)
            negative = np.flatnonzero(self._u < -1e-11 * np.abs(self._u).max())
            if not len(negative):
                return
            self._remove(int(self._u.argmin()))
        self._z = self._anchor.copy()

    def _solve(self, vector: Floats, transposed: bool = False) -> Floats:
        return dtrsv(self._R, vector, trans=transposed) if len(vector) else vector

    def _append(
        self, row: int, sign: float, multiplier: float, inside: Floats, unit: Floats, length: float
    ) -> None:
        count = len(self._active)
        if count == self._basis.shape[1]:
            room = np.zeros((len(unit), min(len(unit), 2 * count + 16)), order="F")
            room[:, :count] = self._basis
            self._basis = room
        self._basis[:, count] = unit
        R = np.empty((count + 1, count + 1), order="F")
        R[:count, :count], R[:count, count] = self._R, inside
        R[count, :count], R[count, count] = 0, length
        self._R, self._u = R, np.append(self._u, multiplier)
        self._active.append(row)
        self._signs.append(sign)

    def _remove(self, position: int) -> None:
        count = len(self._active) - 1
        Q, R = qr_delete(
            self._basis[:, : count + 1], self._R, position, 1, "col", True, check_finite=False
        )
        if not np.may_share_memory(Q, self._basis):
            self._basis[:, :count] = Q[:, :count]
        self._R, self._u = np.asfortranarray(R[:count, :count]), np.delete(self._u, position)
        del self._active[position], self._signs[position]
