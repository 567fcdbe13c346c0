"""Which library solves a program, and what our tests make of its answer."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse

from grabp_dist._core.cached import cached_property
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Subproblem
from grabp_dist._methods.solvers.interior.work import LITTLE_WORK
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.farkas import Proof, proof_from
from grabp_dist._methods.solvers.proofs.optimum import Optimum, optimum_from
from grabp_dist._methods.solvers.proofs.ray import ray_from
from grabp_dist._methods.solvers.simplex import Simplex
from grabp_dist._methods.solvers.sparse.form import Form, Iterate
from grabp_dist._methods.solvers.sparse.libraries import Clarabel, by_piqp
from grabp_dist._methods.solvers.subsystem import ROUNDING

# Measured for an iteration, in the units of `Effort`: for an entry of the model, for one of the
# factor, and for a product in the factorisation.
_PIQP_WORK, _CLARABEL_WORK = (1000, 300, 18), (3000, 600, 3)
_USUAL_STEPS = 20
_BYTES_PER_ENTRY = (400, 24)  # These are for the model, and for the factor.


def is_sparse_model(program: Program) -> bool:
    """Whether it is of the kind that a general sparse factor is made for, as a whole."""
    subsystem, n = program.subsystem, len(program.columns)
    rows = np.count_nonzero(~subsystem.is_bound)
    is_flat = subsystem.whole and rows <= settings.FLAT_ROWS_PER_COLUMN * n
    has_dense_cost = program.hessian and isinstance(program.hessian.coupling, np.ndarray)
    is_sparse = sparse.issparse(program.W) and not (
        has_dense_cost and n * n > settings.MOST_PIQP_ENTRIES
    )
    return bool(is_flat and is_sparse)


class Plan:
    """PIQP is the quicker on small models. Only Clarabel can be stopped, and tells its fill."""

    def __init__(self, program: Program, effort: Effort) -> None:
        self.program, self._effort, self.form = program, effort, Form(program)

    @cached_property
    def is_small(self) -> bool:
        form = self.form
        if form.entries > settings.MOST_PIQP_ENTRIES:
            return False
        is_plain = any(
            form.entries <= entries and form.envelope.work <= work
            for entries, work in settings.PLAINLY_SMALL
        )
        return is_plain or self._fill[1] <= settings.MOST_PIQP_PRODUCTS

    @cached_property
    def work(self) -> float:
        """Of a usual solve; infinite if its factor does not fit."""
        entries = self.form.entries
        if self.is_small and "_fill" not in vars(self):
            return float(_USUAL_STEPS * entries * sum(_PIQP_WORK[:2]))
        if np.dot(_BYTES_PER_ENTRY, (entries, self._fill[0])) > self._effort.memory:
            return np.inf
        prices = _PIQP_WORK if self.is_small else _CLARABEL_WORK
        return float(_USUAL_STEPS * np.dot(prices, (entries, *self._fill)))

    @cached_property
    def attempts(self) -> Iterator[tuple[str, Callable[[], Iterate]]]:
        """Each is made only if the last has fallen short."""
        for is_strict in (False, True) * self.is_small:
            yield "piqp", partial(by_piqp, self.form, is_strict)
        yield "clarabel", lambda: self._clarabel.solve()

    @cached_property
    def _clarabel(self) -> Clarabel:
        return Clarabel(self.form, self._effort)

    @cached_property
    def _fill(self) -> tuple[float, float]:
        """The entries of a factor, and about how many products it takes."""
        bound, needed = self.form.envelope, _BYTES_PER_ENTRY[0] * self.form.entries
        # Clarabel reserves its factor before it tells the size, and aborts if it is refused.
        if needed > self._effort.memory or bound.entries > memory_budget(None):
            return np.inf, np.inf
        self._effort.poll()
        entries = self._clarabel.factor_entries
        return entries, min(entries**1.5, entries * bound.work / bound.entries)


class Library:
    name = "piqp"

    def __init__(
        self, effort: Effort, rng: np.random.Generator, reporter: Callable[[str], Report]
    ) -> None:
        self._effort, self._rng, self._reporter = effort, rng, reporter
        self._plan: Plan | None = None

    def work(self, program: Program, is_last_resort: bool = False) -> float:
        """That of a usual solve; infinite if it is not to be tried."""
        size = program.W.size + len(program.columns) ** 2 * bool(program.hessian)
        is_small = size <= settings.MOST_PIQP_ENTRIES
        is_welcome = is_last_resort and program.subsystem.whole and is_small
        if not (is_welcome or is_sparse_model(program)):
            return np.inf
        if not (self._plan and self._plan.program is program):
            self._plan = Plan(program, self._effort)
        return self._plan.work

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        """A later turn goes on with the attempts that this one has left."""
        program, plan = subproblem.program, self._plan
        assert plan
        for self.name, attempt in plan.attempts:
            self._reporter(self.name)(subproblem.far_sides.start, program.violation(subproblem.z))
            iterate = attempt()
            self._effort.spend(plan.work * iterate.steps / _USUAL_STEPS)
            if (found := self._proved(plan, iterate)) is not None:
                return found
            if self._effort.spent > budget:
                break
        return Failure()

    def _proved(self, plan: Plan, iterate: Iterate) -> Found | None:
        program, form = plan.program, plan.form
        z = form.length * iterate.x[: len(program.columns)]
        weights = form.price * iterate.weights[: len(program.keys)]
        if not np.isfinite(z.sum() + weights.sum()):
            return None
        if iterate.is_unbounded:
            return ray_from(program, z, self._effort)
        if iterate.is_infeasible:
            return self._conflict(plan, weights * program.constraints.hard)
        self._reporter(self.name)(program.clipped(z) * program.columns, program.violation(z))
        if not plan.is_small and _is_lost_in_rounding(program, z):
            return Failure(ROUNDING, is_final=True)  # A new origin costs less than a long path.
        return self._optimum(program, z, weights, plan.work)

    def _optimum(self, program: Program, z: Floats, weights: Floats, work: float) -> Optimum | None:
        effort, versions = self._effort, (_on_their_limits(program, z, weights), weights)
        for allowed, y in product((0, work / 2), versions):
            if found := optimum_from(
                program, z, y, effort, False, effort.spent + allowed - 1, True
            ):
                return found
        return None

    def _conflict(self, plan: Plan, weights: Floats) -> Proof | None:
        """A basis names a single conflict, where the weights of a path touch many."""
        program, effort = plan.program, self._effort
        if plan.is_small:
            hard = Program(program.subsystem.hard(), program.columns, None)
            budget = effort.spent + plan.work + 3 * LITTLE_WORK
            found = Simplex(effort, self._rng).point(hard, np.zeros(len(hard.columns)), budget)
            if found is not None:
                return found if isinstance(found, Proof) else None
        if program.is_soft:  # Soft sides must not be called on to cancel a column.
            duals = program.by_row(weights)
            program = Program(program.subsystem, program.columns, None)
            weights = program.by_side(duals)
        proof = proof_from(program, weights, effort)
        return proof and proof._replace(irreducible=False)


def _is_lost_in_rounding(program: Program, z: Floats) -> bool:
    """Whether z misses rows only by rounding errors, which are above their tolerance."""
    is_missed = (missed := program.missed(program.clipped(z))) > 0
    noise = program.noise(z, is_missed)
    is_drowned = noise[is_missed] > program.constraints.allowance[is_missed]
    return bool(is_drowned.any() and (missed <= 100 * noise).all())


def _on_their_limits(program: Program, z: Floats, weights: Floats) -> Floats:
    """Of a slack and its weight's distance from the limit, the lesser is noise."""
    sides, slack = program.constraints, program.slack(z)
    slack = (slack + sides.compliance * weights) * np.abs(weights).max() / (np.abs(z).max() or 1)
    weights = np.where(slack > weights - sides.floor, sides.floor, weights)
    return np.where(-slack > sides.cap - weights, sides.cap, weights)
