"""The test that a working set's optimum must pass, whichever method found it."""

from typing import NamedTuple

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.program import Program
from grabp_dist._methods.exact.proofs.balancing import balanced_versions
from grabp_dist._methods.exact.selection import Selection
from grabp_dist._methods.exact.subsystem import EPSILON

NEAREST = 1e-7  # the relative error that rounding leaves in a point, when it is known by its cost


class Optimum(NamedTuple):
    x: Floats
    # (k, 2): the weights on each row's upper and lower side. None if x is only a rough optimum.
    duals: Floats | None


def objective(program: Program, z: Floats, slack: Floats) -> float:
    assert program.cost is not None
    value = program.linear @ z + program.curvature @ (z - program.centre) ** 2 / 2
    if program.subsystem.rows.weights is not None:
        value += _penalties(program, slack).sum()
    return float(value + program.cost.offset)


def allowed_gap(program: Program, z: Floats, value: float) -> float:
    """How far above the least value this one may be."""
    cost, tol = program.cost, program.subsystem.rule.tol
    assert cost is not None
    if cost.anchor is not None:
        # From afar the distance is like a linear cost, and x must still be near its own rows.
        size = max(tol, 1e-12) * (1 + float(np.linalg.norm(z * program.columns)))
        return min(max(tol, NEAREST) ** 2 * value, size * (2 * value) ** 0.5 / 10)
    return tol * (cost.unit + abs(value)) / 4


def optimum_from(
    program: Program, z: Floats, weights: Floats, effort: Effort, converged: bool = False
) -> Optimum | None:
    """z with dual weights near those given, if they show it to be optimal.

    The weights of a nearest point may be too large to cancel; then z must have `converged`.
    """
    z = _on_its_bounds(program, program.clipped(z), weights)
    gradient, nearest = program.gradient(z), program.curvature.any()
    if nearest and not (converged or _is_stationary(program, z, weights, effort)):
        return None
    if program.missed(z).any():
        return None
    sides, slack = program.constraints, program.slack(z)
    allowed = allowed_gap(program, z, objective(program, z, slack))
    noise = 4 * program.noise(z) + 4 * EPSILON * np.abs(sides.level)
    if nearest:
        # No bound comes with a nearest point. It is exact for sides that are moved this far.
        noise += np.minimum(sides.allowance, NEAREST * np.abs(z - program.centre).max()) / 10
    unexplained = np.sign(slack) * np.maximum(np.abs(slack) - noise, 0)
    penalties = _penalties(program, unexplained).sum()

    def gap(y: Floats) -> float:
        hard = np.abs(y * unexplained) @ sides.hard
        soft = (y * unexplained + sides.compliance * y * y / 2) @ ~sides.hard
        return float(hard + soft + penalties)

    if not gap(weights) <= 10 * allowed:
        return None
    versions = [weights] if nearest else balanced_versions(program, weights, gradient, effort)
    for y in versions:
        if gap(y) <= allowed:
            duals = np.zeros((len(program.rows), 2))
            duals[sides.row, 1 * (sides.sign < 0)] = y * program.rows[sides.row]
            return Optimum(z * program.columns, duals)
    return None


def _on_its_bounds(program: Program, z: Floats, weights: Floats) -> Floats:
    """A variable that a bound holds shows the bound's value, and not rounding error beside it."""
    sides = program.constraints
    held = np.flatnonzero((program.bound_column >= 0) & (weights != 0))
    columns, z = program.bound_column[held], z.copy()
    high, low = (side[columns] for side in program.subsystem.bounds)
    bounds = np.where(sides.sign[held] > 0, high, low) / program.columns[columns]
    near = np.abs(z[columns] - bounds) <= np.minimum(sides.allowance[held], 1) / 1e4
    z[columns[near]] = bounds[near]
    return z


def _is_stationary(program: Program, z: Floats, weights: Floats, effort: Effort) -> bool:
    support = np.flatnonzero(weights)
    active, y = Selection(program, support, effort), weights[support]
    size = np.sqrt(active.rows.weighted_squares(active.by_row(y * y)))
    size += program.curvature * np.abs(program.centre)
    left = np.maximum(np.abs(program.gradient(z) + active.weighted_sum(y)) - 64 * EPSILON * size, 0)
    allowed = allowed_gap(program, z, objective(program, z, np.zeros(0)))
    return bool(left @ (left / program.curvature) / 2 <= allowed)


def _penalties(program: Program, slack: Floats) -> Floats:
    sides, violation = program.constraints, np.maximum(-slack, 0)
    prices = np.minimum(sides.cap, violation / (2 * sides.compliance))
    return np.where(sides.hard | (violation == 0), 0, prices * violation)
