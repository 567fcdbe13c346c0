"""What an iteration costs, and how many rows are worth holding and stepping with."""

import numpy as np

from grabp_dist._core.types import Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.normal_equations import NormalEquations
from grabp_dist._methods.placement.matrix import is_dense
from grabp_dist._methods.placement.picked_rows import row_work
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.subsystem import Subsystem

# Measured, in the units of `Effort`.
WORK_PER_ITERATION = 3e7  # This is the interpreter's share.
LITTLE_WORK = 1e8
# The first is for a constraint that takes part, and the second for any.
_WORK_PER_SIDE, _WORK_PER_PRICE = 1500, 400
_WORK_PER_REVISION = 4000  # It comes on top of the first, if constraints come and go.
_COPYING = 30  # Gathering and scaling a dense entry costs each of a round's iterations so much.


class Work:
    def __init__(self, program: Program, effort: Effort) -> None:
        self.program, self.effort, n = program, effort, len(program.columns)
        rows, count = len(program.rows), len(program.constraints.row)
        self.is_mostly_soft = soft = bool(2 * np.count_nonzero(program.constraints.hard) < count)
        coupling = program.hessian.coupling if program.hessian else None
        self.normal = normal = NormalEquations(program.W, effort, rows if soft else None, coupling)
        self._pricing = normal.product_work * rows + _WORK_PER_PRICE * count
        fixed, row = normal.work(0) + WORK_PER_ITERATION, normal.work(1) - normal.work(0)
        # Fewer than all take more iterations, so they may cost what the rest of one does.
        side = row + _WORK_PER_SIDE + _WORK_PER_REVISION
        least = settings.SIDES_PER_COLUMN[not normal.factored] * n + 50
        self.sides = min(count, int(max(least, (fixed + self._pricing) / side)))
        whole = fixed + rows * row + count * _WORK_PER_SIDE
        reduced = fixed + self._pricing + self.sides * side
        pays = whole > (2 * (fixed + self._pricing) if soft else 1.2 * reduced)
        self.is_reduced = pays or not (normal.factored or soft)
        self.iteration = reduced if self.is_reduced and not soft else whole

    @property
    def affordable_rows(self) -> int:
        """How large the working set could be, for little more work an iteration."""
        W, pricing = self.program.W, self._pricing
        rest = self.iteration - pricing * self.is_reduced
        return int(W.shape[0] * rest / (pricing + _COPYING * W.size * is_dense(W)))


def dense_iteration(subsystem: Subsystem) -> float:
    """With few columns the estimate needs no plan for a factor, which takes longer than a solve."""
    A, count = subsystem.rows.A, subsystem.size
    normal_row = min(A.shape[1] ** 2, 20 * (A.size / count) ** 2)
    row = _WORK_PER_PRICE if subsystem.rows.weights is None else _WORK_PER_SIDE + normal_row
    step = A.shape[1] * (A.shape[1] ** 2 + settings.SIDES_PER_COLUMN[0] * normal_row)
    return float(WORK_PER_ITERATION + step + count * (row + row_work(A)))


def pass_work(sample: Matrix, rows: int) -> float:
    """Of a scan of so many such rows, with its direction."""
    return rows * (row_work(sample) + _WORK_PER_PRICE / 2) + WORK_PER_ITERATION / 3


def rows_worth_holding(A: Matrix, count: int, sums_rows: bool, effort: Effort) -> float:
    """How many such rows could be solved at once, for the work of the usual rounds on `count`."""
    n = A.shape[1]
    normal = NormalEquations(A, effort, count if sums_rows else None)
    fixed, row = normal.work(0), normal.work(1) - normal.work(0)
    if sums_rows:
        rows = count + (fixed + WORK_PER_ITERATION) / (row + _WORK_PER_SIDE)
    else:
        step = fixed + settings.SIDES_PER_COLUMN[0] * n * (row + _WORK_PER_REVISION)
        if is_dense(A):  # A large copy misses the cache.
            rows = step / (normal.product_work + _WORK_PER_PRICE + 5 * _COPYING * n)
        else:
            rows = (step + WORK_PER_ITERATION) / (normal.product_work + _WORK_PER_PRICE)
    return float(settings.USUAL_ROUNDS * rows)
