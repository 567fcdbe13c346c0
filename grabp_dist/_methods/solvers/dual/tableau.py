"""A square basis with its explicit inverse, and the ways in which it changes.

Each slot has a normal, and an edge along which only that normal's value changes. A slot is held by
an active side, by an artificial limit, or by the cost's curvature. The edges of the last kind are
conjugate, as in Goldfarb and Idnani's method. Without them this is the dual simplex method.
"""

import math
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import finite_subroutine, subroutine
from grabp_dist._blocks.row_ops import fill
from grabp_dist._blocks.simd import multiply_add, row_sums
from grabp_dist._core.types import Floats, Indices

# These own the slots that no side does. A free slot keeps its level, and bears no weight.
FREE, BOXED, CURVED = -1, -2, -3
_LEAST_SHARE = 1e-11  # A share below this part of its edge's length is rounding error.
_ARTIFICIAL_BONUS = 1e3  # In a tie, an artificial limit leaves unless its pivot is this much worse.


@by_reference
class Tableau(NamedTuple):
    owners: Indices
    normals: Floats
    edges: Floats
    levels: Floats
    floors: Floats
    caps: Floats
    weights: Floats
    z: Floats
    entering: Floats  # This normal is about to get a slot.
    shares: Floats  # They make up that normal from those of the slots.
    lengths: Floats  # These are the edges' lengths when the shares were found.
    move: Floats
    gradient: Floats  # It includes the sides that have a weight and no slot, but not Q z.
    diagonal: Floats  # This is Q's.
    coupling: Floats  # These are the other entries of Q's leading block, which may be empty.
    flatness: float  # A unit direction with less curvature has none.
    # For a firmer pivot, a weight may pass its limit by this share of the largest.
    overshoot: float


def new_tableau(
    z: Floats, diagonal: Floats, coupling: Floats, flatness: float, overshoot: float
) -> Tableau:
    """Every slot is free, but for those that a diagonal Q holds."""
    n = len(z)
    owners, normals, edges = np.full(n, FREE), np.eye(n), np.eye(n)
    if not coupling.size and len(curved := np.flatnonzero(diagonal > flatness)):
        owners[curved], edges[curved, curved] = CURVED, diagonal[curved] ** -0.5
    floors, caps, weights, entering, shares, lengths, move, gradient = np.zeros((8, n))
    scratch = entering, shares, lengths, move, gradient
    slots = owners, normals, edges, z.copy(), floors, caps, weights
    return Tableau(*slots, z.copy(), *scratch, diagonal, coupling, flatness, overshoot)


@subroutine
def dot(a: Floats, b: Floats) -> float:
    return float(row_sums(a, b)[0])


@finite_subroutine
def add_multiple(factor: float, vector: Floats, out: Floats) -> None:
    for j in range(vector.size):
        out[j] = multiply_add(factor, vector[j], out[j])


@finite_subroutine
def _times_q(at: Tableau, vector: Floats, out: Floats) -> None:
    for j in range(out.size):
        out[j] = at.diagonal[j] * vector[j]
    for j in range(len(at.coupling)):
        out[j] += dot(at.coupling[j], vector)


@finite_subroutine
def find_shares(at: Tableau) -> float:
    """Returns how fast the entering side's excess falls as its weight rises."""
    rate, normal = 0.0, at.entering
    for k in range(normal.size):
        share, squares, _ = row_sums(at.edges[k], normal)
        at.lengths[k] = length = math.sqrt(squares)
        at.shares[k] = share = share if abs(share) > _LEAST_SHARE * length else 0.0
        rate += share * share if at.owners[k] == CURVED else 0.0
    return rate


@finite_subroutine
def find_curved_move(at: Tableau) -> None:
    """z moves against this as the entering side's weight rises."""
    fill(at.move, 0.0)
    for k in range(at.move.size):
        if at.owners[k] == CURVED and at.shares[k]:
            add_multiple(at.shares[k], at.edges[k], at.move)


@finite_subroutine
def gather_curved_shares(at: Tableau, rate: float) -> int:
    """Reflects the curved edges so that only one has a share, and returns it. `move` is used up."""
    slot, largest = 0, 0.0
    for k in range(at.shares.size):
        if at.owners[k] == CURVED and abs(at.shares[k]) > largest:
            slot, largest = k, abs(at.shares[k])
    norm = math.copysign(math.sqrt(rate), at.shares[slot])
    add_multiple(norm, at.edges[slot], at.move)
    at.shares[slot] += norm
    factor = -1.0 / (norm * at.shares[slot])
    for k in range(at.shares.size):
        if at.owners[k] == CURVED and at.shares[k]:
            add_multiple(factor * at.shares[k], at.move, at.edges[k])
            at.shares[k] = 0.0
    at.shares[slot] = -norm
    return slot


@finite_subroutine
def exchange(at: Tableau, slot: int, sign: float) -> None:
    """The entering normal, times `sign`, takes the slot."""
    edge, inverse = at.edges[slot], 1.0 / at.shares[slot]
    for k in range(edge.size):
        if k != slot and at.shares[k]:
            add_multiple(-at.shares[k] * inverse, edge, at.edges[k])
    for j in range(edge.size):
        edge[j] *= sign * inverse
        at.normals[slot, j] = sign * at.entering[j]


@finite_subroutine
def release_to_curvature(at: Tableau, slot: int) -> bool:
    """Lets Q hold the slot, unless its edge is flat. The shares are then out of date."""
    edge, image = at.edges[slot], at.move
    _times_q(at, edge, image)
    curvature = dot(edge, image)
    if not curvature > at.flatness * dot(edge, edge):
        return False
    for k in range(edge.size):
        if k != slot and at.owners[k] != CURVED:
            add_multiple(-dot(at.edges[k], image) / curvature, edge, at.edges[k])
    for j in range(edge.size):
        edge[j] /= math.sqrt(curvature)
    at.owners[slot], at.weights[slot] = CURVED, 0.0
    return True


@finite_subroutine
def first_to_leave(at: Tableau, most: float) -> tuple[int, float]:
    """The slot whose weight reaches its limit first, or -1; and the entering weight by then.

    None leaves if the entering weight can rise by all of `most` within the overshoot.
    """
    overshoot, reach, leaving, step, best = 0.0, 1e300, -1, 1e300, 0.0
    for weight in at.weights:
        overshoot = max(overshoot, at.overshoot * abs(weight))
    for is_second_pass in range(2):
        if is_second_pass and most <= reach:
            break
        for k in range(at.shares.size):
            share = abs(at.shares[k])
            if share == 0.0 or at.owners[k] == CURVED:
                continue
            room = at.weights[k] - at.floors[k] if at.shares[k] > 0 else at.caps[k] - at.weights[k]
            room, firmness = max(room, 0.0), share / at.lengths[k]
            firmness *= _ARTIFICIAL_BONUS if at.owners[k] < 0 else 1.0
            if not is_second_pass:
                reach = min(reach, (room + overshoot) / share)
            elif room <= reach * share and firmness > best and room < 1e290:
                leaving, step, best = k, room / share, firmness
    return leaving, step


@finite_subroutine
def refine(at: Tableau) -> None:
    """Finds z and the weights from the slots, by two steps that correct the present ones."""
    left, n = at.entering, at.z.size
    for _ in range(2):
        for k in range(n):
            at.shares[k] = at.levels[k] - dot(at.normals[k], at.z)
        for k in range(n):
            if at.owners[k] != CURVED:
                add_multiple(at.shares[k], at.edges[k], at.z)
        _times_q(at, at.z, left)
        add_multiple(1.0, at.gradient, left)
        for k in range(n):
            if at.owners[k] != CURVED:
                add_multiple(at.weights[k], at.normals[k], left)
        for k in range(n):
            slope = dot(at.edges[k], left)
            if at.owners[k] == CURVED:
                add_multiple(-slope, at.edges[k], at.z)
            else:
                at.weights[k] -= slope
