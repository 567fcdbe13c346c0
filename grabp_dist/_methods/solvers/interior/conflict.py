"""From the interior-point method's weights, which touch every row, to a single conflict."""

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.solvers.interior.path_following import PathFollowing
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.balancing import netted
from grabp_dist._methods.solvers.proofs.farkas import Proof, proof_from
from grabp_dist._methods.solvers.proofs.pruning import pruning_work, vertex
from grabp_dist._methods.solvers.simplex import Simplex, has_short_rows

_PRUNING_SHARE = 3  # Pruning may take so many times the work of the solve.
_ALWAYS_PRUNED = 2e10
_FEW_ROWS = 1000


class Conflict:
    """Follows the path beyond the first sign of a conflict, until one is cheap to single out."""

    def __init__(self, path: PathFollowing) -> None:
        self._program, self._path, self._effort = path.program, path, path.effort
        self._iteration_work, self._rng = path.work.iteration, path.rng
        # This much work was done when a conflict first showed.
        self._first_sign: float | None = None
        self._due, self.failures = np.inf, 0

    def attempt(self, last: bool = False) -> Proof | None:
        program, path, effort = self._program, self._path, self._effort
        gap = path.at.gap
        clear = path.at.t > 1.5 * gap and path.residual_ratio < 0.1 and gap < self._due
        if not (last or (clear and path.has_settled())) or not path.slack @ path.weights < 0:
            return None
        self._first_sign = self._first_sign or effort.spent
        hurried = last or effort.spent > 1.5 * self._first_sign + 5 * self._iteration_work
        hurried |= not self._may_become_cheap()
        weights = netted(program, path.weights)
        if has_short_rows(program):
            # The rows outside the conflict hold no more than about gap / t of the weight.
            heavy = _heaviest(weights, min(1e-3, abs(gap / path.at.t)))
            if proof := self._by_simplex(weights, len(heavy), hurried):
                return proof
        support = _heaviest(weights, 1e-3)
        if not (hurried or self._is_cheap(support, 4)):
            return None
        trimmed = np.zeros(len(weights))
        trimmed[support] = weights[support]
        # Many rows cannot cancel exactly, though the few that are left of them may.
        proof = proof_from(program, trimmed, effort, (0.0,), CANCELLED)
        if not proof and (hurried or self._is_cheap(np.flatnonzero(weights), 8)):
            shares = (1e-12, 1e-7) if last else (1e-9,)
            proof = proof_from(program, weights, effort, shares, CANCELLED)
        if not (proof := proof and self._pruned(proof, last)):
            self._due, self.failures = gap / 5, self.failures + 1
        return proof

    def _pruned(self, proof: Proof, last: bool) -> Proof | None:
        program, effort = self._program, self._effort
        work = pruning_work(program, np.flatnonzero(proof.on_constraints), effort)
        if work < max(_ALWAYS_PRUNED, _PRUNING_SHARE * effort.spent):
            weights = vertex(program, proof.on_constraints, self._path.at.z, effort)
            if pruned := proof_from(program, weights, effort):
                return pruned
            if not last and self.failures < 2:  # The weights will be clearer further on.
                return None
        is_enough = program.subsystem.rule.tol >= CANCELLED
        return proof._replace(irreducible=False) if is_enough else None

    def _is_cheap(self, support: Indices, iterations: int) -> bool:
        work = pruning_work(self._program, support, self._effort)
        return work <= iterations * self._iteration_work

    def _may_become_cheap(self) -> bool:
        """Whether a vertex that spans all columns could be afforded, or a small one is likely."""
        affordable = _ALWAYS_PRUNED + _PRUNING_SHARE * self._effort.spent
        return has_short_rows(self._program) or 4.0 * len(self._program.columns) ** 3 < affordable

    def _by_simplex(self, weights: Floats, heavy: int, hurried: bool) -> Proof | None:
        """A basis names a single conflict, and the heaviest rows are likely to hold one."""
        program, effort = self._program, self._effort
        subsystem = program.subsystem
        count = 2 * heavy + 200 if hurried else min(2 * heavy + 200, _FEW_ROWS)
        rows = program.constraints.row[largest_keys(np.where(weights, weights, -np.inf), count)]
        part = subsystem.part(np.union1d(rows, np.flatnonzero(subsystem.is_bound)))
        budget = effort.spent + (effort.spent if hurried else self._iteration_work + 1e8)
        simplex = Simplex(effort, self._rng)
        found = simplex.point(Program(part, program.columns, None), self._path.at.z, budget)
        return found if isinstance(found, Proof) else None


def _heaviest(weights: Floats, share_left: float) -> Indices:
    """The fewest constraints that hold all but this share of the weight, heaviest first."""
    support = np.flatnonzero(weights)
    support = support[np.argsort(-np.abs(weights[support]))]
    total = np.cumsum(np.abs(weights[support]))
    return support[: total.searchsorted((1 - share_left) * total.max(initial=0)) + 1]
