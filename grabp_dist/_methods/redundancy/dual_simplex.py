"""The most that a.x can be in a region of few sides, for very many a.

The dual simplex method starts from a corner of a box around the region. Its weights always bound
a.x, so it stops as soon as they imply the side in question, which for most is at once. A side of
the box may lie at a symbolic infinity. A point is then x + M d, for an M as large as need be.
"""

import math
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import finite_subroutine, kernel, subroutine
from grabp_dist._blocks.row_ops import fill
from grabp_dist._blocks.simd import multiply_add
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.solvers.dual.tableau import dot

IMPLIED, BROKEN, IN_DOUBT = range(3)
_LEAST_PIVOT, _TIE = 1e-11, 1e-14
_ROUNDING = 1e-15
_MOST_EXCUSED_WEIGHT = 1e3  # A side's rounding error counts for the evidence up to this weight.
# These are times n + 5. Beyond the first, it may be going in circles.
_USUAL_PIVOTS, _MOST_PIVOTS = 30, 200
_WORK_PER_PIVOT = 1500  # This comes on top of a pivot's multiplications.


@by_reference
class Polyhedron(NamedTuple):
    """normals x <= slacks, with normals of length 1. A side of infinite slack is not there."""

    normals: Floats
    by_column: Floats  # These are the normals, transposed.
    slacks: Floats
    noise: Floats  # Each slack has this rounding error.
    box: Floats  # Its two rows are the most that x can be, and that -x can.


@by_reference
class Basis(NamedTuple):
    """n sides, and room to work. Each of them is left along one of the `edges`."""

    sides: Indices  # A side of the box is -1.
    normals: Floats
    edges: Floats
    slacks: Floats
    noise: Floats
    is_far: Floats  # It is 1 for a side at infinity, whose slack is M.
    weights: Floats
    shares: Floats  # They make up the entering side from those of the basis.
    x: Floats
    d: Floats
    scratch: Floats
    excess: Floats  # Each side of the region has this excess at x.
    rates: Floats  # The excesses grow so fast along d.

    @classmethod
    def for_region(cls, region: Polyhedron) -> "Basis":
        count, n = region.normals.shape
        vectors = *np.zeros((2, n, n)), *np.zeros((8, n)), *np.zeros((2, count))
        return cls(np.zeros(n, np.int64), *vectors)


@by_reference
class Findings(NamedTuple):
    outcomes: Indices  # A side that has not been judged has -1.
    bounds: Floats  # These bound a.x, as far as that is proved.
    witnesses: Floats  # A side that can be broken is so in this direction from 0.

    @classmethod
    def for_sides(cls, normals: Floats) -> "Findings":
        return cls(np.full(len(normals), -1), np.empty(len(normals)), np.empty_like(normals))


@finite_subroutine
def _size(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(a.size):
        total += abs(a[j] * b[j])
    return total


@finite_subroutine
def largest(values: Floats, least: float) -> float:
    for i in range(values.size):
        least = values[i] if values[i] > least else least
    return least


@finite_subroutine
def _largest_size(values: Floats) -> float:
    most = 0.0
    for i in range(values.size):
        most = abs(values[i]) if abs(values[i]) > most else most
    return most


@finite_subroutine
def add_products(by_column: Floats, x: Floats, out: Floats) -> None:
    """out += x by_column, four lines at a time."""
    whole = x.size - x.size % 4
    for j in range(0, whole, 4):
        a, b, c, d = by_column[j], by_column[j + 1], by_column[j + 2], by_column[j + 3]
        p, q, r, s = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(out.size):
            total = multiply_add(q, b[i], multiply_add(p, a[i], out[i]))
            out[i] = multiply_add(s, d[i], multiply_add(r, c[i], total))
    for j in range(whole, x.size):
        a, p = by_column[j], x[j]
        for i in range(out.size):
            out[i] = multiply_add(p, a[i], out[i])


@subroutine
def box_bound(box: Floats, a: Floats) -> float:
    total = 0.0
    for j in range(a.size):
        total += abs(a[j]) * box[int(a[j] < 0.0), j] if a[j] else 0.0
    return total


@subroutine
def _start(box: Floats, a: Floats, at: Basis) -> None:
    for j in range(a.size):
        fill(at.normals[j], 0.0)
        fill(at.edges[j], 0.0)
        is_lower = a[j] < 0.0 or (a[j] == 0.0 and box[1, j] < box[0, j])
        at.normals[j, j] = at.edges[j, j] = -1.0 if is_lower else 1.0
        slack = box[int(is_lower), j]
        at.slacks[j], at.is_far[j] = (slack, 0.0) if slack < math.inf else (0.0, 1.0)
        at.sides[j], at.noise[j], at.weights[j] = -1, 0.0, abs(a[j])


@subroutine
def _vertex(at: Basis, slacks: Floats, x: Floats) -> None:
    """Refined once, since the edges gather rounding errors."""
    fill(x, 0.0)
    add_products(at.edges, slacks, x)
    for k in range(x.size):
        at.scratch[k] = slacks[k] - dot(at.normals[k], x)
    add_products(at.edges, at.scratch, x)


@subroutine
def _excused_bound(at: Basis) -> float:
    total = 0.0
    for k in range(at.weights.size):
        weight = at.weights[k]
        total += weight * at.slacks[k] - min(weight, _MOST_EXCUSED_WEIGHT) * at.noise[k]
    return total


@subroutine
def _proved_bound(box: Floats, a: Floats, at: Basis) -> float:
    """By the weights alone, and on the sides themselves. It does not trust the edges."""
    left, y = at.scratch, at.weights
    for attempt in range(3):
        total = 1.0
        for k in range(a.size):
            y[k] = max(y[k], 0.0)
            at.shares[k] = 0.0 if at.is_far[k] else -y[k]
            total, left[k] = total + y[k], a[k]
        add_products(at.normals, at.shares, left)
        if attempt == 2 or _largest_size(left) <= CANCELLED * total:
            break
        for k in range(a.size):
            y[k] = dot(at.edges[k], left) - at.shares[k]
    for j in range(a.size):
        left[j] = 0.0 if abs(left[j]) <= CANCELLED * total else left[j]
    return _excused_bound(at) + box_bound(box, left)


@subroutine
def _leaving(at: Basis) -> int:
    """The first side whose weight falls to 0; of those that tie, the firmest pivot (Harris)."""
    least, step, leaving = _LEAST_PIVOT * max(1.0, _largest_size(at.shares)), math.inf, -1
    for k in range(at.shares.size):
        if at.shares[k] > least:
            step = min(step, (max(at.weights[k], 0.0) + _TIE) / at.shares[k])
    for k in range(at.shares.size):
        if at.shares[k] > least and at.weights[k] <= step * at.shares[k]:
            leaving, least = k, at.shares[k]
    return leaving


@subroutine
def _doubt(region: Polyhedron, side: int, at: Basis, slacks: Floats, x: Floats, far: bool) -> float:
    """How much of a side's excess at this vertex may be rounding error."""
    total = _ROUNDING * _size(region.normals[side], x)
    total += CANCELLED * _largest_size(x) if far else region.noise[side] / 10.0
    for k in range(x.size):
        error = abs(slacks[k] - dot(at.normals[k], x)) + _ROUNDING * _size(at.normals[k], x)
        total += abs(at.shares[k]) * (error + (0.0 if far else at.noise[k] / 10.0))
    return total


@subroutine
def _exchange(region: Polyhedron, at: Basis, far: bool, draw: int) -> bool:
    """Let a side enter that is broken at x, or along d: the worst, unless there is a `draw`.

    One for which none can leave conflicts with the basis by no more than the tolerance.
    """
    slacks, x, excess = (at.is_far, at.d, at.rates) if far else (at.slacks, at.x, at.excess)
    for side in at.sides:
        if side >= 0:
            excess[side] = 0.0
    for _ in range(excess.size):
        worst = largest(excess, 0.0)
        if not worst:
            break
        side = draw % excess.size
        while excess[side] < (1e-3 * worst if draw else worst) or not excess[side] > 0.0:
            side = side + 1 if side + 1 < excess.size else 0
        normal = region.normals[side]
        for k in range(x.size):
            at.shares[k] = dot(at.edges[k], normal)
        is_clear = excess[side] > 1e-6 * _largest_size(x) + 1e3 * region.noise[side]
        if is_clear or excess[side] > _doubt(region, side, at, slacks, x, far):
            k = _leaving(at)
            if k >= 0:
                _pivot(region, side, k, at)
                return True
        excess[side] = 0.0
    return False


@finite_subroutine
def _pivot(region: Polyhedron, side: int, k: int, at: Basis) -> None:
    edge, n, inverse = at.edges[k], at.shares.size, 1.0 / at.shares[k]
    step = max(at.weights[k], 0.0) * inverse
    for j in range(n):
        edge[j], at.normals[k, j] = edge[j] * inverse, region.normals[side, j]
    for i in range(n):
        share, other = at.shares[i], at.edges[i]
        if i != k and share:
            at.weights[i] -= step * share
            for j in range(n):
                other[j] = multiply_add(-share, edge[j], other[j])
    at.sides[k], at.weights[k], at.is_far[k] = side, step, 0.0
    at.slacks[k], at.noise[k] = region.slacks[side], region.noise[side]


@subroutine
def _solve(region: Polyhedron, a: Floats, level: float, at: Basis) -> tuple[int, float, int]:
    """The outcome, a proved bound, and the pivots taken. A side is broken along `at.d`."""
    _start(region.box, a, at)
    slacks, excess, rates = region.slacks, at.excess, at.rates
    for pivots in range(_MOST_PIVOTS * (a.size + 5)):
        total = 1.0
        for weight in at.weights:
            total += abs(weight)
        is_finite = dot(at.weights, at.is_far) <= CANCELLED * total
        if is_finite and _excused_bound(at) <= level:
            bound = _proved_bound(region.box, a, at)
            if bound <= level:
                return IMPLIED, bound, pivots
        draw = pivots * 2654435761 % 1000003 if pivots > _USUAL_PIVOTS * (a.size + 5) else 0
        fill(at.d, 0.0)
        reach, is_far = 0.0, largest(at.is_far, 0.0) > 0.0
        if is_far:
            _vertex(at, at.is_far, at.d)
            for i in range(rates.size):
                rates[i] = 0.0 if slacks[i] < math.inf else -math.inf
            add_products(region.by_column, at.d, rates)
            if _exchange(region, at, True, draw):
                continue
            if dot(a, at.d) > CANCELLED * total * _largest_size(at.d):
                return BROKEN, math.inf, pivots
        _vertex(at, at.slacks, at.x)
        for i in range(excess.size):
            excess[i] = -slacks[i]
        add_products(region.by_column, at.x, excess)
        parallel = -100.0 * CANCELLED * _largest_size(at.d)
        for i in range(excess.size * is_far):
            if rates[i] < parallel and excess[i] > 0.0:  # The side is met far enough along d.
                reach, excess[i] = max(reach, excess[i] / -rates[i]), 0.0
        if not _exchange(region, at, False, draw):
            for j in range(a.size):
                at.d[j] = at.x[j] + reach * at.d[j]
            bound = _proved_bound(region.box, a, at)
            outcome = BROKEN if dot(a, at.x) > level else IN_DOUBT
            return IMPLIED if bound <= level else outcome, bound, pivots
    return IN_DOUBT, math.inf, _MOST_PIVOTS * (a.size + 5)


@kernel
def judge(
    region: Polyhedron,
    at: Basis,
    normals: Floats,
    levels: Floats,
    own: Indices,
    budget: float,
    quota: int,
    found: Findings,
) -> tuple[int, float]:
    """Whether the region implies each of normals x <= levels, with its `own` side left out if any.

    It stops once the work passes `budget`, or `quota` sides are not implied. Returns how many it
    has judged, and the work.
    """
    n, work, outcomes, bounds = normals.shape[1], 0.0, found.outcomes, found.bounds
    for i in range(levels.size):
        if own[i] >= 0:
            slack, region.slacks[own[i]] = region.slacks[own[i]], math.inf
        outcomes[i], bounds[i], pivots = _solve(region, normals[i], levels[i], at)
        if own[i] >= 0:
            region.slacks[own[i]] = slack
        work += (pivots + 0.3) * (n * (region.slacks.size + 8.0 * n) + _WORK_PER_PIVOT)
        if outcomes[i] != IMPLIED:
            quota -= 1
            for j in range(n):
                found.witnesses[i, j] = at.d[j]
        if work > budget or not quota:
            return i + 1, work
    return levels.size, work
