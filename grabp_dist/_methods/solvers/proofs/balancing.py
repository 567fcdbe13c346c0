"""From a solver's rough dual weights to weights under which the columns cancel."""

from collections.abc import Iterator

import numpy as np

from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Mask
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.least_squares import shortest_solution
from grabp_dist._methods.placement.matrix import on_columns
from grabp_dist._methods.placement.picking import pick_rows
from grabp_dist._methods.solvers.program import Program
from grabp_dist._methods.solvers.proofs.small_weights import cancelling_noise, paying_for_costs

NEGLIGIBLE = (1e-12, 1e-9, 1e-15, 1e-6)  # These shares of the largest weight are tried in turn.
_CORRECTIONS, _CORRECTIONS_WITHOUT_NEW_BOUNDS = 16, 3


def balanced_versions(
    program: Program,
    weights: Floats,
    gradient: Floats,
    effort: Effort,
    shares: tuple[float, ...] = NEGLIGIBLE,
    cancelled: float = CANCELLED / 4,
    budget: float = np.inf,
    leeway: Floats | None = None,
) -> Iterator[Floats]:
    """Weights y near those given, with gradient + G'y `cancelled` to a share of its size.

    Which weights are noise is not known, so several cut-offs are tried in turn, until the work
    count reaches `budget`. A column is left alone while it is within its `leeway`.
    """
    weights, tried = netted(program, weights), set()
    largest, leeway = np.abs(weights).max(initial=0), 0 * gradient if leeway is None else leeway
    for share in shares:
        kept = (np.abs(weights) > share * largest) | _at_a_limit(program, weights)
        kept |= program.bound_column >= 0
        if (count := np.count_nonzero(weights * kept)) not in tried:
            tried.add(count)
            y = _balanced(program, weights * kept, gradient, effort, cancelled, budget, leeway)
            if y is not None:
                yield y


def with_bound_weights(program: Program, weights: Floats, left: Floats) -> Floats:
    """The weights, with what is `left` in each column put on its bound, where there is one."""
    sides, held = program.constraints, np.flatnonzero(program.bound_column >= 0)
    pull = -sides.sign[held] * left[program.bound_column[held]]
    weights[held] = np.where(sides.equation[held], pull, np.maximum(pull, 0))
    return weights


def remainders(
    program: Program, weights: Floats, gradient: Floats, effort: Effort
) -> tuple[Floats, Floats]:
    """gradient + G'weights, and the size of its terms."""
    support, sides = np.flatnonzero(weights != 0), program.constraints
    rows = pick_rows(program.W, sides.row[support], effort, sides.sign[support])
    y = weights[support]
    return gradient + rows.weighted_sum(y), np.abs(gradient) + rows.weighted_sizes(y)


def netted(program: Program, weights: Floats) -> Floats:
    """Weight on both hard sides of a row only weakens a proof, so the lesser goes."""
    sides = program.constraints
    weights = weights.clip(sides.floor, sides.cap)
    # A tiny weight that missed its limit would pass for noise.
    for limit in sides.floor, sides.cap:
        np.copyto(weights, limit, where=np.abs(weights - limit) < 4 * EPSILON * np.abs(weights))
    upper = np.flatnonzero((np.diff(sides.row) == 0) & sides.hard[1:] & sides.hard[:-1])
    common = np.minimum(weights[upper], weights[upper + 1])
    weights[upper] -= common
    weights[upper + 1] -= common
    return weights


def _at_a_limit(program: Program, weights: Floats) -> Mask:
    return (weights >= program.constraints.cap) | (weights <= program.constraints.floor)


def _balanced(
    program: Program,
    given: Floats,
    gradient: Floats,
    effort: Effort,
    share: float,
    budget: float,
    leeway: Floats,
) -> Floats | None:
    """Change each weight by a small share of itself until the columns cancel.

    What is left in a column goes to a bound: one that had a weight, or failing that any on the
    right side. A constraint whose weight must go to zero was noise, and is dropped.
    """
    sides, is_bound = program.constraints, program.bound_column >= 0
    named = np.zeros(len(gradient), bool)
    named[program.bound_column[is_bound & (given != 0)]] = True
    capped = np.where(_at_a_limit(program, given), given, 0)
    fixed, fixed_size = remainders(program, capped, gradient, effort)
    weights = np.where(is_bound, 0, given - capped)
    must_cancel = np.zeros(len(gradient), bool)
    for attempt in range(_CORRECTIONS + 1):
        effort.poll()
        left, size = remainders(program, weights, fixed, effort)
        size += fixed_size - np.abs(fixed)
        is_near = np.abs(left) < leeway
        cancelled = is_near | (np.abs(left) <= share * size)
        bounded = np.isfinite(np.where(left < 0, *program.subsystem.bounds))
        bounded &= named | (attempt >= _CORRECTIONS_WITHOUT_NEW_BOUNDS)
        if (cancelled | bounded).all():
            return with_bound_weights(program, weights + capped, np.where(cancelled, 0, left))
        wanted = ~(cancelled | bounded) & (attempt < _CORRECTIONS)
        if len(lone := np.flatnonzero(wanted & (size == np.abs(gradient)))):
            added: Floats | None = paying_for_costs(program, lone, gradient, size)
        else:
            wanted &= effort.spent <= budget
            added = cancelling_noise(program, weights + capped, left, size, wanted, effort)
        if added is not None:
            weights = netted(program, weights + added * ~is_bound)
            named[program.bound_column[is_bound & (added != 0)]] = True
            given = np.where(given != 0, given, weights)
            continue
        support = np.flatnonzero((weights != 0) & ~_at_a_limit(program, weights))
        if attempt == _CORRECTIONS or not len(support) or effort.spent > budget:
            break
        must_cancel &= attempt != _CORRECTIONS_WITHOUT_NEW_BOUNDS
        must_cancel |= (~bounded | cancelled) & ~is_near
        columns, y = np.flatnonzero(must_cancel & (size > 0)), weights[support]
        floor, cap = sides.floor[support], sides.cap[support]
        # Weighting by y and not by its square keeps the system well conditioned.
        room = np.minimum(np.where(floor > -np.inf, y - floor, np.abs(y)), cap - y)
        roots, lengths = np.sqrt(room), np.zeros(len(size))
        lengths[columns] = 1 / np.sqrt(size[columns])
        matrix, shown = on_columns(
            program.W[sides.row[support]], columns, sides.sign[support] * roots, lengths[columns]
        )
        worst = (np.abs(left) / size)[~(cancelled | bounded)].max()
        moved = y + roots * shortest_solution(matrix, -(left * lengths)[shown], effort, worst / 3)
        y = np.clip(moved, np.where(floor, floor, y / 20), cap)
        noise = (np.abs(moved) < 1e-6 * np.abs(weights[support])) | (
            np.abs(y) < 1e-3 * np.abs(given[support])
        )
        weights[support] = np.where(noise, 0, y)
    return None
