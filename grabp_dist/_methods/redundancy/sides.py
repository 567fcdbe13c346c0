"""Sides as the small LPs see them: of unit length, in even columns, about a feasible point.

A side's id is twice its row's place, plus 1 if it is the lower one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.compiler.records import by_reference
from grabp_dist._blocks.jit import kernel
from grabp_dist._blocks.row_ops import add_row, fill
from grabp_dist._blocks.scaling import frozen, frozen_operand
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.redundancy.dual_simplex import add_products, box_bound

_NOISE = 1e-14  # A slack's rounding error is this share of its terms.
_USED_TOLERANCE = 0.5


@by_reference
class Sides(NamedTuple):
    normals: Floats
    slacks: Floats
    noise: Floats
    allowance: Floats  # The region may pass a dropped side by so much.

    @property
    def levels(self) -> Floats:
        return self.slacks + self.noise + self.allowance

    def take(self, picks: Any) -> "Sides":
        return Sides._make(field[picks] for field in self)


@by_reference
class Frame(NamedTuple):
    """The user's x is origin + columns * ours."""

    origin: Floats
    columns: Floats
    tol: float

    def sides(self, rows: Rows, norms: Floats, ids: Indices) -> Sides:
        sides = Sides(np.zeros((len(ids), len(self.origin))), *np.empty((3, len(ids))))
        picks = ids >> 1
        levels = np.where(ids & 1, rows.lower_or_infinite[picks], rows.upper[picks])
        _fill(frozen_operand(rows.A), frozen(norms), ids, levels, self, sides)
        return sides


def side_ids(rows: Rows, norms: Floats) -> Indices:
    """Of those that can be broken. A zero row cannot, for the system is feasible."""
    present = np.column_stack([rows.upper < np.inf, rows.lower_or_infinite > -np.inf])
    return np.flatnonzero(present & (norms > 0)[:, None])


@kernel
def _fill(A: Any, norms: Floats, ids: Indices, levels: Floats, frame: Frame, out: Sides) -> None:
    for k in range(ids.size):
        normal, norm, sign = out.normals[k], norms[ids[k] >> 1], 1.0 - 2.0 * (ids[k] & 1)
        add_row(A, ids[k] >> 1, sign, normal)
        slack, size, squares = sign * levels[k] / norm, abs(levels[k] / norm), 0.0
        for j in range(normal.size):
            normal[j] /= norm
            slack -= normal[j] * frame.origin[j]
            size += abs(normal[j] * frame.origin[j])
            normal[j] *= frame.columns[j]
            squares += normal[j] ** 2
        inverse = 1.0 / math.sqrt(squares)
        for j in range(normal.size):
            normal[j] *= inverse
        allowance = _USED_TOLERANCE * frame.tol * side_scale(norm, levels[k]) / norm
        out.slacks[k], out.noise[k] = slack * inverse, _NOISE * size * inverse
        out.allowance[k] = allowance * inverse


@kernel
def shoot(
    sides: Sides,
    ids: Indices,
    box: Floats,
    rays: Floats,
    scratch: Floats,
    nearness: Floats,
    hits: Indices,
    is_open: Any,
) -> None:
    """Closes the sides that the box implies. Each of the (n, r) rays from 0 notes the first of the
    others that it meets, and one over its distance.
    """
    for k in range(ids.size):
        leeway = sides.noise[k] + sides.allowance[k]
        if box_bound(box, sides.normals[k]) <= sides.slacks[k] + leeway:
            is_open[ids[k]] = False
            continue
        nearer = 0
        fill(scratch, 0.0)
        add_products(rays, sides.normals[k], scratch)
        inverse = 1.0 / (max(sides.slacks[k], 0.0) + leeway + 1e-100)
        for r in range(scratch.size):
            nearer += scratch[r] * inverse > nearness[r]
        for r in range(scratch.size if nearer else 0):
            if scratch[r] * inverse > nearness[r]:
                nearness[r], hits[r] = scratch[r] * inverse, ids[k]
