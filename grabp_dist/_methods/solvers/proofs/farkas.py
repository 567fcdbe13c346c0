"""Proofs of infeasibility that pass the test on the user's own rows."""

from typing import NamedTuple

import numpy as np

from grabp_dist._core.certificate import CANCELLED, flaw, is_settled_exactly
from grabp_dist._core.rounding import EPSILON, NOISE
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import gathered_rows
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.balancing import NEGLIGIBLE, balanced_versions, remainders
from grabp_dist._methods.solvers.subsystem import PRECISION

_LOOSEST_TOL = 1e-8
_LEAST_REACH = 100.0


class Proof(NamedTuple):
    """Weights that have passed the certificate test on the user's own rows."""

    numbers: Indices
    weights: Floats
    on_constraints: Floats  # These are the same weights, as the program has them.
    irreducible: bool = True

    def weights_on(self, rows: Rows) -> Floats:
        """One for each of these rows, among which are those of the proof."""
        order, weights = np.argsort(rows.known_numbers), np.zeros(len(rows.upper))
        weights[order[rows.known_numbers.searchsorted(self.numbers, sorter=order)]] = self.weights
        return weights


def proof_from(
    program: Program,
    weights: Floats,
    effort: Effort,
    shares: tuple[float, ...] = NEGLIGIBLE,
    least_tol: float = 0.0,
) -> Proof | None:
    """`weights` has one entry for each constraint."""
    subsystem, tol = program.subsystem, max(least_tol, program.subsystem.rule.tol)
    for y in balanced_versions(program, weights, np.zeros(len(program.columns)), effort, shares):
        signed = program.by_row(y)
        picks = np.flatnonzero(signed)
        rows = gathered_rows(take_rows(subsystem.rows, picks)).hard()  # A soft side proves nothing.
        signed = signed[picks] / np.abs(signed).max(initial=0)
        if not len(picks) or flaw(rows, signed, min(tol, _LOOSEST_TOL), min(tol, CANCELLED)):
            continue
        if tol >= CANCELLED and _rests_on_noisy_sides(program, y):
            continue
        if is_settled_exactly(rows, tol) or _reaches_far(program, y, effort):
            return Proof(rows.known_numbers, signed, y)
    return None


def _rests_on_noisy_sides(program: Program, weights: Floats) -> bool:
    """Whether the rows miss only by rounding errors where 0 is meant, and so meet by the rule."""
    sides = program.constraints
    noise = np.minimum(NOISE * np.abs(sides.level).max(), PRECISION * sides.allowance)
    return bool(-(sides.level @ weights) < noise @ np.abs(weights))


def _reaches_far(program: Program, weights: Floats, effort: Effort) -> bool:
    """Whether the proof holds, in exact arithmetic, far beyond its own rows.

    Two rows such as a.x <= 0 and -a.x <= 0 cancel exactly, and beside them any row with b < 0
    and a tiny weight passes the column test. Such a sum rules out only points near the origin.
    """
    support = np.flatnonzero(weights)
    levels = program.constraints.level[support]
    left, size = remainders(program, weights, np.zeros(len(program.columns)), effort)
    reach = _LEAST_REACH * np.linalg.norm(np.abs(left) + EPSILON * size) * np.abs(levels).max()
    return bool(-(levels @ weights[support]) > reach)
