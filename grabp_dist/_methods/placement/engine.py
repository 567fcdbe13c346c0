"""GRABP's questions about a working set that is spread, answered by products."""

from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._blocks.questions import ByBlock, Measure, Residual, RowNorms, Survey
from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.rounding import ZERO_SIDE
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.placement.matrix import gathered_rows

_SUSPECTS_AT_ONCE = 256


class SpreadEngine:
    """The rows are one block of unit rows, of which only the hard sides count."""

    def __init__(self, rows: Rows, engine: Engine) -> None:
        self._rows, self._engine, self._norms = rows.hard(), engine, rows.A.row_norms()
        count = len(rows.upper)
        self.layout = replace(engine.layout, rows=count, edges=np.array([0, count]))

    def ask(self, question: Measure | RowNorms) -> Any:
        if isinstance(question, RowNorms):
            return [self._norms]
        rows, inverse = self._rows, reciprocal(self._norms)
        survey = self._survey(question.tol) if question.survey else None
        values, sides = rows.A @ question.x, np.array([rows.upper, -rows.lower_or_infinite])
        excess = np.maximum([values, -values] - sides, 0)
        excess[(self._norms == 0) & (excess <= ZERO_SIDE * (question.tol > 0))] = 0
        relative = np.nan_to_num(excess / side_scale(self._norms, sides)).max(axis=0)
        over, under = excess * inverse
        sums = np.array([over @ over + under @ under])
        if question.directions:
            sums = np.append(sums, ((over - under) * inverse) @ rows.A)
        measures = float(excess.max()), float(np.vdot(excess, excess)), float(relative.max())
        worst = int(rows.known_numbers[relative.argmax()])
        return Residual(len(values), *measures, worst, ByBlock(0, sums[None]), None, survey)

    def _survey(self, tol: float) -> Survey:
        """The few rows that may be faulty or contradictory are fetched, and checked as any are."""
        rows, norms, contradiction = self._rows, self._norms, None
        upper, lower = rows.upper, rows.lower_or_infinite
        is_empty = (norms == 0) & (np.maximum(-upper, lower) > ZERO_SIDE * (tol > 0))
        is_crossed = lower - upper > tol * (np.abs(lower) + np.abs(upper))
        if len(suspects := np.flatnonzero(~(norms < np.inf) | is_empty | is_crossed)):
            few = gathered_rows(take_rows(rows, suspects[:_SUSPECTS_AT_ONCE]))
            with self._engine.local(few) as local:
                found = local.ask(Measure(np.zeros(few.A.shape[1]), tol, survey=True)).survey
            contradiction = found.contradiction if found else None
        count = int(np.count_nonzero(np.isfinite([upper, lower]) & (norms > 0)))
        return Survey(count, np.nan, ByBlock(0, np.array([float(count)])), contradiction)
