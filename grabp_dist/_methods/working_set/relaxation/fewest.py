"""Few broken rows, by greedy deletion in shrinking batches (after Chinneck).

Each round minimises the sum of violations, and then gives up the sides that are broken most. No
list of those is kept: they are the ones beyond a cutoff, so a side that x nears is taken back.
"""

from functools import cached_property
from typing import NoReturn

import numpy as np

from grabp_dist._blocks.candidates import Candidates
from grabp_dist._blocks.pricing import Tally
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Status
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.relaxation.compromise import Point
from grabp_dist._methods.working_set.relaxation.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.relaxation.total import LeastTotal

_FOUND = "x meets all rows but those in `violated`. Fewer may do: this is a heuristic."
_WORK = 1.5e11  # what the rounds may take in all, unless there would be too few
_FEWEST_ROUNDS = 12
_MOST_IDLE_ROUNDS = 30
_RETURNS = (0.8, 0.6, 0.4, 0.2, 0.0, 0.5)  # to earlier cutoffs, as shares of the first descent
_WORK_PER_BYTE = 5  # of a scan


class FewestBroken(LeastTotal):
    def __init__(self, run: Run, objective: Objective, penalty: str) -> None:
        super().__init__(run, objective, penalty)
        self._has_scanned, self._idle = self.held.whole, 0
        self._given_up = 0
        self._cutoffs: list[float] = []
        self._returns: list[float] | None = None
        self._scan_work = _WORK_PER_BYTE * run.layout.rows * run.layout.row_bytes

    @property
    def is_modelled(self) -> bool:
        return True

    @property
    def roughness(self) -> float:
        return 1e-6

    def pursue(self) -> NoReturn:
        try:
            super().pursue()
        except Finished as end:
            if end.status is Status.STALLED and self.run.state.best_error <= self.terms.tol:
                raise Finished(Status.FEASIBLE, _FOUND) from None
            raise

    @cached_property
    def _all_rows(self) -> PenaltyModel | None:
        layout = self.run.layout
        return PenaltyModel.of_sample(self.held.rows, layout, False) if self.held.whole else None

    def value_of(self, x: Floats, tally: Tally) -> float:
        return tally.broken_weight

    def scan(self, x: Floats) -> Candidates:
        self._idle += 1
        if self.model and self.optimum and self._has_scanned:
            self._lower_cutoff(self._all_rows or self.model, x)
        return super().scan(x)

    def review(self, before: Point | None, now: Point) -> None:
        x, self._has_scanned = now.x, True
        if now.tally.kept_broken and self._idle <= _MOST_IDLE_ROUNDS:
            return
        # Sides that were given up early may fit now that x has moved.
        if self._returns is None:
            cutoffs = self._cutoffs
            self._returns = [cutoffs[int(share * len(cutoffs))] for share in _RETURNS if cutoffs]
        if not self._returns or self._work > _WORK / 4:
            raise Finished(Status.FEASIBLE, _FOUND)
        self.terms, self._idle = self.terms._replace(cutoff=self._returns.pop(0)), 0
        self.rebuild_model(x)
        if self._all_rows:
            self._given_up = int(np.count_nonzero(self._all_rows.excess(x) > self.terms.cutoff))

    @property
    def _work(self) -> float:
        return self.effort.spent + self._scan_work * (1 + self.held.rounds)

    def _lower_cutoff(self, model: PenaltyModel, x: Floats) -> None:
        sizes, counts = self._ranked(model, x)
        # With all rows at hand, just as many stay given up as were, however x has moved.
        first = int(np.count_nonzero(sizes > self.terms.cutoff))
        first = min(self._given_up, len(sizes) - 1) if model is self._all_rows else first
        if not 0 <= first < len(sizes):
            return
        totals = np.cumsum(counts[first:])
        rounds = max(_FEWEST_ROUNDS, _WORK / self._work * (1 + self.held.rounds))
        share = min(0.5, np.log(2 + totals[-1]) / rounds)
        last = int(first + totals.searchsorted(share * totals[-1]))
        self._cutoffs.append(float(sizes[last]) * (1 - 1e-6))
        self.terms, self._idle = self.terms._replace(cutoff=self._cutoffs[-1]), 0
        self._given_up = int(np.count_nonzero(sizes > self.terms.cutoff))

    def _ranked(self, model: PenaltyModel, x: Floats) -> tuple[Floats, Floats]:
        """The broken sides' violations, falling, and how many sides each stands for."""
        violations = model.excess(x)
        scales = np.minimum(1, row_norms(model.sample.A)) + np.abs(model.sides)
        broken = violations > self.terms.tol * scales
        order = np.argsort(-violations[broken])
        return violations[broken][order], model.multiples[np.nonzero(broken)[1]][order]
