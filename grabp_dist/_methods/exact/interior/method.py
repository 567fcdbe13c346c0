"""The interior-point method as a step of the finish: when to stop, and what to make of it."""

from collections.abc import Callable

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.interior.conflict import Conflict
from grabp_dist._methods.exact.interior.path_following import (
    PathFollowing,
    iteration_work,
    pricing_work,
)
from grabp_dist._methods.exact.linear.normal_equations import NormalEquations
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.proofs.farkas import Proof
from grabp_dist._methods.exact.proofs.optimum import (
    NEAREST,
    Optimum,
    allowed_gap,
    objective,
    optimum_from,
)
from grabp_dist._methods.exact.simplex import Simplex
from grabp_dist._methods.exact.subsystem import EPSILON, PRECISION

_STEPS_INSIDE = 2  # a point well inside also meets most of the rows that are not held
_COPYING = 30  # the work of gathering and scaling a dense entry, shared by a round's iterations
_LITTLE_WORK = 1e8
_SINGLE_PRECISION = 1e-4  # a float32 factor may hide what is left of the dual residual below this
_MOST_FAILED_PROOFS, _MOST_FAILED_OPTIMA = 4, 8


class Interior:
    name = "interior"

    def __init__(
        self, effort: Effort, rng: np.random.Generator, report: Callable[[Program, Floats], None]
    ) -> None:
        self._effort, self._rng, self._report = effort, rng, report
        self.needed: Indices = np.zeros(0, np.int64)
        self.affordable_rows = 0
        self._prepared: tuple[Program, NormalEquations] | None = None

    def iteration_work(self, program: Program) -> float:
        self._prepared = program, self._normal(program)
        return iteration_work(*self._prepared)[1]

    def point(self, program: Program, z: Floats, budget: float) -> Floats | Proof | None:
        normal = self._normal(program)
        found = self._point(program, normal, z)
        # Directions that a factor cannot see look like a conflict which then does not cancel.
        while found is None and normal.sharpen():
            found = self._point(program, normal, z)
        return found

    def optimum(self, program: Program, z: Floats, budget: float) -> Optimum | None:
        normal = self._normal(program)
        found, came_near = self._optimum(program, normal, z)
        while not found and came_near and normal.sharpen_if_cheap():
            found, came_near = self._optimum(program, normal, z)
        return found

    def _optimum(
        self, program: Program, normal: NormalEquations, z: Floats
    ) -> tuple[Optimum | None, bool]:
        path = PathFollowing(program, normal, z, self._effort, self._rng)
        found, failures, due = None, 0, np.inf
        for _ in path.iterations():
            self._report(program, path.slack)
            value = objective(program, path.at.z, path.slack)
            allowed = allowed_gap(program, path.at.z, value)
            if _is_rough_optimum(program, path, value, allowed):
                self._keep(program, normal, path.weights)
                return Optimum(program.clipped(path.at.z) * program.columns, None), True
            if path.at.gap < _SINGLE_PRECISION * abs(value):
                normal.leave_single_precision()
            if not (
                path.at.gap < due and _is_near_optimum(program, path, allowed, normal.factored)
            ):
                continue
            due, failures = path.at.gap / 10, failures + 1
            z, weights = path.limit()
            if program.subsystem.rule.tol < CANCELLED and program.missed(z).any():
                z = self._rounded_inwards(program, z)
            converged = normal.factored and path.has_converged(allowed)
            earlier, found = found, optimum_from(program, z, weights, self._effort, converged)
            if earlier:
                return found or earlier, True
            if not found and failures > 2:
                found = optimum_from(program, path.at.z, path.weights, self._effort, converged)
            if found:
                self._keep(program, normal, weights)
                # One more step takes a nearest point to rounding error, which is worth a little.
                if not program.curvature.any() or normal.work(len(path.at.y)) > _LITTLE_WORK:
                    break
            if failures > _MOST_FAILED_OPTIMA:
                break
        return found, failures > 0

    def _rounded_inwards(self, program: Program, z: Floats) -> Floats:
        """An optimum lies on its rows, so with no tolerance it misses half of them."""
        hard = Program(program.subsystem.hard(), program.columns, None)
        simplex = Simplex(self._effort, self._rng)
        found = simplex.point(hard, z, 2 * self._effort.spent)
        return found if isinstance(found, np.ndarray) else z

    def _normal(self, program: Program) -> NormalEquations:
        prepared, self._prepared = self._prepared, None
        if prepared and prepared[0] is program:
            return prepared[1]
        return NormalEquations(program.W, self._effort)

    def _point(self, program: Program, normal: NormalEquations, z: Floats) -> Floats | Proof | None:
        effort, allowance = self._effort, program.constraints.allowance
        path = PathFollowing(program, normal, z, effort, self._rng)
        conflict = Conflict(program, path, effort, iteration_work(program, normal)[1], self._rng)
        found, steps_inside = None, 0
        for _ in path.iterations():
            self._report(program, path.slack)
            at, noise = path.at, _noise(path)
            if (path.slack >= -PRECISION * allowance - noise).all():
                if not program.missed(z := program.clipped(at.z)).any():
                    found, steps_inside = z, steps_inside + 1
                    deep = not 0 < -at.t < at.gap or steps_inside > _STEPS_INSIDE
                    if program.subsystem.whole or deep:
                        break
            elif found is None and (proof := conflict.attempt()):
                return proof
            if conflict.failures > _MOST_FAILED_PROOFS or at.gap < noise / 100:
                break
        if found is None and (proof := conflict.attempt(last=True)):
            return proof
        if found is None and not program.missed(z := program.clipped(path.at.z)).any():
            found = z
        self._keep(program, normal, path.weights)
        return found

    def _keep(self, program: Program, normal: NormalEquations, weights: Floats) -> None:
        pricing = pricing_work(program, normal)
        rest = iteration_work(program, normal)[1] - pricing
        if isinstance(program.W, np.ndarray):
            pricing += _COPYING * program.W.size
        self.affordable_rows = int(len(program.rows) * rest / pricing)
        keys = np.where(weights, np.abs(weights), -np.inf)
        heaviest = largest_keys(keys, 2 * len(program.columns) + 2)
        self.needed = program.subsystem.rows.known_numbers[program.constraints.row[heaviest]]


def _noise(path: PathFollowing) -> float:
    return float(2 * EPSILON * np.abs(path.at.z).max())


def _is_rough_optimum(program: Program, path: PathFollowing, value: float, allowed: float) -> bool:
    share, at = program.cost.roughness if program.cost else 0, path.at
    if not (path.lag < share and at.gap < share * abs(value) + allowed):
        return False
    return bool(program.curvature.any() or not program.missed(program.clipped(at.z)).any())


def _is_near_optimum(program: Program, path: PathFollowing, allowed: float, factored: bool) -> bool:
    """Whether the limit of the path is worth testing."""
    at, sides = path.at, program.constraints
    near = allowed
    if program.curvature.any():  # a full Newton step then squares the error
        near /= max(program.subsystem.rule.tol, NEAREST) ** 1.2
    noise = _noise(path)
    if not at.gap < near + 500 * noise * np.abs(at.y).sum():
        return False
    violation = np.where(sides.equation, np.abs(path.slack), -path.slack)
    return not (violation > (100 if factored else 1) * sides.allowance + noise)[sides.hard].any()
