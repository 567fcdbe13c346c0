"""The arithmetic of a step on each constraint, for a run of them.

Row 0 of `slacks` and `duals` has the pairs (s, y - floor), and row 1, if there is one, the pairs
(v, cap - y). A pair that a constraint lacks has a slack of 0 and a huge dual.
"""

import math
from typing import Any

from grabp_dist._blocks.jit import finite_kernel, inlined
from grabp_dist._core.types import Floats, Mask

_BLOCK = 1024  # With so many constraints at a time, several short loops share the fastest cache.


@finite_kernel
def linearise(
    start: int, stop: int, slacks: Floats, duals: Floats, resistance: Floats, out: Floats
) -> None:
    """D, by which each constraint's y follows its row."""
    s, p, D = slacks[0, start:stop], duals[0, start:stop], out[start:stop]
    v, q, r = slacks[-1, start:stop], duals[-1, start:stop], resistance[start:stop]
    capped, resists = len(slacks) > 1, resistance.size > 0
    for i in range(D.size):
        D[i] = 1.0 / (s[i] / p[i] + (v[i] / q[i] if capped else 0.0) + (r[i] if resists else 0.0))


@finite_kernel
def aim(
    start: int,
    stop: int,
    slacks: Floats,
    duals: Floats,
    y: Floats,
    D: Floats,
    room: Floats,
    last_slacks: Floats,
    last_y: Floats,
    goal: tuple[float, float, float, float],
    d_slacks: Floats,
    d_y: Floats,
    weights: Floats,
) -> None:
    """The step as it would be if z stood still, and the `weights` with which that pulls on z.

    Mehrotra's goal for a product is `target` less `curve` times that of the last step's parts.
    With a `primal` length, Gondzio's is the last goal, moved by as much as that step would leave
    the product far from `target`.
    """
    target, curve, primal, dual = goal
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        dy, before, slack = d_y[first:last], last_y[first:last], room[first:last]
        for i in range(dy.size):
            dy[i] = -slack[i]
        for pair in range(len(slacks)):
            s, p, sign = slacks[pair, first:last], duals[pair, first:last], 1.0 - 2.0 * pair
            ds, out = last_slacks[pair, first:last], d_slacks[pair, first:last]
            if primal:
                for i in range(dy.size):
                    dp = sign * before[i]
                    product = (s[i] + primal * ds[i]) * (p[i] + dual * dp)
                    pull = min(max(product, 0.1 * target), 10.0 * target) - product
                    wanted = s[i] * (p[i] + dp) + p[i] * ds[i] + max(pull, -10.0 * target)
                    out[i] = wanted / p[i] if s[i] > 0.0 else 0.0
                    dy[i] += sign * out[i]
            elif target or curve:
                for i in range(dy.size):
                    wanted = target - curve * sign * ds[i] * before[i]
                    out[i] = wanted / p[i] if s[i] > 0.0 else 0.0
                    dy[i] += sign * out[i]
            else:
                out[:] = 0.0
        d, now, total = D[first:last], y[first:last], weights[first:last]
        for i in range(dy.size):
            dy[i] *= d[i]
            total[i] = now[i] + dy[i]


@finite_kernel
def complete(
    start: int,
    stop: int,
    slacks: Floats,
    duals: Floats,
    D: Floats,
    image: Floats,
    d_slacks: Floats,
    d_y: Floats,
) -> tuple[float, float, float, float, float, float]:
    """Finishes the step of `aim`, given how the rows move.

    Returns the fastest fall, as a share of itself, of any slack, of a dual, and of a slack that is
    its constraint's only one; and the gap's slopes in the two lengths and in their product.
    """
    primal, dual, lone, by_primal, by_dual, by_both = 1e-3, 1e-3, 1e-3, 0.0, 0.0, 0.0
    for first in range(start, stop, _BLOCK):
        last = min(first + _BLOCK, stop)
        dy, d, moved = d_y[first:last], D[first:last], image[first:last]
        for i in range(dy.size):
            dy[i] += d[i] * moved[i]
        for pair in range(len(slacks)):
            s, p, sign = slacks[pair, first:last], duals[pair, first:last], 1.0 - 2.0 * pair
            ds, v, capped = d_slacks[pair, first:last], slacks[-1, first:last], len(slacks) > 1
            for i in range(dy.size):
                dp = sign * dy[i]
                rise = dp / p[i]
                ds[i] = step = ds[i] - s[i] - s[i] * rise
                fall = -step / (s[i] + 1e-300)
                primal = fall if fall > primal else primal
                fall = 0.0 if capped and v[i] > 0.0 else fall
                lone = fall if fall > lone else lone
                dual = -rise if -rise > dual else dual
                by_primal += step * p[i]
                by_dual += s[i] * dp
                by_both += step * dp
    return primal, dual, lone, by_primal, by_dual, by_both


@inlined
def _kept_positive(old: float, new: float, central: float) -> float:
    return new if new >= 0.0099 * old else min(max(central, 0.01 * old), 0.5 * old)


@finite_kernel
def move(
    start: int,
    stop: int,
    slacks: Floats,
    duals: Floats,
    y: Floats,
    d_slacks: Floats,
    d_y: Floats,
    primal: float,
    dual: float,
    mu: float,
) -> float:
    """Returns the new gap. A variable that would pass 0 stops short, at a product near mu."""
    s, p, ds = slacks[0, start:stop], duals[0, start:stop], d_slacks[0, start:stop]
    v, q, dv = slacks[-1, start:stop], duals[-1, start:stop], d_slacks[-1, start:stop]
    now, dy, gap = y[start:stop], d_y[start:stop], 0.0
    if len(slacks) == 1:
        for i in range(dy.size):
            s[i] += primal * ds[i]
            new = _kept_positive(p[i], p[i] + dual * dy[i], mu / s[i])
            now[i] = new if s[i] > 0.0 else now[i] + dual * dy[i]
            p[i] = new
            gap += s[i] * new
        return gap
    for i in range(dy.size):
        below, above, change = s[i] + primal * ds[i], v[i] + primal * dv[i], dual * dy[i]
        if p[i] + change < 0.0099 * p[i]:
            change = _kept_positive(p[i], 0.0, mu / abs(below)) - p[i]
        if q[i] - change < 0.0099 * q[i]:
            change = q[i] - _kept_positive(q[i], 0.0, mu / abs(above))
        now[i], p[i], q[i] = now[i] + change, p[i] + change, q[i] - change
        # Raising both slacks alike leaves the constraint's equation as it was.
        lift = max(
            _kept_positive(s[i], below, mu / p[i]) - below,
            _kept_positive(v[i], above, mu / q[i]) - above,
        )
        s[i], v[i] = below + lift, above + lift
        gap += s[i] * p[i] + v[i] * q[i]
    return gap


@finite_kernel
def to_slacks(start: int, stop: int, values: Floats, levels: Floats, scales: Floats) -> float:
    """From the rows' values, in place. Returns the largest violation, in the user's units."""
    slack, level, scale = values[start:stop], levels[start:stop], scales[start:stop]
    largest = 0.0
    for i in range(slack.size):
        slack[i] = level[i] - slack[i]
        violation = -slack[i] / scale[i]
        largest = violation if violation > largest else largest
    return largest


@finite_kernel
def shorten(
    start: int, stop: int, ahead: Floats, old: Floats, scales: Floats, share: float
) -> float:
    """The same for the slacks after a `share` of the step from `old` to `ahead`."""
    slack, before, scale = ahead[start:stop], old[start:stop], scales[start:stop]
    largest = 0.0
    for i in range(slack.size):
        slack[i] = before[i] + share * (slack[i] - before[i])
        violation = -slack[i] / scale[i]
        largest = violation if violation > largest else largest
    return largest


@finite_kernel
def mark_neared(
    start: int, stop: int, old: Floats, ahead: Floats, sides: Any, t: float, later: float, out: Mask
) -> None:
    """Whether a step would halve the distance to a boundary, which is faced from one of `sides`."""
    before, after, facing = old[start:stop], ahead[start:stop], sides[start:stop]
    marks = out[start:stop]
    for i in range(marks.size):
        marks[i] = facing[i] * (after[i] + later) < max(facing[i] * (before[i] + t), 0.0) / 2


@finite_kernel
def centre(
    start: int,
    stop: int,
    room: Floats,
    floor: Floats,
    cap: Floats,
    compliance: Floats,
    mu: float,
    length: float,
    slacks: Floats,
    duals: Floats,
    y: Floats,
) -> None:
    """Gives every pair the product mu. A hard side gets a slack of at least `length`."""
    for i in range(start, stop):
        slack, width = room[i], cap[i] - floor[i]
        s, v, p, q = max(slack, 0.0) + length, 0.0, 1e200, 1e200
        if floor[i] == -math.inf:
            s, y[i] = 0.0, 0.0
        elif width < math.inf:
            middle = mu / width
            large = (math.hypot(slack, 2.0 * middle) + abs(slack)) / 2.0
            far, near = middle + large, middle + middle * (middle / large)
            s, v = (far, near) if slack > 0.0 else (near, far)
            p, q = mu / s, mu / v
            y[i] = floor[i] + p if slack > 0.0 else cap[i] - q
        else:
            if compliance[i]:
                large = (math.sqrt(slack * slack + 4.0 * compliance[i] * mu) + abs(slack)) / 2.0
                s = large if slack > 0.0 else compliance[i] * mu / large
            y[i] = p = mu / s
        slacks[0, i], duals[0, i] = s, p
        if len(slacks) > 1:
            slacks[1, i], duals[1, i] = v, q
