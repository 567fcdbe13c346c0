"""The dense dual method as a subproblem solver: its start, its artificial limits and its answer."""

import numpy as np

from grabp_dist._blocks.scaling import frozen, frozen_operand, frozen_vector, row_norms
from grabp_dist._core.certificate import CANCELLED, weighted_sums
from grabp_dist._core.rows import is_among, matches
from grabp_dist._core.types import NO_ROWS, Floats, Indices, Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import gathered
from grabp_dist._methods.solvers.dual import pivoting, pricing
from grabp_dist._methods.solvers.dual.tableau import BOXED, FREE, new_tableau
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Subproblem
from grabp_dist._methods.solvers.program import Basis, Cost, Program
from grabp_dist._methods.solvers.proofs.farkas import Proof, proof_from
from grabp_dist._methods.solvers.proofs.optimum import Optimum, optimum_from
from grabp_dist._methods.solvers.proofs.ray import ray_from
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, PRECISION, Subsystem, quantile

_NOTHING, _NO_COUPLING = frozen(np.zeros(0)), np.zeros((0, 0))


class DenseDual:
    """It reads the rows in place, and so needs a `Program` only to mend an answer."""

    name = "dual"

    def __init__(self, effort: Effort, report: Report) -> None:
        self._effort, self._report = effort, report

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        """A basis that has gathered rounding errors, or has run out of room, is built again."""
        effort, basis = self._effort, subproblem.basis
        for overshoot in settings.DUAL_OVERSHOOTS:
            if (
                effort.spent > budget
                or 16 * (slots := _slots(subproblem, basis)) ** 2 > effort.memory
            ):
                break
            attempt = _Attempt(subproblem, basis, slots, overshoot, effort)
            if found := attempt.run(budget, self._report):
                return found
            basis = attempt.basis()
        return Failure()


def usual_work(subproblem: Subproblem, is_boxed: bool) -> float:
    """Each soft row that is broken takes steps of its own, and nearly every soft equation is."""
    subsystem, n, cost = subproblem.subsystem, len(subproblem.x), subproblem.cost
    assert cost
    broken = subproblem.broken or 0
    if subsystem.rows.weights is not None and subsystem.rows.lower is not None:
        settled = len(subproblem.basis.at_limit) * (subproblem.broken is None)
        broken = max(broken, int(np.count_nonzero(subsystem.is_soft_equation)) - settled)
    slots, size = n + broken * cost.loss.is_squared, int(subsystem.rows.A.size)
    has_vertex = 0 < len(subproblem.basis.active) <= n  # An interior point guesses more sides.
    is_far_from_done = not (is_boxed or cost.is_quadratic or has_vertex)
    steps = settings.DUAL_STEPS_PER_COLUMN[is_far_from_done] * n
    flips = settings.STEPS_PER_BROKEN_ROW * broken
    step_work = pivoting.step_work(slots, size / subsystem.size)
    return (steps + flips) * step_work + 8 * size * (1 + flips / (n + 10))


def _slots(subproblem: Subproblem, basis: Basis) -> int:
    """One for each variable, and some for the violations that are squared."""
    n, rows = len(subproblem.x), subproblem.subsystem.rows
    if rows.weights is None or not (subproblem.cost and subproblem.cost.loss.is_squared):
        return n
    return n + min(2 * len(rows.upper), 2 * len(basis.active) + n + 20)


class _Attempt:
    def __init__(
        self, subproblem: Subproblem, basis: Basis, slots: int, overshoot: float, effort: Effort
    ) -> None:
        assert subproblem.cost
        self._subproblem, self._cost, self._effort = subproblem, subproblem.cost, effort
        self._subsystem = subsystem = subproblem.subsystem
        self._matrix, self._n = gathered(subsystem.rows.A), len(subproblem.x)
        self._sides = sides = _sides_of(
            subproblem, self._matrix, slots, is_cold=not len(basis.active)
        )
        self._home, self._radius = np.zeros(slots), 0.0
        self._box_shape = _NOTHING
        self._home[: self._n] = subproblem.x / sides.columns
        self._at = at = new_tableau(self._home, *_curvature(self._cost, sides, slots), overshoot)
        cost = self._cost
        self._linear = sides.columns * (cost.linear if cost.anchor is None else -cost.anchor)
        active, limited = self._places(basis.active)[0], NO_ROWS
        if len(active) < self._n and not cost.is_quadratic:
            active = np.append(active, _pushed_bounds(subsystem, cost.linear))
        if len(basis.at_limit):
            limited, places = self._places(basis.at_limit)
            limited = np.where(basis.is_at_cap[places], limited, ~limited)
        self._A = frozen_operand(self._matrix)
        pivoting.install(self._A, sides, at, self._linear, active, limited)
        effort.spend((len(active) + len(at.coupling)) * pivoting.step_work(slots, 0) / 2)
        self._widen_box()

    def run(self, budget: float, report: Report) -> Found | None:
        """None if it is to be started again."""
        at, sides, effort, widenings = self._at, self._sides, self._effort, 0
        entries = self._matrix.size / self._subsystem.size
        while effort.spent <= budget and widenings <= settings.MOST_BOX_WIDENINGS:
            work = min(budget - effort.spent, settings.DUAL_WORK_PER_POLL) + 1.0
            status, work = pivoting.iterate(self._A, sides, at, self._linear, entries, work)
            effort.spend(work + settings.DUAL_WORK_PER_CALL)
            x, boxed = sides.columns * at.z[: self._n], (at.owners == BOXED).nonzero()[0]
            if not np.isfinite(x @ x):
                break
            is_solved = status == pivoting.SOLVED
            report(x, 0.0 if is_solved else self._subsystem.violation(x))
            if status == pivoting.UNFINISHED:
                continue
            if status == pivoting.CONFLICT and not at.shares[boxed].any():
                return self._proof() or Failure()
            if status == pivoting.NO_ROOM or not len(boxed):
                return None if status == pivoting.NO_ROOM else self._optimum(x, is_solved)
            if status != pivoting.CONFLICT:
                if self._free_idle_limits(boxed):
                    continue
                step = self._box_shape[boxed] @ at.edges[boxed, : self._n]
                step[np.abs(step) < CANCELLED * np.abs(step).max()] = 0  # It is rounding error.
                if ray := ray_from(self._subproblem.program, step, effort):
                    return ray
            self._widen_box()
            widenings += 1
        return Failure()

    def basis(self) -> Basis:
        owners, sides = self._at.owners, self._sides
        active = self._keys(owners[owners >= 0])
        if not len(sides.above):
            return Basis(active)
        limited = self._weighted_sides()
        return Basis(active, self._keys(limited), sides.weights[limited] > 0)

    def _keys(self, sides: Indices) -> Indices:
        return np.asarray(2 * self._subsystem.original_numbers[sides >> 1] + (sides & 1))

    def _places(self, keys: Indices) -> tuple[Indices, Indices]:
        """The sides that have these keys, and the places of those keys in the list."""
        if not len(keys):
            return keys, keys
        subsystem, rows = self._subsystem, self._subsystem.rows
        if rows.weights is None and rows.known_numbers.min() >= 0:
            picks, places = matches(rows.known_numbers, keys >> 1)
            is_lower = keys[places] & 1
            sides = np.where(is_lower, subsystem.sides.lower[picks], subsystem.sides.upper[picks])
            is_there = np.isfinite(sides)
            return (2 * picks + is_lower)[is_there], places[is_there]
        # A row may have several copies, of which one has the side that is meant.
        above, below = rows.side_weights
        picks = is_among(subsystem.original_numbers, keys >> 1).nonzero()[0]
        has_upper = (subsystem.sides.upper[picks] < np.inf) & (above[picks] > 0)
        has_lower = (subsystem.sides.lower[picks] > -np.inf) & (below[picks] > 0)
        sides = np.append(2 * picks[has_upper], 2 * picks[has_lower] + 1)
        picks, places = matches(self._keys(sides), keys)
        return sides[picks], places

    def _weighted_sides(self) -> Indices:
        """Those without a slot."""
        used = 2 * self._sides.used[: self._sides.counts[pricing.USED_ROWS]]
        used = np.concatenate([used, used + 1])
        return np.asarray(used[self._sides.weights[used] != 0])

    def _widen_box(self) -> None:
        """The artificial limits start some way beyond the sides, and then move out fast."""
        at, subsystem = self._at, self._subsystem
        if not len(boxed := (at.owners == BOXED).nonzero()[0]):
            return
        if not self._radius:
            few = slice(None, None, subsystem.size // 64 + 1)
            values, (upper, lower) = self._matrix[few] @ self._subproblem.x, subsystem.sides
            slacks = np.abs(np.minimum(upper[few] - values, values - lower[few]))
            distances = slacks / self._sides.lengths[few]
            is_telling = (slacks > CANCELLED * np.abs(values)) & (distances < np.inf)
            self._radius = quantile(distances[is_telling], 0.25) or 1.0
            # The box keeps its shape, so that a wide one has the same basis as all wider ones.
            self._box_shape = 1 / np.maximum(row_norms(at.edges), np.finfo(float).tiny)
        self._radius *= settings.BOX_WIDENING
        at.levels[boxed] += self._radius * self._box_shape[boxed]

    def _free_idle_limits(self, slots: Indices) -> bool:
        """Where the cost does not care, z comes back from the box. Returns whether it does."""
        at = self._at
        terms = np.abs(at.gradient) + np.abs(at.weights) @ np.abs(at.normals)
        idle = slots[at.weights[slots] <= CANCELLED * (np.abs(at.edges[slots]) @ terms)]
        at.owners[idle], at.caps[idle], at.levels[idle] = FREE, 0, at.normals[idle] @ self._home
        return len(idle) > 0

    def _optimum(self, x: Floats, is_accurate: bool) -> Optimum | None:
        """Only tight or broken sides have weights. So it is enough that the columns cancel."""
        at, sides, subsystem, cost = self._at, self._sides, self._subsystem, self._cost
        held, limited = (at.owners >= 0).nonzero()[0], self._weighted_sides()
        own = np.minimum(np.maximum(at.weights[held], at.floors[held]), at.caps[held])
        picks, weights = np.append(at.owners[held], limited), np.append(own, sides.weights[limited])
        rows = picks >> 1
        weights *= (1 - 2 * (picks & 1)) / sides.lengths[rows]
        duals = np.bincount(rows, weights, subsystem.size).astype(np.float64, copy=False)
        left, sizes = weighted_sums(self._matrix[rows], weights)
        gradient, terms = cost.gradient_and_sizes(x)
        cancels = (np.abs(left + gradient) <= CANCELLED / 4 * (sizes + terms)).all()
        if is_accurate and cancels and subsystem.rule.tol >= CANCELLED:
            return Optimum(_on_bounds(subsystem, x, at.owners[held]), duals, self.basis())
        program = self._subproblem.program
        found = optimum_from(program, x / program.columns, program.by_side(duals), self._effort)
        return found and found._replace(basis=self.basis())

    def _proof(self) -> Proof | None:
        """It is built on the hard sides alone, so that no soft one can slip into it."""
        at, subsystem, last = self._at, self._subsystem, self._sides.counts[pricing.CONFLICTING]
        held = (at.owners >= 0).nonzero()[0]
        picks = np.append(at.owners[held], max(last, ~last))
        weights = np.append(-at.shares[held], -1 if last < 0 else 1) * (1 - 2 * (picks & 1))
        duals = np.bincount(picks >> 1, weights / self._sides.lengths[picks >> 1], subsystem.size)
        rows = np.flatnonzero((duals != 0) | subsystem.is_bound)
        hard = Program(subsystem.part(rows), self._subproblem.columns, None)
        return proof_from(hard, hard.by_side(duals[rows].astype(np.float64)), self._effort)


def _sides_of(subproblem: Subproblem, A: Matrix, slots: int, is_cold: bool) -> pricing.Sides:
    subsystem, columns, n = subproblem.subsystem, subproblem.columns, len(subproblem.x)
    rows, count = subsystem.rows, subsystem.size
    lengths = subsystem.norms if columns is None else row_norms(A, columns)
    prices = (None, None) if rows.weights is None else rows.side_weights
    upper, lower, above, below, norms, lengths = (
        _NOTHING if vector is None else frozen_vector(vector)
        for vector in (rows.upper, rows.lower, *prices, subsystem.norms, lengths)
    )
    # A cold start first solves a sample of the rows, after which few of the others are broken.
    stride = max(1, count // (settings.FIRST_PRICED_PER_COLUMN * n) * is_cold) | 1
    return pricing.Sides(
        upper, lower, above, below, norms, lengths, np.ones(n) if columns is None else columns,
        subsystem.rule.tol, PRECISION, slots > n, np.empty(2 * count),
        np.zeros(2 * count * (slots > n), np.int64), np.zeros(count, np.uint8),
        np.empty(count, np.int64), np.zeros(count), np.empty(settings.SHORTLIST * n + 60, np.int64),
        np.empty(2 * count, np.int64), np.empty(2 * count), np.array([0, n, stride, 0, 0]),
        np.empty(n), np.zeros(n + 1),
    )  # fmt: skip


def _curvature(cost: Cost, sides: pricing.Sides, slots: int) -> tuple[Floats, Floats, float]:
    """Q's diagonal in z, its other entries, and the curvature that rounding errors could give."""
    diagonal, coupling, n = np.zeros(slots), _NO_COUPLING, len(sides.columns)
    if cost.anchor is not None:
        diagonal[:n] = sides.columns**2
    elif cost.hessian:
        hessian = cost.hessian.scaled(sides.columns)
        diagonal[:n], given = hessian.diagonal, hessian.coupling
        if given is not None:
            coupling = np.ascontiguousarray(
                given if isinstance(given, np.ndarray) else given.toarray()
            )
    if not coupling.size and diagonal[:n].all():
        return diagonal, coupling, 0.0
    stiffest = float(diagonal.max())
    if slots > n:
        stiffness = 2 * np.minimum(sides.above, sides.below) * sides.lengths**2
        stiffest = max(stiffest, quantile(stiffness[(stiffness > 0) & (stiffness < np.inf)], 0.5))
    return diagonal, coupling, CANCELLED * stiffest


def _pushed_bounds(subsystem: Subsystem, cost: Floats) -> Indices:
    """Slots that no basis fills go to the bounds against which a linear cost pushes."""
    if not len(rows := subsystem.bound_rows):
        return NO_ROWS
    pull = cost[subsystem.rows.known_numbers[rows] - subsystem.first_bound]
    sides = np.where(pull > 0, subsystem.sides.lower[rows], subsystem.sides.upper[rows])
    return np.asarray((2 * rows + (pull > 0))[(pull != 0) & (np.abs(sides) < NO_LIMIT)])


def _on_bounds(subsystem: Subsystem, x: Floats, active: Indices) -> Floats:
    """A variable that a bound holds shows the bound's value, and not rounding error beside it."""
    if not len(subsystem.bound_rows):
        return x
    high, low = subsystem.bounds
    x, held = np.minimum(np.maximum(x, low), high), active[subsystem.is_bound[active >> 1]]
    columns = subsystem.rows.known_numbers[held >> 1] - subsystem.first_bound
    x[columns] = np.where(held & 1, low[columns], high[columns])
    return x
