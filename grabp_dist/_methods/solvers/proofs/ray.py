"""From the direction in which a solver runs off to a ray along which the objective falls."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import reciprocal, row_norms, scaled
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import RAY_TOL
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.least_squares import nearest_image
from grabp_dist._methods.placement.matrix import (
    gathered,
    on_columns,
)
from grabp_dist._methods.solvers.program import Program

_ROUGH = 1e-4  # A direction that leaves a unit row faster is not yet worth correcting.
_CORRECTIONS = 6


class Ray(NamedTuple):
    direction: Floats  # It is in the user's units.


def ray_from(program: Program, step: Floats, effort: Effort) -> Ray | None:
    """The step, made parallel to the rows that it nearly is parallel to; if it then is a ray."""
    sides, tol = program.constraints, max(program.subsystem.rule.tol, CANCELLED)
    if program.curvature.any() or not 0 < np.abs(step).max() < np.inf:
        return None
    # Far out, a square outweighs any cost.
    rigid, two_sided = sides.cap == np.inf, sides.floor == -np.inf
    step, parallel = step / np.abs(step).max(), two_sided.copy()
    flat = _curved_rows(program)
    for _ in range(_CORRECTIONS):
        effort.poll()
        rates = sides.sign * (program.W @ step)[sides.row]
        rates[np.abs(rates) <= RAY_TOL / 4 * row_norms(program.W, step)[sides.row]] = 0
        leaving = float(np.where(two_sided, np.abs(rates), rates).max(initial=0, where=rigid))
        if program.hessian and program.hessian.bending_row(step, RAY_TOL / 4) is not None:
            leaving = max(leaving, float(np.abs(flat @ step).max()))
        if leaving > _ROUGH:
            return None
        price = np.maximum(sides.cap * rates, sides.floor * rates).sum(where=~rigid)
        size = np.abs(program.linear) @ np.abs(step) + price
        if not leaving:
            falls = program.linear @ step + price < -2 * tol * size
            return Ray(step * program.columns) if falls else None
        parallel |= rigid & (rates > -10 * leaving)
        rows, columns = np.unique(sides.row[parallel]), np.flatnonzero(step)
        matrix = program.W[rows]
        if program.hessian:
            matrix = sparse.vstack([sparse.csr_array(gathered(matrix)), flat], "csr")
        part, shown = on_columns(matrix, columns, None, np.ones(len(columns)))
        change = nearest_image(part, -(part @ step[shown]), effort)
        step[shown] += change
        step[np.abs(step) <= _ROUGH * np.abs(change).max(initial=0)] = 0
        if np.abs(step).max() < 0.5:
            return None
    return None


def _curved_rows(program: Program) -> Matrix:
    """Those of Q, with unit length. A ray is parallel to them."""
    if program.hessian is None:
        return None
    rows = sparse.csr_array(program.hessian.matrix())[np.flatnonzero(program.hessian.diagonal)]
    return scaled(rows, reciprocal(row_norms(rows)))
