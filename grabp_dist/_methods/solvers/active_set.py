"""HiGHS's active-set method, as the last resort for a quadratic cost."""

import numpy as np
from scipy import sparse

from grabp_dist._blocks.scaling import scaled
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import gathered
from grabp_dist._methods.solvers.highs_model import HighsModel
from grabp_dist._methods.solvers.interface import Failure, Found, Subproblem
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.balancing import remainders, with_bound_weights
from grabp_dist._methods.solvers.proofs.optimum import Optimum, optimum_from


class ActiveSet:
    """It does not mind a region without interior, where a path's dual weights run away."""

    name = "highs"

    def __init__(self, effort: Effort) -> None:
        self._effort = effort

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        return _optimum(subproblem.program, self._effort, budget) or Failure()


def _optimum(program: Program, effort: Effort, budget: float) -> Optimum | None:
    assert program.hessian
    sides, general = program.constraints, np.flatnonzero(program.bound_column < 0)
    high, low = (side / program.columns for side in program.subsystem.bounds)
    model, own = HighsModel(program.linear, effort, watch_fill=False), sides.take(general)
    model.set_limits(low, high, np.zeros(0), np.zeros(0))
    matrix = scaled(sparse.csr_array(gathered(program.W[own.row])), own.sign)
    floor = np.where(own.floor < 0, own.level, -np.inf)
    model.add_rows(matrix, floor, own.level, own.cap, -own.floor)
    model.add_curvature(program.hessian.matrix())
    if (z := model.solve(budget)) is None:
        return None
    weights = np.zeros(len(sides.row))
    weights[general] = model.duals()
    left = remainders(program, weights, program.gradient(z), effort)[0]
    bounds = np.flatnonzero(program.bound_column >= 0)
    weights = with_bound_weights(program, weights, left)
    weights[bounds] *= program.slack(z)[bounds] <= sides.allowance[bounds]
    return optimum_from(program, z, weights, effort, is_lenient=True)
