"""The steps of the dual method: price the sides, and raise the weight of one that is broken.

The weights always cancel the cost and keep to their limits, so z is optimal once it meets every
side. A side that is paid for by its square gets a variable for its violation when it first enters.
"""

import math
from typing import Any, NamedTuple

from grabp_dist._blocks.jit import inlined, kernel
from grabp_dist._blocks.row_ops import add_row
from grabp_dist._blocks.row_ops import dot as row_dot
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods.solvers.dual.tableau import (
    BOXED,
    CURVED,
    FREE,
    Tableau,
    add_multiple,
    dot,
    exchange,
    find_curved_move,
    find_shares,
    first_to_leave,
    gather_curved_shares,
    refine,
    release_to_curvature,
)

SOLVED, UNFINISHED, CONFLICT, NO_ROOM, INACCURATE = range(5)
LISTED, VARIABLES, LAST = range(3)  # These index `Sides.counts`.
_WORK_PER_ENTRY, _WORK_PER_SIDE, _WORK_PER_SLOT = 5.0, 100.0, 1000.0  # They are measured.


class Sides(NamedTuple):
    """The constraints of a `Program`, and what the method keeps for each."""

    row: Indices
    sign: Floats
    level: Floats
    floor: Floats
    cap: Floats
    compliance: Floats
    allowance: Floats
    tolerance: Floats
    weights: Floats  # A side that has a slot has its weight there, and 0 here.
    variable: Indices  # This one holds the violation that is squared; 0 means none.
    is_active: Mask
    is_listed: Mask
    shortlist: Indices  # Only these are priced at every step.
    broken: Indices
    excess: Floats
    counts: Indices  # They tell the shortlist's length, the variables in use, and the last side.
    linear: Floats  # This is the cost, with an entry for each column of the rows.
    row_entries: float


@inlined
def _excess(A: Any, sides: Sides, p: int, z: Floats, own: Floats) -> float:
    value = sides.sign[p] * row_dot(A, sides.row[p], sides.row[p], own, own) - sides.level[p]
    return float(value - z[sides.variable[p]] if sides.variable[p] else value)


@inlined
def _is_broken(sides: Sides, p: int, excess: float, noise: float) -> bool:
    """Whether its weight should move, and can."""
    limit = sides.cap[p] if excess > 0.0 else sides.floor[p]
    return bool(abs(excess) > sides.tolerance[p] + noise and sides.weights[p] != limit)


@inlined
def _noise(z: Floats) -> float:
    return 4.0 * EPSILON * math.sqrt(dot(z, z))


@kernel
def _load(A: Any, sides: Sides, at: Tableau, p: int, direction: float) -> bool:
    """Makes side p the entering one. Returns false if it needs a variable, and none is left."""
    if sides.compliance[p] and not sides.variable[p]:
        j = sides.counts[VARIABLES]
        if j == at.z.size:
            return False
        sides.variable[p], sides.counts[VARIABLES] = j, j + 1
        at.diagonal[j], at.edges[j, j] = 1.0 / sides.compliance[p], math.sqrt(sides.compliance[p])
        at.owners[j] = CURVED
    for j in range(at.entering.size):
        at.entering[j] = 0.0
    add_row(A, sides.row[p], direction * sides.sign[p], at.entering[: sides.linear.size])
    if sides.variable[p]:
        at.entering[sides.variable[p]] = -direction
    return True


@kernel
def _activate(sides: Sides, at: Tableau, p: int, slot: int, direction: float) -> None:
    exchange(at, slot, direction)
    at.owners[slot], at.levels[slot], at.weights[slot] = p, sides.level[p], sides.weights[p]
    at.floors[slot], at.caps[slot] = sides.floor[p], sides.cap[p]
    sides.weights[p], sides.is_active[p] = 0.0, True


@kernel
def _deactivate(sides: Sides, at: Tableau, slot: int, is_at_cap: bool) -> float:
    """Returns the weight that its owner takes along."""
    p, weight = at.owners[slot], at.caps[slot] if is_at_cap else at.floors[slot]
    if p >= 0:
        sides.weights[p], sides.is_active[p] = weight, False
    return float(weight)


@kernel
def _recompute(A: Any, sides: Sides, at: Tableau) -> None:
    for j in range(at.gradient.size):
        at.gradient[j] = sides.linear[j] if j < sides.linear.size else 0.0
    for p in range(sides.row.size):
        weight = sides.weights[p]
        if weight:
            add_row(A, sides.row[p], weight * sides.sign[p], at.gradient[: sides.linear.size])
            if sides.variable[p]:
                at.gradient[sides.variable[p]] -= weight
    refine(at)


@kernel
def install(A: Any, sides: Sides, at: Tableau, guess: Indices) -> None:
    """Gives slots to these sides, and then takes away those whose weights break their limits.

    Where no curvature takes over, an artificial limit does, which the caller is to move outwards.
    """
    n = at.z.size
    for k in range(len(at.coupling)):
        release_to_curvature(at, k)
    for p in guess:
        if sides.is_active[p] or not _load(A, sides, at, p, 1.0):
            continue
        rate, slot, firmest = find_shares(at), -1, 1e-7
        for k in range(n):
            if at.owners[k] == FREE and abs(at.shares[k]) > firmest * at.lengths[k]:
                slot, firmest = k, abs(at.shares[k]) / at.lengths[k]
        if slot < 0 and rate:
            find_curved_move(at)
            slot = gather_curved_shares(at, rate)
        if slot >= 0:
            _activate(sides, at, p, slot, 1.0)
    _recompute(A, sides, at)
    k = 0
    while k < n:
        weight = at.weights[k]
        if at.owners[k] == CURVED or at.floors[k] <= weight <= at.caps[k]:
            k += 1
            continue
        kept = _deactivate(sides, at, k, weight > at.caps[k])
        add_multiple(kept, at.normals[k], at.gradient)
        if release_to_curvature(at, k):
            refine(at)
            k = 0
            continue
        sign = math.copysign(1.0, weight - kept)
        for j in range(n):
            at.normals[k, j], at.edges[k, j] = sign * at.normals[k, j], sign * at.edges[k, j]
        at.owners[k], at.levels[k] = BOXED, sign * at.levels[k]
        at.floors[k], at.caps[k], at.weights[k] = 0.0, math.inf, abs(weight - kept)


@kernel
def _extend_shortlist(A: Any, sides: Sides, z: Floats) -> int:
    """Prices all sides, and lists the worst of each run of broken ones.

    Returns how many are broken, or -1 if only rounding errors in the active ones are left.
    """
    count, is_accurate, noise, own = 0, True, _noise(z), z[: sides.linear.size]
    for p in range(sides.row.size):
        excess = _excess(A, sides, p, z, own)
        if sides.is_active[p]:
            is_accurate &= abs(excess) <= sides.tolerance[p] + noise
        elif _is_broken(sides, p, excess, noise):
            sides.broken[count], sides.excess[count] = p, abs(excess)
            count += 1
    runs = min(count, 2 * own.size + 10)
    if sides.counts[LISTED] > 2 * own.size + 20:
        sides.is_listed[:], sides.counts[LISTED] = False, 0
    for run in range(runs):
        worst = run * count // runs
        for k in range(worst + 1, (run + 1) * count // runs):
            worst = k if sides.excess[k] > sides.excess[worst] else worst
        p = sides.broken[worst]
        if not sides.is_listed[p]:
            sides.is_listed[p], sides.shortlist[sides.counts[LISTED]] = True, p
            sides.counts[LISTED] += 1
    return count if count or is_accurate else -1


@kernel
def _worst_listed(A: Any, sides: Sides, z: Floats, usual_weight: float) -> tuple[int, float]:
    """A soft side whose weight has little room gains little, and so waits until z has settled."""
    worst, largest, best, noise, own = -1, 0.0, 0.0, _noise(z), z[: sides.linear.size]
    for p in sides.shortlist[: sides.counts[LISTED]]:
        if not sides.is_active[p]:
            excess = _excess(A, sides, p, z, own)
            gain = abs(excess) * min(sides.cap[p] - sides.floor[p], usual_weight)
            if gain > best and _is_broken(sides, p, excess, noise):
                worst, largest, best = p, excess, gain
    return worst, largest


@kernel
def _enter(sides: Sides, at: Tableau, p: int, excess: float) -> int:
    """Moves side p's weight until it is met or the weight is at its limit.

    Returns how many steps that took, or -1 if nothing stops the weight.
    """
    direction, excess = math.copysign(1.0, excess), abs(excess)
    limit = sides.cap[p] if direction > 0.0 else sides.floor[p]
    for steps in range(1, at.z.size + 2):
        rate = find_shares(at)
        slot, blocked = first_to_leave(at)
        met, room = excess / rate if rate else math.inf, abs(limit - sides.weights[p])
        step = min(met, room, blocked if slot >= 0 else math.inf)
        if step == math.inf:
            if excess > sides.allowance[p] / 2.0:
                return -1
            sides.tolerance[p] = 1.5 * excess  # The sides meet, as far as the rule can tell.
            return steps
        for k in range(at.z.size):
            at.weights[k] -= 0.0 if at.owners[k] == CURVED else step * at.shares[k]
        sides.weights[p] = limit if step == room else sides.weights[p] + direction * step
        if rate:
            find_curved_move(at)
            add_multiple(-step, at.move, at.z)
            excess = max(excess - step * rate, 0.0)
        if step == met:
            _activate(sides, at, p, gather_curved_shares(at, rate), direction)
        if not step < min(met, room):
            return steps
        _deactivate(sides, at, slot, at.shares[slot] < 0.0)
        if not release_to_curvature(at, slot):
            add_multiple(-excess / at.shares[slot], at.edges[slot], at.z)
            _activate(sides, at, p, slot, direction)
            return steps
    return at.z.size


@kernel
def iterate(A: Any, sides: Sides, at: Tableau, budget: float) -> tuple[int, float]:
    """Returns how it has ended, and its work. In a conflict the shares make up the last side."""
    n, work = at.z.size, 0.0
    step_work = n * (3.0 * _WORK_PER_ENTRY * n + _WORK_PER_SLOT)
    side_work = _WORK_PER_SIDE + _WORK_PER_ENTRY * sides.row_entries
    while work < budget:
        _recompute(A, sides, at)
        work += 3.0 * step_work + sides.row.size * side_work
        broken = _extend_shortlist(A, sides, at.z)
        if broken <= 0:
            return INACCURATE if broken else SOLVED, work
        usual_weight = math.sqrt(dot(at.weights, at.weights) / n) or 1.0
        for _ in range(n + 10):
            p, excess = _worst_listed(A, sides, at.z, usual_weight)
            if p < 0 or work > budget:
                break
            if not _load(A, sides, at, p, math.copysign(1.0, excess)):
                return NO_ROOM, work
            steps = _enter(sides, at, p, excess)
            if steps < 0:
                sides.counts[LAST], sides.excess[0] = p, excess
                return CONFLICT, work
            work += steps * step_work + sides.counts[LISTED] * side_work
    return UNFINISHED, work


def step_work(slots: int, row_entries: float) -> float:
    """That of one step, with the shortlist at its usual length."""
    side_work = _WORK_PER_SIDE + _WORK_PER_ENTRY * row_entries
    return slots * (3 * _WORK_PER_ENTRY * slots + _WORK_PER_SLOT + 5 * side_work)
