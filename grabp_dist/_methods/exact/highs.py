"""The exact finish for large sparse working sets: HiGHS, with its answer refined."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.farkas import proof_from
from grabp_dist._methods.exact.subsystem import Equilibrated, Proof, Sides

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-8,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
}
_LOOSENINGS = (0.0, 0.2, 0.9)
_MOST_REFINEMENTS = 8
_ZOOMED_VIOLATION = 1e-3
_SECONDS_TO_STOP = 2.0


class Highs:
    """HiGHS's tolerances are absolute, on rows that it has scaled. So its point is refined: the
    same model is solved again for a correction, magnified, from the basis that it has found.
    """

    name = "highs"
    rough = False
    needed: Indices = np.zeros(0, np.int64)

    def __init__(self, margin: float, poll: Callable[[], None]) -> None:
        self._margin, self._poll = margin, poll

    def solve(self, system: Equilibrated) -> Floats | Proof | None:
        model = _Model(system, self._margin, self._poll)
        upper, lower = system.sides
        quarter_width = np.maximum(upper - lower, 0) / 4
        sizes = np.abs(np.append(upper, lower)[~np.tile(system.subsystem.is_bound, 2)])
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        zoom = 1 / np.median(sizes) if len(sizes) else 1.0
        z, found = np.zeros(len(system.columns)), None
        push, loosenings = np.zeros((2, len(upper))), list(_LOOSENINGS)
        for _ in range(_MOST_REFINEMENTS):
            values = system.W @ z
            inward = np.minimum(push, quarter_width) - loosenings[0] * np.array(system.allowance)
            sides = Sides(upper - values - inward[0], lower - values + inward[1])
            correction = model.point(sides, zoom)
            if correction is None:
                for weights in model.rays():
                    if proof := proof_from(system, weights, self._poll):
                        return proof
                del loosenings[0]
                if not loosenings:
                    break
                continue
            found = z = z + correction
            missed = system.unmet(z)
            if missed is None:
                break
            push = np.maximum(push, np.where(np.array(missed) > 0, 2 * system.noise(z), 0))
            zoom = max(zoom, _ZOOMED_VIOLATION / np.max(missed))
        return found


class _Model:
    """The rows as an LP. With a margin, one more variable keeps the point off one-sided rows."""

    def __init__(self, system: Equilibrated, margin: float, poll: Callable[[], None]) -> None:
        import highspy

        subsystem = system.subsystem
        self._poll, self._margin = poll, margin
        self._general, self._bounds = ~subsystem.is_bound, subsystem.is_bound
        self._bounded = subsystem.rows.known_numbers[self._bounds] - subsystem.first_bound
        upper, lower = (np.isfinite(side[self._general]) for side in system.sides)
        inward = (1.0 * upper - lower)[:, None] * (margin > 0)
        matrix = sparse.hstack([sparse.csr_array(system.W[self._general]), inward], "csc")
        self._shape = rows, columns = matrix.shape

        lp: Any = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = rows, columns
        lp.col_cost_ = np.append(np.zeros(columns - 1), -1.0 * (margin > 0))
        lp.col_lower_ = lp.col_upper_ = np.zeros(columns)
        lp.row_lower_ = lp.row_upper_ = np.zeros(rows)
        entries = lp.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        self._highs: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(lp)
        self._highs.HandleUserInterrupt = True
        self._solved = highspy.HighsModelStatus.kOptimal

    def point(self, sides: Sides, zoom: float) -> Floats | None:
        rows, columns = self._shape
        high, low = np.full(columns, np.inf), np.full(columns, -np.inf)
        high[self._bounded], low[self._bounded] = (side[self._bounds] for side in sides)
        high[-1], low[-1] = self._margin, 0
        self._highs.changeColsBounds(columns, np.arange(columns), zoom * low, zoom * high)
        high, low = (zoom * side[self._general] for side in sides)
        self._highs.changeRowsBounds(rows, np.arange(rows), low, high)
        self._interruptibly(self._highs.run)
        if self._highs.getModelStatus() != self._solved:
            return None
        return np.asarray(np.divide(self._highs.getSolution().col_value[:-1], zoom))

    def rays(self) -> list[Floats]:
        """Farkas vectors to try, for the model that `point` has just failed on."""
        _, found, ray = self._interruptibly(self._highs.getDualRay)
        weights = np.zeros(len(self._general))
        if found:
            weights[self._general] = -ray
        return [weights] if found else []

    def _interruptibly(self, call: Callable[[], Any]) -> Any:
        results = []
        thread = threading.Thread(target=lambda: results.append(call()), daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                self._poll()
                thread.join(0.05)
        except BaseException:
            self._highs.cancelSolve()
            thread.join(_SECONDS_TO_STOP)  # presolve does not look up from its work
            raise
        return results[0]
