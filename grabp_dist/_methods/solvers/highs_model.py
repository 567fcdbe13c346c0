"""All that is asked of HiGHS."""

from threading import Event
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.effort import Effort

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",  # It cannot be interrupted, and it leaves no ray.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,  # HiGHS allows no less, and drops smaller entries.
}
_WORK_PER_ENTRY = 5000  # It costs so much to take an entry into the model.
_WORK_PER_FILL = 40
_STRETCH = 500  # So many pivots lie between two looks at the basis.


def pivot_work(rows_and_columns: int, entries: int) -> float:
    return 1e5 + 200 * rows_and_columns + 10 * entries


class HighsModel:
    """min cost.z + the price of violations, subject to limits on z and on the rows."""

    def __init__(self, cost: Floats, effort: Effort, watch_fill: bool) -> None:
        """To `watch_fill` takes pauses, and each undoes some progress on a degenerate model."""
        import highspy

        self._stretch = _STRETCH if watch_fill else 2**31 - 1
        self._effort, self._columns, self._entries = effort, len(cost), 0
        self._coupled, self._is_incomplete = 0.0, False
        self._unit = float(np.abs(cost).max(initial=0)) or 1.0
        self._highs: Any = highspy.Highs()
        self._statuses = highspy.HighsModelStatus
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(len(cost), np.zeros(len(cost)), np.zeros(len(cost)))
        self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost / self._unit)
        self._interrupt = highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt
        self._base = highspy._core._Highs

    def set_limits(self, low: Floats, high: Floats, floor: Floats, ceiling: Floats) -> None:
        self._highs.changeColsBounds(len(low), np.arange(len(low)), low, high)
        self._highs.changeRowsBounds(len(floor), np.arange(len(floor)), floor, ceiling)

    def add_rows(
        self, matrix: Matrix, floor: Floats, ceiling: Floats, above: Floats, below: Floats
    ) -> None:
        """A row may exceed its ceiling at the price `above`, and its floor at the price `below`."""
        first = self._highs.getNumRow()
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._highs.addRows(len(floor), floor, ceiling, *entries)
        # It refuses rows that are broken by 1e20 or more, which it takes for infinity.
        self._is_incomplete |= self._highs.getNumRow() < first + len(floor)
        for sign, prices in ((-1.0, above), (1.0, below)):
            soft = np.flatnonzero((prices > 0) & (prices < np.inf))
            if count := len(soft):
                limits = np.zeros(count), np.full(count, np.inf)
                entries = count, np.arange(count), first + soft, np.full(count, sign)
                self._highs.addCols(count, prices[soft] / self._unit, *limits, *entries)
        self._entries += matrix.nnz
        self._effort.spend(_WORK_PER_ENTRY * matrix.nnz)

    def solve(self, budget: float) -> Floats | None:
        """An optimum, unless there is none or the work count reaches `budget` first."""
        highs, effort = self._highs, self._effort
        if self._is_incomplete:
            highs.clearSolver()
            return None
        while True:
            step_work = pivot_work(highs.getNumRow() + self._columns, self._entries)
            step_work += _WORK_PER_FILL * self._coupled**2
            effort.spend(10 * step_work)
            steps = np.clip((budget - effort.spent) / step_work + 1, 0, self._stretch)
            taken = self._run(int(steps))
            effort.spend(step_work * taken)
            if highs.getModelStatus() == self._statuses.kOptimal:
                return np.array(highs.getSolution().col_value[: self._columns])
            if highs.getModelStatus() != self._statuses.kIterationLimit or effort.spent >= budget:
                return None
            self._coupled = self._coupled_rows()

    def _run(self, most_pivots: int) -> int:
        """HiGHS listens only between pivots, and one may take minutes. So it runs on a thread,
        which a run that has to end leaves behind to stop at its next pivot.
        """
        highs, abandoned = self._highs, Event()
        highs.setOptionValue("simplex_iteration_limit", most_pivots)

        def poll(kind: Any, message: Any, news: Any, reply: Any, data: Any) -> None:
            reply.user_interrupt = abandoned.is_set()

        def run() -> None:
            self._base.setCallback(highs, poll, None)
            highs.startCallback(self._interrupt)
            try:
                highs.run()
            finally:
                self._base.setCallback(highs, None, None)
                # Or a thread that ends deadlocks on Windows. Older releases have only the second.
                getattr(self._base, "resetThreadScheduler", self._base.resetGlobalScheduler)(False)

        try:
            self._effort.wait_for(run)
        finally:
            abandoned.set()
        return int(max(highs.getInfo().simplex_iteration_count, 0))

    def _coupled_rows(self) -> float:
        """The usual count of entries in a row of the inverse basis.

        HiGHS does not tell how full its factors are, and full ones slow a pivot a hundredfold.
        """
        variables = np.flatnonzero(self._highs.getBasicVariables()[1] >= 0)
        probes = variables[:: 1 + len(variables) // 5].tolist()
        counts = [np.count_nonzero(self._highs.getBasisInverseRow(row)[1]) for row in probes]
        return float(np.mean(counts)) if counts else 0.0

    def duals(self) -> Floats:
        return np.asarray(-self._unit * np.array(self._highs.getSolution().row_dual))

    def dual_ray(self) -> Floats | None:
        """Weights on the rows, if the last solve found a conflict."""
        if self._highs.getModelStatus() != self._statuses.kInfeasible:
            return None
        return -np.array(self._highs.getDualRay()[2]) if self._highs.getDualRayExist()[1] else None

    def primal_ray(self) -> Floats | None:
        if self._highs.getModelStatus() != self._statuses.kUnbounded:
            return None
        if not self._highs.getPrimalRayExist()[1]:
            return None
        return np.array(self._highs.getPrimalRay()[2][: self._columns])
