"""The peer where few rows bind: row generation around a warm HiGHS, or DAQP for a quadratic cost.

It checks no input and proves nothing, as a script that an expert writes for one model would not.
"""

from typing import Any

import numpy as np
from scipy import sparse

Model = dict[str, Any]
_FAR = 1e6  # It stands in for a missing bound, so that the first rounds have an optimum.
_BROKEN = 1e-7
_MOST_NEW_ROWS = 500


def applies(call: str, model: Model) -> bool:
    """DAQP has no linear price for a soft row, and HiGHS no squared one."""
    if call != "relax":
        return call in ("minimize", "project")
    if model.get("penalty") == "max" and model.keys() & {"weights", "lower_weights"}:
        return False
    return "quadratic" not in model and model.get("penalty", "sum") in ("sum", "max")


def solve(call: str, model: Model) -> np.ndarray:
    A, upper, lower = model["A"], model["b"], model.get("lower")
    is_quadratic = call == "project" or "quadratic" in model
    inner = _ActiveSet(model) if is_quadratic else _Simplex(call, model)
    is_held, batch = np.zeros(len(upper), bool), min(2 * A.shape[1], _MOST_NEW_ROWS)
    while True:
        x, level = inner.optimum()
        values = A @ x
        excess = values - upper if lower is None else np.maximum(values - upper, lower - values)
        new = np.flatnonzero(excess > level + _BROKEN)
        if not len(new := new[~is_held[new]]):
            return x
        if len(new) > batch:  # The worst may be near copies, so others come from all over.
            worst = np.argpartition(excess[new], -batch)[-batch:]
            new = np.union1d(new[worst], new[:: len(new) // batch])
        is_held[new] = True
        floor = np.full(len(new), -np.inf) if lower is None else lower[new]
        inner.add(new, A[new], floor, upper[new])


def _bounds(model: Model, far: float) -> np.ndarray:
    given, n = model.get("bounds") or (None, None), model["A"].shape[1]
    sides = [
        np.zeros(n) + (none if side is None else side)
        for side, none in zip(given, (-far, far), strict=True)
    ]
    return np.clip(sides, -far, far)


class _Simplex:
    """Under `max`, whose weights must be 1, a last variable is the largest violation."""

    def __init__(self, call: str, model: Model) -> None:
        import highspy

        self._n, self._is_max = model["A"].shape[1], model.get("penalty") == "max"
        above = model.get("weights", 1.0 if call == "relax" else np.inf)
        prices = above, model.get("lower_weights", above)
        self._prices = [np.broadcast_to(side, len(model["b"])) for side in prices]
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._add_columns(model.get("cost", np.zeros(self._n)), *_bounds(model, _FAR))
        if self._is_max:
            self._add_columns(np.ones(1), np.zeros(1), np.full(1, np.inf))

    def optimum(self) -> tuple[np.ndarray, float]:
        self._highs.run()
        if (status := self._highs.getModelStatus().name) != "kOptimal":
            raise RuntimeError(f"HiGHS has ended with {status}")
        values = np.array(self._highs.getSolution().col_value[: self._n + self._is_max])
        return values[: self._n], values[-1] * self._is_max

    def add(self, numbers: np.ndarray, rows: Any, floor: np.ndarray, ceiling: np.ndarray) -> None:
        first, rows, none = self._highs.getNumRow(), sparse.csr_array(rows), np.inf + 0 * numbers
        if self._is_max:
            level = np.ones((len(numbers), 1))
            rows = sparse.block_array([[rows, -level], [rows, level]], format="csr")
            floor, ceiling = np.append(-none, floor), np.append(ceiling, none)
        self._highs.addRows(
            len(floor), floor, ceiling, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        if self._is_max:
            return
        for prices, side, sign in zip(self._prices, (ceiling, floor), (-1.0, 1.0), strict=True):
            soft = np.flatnonzero(np.isfinite(prices[numbers]) & np.isfinite(side))
            if count := len(soft):
                entries = count, np.arange(count), first + soft, np.full(count, sign)
                self._highs.addCols(
                    count, prices[numbers[soft]], np.zeros(count), none[soft], *entries
                )

    def _add_columns(self, cost: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._highs.addCols(len(cost), cost, low, high, 0, np.zeros(len(cost), int), [], [])


class _ActiveSet:
    def __init__(self, model: Model) -> None:
        n = model["A"].shape[1]
        Q = model.get("quadratic", np.ones(n))
        self._Q = np.diag(Q) if Q.ndim == 1 else Q
        self._cost = -model["point"] if "point" in model else model.get("cost", np.zeros(n))
        self._rows = np.zeros((0, n))
        self._floor, self._ceiling = _bounds(model, 1e30) if "bounds" in model else np.zeros((2, 0))
        self._duals = np.zeros(len(self._floor))

    def optimum(self) -> tuple[np.ndarray, float]:
        import daqp

        if not len(self._floor):
            return np.linalg.solve(self._Q, -self._cost), 0.0
        sides = self._rows, self._ceiling, self._floor
        x, _, _, details = daqp.solve(
            self._Q, self._cost, *sides, dual_start=self._duals, primal_tol=1e-9
        )
        self._duals = details["lam"]
        return x, 0.0

    def add(self, numbers: np.ndarray, rows: Any, floor: np.ndarray, ceiling: np.ndarray) -> None:
        self._rows = np.vstack([self._rows, rows.toarray() if sparse.issparse(rows) else rows])
        self._floor = np.append(self._floor, floor)
        self._ceiling = np.append(self._ceiling, ceiling)
        self._duals = np.append(self._duals, np.zeros(len(numbers)))
