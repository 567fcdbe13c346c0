"""Conjugate gradients on W' diag(weights) W + diag(shift), with as sharp a preconditioner as pays.

The preconditioners form a ladder: the diagonal, a Cholesky factor in float32, one in float64, and
a QR factor. A rung is left once its steps have cost more than the next would, and a rung that does
not fit in memory is not there.
"""

import numpy as np

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.cholesky.envelope import envelope_of
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.preconditioners import (
    Cholesky,
    Jacobi,
    LongRowsApart,
    Orthogonal,
    Preconditioner,
    Woodbury,
)
from grabp_dist._methods.placement.picked_rows import WORK_PER_CALL, PickedRows, row_work

_USUAL_STEPS = (12, 200)  # in an iteration of the interior-point method: with a factor, and without
_STEPS_ALWAYS_ALLOWED = 6
_MOST_STEPS = (30, 3000)
_MOST_QR_WORK = 1e12
_ROWS_PER_COLUMN = 4


class NormalEquations:
    def __init__(
        self, W: Matrix, effort: Effort, rows: int | None = None, coupling: Matrix | None = None
    ) -> None:
        """So many `rows` will take part; by default a few for each column.

        `coupling` is added to the matrix, off its diagonal.
        """
        self._coupling = coupling
        self._coupling_work = 0 if coupling is None else row_work(coupling) * W.shape[1]
        self._effort, self.product_work, n = effort, row_work(W), W.shape[1]
        rows = rows or min(W.shape[0], _ROWS_PER_COLUMN * n)
        envelope = envelope_of(W, coupling)
        double, qr = (
            Cholesky(W, envelope, np.float64, effort, coupling),
            Orthogonal(n, effort, coupling),
        )
        ladder: list[Preconditioner] = [double, qr] if qr.work(rows) < _MOST_QR_WORK else [double]
        wide = Woodbury.if_wide(W, effort) if coupling is None else None
        special: list[Preconditioner | None] = [wide, LongRowsApart.if_few(W, effort, coupling)]
        apart = min(filter(None, special), key=lambda rung: rung.work(rows), default=None)
        if apart and apart.work(rows) < double.work(rows) / 4:
            ladder.insert(0, apart)
        self._single: Cholesky | None = None
        self.has_failed = False  # whether some system was left unsolved
        steps = rows * self.product_work + 20 * envelope.entries
        if (
            ladder[0] is double
            and double.work(rows) > 2 * _USUAL_STEPS[0] * steps
            and envelope.tile > 64
        ):
            self._single = Cholesky(W, envelope, np.float32, effort, coupling)
            ladder.insert(0, self._single)
        self._ladder = [rung for rung in ladder if rung.nbytes <= effort.memory]
        unfactored = _USUAL_STEPS[1] * (
            rows * self.product_work + self._coupling_work + WORK_PER_CALL
        )
        fills_in = envelope.work > unfactored and not (wide or ladder[0] is apart)
        if not self._ladder or fills_in or self._ladder[0].work(rows) > 3 * unfactored:
            self._ladder.insert(0, Jacobi())

    @property
    def factored(self) -> bool:
        return not isinstance(self._ladder[0], Jacobi)

    @property
    def spare_solves(self) -> int:
        """How many more solves would cost no more than half of the last update."""
        return int(self._ladder[0].work(self._rows.count) / (6 * self._rows.work + 1e7))

    def work(self, rows: int) -> float:
        """Of an update and the usual solves, with so many rows."""
        steps = _USUAL_STEPS[not self.factored]
        return self._ladder[0].work(rows) + steps * rows * self.product_work

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        self._rows, self._weights, self._shift = rows, weights, shift
        self._updated = self._ladder[0]
        self._updated.update(rows, weights, shift)
        self._spent_at_update, self._is_exact = self._effort.spent, False

    def sharpen(self) -> bool:
        """Take the next preconditioner from the next update on, if there is one."""
        if len(self._ladder) == 1:
            return False
        del self._ladder[0]
        return True

    def sharpen_if_cheap(self) -> bool:
        """Not if rough steps cost far less, unless they have cost as much by now."""
        now, *later = (rung.work(self._rows.count) for rung in self._ladder[:2])
        near = self.factored and bool(later) and later[0] < 20 * now + 1e9
        return (near or self._next_rung_is_cheaper()) and self.sharpen()

    def leave_single_precision(self) -> None:
        if self._ladder[0] is self._single:
            self._single = None
            self.sharpen()

    def solve(
        self, target: Floats, accuracy: float, floor: float = 0.0, start: Floats | None = None
    ) -> Floats:
        """The error's energy is about `accuracy` squared times the solution's, or `floor`."""
        if self._is_exact:
            return self._updated.apply(target)
        while True:
            x, converged = self._conjugate_gradients(target, accuracy, floor, start)
            if converged or not self.sharpen_if_cheap():
                self.has_failed |= not converged
                return x
            self.update(self._rows, self._weights, self._shift)

    def rough_solve(self, target: Floats) -> Floats:
        return self._updated.apply(target)

    def _times(self, x: Floats) -> Floats:
        image = self._rows.normal_times(self._weights, x) + self._shift * x
        self._effort.spend(self._coupling_work)
        return image if self._coupling is None else image + self._coupling @ x

    def _conjugate_gradients(
        self, target: Floats, accuracy: float, floor: float, start: Floats | None
    ) -> tuple[Floats, bool]:
        precondition, factored = self._updated.apply, self.factored
        x, residual = np.zeros(len(target)), target.copy()
        direction = precondition(residual)
        enough = max(floor, accuracy**2 * float(residual @ direction))
        if start is not None and not factored and start.any():
            image = self._times(start)
            length = (target @ start) / (image @ start)
            x, residual = length * start, target - length * image
            direction = precondition(residual)
        first = energy = float(residual @ direction)
        best, least = x, np.inf
        for step in range(_MOST_STEPS[not factored]):
            if energy <= enough:
                # A factor that has solved one system outright needs no checking on the next.
                self._is_exact = factored and step == 1 and energy < 1e-4 * accuracy**2 * first
                return x, True
            if step >= _STEPS_ALWAYS_ALLOWED and self._next_rung_is_cheaper():
                break
            image = self._times(direction)
            length = energy / (direction @ image)
            if not 0 < length < np.inf:
                break
            x = x + length * direction
            residual -= length * image
            preconditioned = precondition(residual)
            energy, previous = float(residual @ preconditioned), energy
            direction = preconditioned + energy / previous * direction
            if energy < least or not factored:  # with a factor, later steps may follow noise
                best, least = x, energy
        return best, False

    def _next_rung_is_cheaper(self) -> bool:
        now, *later = (rung.work(self._rows.count) for rung in self._ladder[:2])
        return bool(later) and self._effort.spent - self._spent_at_update > later[0] - now / 2
