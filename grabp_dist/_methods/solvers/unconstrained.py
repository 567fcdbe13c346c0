"""The least of a cost where there is no constraint."""

import numpy as np

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.duality import RAY_TOL, Slope, bound_flaw, ray_flaw
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.definite import is_worth_a_factor, solver_for
from grabp_dist._methods.solvers.interface import Failure, Found, Subproblem
from grabp_dist._methods.solvers.proofs.optimum import Optimum
from grabp_dist._methods.solvers.proofs.ray import Ray

_SHIFTS = (1e-13, 1e-9, 1e-5)  # A unit diagonal gets the first of these that allows a factor.
_MOST_STEPS = 30
TOO_FLAT = "the quadratic cost is too nearly singular for its least value to be found in float64."


class Unconstrained:
    """For a subproblem that has no side, but perhaps for far ones."""

    name = "interior"

    def __init__(self, effort: Effort) -> None:
        self._effort = effort

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        cost, subsystem, x = subproblem.cost, subproblem.subsystem, subproblem.far_sides.start
        assert cost
        least: Floats | Ray | None = cost.anchor
        if least is None:
            objective = Objective(cost.linear, hessian=cost.hessian)
            least = unconstrained_optimum(objective, x, subsystem.rule.tol, self._effort)
        if isinstance(least, np.ndarray):
            return Optimum(least, np.zeros(subsystem.size))
        return least or Failure(TOO_FLAT)


def unconstrained_optimum(
    objective: Objective, x: Floats, tol: float, effort: Effort
) -> Floats | Ray | None:
    """By proximal steps from x. Where the cost falls without end, they turn into a ray."""
    cost, hessian = objective.to_minimise, objective.hessian
    if hessian is None:
        return Ray(-cost) if cost.any() else x
    if (straight := -cost * (hessian.diagonal == 0)).any():
        return Ray(straight)
    scale = np.where(hessian.diagonal > 0, hessian.diagonal, 1) ** -0.5
    unit = hessian.scaled(scale).matrix()
    shifts = (np.full(len(x), shift * abs(unit).sum(axis=1).max()) for shift in _SHIFTS)
    by_factor = is_worth_a_factor(unit, effort)
    solvers = (solver_for(unit, shift, effort, by_factor) for shift in shifts)
    if (solve := next(filter(None, solvers), None)) is None:
        return None
    ray, nothing = -cost * scale, Rows(np.zeros((0, len(x))), np.zeros(0))
    for _ in range(3 * cost.any()):
        if (image := solve(ray)) is None:
            return None
        ray = image / np.abs(image).max()
        ray[np.abs(ray) < CANCELLED] = 0
    if ray_flaw(objective, ray * scale, Slope(None, 0.0), tol, 0, RAY_TOL) is None:
        return Ray(ray * scale)
    for _ in range(_MOST_STEPS):
        if (step := solve(scale * objective.gradient(x))) is None:
            return None
        x = x - scale * step
        if bound_flaw(nothing, np.zeros(0), objective, x, tol / 100) is None:
            return x
    return None if bound_flaw(nothing, np.zeros(0), objective, x, tol) else x
