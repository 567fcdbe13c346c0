"""The steps of the dual method, which raise the weight of one broken side after another.

The weights always cancel the cost and keep to their limits, so z is optimal once it meets every
side. A side that is paid for by its square gets a variable for its violation when it first enters.
"""

import math
from typing import Any

from grabp_dist._blocks.jit import inlined, kernel, subroutine
from grabp_dist._blocks.row_ops import add_row, fill
from grabp_dist._core.types import NO_ROWS, Floats, Indices
from grabp_dist._methods.solvers.dual.pricing import (
    ACTIVE,
    CONFLICTING,
    EXCUSED,
    LISTED,
    STRIDE,
    USED,
    USED_ROWS,
    VARIABLES,
    Sides,
    allowance_of,
    best_listed,
    level_of,
    limits_of,
    refill_shortlist,
)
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
_WORK_PER_ENTRY, _WORK_PER_ROW, _WORK_PER_SLOT = 4.0, 100.0, 1000.0  # They are measured.
_LEAST_FIRST_PIVOT = 1e-7  # A side of the last basis with a weaker pivot waits for its turn.


@inlined
def _mark_used(sides: Sides, i: int) -> None:
    if not sides.flags[i]:
        sides.flags[i], sides.expiry[i] = USED, 0.0
        sides.weights[2 * i], sides.weights[2 * i + 1] = 0.0, 0.0
        sides.used[sides.counts[USED_ROWS]] = i
        sides.counts[USED_ROWS] += 1


@subroutine
def _load(A: Any, sides: Sides, at: Tableau, p: int, factor: float) -> bool:
    """Makes `factor` times side p the entering normal. Returns false if it lacks a variable."""
    compliance, normal, n = limits_of(sides, p)[2], at.entering, sides.x.size
    if compliance and not sides.variables[p]:
        j = sides.counts[VARIABLES]
        if j == normal.size:
            return False
        sides.variables[p], sides.counts[VARIABLES] = j, j + 1
        at.diagonal[j], at.edges[j, j] = 1.0 / compliance, math.sqrt(compliance)
        at.owners[j] = CURVED
    fill(normal, 0.0)
    add_row(A, p >> 1, (-factor if p & 1 else factor) / sides.lengths[p >> 1], normal[:n])
    for j in range(n):
        normal[j] *= sides.columns[j]
    if compliance:
        normal[sides.variables[p]] = -factor
    _mark_used(sides, p >> 1)
    return True


@subroutine
def _activate(sides: Sides, at: Tableau, p: int, slot: int, direction: float) -> None:
    exchange(at, slot, direction)
    at.owners[slot], at.weights[slot] = p, sides.weights[p]
    at.levels[slot] = level_of(sides, p) / sides.lengths[p >> 1]
    at.floors[slot], at.caps[slot], _ = limits_of(sides, p)
    sides.weights[p] = 0.0
    sides.flags[p >> 1] |= ACTIVE << (p & 1)


@subroutine
def _deactivate(sides: Sides, at: Tableau, slot: int, is_at_cap: bool) -> float:
    """Returns the weight that the slot's owner takes along."""
    p, weight = at.owners[slot], at.caps[slot] if is_at_cap else at.floors[slot]
    if p >= 0:
        sides.weights[p] = weight
        sides.flags[p >> 1] &= ~(ACTIVE << (p & 1))
    return float(weight)


@subroutine
def _sum_gradient(A: Any, sides: Sides, at: Tableau, linear: Floats) -> None:
    for j in range(at.gradient.size):
        at.gradient[j] = linear[j] if j < linear.size else 0.0
    for k in range(sides.counts[USED_ROWS]):
        for p in range(2 * sides.used[k], 2 * sides.used[k] + 2):
            if sides.weights[p]:
                _load(A, sides, at, p, 1.0)
                add_multiple(sides.weights[p], at.entering, at.gradient)


@subroutine
def _install(
    A: Any, sides: Sides, at: Tableau, linear: Floats, active: Indices, limited: Indices
) -> None:
    n = at.z.size
    for k in range(len(at.coupling)):
        release_to_curvature(at, k)
    for key in limited:
        p = max(key, ~key)
        floor, cap, _ = limits_of(sides, p)
        if cap < math.inf:
            _mark_used(sides, p >> 1)
            sides.weights[p] = floor if key < 0 else cap
    for p in active:
        floor, cap, _ = limits_of(sides, p)
        is_there = floor < cap and level_of(sides, p) < math.inf
        if not is_there or sides.flags[p >> 1] & ~USED or not _load(A, sides, at, p, 1.0):
            continue
        rate, slot, firmest = find_shares(at), -1, _LEAST_FIRST_PIVOT
        for k in range(n):
            if at.owners[k] == FREE and abs(at.shares[k]) > firmest * at.lengths[k]:
                slot, firmest = k, abs(at.shares[k]) / at.lengths[k]
        if slot < 0 and rate:
            find_curved_move(at)
            slot = gather_curved_shares(at, rate)
        if slot >= 0:
            _activate(sides, at, p, slot, 1.0)
    _sum_gradient(A, sides, at, linear)
    refine(at)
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


@subroutine
def _enter(sides: Sides, at: Tableau, p: int, excess: float) -> int:
    """Moves side p's weight until the side is met or the weight is at its limit.

    Returns how many steps that took, or -1 if nothing stops the weight.
    """
    direction, excess = math.copysign(1.0, excess), abs(excess)
    floor, cap, _ = limits_of(sides, p)
    limit = cap if direction > 0.0 else floor
    for steps in range(1, at.z.size + 2):
        rate, room = find_shares(at), abs(limit - sides.weights[p])
        slot, blocked = first_to_leave(at, room)
        met = excess / rate if rate else math.inf
        step = min(met, room, blocked if slot >= 0 else math.inf)
        if step == math.inf:
            if excess > allowance_of(sides, p) / 2.0:
                return -1
            sides.flags[p >> 1] |= EXCUSED  # The sides meet, as far as the rule can tell.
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


@subroutine
def _iterate(
    A: Any, sides: Sides, at: Tableau, linear: Floats, row_entries: float, budget: float
) -> tuple[int, float]:
    n, work = at.z.size, 0.0
    step_work = n * (3.0 * _WORK_PER_ENTRY * n + _WORK_PER_SLOT)
    row_work = _WORK_PER_ROW + _WORK_PER_ENTRY * row_entries
    while work < budget:
        _sum_gradient(A, sides, at, linear)
        refine(at)
        usual_weight = math.sqrt(dot(at.weights, at.weights) / n) or 1.0
        broken, read = refill_shortlist(A, sides, at.z, usual_weight)
        work += 3.0 * step_work + 2.0 * read * row_work + 30.0 * sides.upper.size
        work += sides.counts[USED_ROWS] * (4.0 * row_work + _WORK_PER_SLOT)
        if broken <= 0 and sides.counts[STRIDE] == 1:
            return INACCURATE if broken else SOLVED, work
        if broken <= 0:
            sides.counts[STRIDE] = 1
        for _ in range(2 * n + 20):
            p, excess = best_listed(A, sides, at.z, usual_weight)
            if p < 0 or work > budget:
                break
            if not _load(A, sides, at, p, math.copysign(1.0, excess)):
                return NO_ROOM, work
            steps = _enter(sides, at, p, excess)
            if steps < 0:
                sides.counts[CONFLICTING] = p if excess > 0.0 else ~p
                return CONFLICT, work
            work += steps * step_work + min(sides.counts[LISTED], sides.shortlist.size) * row_work
    return UNFINISHED, work


@kernel
def _install_or_iterate(
    is_installing: bool,
    A: Any,
    sides: Sides,
    at: Tableau,
    linear: Floats,
    basis: Any,
    row_entries: float,
    budget: float,
) -> tuple[int, float]:
    """The two share most of their subroutines, which two kernels would each compile."""
    if not is_installing:
        return _iterate(A, sides, at, linear, row_entries, budget)
    _install(A, sides, at, linear, basis[0], basis[1])
    return UNFINISHED, 0.0


def install(
    A: Any, sides: Sides, at: Tableau, linear: Floats, active: Indices, limited: Indices
) -> None:
    """Starts from a basis. A side p is at its cap, and a side ~p at its floor.

    A slot whose weight breaks its limits goes to the curvature, or else to an artificial limit,
    which the caller is to move outwards.
    """
    _install_or_iterate(True, A, sides, at, linear, (active, limited), 0.0, 0.0)


def iterate(
    A: Any, sides: Sides, at: Tableau, linear: Floats, row_entries: float, budget: float
) -> tuple[int, float]:
    """Returns how it has ended, and its work. In a conflict the shares make up the last side."""
    return _install_or_iterate(False, A, sides, at, linear, (NO_ROWS, NO_ROWS), row_entries, budget)


def step_work(slots: int, row_entries: float) -> float:
    """That of one step, with a full shortlist."""
    row_work = _WORK_PER_ROW + _WORK_PER_ENTRY * row_entries
    return slots * (3 * _WORK_PER_ENTRY * slots + _WORK_PER_SLOT + 2 * row_work)
