"""How the rows fare along a direction, however far it is followed."""

from dataclasses import dataclass

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, Near, Shortlist
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.coordinates import Basis
from grabp_dist._blocks.questions import Question
from grabp_dist._blocks.scaling import reciprocal, row_norms
from grabp_dist._blocks.trail import Position
from grabp_dist._core.duality import Slope
from grabp_dist._core.loss import SUM, Loss
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.types import Floats


@dataclass
class RayScan(Question[tuple[Slope, Candidates]]):
    """A hard side stops the ray d if a.d leaves it by more than tol |a|.|d|."""

    ray: Floats
    tol: float
    loss: Loss = SUM
    shortlist: Shortlist | None = None
    basis: Basis | None = None  # in which a.d is measured too, if columns are nearly dependent
    offers_soft_rows: bool = False

    def answer(self, chunk: Chunk, position: Position) -> tuple[Slope, Candidates]:
        chunk.check()
        rows = chunk.rows
        values = rows.A @ self.ray
        rising = values > 0
        rates = np.where(np.isfinite(np.where(rising, rows.upper, rows.lower_or_infinite)), 1, -1)
        rates = rates * np.abs(values)
        weights = np.where(rising, *rows.side_weights)
        leaving = np.flatnonzero(rates > 0)
        A = rows.A[leaving].astype(np.float64)
        doubt = self.tol * (abs(A) @ np.abs(self.ray))
        if self.basis:
            length = self.tol * np.linalg.norm(self.basis.solve(self.ray))
            rounding = ROUNDING * row_norms(A, self.ray)
            doubt = np.minimum(doubt, length * row_norms(self.basis.image(A)) + rounding)
        rates[leaving[rates[leaving] <= doubt]] = 0
        hard = (weights == np.inf) | self.loss.is_squared & (weights > 0)
        stopping = np.flatnonzero(hard & ~(rates <= 0))
        prices = weights[~hard] * np.maximum(rates[~hard], 0)
        slope = Slope(
            int(chunk.numbers(stopping[0])) if len(stopping) else None,
            float(prices.max(initial=0) if self.loss.is_max else prices.sum()),
        )
        if self.shortlist is None:
            return slope, NO_CANDIDATES
        offered = (weights == np.inf) | self.offers_soft_rows & (weights > 0)
        distances = np.where(offered, rates * reciprocal(chunk.norms), -np.inf)
        return slope, self.shortlist.of(chunk, Near(distances), bool((distances > 0).any()))

    def combine(
        self, left: tuple[Slope, Candidates], right: tuple[Slope, Candidates]
    ) -> tuple[Slope, Candidates]:
        (row, price), (later_row, later_price) = left[0], right[0]
        price = self.loss.total(price, later_price)
        offered = self.shortlist.merged(left[1], right[1]) if self.shortlist else NO_CANDIDATES
        return Slope(later_row if row is None else row, price), offered
