"""The least largest violation."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.program import Cost
from grabp_dist._methods.exact.spread.matrix import Spread
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.held_rows import HeldRows
from grabp_dist._methods.working_set.relaxation.compromise import Compromise


class LeastLargest(Compromise):
    """min cost.x + t subject to w v <= t: a linear programme with one more variable."""

    def __init__(self, run: Run, objective: Objective, penalty: str) -> None:
        super().__init__(run, HeldRows(run), objective, penalty)
        self._cost: Cost | None = None

    def solve(self, rows: Rows, x: Floats) -> Floats:
        held, self.duals = self.as_subsystem(rows), ()
        if self._cost is None:
            self.measure_unit(held)
            costs, hessian = np.append(self.objective.costs, 1.0), self.objective.hessian
            self._cost = Cost(costs, hessian=hessian and hessian.widened(), unit=self.unit)
        x = self.start_for(held, self.objective, x)
        self._plain, (lifted, origins) = held, _lifted(held)
        sides = zip(rows.side_weights, held.excess(x), strict=True)
        level = max((w * v).max(initial=0, where=(w > 0) & (w < np.inf)) for w, v in sides)
        x = self.optimise(
            Subsystem.of(lifted, held.first_bound, held.whole, held.rule),
            self._cost,
            np.append(x, level),
            held,
        )
        x, level = x[:-1], float(x[-1])
        self.terms = self.terms._replace(level=level)
        # Nearness to the level decides which rows stay.
        above, below = (np.where(side > 0, level / side, np.inf) for side in rows.side_weights)
        upper, lower = rows.upper + above, rows.lower_or_infinite - below
        self.subsystem = replace(
            held, rows=Rows(rows.A, upper, lower, rows.numbers, positions=rows.positions)
        )
        if self.optimum and self.optimum.duals is not None:
            used = np.flatnonzero(self.optimum.duals[:-1])
            self.duals = [(take_rows(rows, origins[used]), self.optimum.duals[used])]
        return x

    def column_scale(self, subsystem: Subsystem) -> Floats:
        """Extreme weights make t's column uneven, and must not bend the others."""
        plain, A = self._plain, subsystem.rows.A
        level = A.last if isinstance(A, Spread) else A[:, [-1]]
        columns, entries = (
            plain.column_scale(),
            np.abs(level.data if sparse.issparse(level) else level),
        )
        columns = np.ones(plain.rows.A.shape[1]) if columns is None else columns
        is_soft = plain.has_say & (np.minimum(*plain.rows.side_weights) < np.inf)
        norms = row_norms(plain.rows.A, columns)[is_soft]
        usual = np.median(norms[norms > 0]) if norms.any() else 1.0
        return np.append(
            columns, np.exp2(np.round(np.log2(usual / np.median(entries[entries > 0]))))
        )

    @property
    def needed(self) -> Indices:
        numbers = super().needed
        return np.where(numbers < 0, ~numbers // 2, numbers)

    def scan(self, x: Floats) -> Candidates:
        if self.ray is not None:
            return self.scan_ray(self.objective, self.penalty)
        return self.review_offer(
            self.price(x, None if self.held.whole and self.duals else 0).candidates
        )


def _lifted(subsystem: Subsystem) -> tuple[Rows, Indices]:
    """Each soft side as a hard row in (x, t), then the hard rows, then t >= 0.

    Also returns the row that each but the last came from.
    """
    rows, (upper, lower), n = subsystem.rows, subsystem.sides, subsystem.rows.A.shape[1]
    hard, weights = rows.hard(), rows.side_weights
    above, below = (
        np.flatnonzero(np.isfinite(side) & (w > 0) & (w < np.inf))
        for side, w in zip((upper, lower), weights, strict=True)
    )
    firm = np.flatnonzero(np.isfinite(hard.upper) | np.isfinite(hard.lower_or_infinite))
    origins, numbers = np.concatenate([above, below, firm]), rows.known_numbers
    column = np.r_[-1 / weights[0][above], 1 / weights[1][below], np.zeros(len(firm)), 1][:, None]
    A: Matrix
    if isinstance(rows.A, Spread):
        is_own = np.arange(len(column)) < len(origins)
        A = rows.A[np.append(origins, 0)].scaled(is_own.astype(float)).widened(column[:, 0])
    elif isinstance(rows.A, np.ndarray):
        A = np.zeros((len(column), n + 1))
        for start in range(0, len(origins), 1024):  # and not all at once, by way of a copy
            part = origins[start : start + 1024]
            A[start : start + len(part), :n] = rows.A[part]
        A[:, n:] = column
    else:
        A = sparse.vstack([rows.A[origins], sparse.csr_array((1, n))], "csr")
        A = sparse.hstack([A, sparse.csr_array(column)], "csr")
    return Rows(
        A,
        np.r_[upper[above], np.full(len(below), np.inf), hard.upper[firm], np.inf],
        np.r_[np.full(len(above), -np.inf), lower[below], hard.lower_or_infinite[firm], 0],
        np.r_[
            ~(2 * numbers[above]),
            ~(2 * numbers[below] + 1),
            numbers[firm],
            subsystem.first_bound + n,
        ],
    ), origins
