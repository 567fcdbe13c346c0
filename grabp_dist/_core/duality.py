"""The tests that an optimum's dual weights and an unbounded problem's ray must pass."""

from typing import NamedTuple

import numpy as np

from grabp_dist._core.certificate import CANCELLED, used_sides, weighted_sums
from grabp_dist._core.problem import Objective
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats

# A solver's ray must hold to this, whatever tol is: a nearly parallel row stops it far away.
RAY_TOL = 1e-12


class Slope(NamedTuple):
    """What all rows make of a ray."""

    stopping_row: int | None  # the first hard row that it leaves
    price: float  # how fast the penalty grows along it


def bound_flaw(
    rows: Rows, weights: Floats, objective: Objective, x: Floats, tol: float
) -> str | None:
    """Why these weights do not show that no feasible point is better than x; None if they do.

    A convex cost lies above its tangent at x, so that stands for it.
    """
    cost, sides = objective.gradient(x), used_sides(rows, weights)
    if not np.isfinite(sides).all():
        return "a weight falls on a side or a bound that is infinite"
    with np.errstate(all="ignore"):
        left, sizes = weighted_sums(rows.A, weights)
        gap = float(abs(cost @ x + sides @ weights) - CANCELLED * np.abs(sides) @ np.abs(weights))
        # The objective is held to the "rows" rule, as if it were a row with the bound as its side.
        size = objective.unit + abs(objective.at(x))
        left, sizes = left + cost, sizes + objective.gradient_sizes(x, size)
        gap += float((np.abs(left) - CANCELLED * sizes) @ np.abs(x))
        return balance_flaw(left, sizes, gap, size, tol)


def balance_flaw(left: Floats, sizes: Floats, gap: float, size: float, tol: float) -> str | None:
    """Given c + A'y and the sizes of its terms, the duality gap, and the objective's size."""
    with np.errstate(all="ignore"):
        left = np.abs(left)
        cancels = (left <= max(tol, CANCELLED) * sizes) & (sizes < np.inf)
        for column in np.flatnonzero(~cancels)[:1]:
            share = left[column] / sizes[column]
            return f"the cost of column {column} is not met: {share:.3g} of its size is left"
    is_closed = -np.inf < gap <= tol * size < np.inf
    return None if is_closed else f"the objective is {gap:.3g} away from their bound"


def ray_flaw(
    objective: Objective,
    ray: Floats,
    slope: Slope,
    tol: float,
    rows: int,
    ray_tol: float,
    cost_size: float = np.inf,
) -> str | None:
    """`ray_tol` is that with which the slope was found.

    `cost_size` stands for that of the terms of c.ray, if a better basis shows it to be less.
    """
    cost, hessian = objective.to_minimise, objective.hessian
    if hessian and (column := hessian.bending_row(ray, ray_tol)) is not None:
        return f"the quadratic cost of variable {column} rises along it"
    if (row := slope.stopping_row) is not None:
        return (
            f"it leaves row {row}" if row < rows else f"it leaves a bound on variable {row - rows}"
        )
    terms = float(np.abs(cost) @ np.abs(ray))
    least = max(tol, CANCELLED) * (min(terms, cost_size) + slope.price)
    if not cost @ ray + slope.price < -max(least, ROUNDING * terms):
        return "the objective does not clearly improve along it"
    return None
