"""The exact finish for dense rows and moderate n."""

from collections.abc import Callable

import numpy as np

from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.active_set import ActiveSet, Conflict, Lost
from grabp_dist._methods.exact.farkas import proof_from
from grabp_dist._methods.exact.subsystem import PRECISION, Equilibrated, Proof, Sides

# Shares of its allowance by which a side is loosened when the rows meet only up to rounding.
_LOOSENINGS = (0.0, 0.01, 0.4, 0.97)
_MARGIN_KEPT = 0.7
_FURTHEST = 1e7  # in first margins; beyond that it is the margin that drives z away
_MOST_PUSHES = 4


class LeastDistance:
    """The nearest point of the working set, or a proof that it has none.

    A nearest point lies on the boundary, where the next scan finds new violations. So, unless
    that very point is wanted, every side is first tightened by a margin. A conflict then either
    is a proof, or bounds the margin that is possible, and the margin shrinks to fit.

    The anchor is fixed, the margin only shrinks and active rows are kept, so each round ends
    further from the anchor than the last. That is why dropping other rows cannot make a cycle.
    """

    name = "nnls"
    rough = False

    def __init__(self, anchor: Floats, margin: float, poll: Callable[[], None]) -> None:
        self._solver, self._poll = ActiveSet(anchor, poll), poll
        self._margin = self._first_margin = margin
        self._loosening = 0
        self._equalities: Indices = np.zeros(0, np.int64)  # rows that come in opposite pairs

    @property
    def needed(self) -> Indices:
        return self._solver.numbers

    def solve(self, system: Equilibrated) -> Floats | Proof | None:
        upper, lower = system.sides
        numbers, allowance = system.subsystem.rows.known_numbers, system.allowance
        quarter_width = np.maximum(upper - lower, 0) / 4
        push, pushes, found = np.zeros((2, len(upper))), 0, None
        while True:
            margins = np.minimum(self._margin, quarter_width) * ~np.isin(numbers, self._equalities)
            inward = [
                margins + np.minimum(extra, quarter_width) - _LOOSENINGS[self._loosening] * allowed
                for extra, allowed in zip(push, allowance, strict=True)
            ]
            sides = Sides(upper - inward[0], lower + inward[1])
            slack = Sides(*(PRECISION * allowed + margins / 4 for allowed in allowance))
            try:
                radius = _FURTHEST * self._first_margin if self._margin else np.inf
                found = self._solver.nearest(system, sides, slack, radius)
            except Lost:
                if not self._give_way():
                    return found
            except Conflict as conflict:
                y = conflict.weights
                used = np.flatnonzero(y)
                gap = y[used] @ np.where(y > 0, upper, lower)[used]
                if gap < 0 and (proof := proof_from(system, y, self._poll)):
                    return proof
                room = gap - 10 * np.abs(y) @ np.where(y > 0, *allowance)
                if self._margin and room > 0 and margins[used].any():
                    possible = min(1, gap / (np.abs(y) @ margins)) * margins[used].max()
                    self._margin = _MARGIN_KEPT * possible
                elif self._margin and self._exempt_pair(numbers, y, margins):
                    continue
                elif not self._give_way():
                    return found
            else:
                missed = system.unmet(found)
                if missed is None or pushes == _MOST_PUSHES:
                    return found
                self._margin, pushes = 0.0, pushes + 1
                push += 2 * np.array(missed)

    def _exempt_pair(self, numbers: Indices, weights: Floats, margins: Floats) -> bool:
        """An equality written as two rows leaves no margin for them, but may for the others."""
        pair = np.flatnonzero(np.abs(weights) > 1e-9 * np.abs(weights).max())
        if len(pair) != 2 or not margins[pair].any():
            return False
        self._equalities = np.append(self._equalities, numbers[pair])
        return True

    def _give_way(self) -> bool:
        if self._margin:
            self._margin = 0.0
        elif self._loosening + 1 < len(_LOOSENINGS):
            self._loosening += 1
        else:
            return False
        return True
