"""Where the path starts: all pairs get one product, as far out as z is likely to move."""

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.interior.variables import Variables
from grabp_dist._methods.solvers.program import Program, typical_size


def start(program: Program, at: Variables, slack: Floats, factored: bool, cautious: bool) -> float:
    """Fills in all but z. Returns that distance."""
    sides, least = at.sides, 0.0
    violations = np.where(sides.equation, np.abs(slack), -slack)
    is_broken = sides.hard & (violations > (sides.allowance if program.cost else 0))
    violation = violations.max(initial=0, where=is_broken)
    typical = typical_size(slack, sides.allowance, at.z)
    length = float(max(violation, 1e-3 * typical)) if violation > 0 else typical
    if program.cost is None:
        at.t, at.slacks[0] = 1.5 * length, slack + 1.5 * length
        mu = 1 / (1 / at.slacks[0]).sum()
        at.y[:] = at.duals[0] = mu / at.slacks[0]
        at.gap = mu * at.pairs
        return length
    if program.is_soft:
        # In the user's units, which the rows of a sum share.
        soft = np.flatnonzero(~sides.hard)
        scale, nearness = sides.scale[soft], program.cost.nearness
        usual = typical_size(slack[soft], sides.allowance[soft], at.z, scale)
        move, length = nearness * usual * scale, max(float(violation), nearness * typical)
        force = (move + np.maximum(violations[soft], 0)) / sides.compliance[soft]
        prices = np.minimum(sides.cap[soft] - sides.floor[soft], force)
        mu = settings.FIRST_PRODUCT["soft"] * float(np.mean(prices * move))
        if cautious:  # A few huge rows may pull harder than all the others together.
            least = float((prices * np.abs(slack[soft])).max())
    else:
        curvature = np.linalg.norm(program.curvature)
        if program.hessian:  # Where there is no interior, weights that start too large stay so.
            diagonal = program.hessian.diagonal
            curvature = np.median(diagonal[diagonal > 0])
        pull = np.linalg.norm(program.gradient(at.z)) + length * curvature
        mu = float(pull / np.sqrt(len(slack)) / (1 / (np.maximum(slack, 0) + length)).mean())
        if factored:  # Large duals would slow conjugate gradients.
            mu *= settings.FIRST_PRODUCT["nearest" if program.curvature.any() else "linear"]
    at.centre(slack, max(least, (mu or length) * (settings.CAUTION if cautious else 1)), length)
    return max(length, typical)
