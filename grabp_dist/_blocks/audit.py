"""The test of a compromise, which `relax` and `check` share.

Each row has a dual weight: the penalty's slope at x, plus what is listed for it. If those weights
cancel the cost, the penalty is nowhere below its tangents, and the gap to them bounds the loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.pricing import Price, Prices, Tally
from grabp_dist._blocks.questions import Listing, Question
from grabp_dist._blocks.trail import Position
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import balance_flaw
from grabp_dist._core.loss import Loss
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Floats, Indices


class Account(NamedTuple):
    """What listed weights add to a `Tally`; see `penalty_kernel.account`."""

    sums: Floats
    gap: float = 0.0
    shares: float = 0.0

    @classmethod
    def of(
        cls, chunk: Chunk, x: Floats, terms: Terms, picks: Indices, duals: Floats, with_slopes: bool
    ) -> "Account":
        sums = np.zeros((2, len(x)))
        return cls(sums, *chunk.account(x, terms, picks, duals, with_slopes, sums))

    def merged(self, other: "Account") -> "Account":
        return Account(self.sums + other.sums, self.gap + other.gap, self.shares + other.shares)

    def whole_gap(self, tally: Tally) -> float:
        return tally.gap * max(1, self.shares) + self.gap

    def cancels(self, tally: Tally, objective: Objective, x: Floats, tol: float) -> bool:
        gradient, sizes, _ = self._balance(tally, objective, x)
        return bool((np.abs(gradient) <= max(tol, CANCELLED) * sizes).all())

    def flaw(
        self, tally: Tally, loss: Loss, objective: Objective, x: Floats, tol: float
    ) -> str | None:
        """Why the weights do not show that x is the best compromise; None if they do."""
        if objective.is_constant and not tally.broken_weight:
            return None
        if not self.shares <= 1 + max(tol, CANCELLED):
            return (
                f"as shares of their rows' weights they add up to {self.shares:.3g}, and not to 1"
            )
        gradient, sizes, size = self._balance(tally, objective, x)
        gap = self.whole_gap(tally) - CANCELLED * loss.is_max * float(sizes @ np.abs(x))
        return balance_flaw(gradient, sizes, gap, size, tol)

    def _balance(
        self, tally: Tally, objective: Objective, x: Floats
    ) -> tuple[Floats, Floats, float]:
        """What is left of the gradient, the sizes of its terms, and the objective's size."""
        gradient, sizes = tally.sums + self.sums
        unit = max(objective.unit, min(1, float(np.linalg.norm(sizes + np.abs(objective.costs)))))
        size = unit + objective_size(tally, objective, x)
        return gradient + objective.gradient(x), sizes + objective.gradient_sizes(x, size), size


def objective_size(tally: Tally, objective: Objective, x: Floats) -> float:
    """An outlier inflates the objective, and must not loosen what is asked of x."""
    return min(abs(objective.at(x) + penalty) for penalty in (tally.penalty, tally.winsorised))


@dataclass
class Audit(Question[tuple[Prices, Account]]):
    price: Price
    numbers: Indices  # They rise. Only under `max` may a row have a weight on each side.
    duals: Floats

    @property
    def x(self) -> Floats:
        return self.price.x

    def answer(self, chunk: Chunk, position: Position) -> tuple[Prices, Account]:
        return self.price.answer(chunk, position), self.account(chunk)

    def account(self, chunk: Chunk) -> Account:
        listed, picks = chunk.places_of(self.numbers)
        return Account.of(chunk, self.x, self.price.terms, picks, self.duals[listed], False)

    def combine(
        self, left: tuple[Prices, Account], right: tuple[Prices, Account]
    ) -> tuple[Prices, Account]:
        return self.price.combine(left[0], right[0]), left[1].merged(right[1])


@dataclass
class Support(Listing[tuple[Picked, Floats]]):
    """Listed rows with their weights: all hard ones, and a share of the others."""

    numbers: Indices
    duals: Floats
    fraction: float

    def answer(self, chunk: Chunk, position: Position) -> list[tuple[Picked, Floats]]:
        listed, picks = chunk.places_of(self.numbers)
        duals, weights = self.duals[listed], (side[picks] for side in chunk.rows.side_weights)
        wanted = np.where(duals > 0, *weights) == np.inf
        wanted[:: max(1, int(1 / self.fraction))] = True
        return [(chunk.lend(picks[wanted]), duals[wanted])]
