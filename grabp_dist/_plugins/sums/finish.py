"""The exact optimum of sums. The near terms get their variables back, and a call proves it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grabp_dist._core import clock
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.result import Status
from grabp_dist._core.types import NO_ROWS, Floats, Indices, Mask
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._plugins.one_call import Answer, solve_at_once
from grabp_dist._plugins.sums.pieces import Pieces
from grabp_dist._plugins.sums.written_out import WrittenOut

_FEWEST_NEAR, _NEAR_PER_COLUMN = 20, 1.3  # Without ties, an optimum has at most n terms on kinks.
_TIED = 1e-6  # A term within this share of the usual distance is on its kink.
_FENCE_ROWS_PER_COLUMN = 4
_SLACK = 1e-3  # A limit is slack if it has room for this share of its terms.
_GROWTH = 3
_MOST_NEAR, _MOST_NEAR_PER_COLUMN = 300, 4


@dataclass(frozen=True)
class Finish:
    pieces: Pieces
    options: Mapping[str, Any]
    deadline: float

    def answer(self, better: Callable[[], Pieces] | None) -> Answer:
        """A ray holds for all terms, but its x may not meet the limits.

        Once many terms have variables, a `better` estimate costs less than more of them would.
        """
        pieces, n, is_hard = self.pieces, len(self.pieces.x), self.pieces.sums.prices.is_hard
        usual = quantile(pieces.distances[~is_hard & (pieces.distances < np.inf)], 0.5)
        is_near = is_hard.copy()
        is_near[pieces.nearest(_FEWEST_NEAR + int(_NEAR_PER_COLUMN * n), is_near)] = True
        is_near |= pieces.distances <= _TIED * usual
        while True:
            answer, missed = self._attempt(is_near, NO_ROWS)
            if missed is None:
                return answer
            if answer.result.success and self._has_strayed(missed):
                fence = pieces.nearest(_FENCE_ROWS_PER_COLUMN * n, is_near)
                answer, still_missed = self._attempt(is_near, fence)
                if still_missed is None:
                    return answer
            count = (_GROWTH - 1) * int(np.count_nonzero(is_near & ~is_hard)) // 2 + 1
            if 0 < len(missed) <= n:  # So few are left that the next call is likely to be the last.
                count = max(len(missed), count // _GROWTH)
            elif better and count > _MOST_NEAR_PER_COLUMN * n + _MOST_NEAR:
                return replace(self, pieces=better()).answer(None)
            is_near[missed[np.argsort(pieces.distances[missed])[:count]]] = True
            is_near[pieces.nearest(count, is_near)] = True

    def _has_strayed(self, crossed: Indices) -> bool:
        """Whether they are only in limits that the estimate leaves slack. A fence is then free."""
        pieces, prices = self.pieces, self.pieces.sums.prices
        sizes = (prices.above[1:] + prices.below[1:]) @ np.abs(pieces.residuals)
        is_tight = np.append(True, pieces.sums.excess(pieces.x, pieces.residuals) > -_SLACK * sizes)
        above, below, _ = prices.take(crossed)
        return not (above + below)[is_tight].any()

    def _attempt(self, is_near: Mask, fence: Indices) -> tuple[Answer, Indices | None]:
        """The answer; and unless that stands for all terms, those which it has shown to matter."""
        pieces, near, options = self.pieces, np.flatnonzero(is_near), dict(self.options)
        narrowed = pieces.narrowed(near)
        model = WrittenOut(pieces.fenced(narrowed, fence) if len(fence) else narrowed)
        if self.deadline < math.inf:
            options["time_limit"] = max(0.0, self.deadline - clock.now())
        result, x, weights = answer = model.answer(solve_at_once(model.sums, options, None))
        is_all = not len(pieces.nearest(1, is_near))
        if result.ray is not None:
            return answer, None if is_all else self._missed_along(result.ray[: len(x)], is_near)
        if weights is None:
            is_final = is_all or result.status is not Status.STALLED
            return answer._replace(x=pieces.x), None if is_final else NO_ROWS
        if weights[len(near) : len(near) + len(fence)].any():
            return answer, NO_ROWS
        multipliers = weights[len(near) + len(fence) :]
        if result.success and len(crossed := pieces.crossed(x, is_near)):
            x = pieces.with_idle_columns_back(x, multipliers)
            if x is answer.x or len(pieces.crossed(x, is_near)):
                return answer, crossed
        duals = pieces.slopes(x, np.append(result.success, multipliers))
        duals[near] = weights[: len(near)]
        return Answer(result, x, np.append(duals, multipliers)), None

    def _missed_along(self, ray: Floats, is_near: Mask) -> Indices | None:
        if len(crossed := self.pieces.crossed_along(ray, is_near)):
            return crossed
        # The far terms may have cancelled the cost, and then only rounding has made a ray.
        sums, tol = self.pieces.sums, max(self.options.get("tol", 1e-8), CANCELLED)
        above, below = (np.nan_to_num(side[0], posinf=0) for side in sums.prices[:2])
        price = np.maximum(above * (rates := sums.A @ ray), -below * rates).sum()
        size = np.abs(sums.cost) @ np.abs(ray) + price
        return None if sums.cost @ ray + price < -tol * size else NO_ROWS
