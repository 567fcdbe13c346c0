"""A quick proof that a side is needed: a point that breaks it and meets all the others.

The point starts just beyond the side, and slides along it onto one broken side after another. That
takes a few steps where an LP takes some 3 n. It may fail for a side that is needed.
"""

import math

from grabp_dist._blocks.jit import finite_subroutine, kernel
from grabp_dist._blocks.row_ops import fill
from grabp_dist._core.types import Floats, Mask
from grabp_dist._methods.redundancy.dual_simplex import Polyhedron, add_products, largest
from grabp_dist._methods.solvers.dual.tableau import dot

_MARGIN = 1e-7  # The point clears the sides by this share of their distance, which beats rounding.
_LEAST_PIVOT = 1e-3  # Nearly parallel sides would magnify rounding errors beyond that margin.


@finite_subroutine
def _has_witness(region: Polyhedron, own: int, level: float, work: Floats, excess: Floats) -> bool:
    """`work` has a row for x, and one for each direction that is used up."""
    x, side, miss = work[-1], own, -level - _MARGIN * abs(level)
    fill(x, 0.0)
    for step in range(x.size):
        normal, direction = region.normals[side], work[step]
        for j in range(x.size):
            direction[j] = normal[j]
        for used in range(step):
            share = dot(work[used], normal)
            for j in range(x.size):
                direction[j] -= share * work[used, j]
        length = math.sqrt(dot(direction, direction))
        if length < _LEAST_PIVOT:
            break
        for j in range(x.size):
            direction[j] /= length
            x[j] -= miss / length * direction[j]
        for i in range(excess.size):
            excess[i] = -region.slacks[i]
        add_products(region.by_column, x, excess)
        excess[own], side = 0.0, 0
        miss = largest(excess, 0.0)
        if not miss:
            return dot(region.normals[own], x) > level + 1e-12 * math.sqrt(dot(x, x))
        while excess[side] < miss:
            side += 1
        miss += _MARGIN * (abs(region.slacks[side]) + abs(level))
    return False


@kernel
def mark_needed(
    region: Polyhedron, first: int, levels: Floats, work: Floats, excess: Floats, is_needed: Mask
) -> None:
    """Tries the sides from the `first` on that are not marked yet."""
    for k in range(levels.size):
        is_needed[k] = is_needed[k] or _has_witness(region, first + k, levels[k], work, excess)
