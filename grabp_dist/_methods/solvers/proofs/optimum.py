"""The test that a working set's optimum must pass, whichever method found it."""

import math
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.jit import finite_kernel, kernel
from grabp_dist._blocks.scaling import frozen_vector
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.picking import pick_rows
from grabp_dist._methods.solvers.program import NO_BASIS, Basis, Constraints, Program
from grabp_dist._methods.solvers.proofs.balancing import (
    NEGLIGIBLE,
    balanced_versions,
    netted,
    remainders,
)

NEAREST = 1e-7  # Rounding leaves this relative error in a point that is known by its cost.
_CANCELLED_SHARE = 1e-3  # The columns must cancel to this share of tol.


class Optimum(NamedTuple):
    x: Floats
    duals: Floats | None = None  # Each row has a signed weight. An inexact optimum may have none.
    basis: Basis = NO_BASIS
    is_exact: bool = True
    affordable_rows: int = 0  # With so many, the next subproblem would cost little more.


def objective_size(program: Program, z: Floats, slack: Floats) -> float:
    """That by which the gap is measured; see `duality.allowed_gap`."""
    cost, sides = program.cost, program.constraints
    assert cost is not None
    if cost.size is not None:
        return cost.size
    value = program.linear @ z + program.curvature @ (z - program.centre) ** 2 / 2 + cost.offset
    value += program.hessian.at(z) if program.hessian else 0
    if not program.is_soft:
        return abs(float(value))
    prices = (
        sides.floor,
        sides.compliance if cost.loss.is_squared else sides.cap,
        cost.loss.is_squared,
    )
    return min(
        abs(float(value + part)) for part in _penalty(slack, sides.level, sides.unit, *prices)
    )


def allowed_gap(program: Program, z: Floats, size: float) -> float:
    """How far above the least value one of this size may be."""
    cost, tol = program.cost, program.subsystem.rule.tol
    assert cost is not None
    if cost.anchor is not None:
        # From afar the distance is like a linear cost, and x must still be near its own rows.
        reach = max(tol, 1e-12) * (1 + float(np.linalg.norm(z * program.columns)))
        return min(max(tol, NEAREST) ** 2 * size, reach * (2 * size) ** 0.5 / 10)
    return tol * (cost.unit + size) / 4


def optimum_from(
    program: Program,
    z: Floats,
    weights: Floats,
    effort: Effort,
    converged: bool = False,
    budget: float = np.inf,
    is_lenient: bool = False,
) -> Optimum | None:
    """z with dual weights near those given, if they show it to be optimal.

    The weights of a nearest point may be too large to cancel; then z must have `converged`.
    Columns cancel to rounding error; or if the test `is_lenient`, only as far as a verdict asks.
    """
    z, tol = _on_its_bounds(program, program.clipped(z), weights), program.subsystem.rule.tol
    gradient, nearest = program.gradient(z), program.curvature.any()
    weights = weights * (gradient.any() or program.is_soft)
    if nearest and not (converged or _is_stationary(program, z, weights, effort)):
        return None
    sides, slack = program.constraints, program.slack(z)
    noise = 4 * program.noise(z, (weights != 0) | ~sides.hard | (program.bound_column >= 0))
    size = objective_size(program, z, slack)
    allowed = allowed_gap(program, z, size)
    noise += 4 * EPSILON * np.abs(sides.level)
    if nearest:
        # No bound comes with a nearest point. It is exact for sides that are moved this far.
        noise += np.minimum(sides.allowance, NEAREST * np.abs(z - program.centre).max()) / 10
    if not _gap(sides, slack, noise, weights) <= 10 * allowed or program.missed(z).any():
        return None
    share = max(CANCELLED / 4, _CANCELLED_SHARE * min(tol, 1e-8) * program.is_soft)
    leeway = None
    if program.hessian or is_lenient:
        most, sizes = _leeway(program, z, weights, effort, size)
        share = max(share, most) if is_lenient else share
        if is_lenient and not nearest and (y := netted(program, weights)).any():
            left = np.abs(remainders(program, y, gradient, effort)[0])
            gap = _gap(sides, slack, noise, y) + left @ np.abs(z)
            if (left <= tol / 4 * sizes).all() and gap <= allowed:
                return Optimum(z * program.columns, program.by_row(y))
        # What is left in a curved column could be cancelled only by a move of z.
        leeway = most * sizes * (program.hessian.diagonal > 0 if program.hessian else 0)
    versions = balanced_versions(
        program, weights, gradient, effort, NEGLIGIBLE, share, budget, leeway
    )
    for y in [weights] if nearest else versions:
        if _gap(sides, slack, noise, y) <= allowed:
            return Optimum(z * program.columns, program.by_row(y))
    return None


def _leeway(
    program: Program, z: Floats, weights: Floats, effort: Effort, size: float
) -> tuple[float, Floats]:
    """The share of a column's size that a verdict lets be left, and those sizes."""
    cost, hessian, tol = program.cost, program.hessian, program.subsystem.rule.tol
    assert cost is not None
    sizes = remainders(program, weights, program.linear, effort)[1]
    sizes += hessian.gradient_sizes(z, cost.unit + size) if hessian else 0
    share = allowed_gap(program, z, size) / max(float(sizes @ np.abs(z)), 1e-300)
    share = tol / 10 if program.is_soft else min(tol / 10, share)
    return max(share, CANCELLED / 4), sizes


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
    support, sides = np.flatnonzero(weights), program.constraints
    active = pick_rows(program.W, sides.row[support], effort, sides.sign[support])
    y = weights[support]
    size = np.sqrt(active.normal_diagonal(y * y)) + program.curvature * np.abs(program.centre)
    left = np.maximum(np.abs(program.gradient(z) + active.weighted_sum(y)) - 64 * EPSILON * size, 0)
    allowed = allowed_gap(program, z, objective_size(program, z, np.zeros(0)))
    return bool(left @ (left / program.curvature) / 2 <= allowed)


def _gap(sides: Constraints, slack: Floats, noise: Floats, y: Floats) -> float:
    prices = map(frozen_vector, (sides.floor, sides.cap, sides.compliance))
    return _add_gaps(slack, noise, y, *prices)


@kernel
def _add_gaps(
    slack: Floats, noise: Floats, y: Floats, floor: Floats, cap: Floats, compliance: Floats
) -> float:
    """By how much each penalty lies above its tangent of slope y, rounding errors apart."""
    total = 0.0
    for i in range(y.size):
        excess = -slack[i] - compliance[i] * y[i]
        excess = math.copysign(max(abs(excess) - noise[i], 0.0), excess)
        if compliance[i]:
            inside = 0.0 if floor[i] else max(slack[i] - noise[i], 0.0)
            total += (excess + inside) ** 2 / (2.0 * compliance[i]) + y[i] * inside
        elif cap[i] == math.inf:
            total += abs(y[i] * excess)
        else:
            total += ((cap[i] if excess > 0.0 else floor[i]) - y[i]) * excess
    return total


@finite_kernel
def _penalty(
    slack: Floats, level: Floats, unit: Floats, floor: Floats, price: Floats, squares: bool
) -> tuple[float, float]:
    """As it is, and winsorised. `price` is the compliance, or the cap."""
    total, winsorised = 0.0, 0.0
    for i in range(slack.size):
        violation = abs(slack[i]) if floor[i] else max(-slack[i], 0.0)
        least = min(violation, abs(level[i] - slack[i]) + unit[i])
        if squares:
            weight = 0.5 / price[i] if price[i] else 0.0
            violation, least = violation * violation, least * least
        else:
            weight = price[i] if slack[i] < 0.0 else -floor[i]
            weight = weight if weight < math.inf else 0.0
        total += weight * violation
        winsorised += weight * least
    return total, winsorised
