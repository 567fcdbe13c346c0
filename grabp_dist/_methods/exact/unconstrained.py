"""The least of a cost where there is no constraint."""

import numpy as np

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import RAY_TOL, Slope, bound_flaw, ray_flaw
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.proofs.ray import Ray

_SHIFTS = (1e-13, 1e-9, 1e-5)  # of a unit diagonal: the first with which there is a factor
_MOST_STEPS = 30
TOO_FLAT = "the quadratic cost is too nearly singular for its least value to be found in float64."


def unconstrained_optimum(objective: Objective, x: Floats, tol: float) -> Floats | Ray | None:
    """By proximal steps from x. Where the cost falls without end, they turn into a ray."""
    from grabp_dist._core.definite import inverse_if_definite

    cost, hessian = objective.to_minimise, objective.hessian
    if hessian is None:
        return Ray(-cost) if cost.any() else x
    if (straight := -cost * (hessian.diagonal == 0)).any():
        return Ray(straight)
    scale = np.where(hessian.diagonal > 0, hessian.diagonal, 1) ** -0.5
    unit = hessian.scaled(scale).matrix()
    shifts = (np.full(len(x), shift * abs(unit).sum(axis=1).max()) for shift in _SHIFTS)
    solve = next(filter(None, (inverse_if_definite(unit, shift) for shift in shifts)), None)
    if solve is None:
        return None
    ray, nothing = -cost * scale, Rows(np.zeros((0, len(x))), np.zeros(0))
    for _ in range(3 * cost.any()):
        ray = solve(ray)
        ray /= np.abs(ray).max()
        ray[np.abs(ray) < CANCELLED] = 0
    if ray_flaw(objective, ray * scale, Slope(None, 0.0), tol, 0, RAY_TOL) is None:
        return Ray(ray * scale)
    for _ in range(_MOST_STEPS):
        x = x - scale * solve(scale * objective.gradient(x))
        if bound_flaw(nothing, np.zeros(0), objective, x, tol / 100) is None:
            return x
    return None if bound_flaw(nothing, np.zeros(0), objective, x, tol) else x
