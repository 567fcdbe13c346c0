"""From the direction in which a solver runs off to a ray along which the objective falls."""

from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import RAY_TOL
from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.least_squares import nearest_image, on_columns
from grabp_dist._methods.exact.program import Program

_ROUGH = 1e-4  # a direction that leaves a unit row faster is not yet worth correcting
_CORRECTIONS = 6


class Ray(NamedTuple):
    direction: Floats  # in the user's units


def ray_from(program: Program, step: Floats, effort: Effort) -> Ray | None:
    """The step, made parallel to the rows that it nearly is parallel to; if it then is a ray."""
    sides, tol = program.constraints, max(program.subsystem.rule.tol, CANCELLED)
    if program.curvature.any() or not 0 < np.abs(step).max() < np.inf:
        return None
    # Far out, a square outweighs any cost.
    rigid, two_sided = sides.cap == np.inf, sides.floor == -np.inf
    step, parallel = step / np.abs(step).max(), two_sided.copy()
    for _ in range(_CORRECTIONS):
        effort.poll()
        rates = sides.sign * (program.W @ step)[sides.row]
        rates[np.abs(rates) <= RAY_TOL / 4 * row_norms(program.W, step)[sides.row]] = 0
        leaving = float(np.where(two_sided, np.abs(rates), rates).max(initial=0, where=rigid))
        if leaving > _ROUGH:
            return None
        price = np.maximum(sides.cap * rates, sides.floor * rates).sum(where=~rigid)
        size = np.abs(program.linear) @ np.abs(step) + price
        if not leaving:
            falls = program.linear @ step + price < -2 * tol * size
            return Ray(step * program.columns) if falls else None
        parallel |= rigid & (rates > -10 * leaving)
        rows, columns = np.unique(sides.row[parallel]), np.flatnonzero(step)
        part, shown = on_columns(program.W[rows], columns, None, np.ones(len(columns)))
        change = nearest_image(part, -(part @ step[shown]), effort)
        step[shown] += change
        step[np.abs(step) <= _ROUGH * np.abs(change).max(initial=0)] = 0
        if np.abs(step).max() < 0.5:
            return None
    return None
