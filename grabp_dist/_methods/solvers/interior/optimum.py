"""Following the path to an optimum or a ray: when to stop, and what to make of it."""

from collections.abc import Callable

import numpy as np

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.run import RAISE_MEMORY
from grabp_dist._methods.solvers.interior.path_following import PathFollowing
from grabp_dist._methods.solvers.interior.work import LITTLE_WORK
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.balancing import balanced_versions
from grabp_dist._methods.solvers.proofs.optimum import (
    NEAREST,
    Optimum,
    allowed_gap,
    objective_size,
    optimum_from,
)
from grabp_dist._methods.solvers.proofs.ray import Ray, ray_from
from grabp_dist._methods.solvers.simplex import Simplex
from grabp_dist._methods.solvers.subsystem import LOOSE_TOL, ROUNDING, advising

_STRICT_TRIES = 2  # If more fail, the optimum is so degenerate that exact weights are hard to find.


def optimum_on(path: PathFollowing, report: Callable[[], None]) -> Optimum | Ray | None:
    program, effort = path.program, path.effort
    found, tries, due, far = None, 0, np.inf, settings.FAR * path.length
    for _ in path.iterations():
        report()
        if (move := np.abs(path.last_move).max()) > far:
            if ray := ray_from(program, path.last_move, effort):
                return ray
            far = 3 * move
        at, size = path.at, objective_size(program, path.at.z, path.slack)
        allowed = allowed_gap(program, at.z, size)
        if _is_rough_optimum(path, size, allowed):
            x = program.clipped(at.z) * program.columns
            return Optimum(x, _bounding_duals(path), is_exact=False)
        if at.gap < settings.SINGLE_PRECISION * size:
            path.work.normal.leave_single_precision()
        if at.gap <= due and _is_near_optimum(path, allowed):
            due, tries = at.gap / 4, tries + 1
            earlier, found = found, _proved(path, allowed, tries)
            # One more step takes a nearest point to rounding error, which is worth a little.
            goes_on = program.curvature.any() and path.work.iteration < 2 * LITTLE_WORK
            if earlier or (found and not goes_on) or tries > settings.MOST_IDLE_ITERATIONS:
                return found or earlier
    return found or ray_from(program, path.last_move, effort)


def cause_of_failure(path: PathFollowing) -> str:
    sides, normal = path.program.constraints, path.work.normal
    if (path.program.noise(path.at.z) > sides.allowance)[sides.hard].any():
        cause = ROUNDING
    elif not normal.factored:
        cause = f"the steps are too rough without a factor of the normal matrix. {RAISE_MEMORY}"
    elif normal.has_failed:
        cause = (
            "the columns are too nearly dependent for a step to be found in float64. Centre and "
            "rescale the variables."
        )
    else:
        cause = (
            f"the interior-point method stopped gaining, at a duality gap of {path.at.gap:.2g}, "
            "before its weights proved an optimum."
        )
    return cause + advising(LOOSE_TOL) * _would_do_loosely(path)


def _would_do_loosely(path: PathFollowing) -> bool:
    program, at, effort = path.program, path.at, path.effort
    if program.subsystem.rule.tol >= LOOSE_TOL or not np.isfinite(at.z.sum() + at.y.sum()):
        return False
    loose = Program(program.subsystem.with_tol(LOOSE_TOL), program.columns, program.cost)
    budget = effort.spent + 10 * (path.work.iteration + LITTLE_WORK)
    return optimum_from(loose, at.z, path.weights, effort, True, budget, True) is not None


def _is_rough_optimum(path: PathFollowing, size: float, allowed: float) -> bool:
    program, sides = path.program, path.program.constraints
    share = program.cost.inexact_tol if program.cost else 0
    if not (path.residual_ratio < share and path.at.gap < share * size + allowed):
        return False
    return not (program.is_soft and (path.slack < -sides.allowance)[sides.hard].any())


def _bounding_duals(path: PathFollowing) -> Floats | None:
    """Weights that bound a linear cost, if they are to be had for little."""
    program, effort = path.program, path.effort
    if program.is_soft or program.hessian or program.curvature.any():
        return None
    weights, budget = path.next_point()[1], effort.spent + LITTLE_WORK
    versions = balanced_versions(program, weights, program.linear, effort, (0.0,), 1e-10, budget)
    return next(map(program.by_row, versions), None)


def _is_near_optimum(path: PathFollowing, allowed: float) -> bool:
    """Whether the limit of the path is worth testing."""
    step, at, program = path.predictor, path.at, path.program
    if program.curvature.any():  # A full Newton step then squares the error.
        allowed /= max(program.subsystem.rule.tol, NEAREST) ** 1.2
    gap = max(at.gap / 100, at.gap_after(step, *step.lengths()))
    if not (gap < allowed or gap < 500 * path.noise * np.abs(at.y).sum()):
        return False
    sides = program.constraints
    violation = np.where(sides.equation, np.abs(path.slack), -path.slack)
    left = max(0.01, 1 - step.lengths()[0]) / 10 if path.work.normal.factored else 1
    return not (left * violation > sides.allowance + path.noise)[sides.hard].any()


def _proved(path: PathFollowing, allowed: float, tries: int) -> Optimum | None:
    """The limit has few weights, but where many rows are nearly tight it may lack some."""
    program, work, effort = path.program, path.work, path.effort
    converged = work.normal.factored and path.has_converged(allowed)
    are_few = len(path.at.y) <= 10 * len(path.at.z) and work.iteration > LITTLE_WORK
    for candidate in (path.limit, path.next_point)[: 1 + (are_few or tries > 3)]:
        z, weights = candidate()
        if (missed := program.missed(z)).any() and _is_rounding(program, z, missed):
            z = _rounded_inwards(path, z)
        # At first, another step is likely to be cheaper than mending the weights.
        budget = (
            effort.spent + 3 * LITTLE_WORK + (work.iteration + LITTLE_WORK) * min(2**tries - 2, 30)
        )
        is_lenient = tries > _STRICT_TRIES
        if found := optimum_from(program, z, weights, effort, converged, budget, is_lenient):
            return found
    return None


def _is_rounding(program: Program, z: Floats, missed: Floats) -> bool:
    noise = program.noise(z, missed > 0)
    return program.subsystem.rule.tol < CANCELLED or bool((missed <= 8 * noise).all())


def _rounded_inwards(path: PathFollowing, z: Floats) -> Floats:
    """An optimum lies on its rows, so it misses half of those whose allowance is below rounding."""
    hard = Program(path.program.subsystem.hard(), path.program.columns, None)
    found = Simplex(path.effort, path.rng).point(hard, z, 2 * path.effort.spent)
    return found if isinstance(found, np.ndarray) else z
