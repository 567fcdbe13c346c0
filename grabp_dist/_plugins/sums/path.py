"""Mehrotra's method on scaled sums. Its point only tells which terms are near their kinks.

A residual is r = compliance y + p - q. The excess p pairs with the room between y and its cap, and
q with that above its floor. Both of those move with the limits' multipliers, and a limit is one
more such term. Hard rows get a high price and z a slight ridge, so there always is an optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.effort import Effort, pieces
from grabp_dist._methods.settings import TO_THE_BOUNDARY
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._plugins.terms import Sums

_HIGH_PRICE = 1e6  # What has no price gets so many times its usual weight.
_RIDGE = 1e-12
_SOFTENING = 1e-4  # Within a step an equation gives way so much, or it would drown the other rows.
_FIRST_MULTIPLIER = 300  # A path that starts below the true one jams, and one above is only slow.
_FIRST_PRODUCTS = 10  # Hard rows and limits start so many times further inside than the terms.
_MOST_CORRECTIONS = 2  # More of Gondzio's corrections seldom lengthen a step.
_MOST_STEPS = 80
_SETTLED, _LEAST_LENGTH, _LEAST_PRICE = 0.1, 1e-3, 1e-2
_BLOCK_ENTRIES = 2**16  # A block of this size stays in the cache while it is scaled and multiplied.


class Step(NamedTuple):
    z: Floats
    y: Floats
    slacks: Floats
    rooms: Floats


class Path:
    """The arrays of shape (2, m + k) have p and q, or their rooms, for the terms and the limits."""

    def __init__(self, sums: Sums, effort: Effort) -> None:
        m, count, (above, below, compliance) = len(sums.level), sums.prices.limits, sums.prices
        self._sums, self._m, self._above, self._below = sums, m, above[1:], below[1:]
        self._effort = effort
        self._is_linear = not (compliance.any() or sums.Q.any())
        self._softening = _SOFTENING * (sums.prices.is_hard & (below[0] > 0))
        self.z, multipliers = np.zeros(len(sums.cost)), np.full(count, float(_FIRST_MULTIPLIER))
        is_soft = np.pad(~sums.prices.is_hard, (0, count))
        prices = np.array([side[0] + multipliers @ side[1:] for side in (above, below)])
        prices = np.hstack([prices, np.tile([[np.inf], [0]], count)])

        usual = np.append(1 / compliance, multipliers)
        width = np.minimum(prices, 2 * usual).sum(axis=0)[is_soft].mean() if is_soft.any() else 1
        usual[:m][sums.prices.is_hard] = _FIRST_PRODUCTS * width
        prices = np.minimum(prices, _HIGH_PRICE * np.where(is_soft, usual, 1 + usual / 1e3))
        near = np.minimum(prices, 2 * usual)
        slacks = 1 + np.maximum([-sums.level, sums.level], 0)
        slacks = np.hstack([slacks, np.tile(_FIRST_PRODUCTS * width / multipliers, (2, 1))])
        rooms = near.sum(axis=0) * slacks[::-1] / slacks.sum(axis=0)
        self._y, self._rooms = rooms[1] - near[1], rooms + (prices - near)
        # The path keeps the ratios of these products, so a far row does not set its scale.
        self._products = np.maximum(slacks * rooms, width / 2)
        self._slacks = self._products / self._rooms
        self._soft = np.flatnonzero(is_soft)[:: m // 500 + 1]
        own = np.minimum(above[0] + below[0], 1 / compliance)[is_soft[:m]]
        self._own_price = max(float(own.sum()), _LEAST_PRICE)
        self._first_gap = width * len(is_soft)

    def follow(self, accuracy: float) -> bool:
        """Moves z, and returns whether it has become so accurate."""
        left, price = 1.0, 0.0  # This share of the first residuals is left.
        for _ in range(_MOST_STEPS):
            self._effort.poll()
            share = float(self._shares(None, 0, 0).mean())
            # The gap is measured by the sums as they are now, once their multipliers have settled.
            before, price = price, self._own_price + float(self._y[self._m :].sum())
            length = np.clip(
                quantile(self._slacks[:, self._soft].sum(axis=0), 0.3), _LEAST_LENGTH, 1
            )
            is_close = max(share * self._first_gap / price, left) < accuracy * length
            if is_close and abs(price - before) < _SETTLED * price:
                return True
            step = self._step(share)
            primal, dual = self._lengths(step, TO_THE_BOUNDARY)
            if not np.isfinite(step.z.sum() + primal + dual):
                break
            self.z, self._slacks = self.z + primal * step.z, self._slacks + primal * step.slacks
            self._y, self._rooms = self._y + dual * step.y, self._rooms + dual * step.rooms
            left *= 1 - min(primal, dual)
        return False

    def _step(self, share: float) -> Step:
        direction = self._linearised(share)
        step = direction(-self._slacks)
        lengths = self._lengths(step, 1.0)
        target = min(1, self._shares(step, *lengths).mean() / share) ** 3 * share
        aim = target * self._products - min(lengths) ** 0.5 * step.slacks * step.rooms
        step, target = direction(aim / self._rooms - self._slacks), max(target, share / 100)
        lengths = self._lengths(step, 1.0)
        for _ in range(_MOST_CORRECTIONS * (min(lengths) < 0.5)):
            shares = self._shares(step, *(min(1, 1.5 * length + 0.2) for length in lengths))
            changes = np.maximum(shares.clip(target / 10, 10 * target) - shares, -10 * target)
            aim = aim + changes * self._products
            longer = direction(aim / self._rooms - self._slacks)
            if not sum(further := self._lengths(longer, 1.0)) > sum(lengths) + 0.02:
                break
            step, lengths = longer, further
        return step

    def _shares(self, step: Step | None, primal: float, dual: float) -> Floats:
        """How much of each first product is left, after such a step."""
        slacks, rooms = self._slacks, self._rooms
        if step:
            slacks, rooms = slacks + primal * step.slacks, rooms + dual * step.rooms
        return np.asarray(slacks * rooms / self._products)

    def _lengths(self, step: Step, share: float) -> tuple[float, float]:
        falls = (-(step.slacks / self._slacks).min(), -(step.rooms / self._rooms).min())
        primal, dual = (share / max(fall, share) for fall in falls)
        return (primal, dual) if self._is_linear else (min(primal, dual),) * 2

    def _linearised(self, share: float) -> Callable[[Floats], Step]:
        """Newton's step, given how the slacks would change if their rooms stayed as they are."""
        sums, m, above, below = self._sums, self._m, self._above, self._below
        (p, q), ratios, y = self._slacks, self._slacks / self._rooms, self._y
        up, down = ratios[:, :m]
        weights = 1 / (sums.prices.compliance + share * self._softening + up + down)
        coupling, widths = above * up - below * down, above + below
        border = sums.limits + (coupling * weights) @ sums.A
        corner = (widths * (up * down * weights)) @ widths.T + np.diag(ratios[:, m:].sum(axis=0))
        solve = _factored(sums.Q + _normal_matrix(sums.A, weights, self._effort), border, corner)
        totals = sums.limits @ self.z + above @ p[:m] + below @ q[:m] - sums.ceilings
        errors = np.append(sums.residuals(self.z) - sums.prices.compliance * y[:m], totals) - p + q
        gradient = sums.cost + sums.Q @ self.z + _RIDGE * self.z + y[m:] @ sums.limits

        def direction(changes: Floats) -> Step:
            left = errors - changes[0] + changes[1]
            pulls = weights * left[:m]
            excess = left[m:] + above @ changes[0, :m] + below @ changes[1, :m] + coupling @ pulls
            dz, rises = solve(-gradient - (y[:m] + pulls) @ sums.A, -excess)
            dy = np.append(pulls + weights * (sums.A @ dz + rises @ coupling), rises)
            rooms = np.array([-dy, dy])
            rooms[0, :m] += rises @ above
            rooms[1, :m] += rises @ below
            return Step(dz, dy, changes - ratios * rooms, rooms)

        return direction


def _normal_matrix(A: Matrix, weights: Floats, effort: Effort) -> Floats:
    (m, n), roots = A.shape, np.sqrt(weights)

    def part(run: tuple[int, int]) -> Floats:
        step = max(_BLOCK_ENTRIES // n, n) if isinstance(A, np.ndarray) else max(1, m)
        total = np.zeros((n, n))
        for first in range(*run, step):
            rows = slice(first, min(first + step, run[1]))
            block = scaled(A[rows], roots[rows])
            total += block.T @ block
        return total

    return np.asarray(sum(effort.map(part, pieces(m, A.size**2 / max(1, m))), _RIDGE * np.eye(n)))


def _factored(
    normal: Floats, border: Floats, corner: Floats
) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    n = len(normal)
    matrix = np.empty((n + len(corner),) * 2, order="F")
    matrix[:n, :n], matrix[n:, :n], matrix[:n, n:], matrix[n:, n:] = (
        normal,
        border,
        border.T,
        -corner,
    )
    matrix[np.diag_indices(n)] *= 1 + 1e-14  # Rounding must not make it singular.
    factor, pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)

    def solve(top: Floats, bottom: Floats) -> tuple[Floats, Floats]:
        solution = lapack.dgetrs(factor, pivots, np.append(top, bottom))[0]
        return solution[:n], solution[n:]

    return solve
