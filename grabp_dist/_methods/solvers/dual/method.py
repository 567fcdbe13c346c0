"""The dense dual method as a subproblem solver: its start, its artificial limits and its answer."""

from functools import cached_property

import numpy as np

from grabp_dist._blocks.scaling import as_operand, row_norms
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.solvers.dual import pivoting
from grabp_dist._methods.solvers.dual.pivoting import Sides
from grabp_dist._methods.solvers.dual.tableau import BOXED, CURVED, FREE, new_tableau
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Subproblem
from grabp_dist._methods.solvers.program import Basis, Program
from grabp_dist._methods.solvers.proofs.farkas import Proof, proof_from
from grabp_dist._methods.solvers.proofs.optimum import Optimum, optimum_from, vertex_optimum
from grabp_dist._methods.solvers.proofs.ray import ray_from
from grabp_dist._methods.solvers.subsystem import PRECISION, quantile

_NO_COUPLING = np.zeros((0, 0))


class DenseDual:
    name = "dual"

    def __init__(self, effort: Effort, report: Report) -> None:
        self._effort, self._report = effort, report

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        """A basis that has gathered rounding errors, or has run out of room, is built again."""
        program, effort, basis = subproblem.program, self._effort, subproblem.basis
        for overshoot in settings.DUAL_OVERSHOOTS:
            if effort.spent > budget or 16 * slots_for(program, basis) ** 2 > effort.memory:
                break
            attempt = _Attempt(program, subproblem.z, basis, overshoot, effort)
            if found := attempt.finish(budget, self._report):
                return found
            basis = attempt.basis()
        return Failure()


def slots_for(program: Program, basis: Basis) -> int:
    """One for each variable, and some for the violations that are squared."""
    n, sides = len(program.columns), program.constraints
    if not (program.is_soft and program.cost and program.cost.loss.is_squared):
        return n
    return n + min(int(np.count_nonzero(~sides.hard)), 2 * len(basis.active) + n + 20)


def usual_work(program: Program, basis: Basis) -> float:
    """Nearly every soft equation is broken in the end, and each takes steps of its own."""
    n, sides = len(program.columns), program.constraints
    equations = int(np.count_nonzero((sides.floor < 0) & ~sides.hard)) if program.is_soft else 0
    slots = n + equations if program.cost and program.cost.loss.is_squared else n
    size = int(program.W.size)
    steps = settings.DUAL_STEPS_PER_COLUMN * n + 2 * max(0, equations - len(basis.at_limit))
    return steps * pivoting.step_work(slots, size / len(program.rows)) + 5 * size * steps / n


class _Attempt:
    def __init__(
        self, program: Program, z: Floats, basis: Basis, overshoot: float, effort: Effort
    ) -> None:
        self._program, self._effort, self._n = program, effort, len(z)
        self._A, self._sides = as_operand(program.W), _sides_of(program)
        self._home = np.zeros(slots := slots_for(program, basis))
        self._home[: len(z)] = z
        self._at = new_tableau(self._home, *_curvature_of(program, slots), overshoot)
        self._radius = 0.0
        if program.is_capped:
            self._start_at_limits(basis)
        guess = program.places_of(basis.active)[0]
        if len(guess) < self._n:
            guess = np.append(guess, _pushed_bounds(program))
        pivoting.install(self._A, self._sides, self._at, guess)
        effort.spend((len(guess) + len(self._at.coupling)) * pivoting.step_work(slots, 0) / 2)
        self._widen_box()

    def finish(self, budget: float, report: Report) -> Found | None:
        program, at, effort, widenings = self._program, self._at, self._effort, 0
        while effort.spent <= budget and widenings <= settings.MOST_BOX_WIDENINGS:
            work = min(budget - effort.spent, settings.DUAL_WORK_PER_POLL) + 1.0
            status, work = pivoting.iterate(self._A, self._sides, at, work)
            effort.spend(work + settings.DUAL_WORK_PER_CALL)
            z, is_boxed = at.z[: self._n], at.owners == BOXED
            if not np.isfinite(z.sum()):
                break
            is_solved = status == pivoting.SOLVED
            report(z * program.columns, 0.0 if is_solved else program.violation(z))
            if status == pivoting.UNFINISHED:
                continue
            if status == pivoting.CONFLICT and not at.shares[is_boxed].any():
                return self._proof() or Failure()
            if status == pivoting.NO_ROOM:
                return None
            if not is_boxed.any():
                return self._optimum(is_solved)
            if status != pivoting.CONFLICT:
                if self._free_idle_limits(np.flatnonzero(is_boxed)):
                    continue
                if ray := ray_from(program, at.edges[is_boxed, : self._n].sum(axis=0), effort):
                    return ray
            self._widen_box()
            widenings += 1
        return Failure()

    def basis(self) -> Basis:
        owners, weights, keys = self._at.owners, self._sides.weights, self._program.keys
        limited = np.flatnonzero(weights)
        return Basis(keys[owners[owners >= 0]], keys[limited], weights[limited] > 0)

    @cached_property
    def _first_slack(self) -> Floats:
        return self._program.slack(self._home[: self._n])

    @cached_property
    def _typical_slack(self) -> float:
        sizes = np.abs(self._first_slack)
        return quantile(sizes[sizes > self._sides.allowance], 0.5) or 1.0

    def _start_at_limits(self, basis: Basis) -> None:
        """Soft sides do that were broken in the last round, or are too far off ever to be met."""
        sides, slack = self._sides, self._first_slack
        limits = np.where(slack < 0, sides.cap, sides.floor)
        limits[np.abs(slack) < settings.OUT_OF_REACH * self._typical_slack] = 0
        picks, places = self._program.places_of(basis.at_limit)
        limits[picks] = np.where(basis.is_at_cap[places], sides.cap[picks], sides.floor[picks])
        sides.weights[:] = np.where(np.isfinite(limits), limits, 0)

    def _widen_box(self) -> None:
        """The artificial limits start some way beyond the sides, and then move out fast."""
        if (is_boxed := self._at.owners == BOXED).any():
            self._radius = (self._radius or self._typical_slack) * settings.BOX_WIDENING
            self._at.levels[is_boxed] += self._radius / row_norms(self._at.edges[is_boxed])

    def _free_idle_limits(self, slots: Indices) -> bool:
        """Where the cost does not care, z comes back from the box. Returns whether it does."""
        at = self._at
        terms = np.abs(at.gradient) + np.abs(at.weights) @ np.abs(at.normals)
        idle = slots[at.weights[slots] <= CANCELLED * (np.abs(at.edges[slots]) @ terms)]
        at.owners[idle], at.caps[idle], at.levels[idle] = FREE, 0, at.normals[idle] @ self._home
        return len(idle) > 0

    def _weights(self) -> Floats:
        at, weights = self._at, self._sides.weights.copy()
        held = np.flatnonzero(at.owners >= 0)
        own = np.minimum(np.maximum(at.weights[held], at.floors[held]), at.caps[held])
        weights[at.owners[held]] = own
        return weights

    def _optimum(self, is_accurate: bool) -> Optimum | None:
        program, z, weights = self._program, self._at.z[: self._n], self._weights()
        found = vertex_optimum(program, z, weights, self._effort) if is_accurate else None
        found = found or optimum_from(program, z, weights, self._effort)
        return found and found._replace(basis=self.basis())

    def _proof(self) -> Proof | None:
        """It is built on the hard sides alone, so that no soft one can slip into it."""
        program, at, sides = self._program, self._at, self._sides
        held = np.flatnonzero((at.owners >= 0) & (at.owners != CURVED))
        picks = np.append(at.owners[held], sides.counts[pivoting.LAST])
        weights = np.append(-at.shares[held], np.sign(sides.excess[0])) * sides.sign[picks]
        by_row = np.bincount(sides.row[picks], weights, len(program.rows))
        rows = np.flatnonzero((by_row != 0) | program.subsystem.is_bound)
        hard = Program(program.subsystem.part(rows), program.columns, None)
        weights = np.maximum(hard.constraints.sign * by_row[rows][hard.constraints.row], 0)
        return proof_from(hard, weights, self._effort)


def _sides_of(program: Program) -> Sides:
    given, count = program.constraints, len(program.constraints.row)
    floor, cap, compliance = map(np.ascontiguousarray, (given.floor, given.cap, given.compliance))
    variable, shortlist, broken = np.zeros((3, count), np.int64)
    (weights, excess), (is_active, is_listed) = np.zeros((2, count)), np.zeros((2, count), bool)
    return Sides(
        given.row, given.sign, given.level, floor, cap, compliance, given.allowance,
        PRECISION * given.allowance, weights, variable, is_active, is_listed, shortlist, broken,
        excess, np.array([0, len(program.columns), 0]),
        program.linear - program.curvature * program.centre, program.W.size / len(program.rows),
    )  # fmt: skip


def _curvature_of(program: Program, slots: int) -> tuple[Floats, Floats, float]:
    """Q's diagonal, its other entries, and the curvature that rounding errors could give."""
    diagonal, coupling, n = np.zeros(slots), _NO_COUPLING, len(program.columns)
    diagonal[:n] = program.hessian.diagonal if program.hessian else program.curvature
    if program.hessian and (given := program.hessian.coupling) is not None:
        coupling = np.ascontiguousarray(given if isinstance(given, np.ndarray) else given.toarray())
    elif diagonal[:n].all():
        return diagonal, coupling, 0.0
    stiffest = float(diagonal.max())
    if slots > n:
        compliance = program.constraints.compliance
        stiffest = max(stiffest, 1 / quantile(compliance[compliance > 0], 0.5))
    return diagonal, coupling, CANCELLED * stiffest


def _pushed_bounds(program: Program) -> Indices:
    """Slots that no basis fills go to the bounds against which a linear cost pushes."""
    sides, bounds = program.constraints, np.flatnonzero(program.bound_column >= 0)
    if not len(bounds) or program.hessian:
        return bounds[:0]
    pull = sides.sign[bounds] * program.linear[program.bound_column[bounds]]
    return np.asarray(bounds[(pull < 0) | sides.equation[bounds]])
