"""Iteration on all rows at once, where passes are cheap beside a subproblem.

Each pass gives the half-space that GRABP-a would project on if all rows were one block of unit
rows. x moves towards the intersection of that and the last few, which acts as momentum. Each
half-space that is kept is the combination that made a whole step, so it remembers older ones.
"""

import numpy as np

from grabp_dist._blocks.questions import ColumnSquares, Measure
from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.run import Outcome, Run
from grabp_dist._methods.solvers.interface import Failure, Found, Subproblem
from grabp_dist._methods.solvers.interior.work import pass_work


class Momentum:
    name = "momentum"

    def __init__(self, run: Run, effort: Effort) -> None:
        self._run, self._effort = run, effort

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        (high, low), A = subproblem.subsystem.bounds, subproblem.subsystem.rows.A
        passes = (budget - self._effort.spent) / pass_work(A, self._run.layout.all_rows)
        found = iterate_on_all(self._run, (low, high), passes)
        return found if isinstance(found, Outcome) else Failure()


def iterate_on_all(run: Run, bounds: tuple[Floats, Floats], budget: float) -> Floats | Outcome:
    """Returns the best x once, at its present pace, it would need more passes than the `budget`."""
    run.stage = "momentum"
    state = run.state
    x, first = np.clip(state.x, *bounds), state.iteration
    scale = np.ones(len(x))  # The steps are projections in x / scale.
    normals, excess = np.zeros((0, len(x))), np.zeros(0)
    # These are the squared violation and the passes after each iteration.
    leasts, spent = [np.inf], [0.0]
    for k in range(2**63):
        question = Measure(x, state.rule.tol, directions=True, unit=True, survey=k == 0)
        residual = run.ask(question)
        run.count(residual.read)
        if end := run.observe(x, residual, first + k):
            return end
        squares, direction = residual.sums.values[0, 0], residual.sums.values[0, 1:]
        if squares < leasts[-1]:
            best = x
        leasts.append(min(leasts[-1], squares))
        spent.append(spent[-1] + max(residual.read / run.layout.all_rows, settings.LEAST_PASS))
        if k == settings.PASSES_BEFORE_SCALING and squares > 1e-6 * leasts[1]:
            scale = reciprocal(np.sqrt(run.ask(ColumnSquares())))
            run.count(run.layout.all_rows)
            normals, excess = normals[:0], excess[:0]

        # Without the parts that push x against its bounds, the half-space cuts deeper.
        direction = np.where(np.where(direction > 0, x > bounds[0], x < bounds[1]), direction, 0)
        length = np.linalg.norm(scale * direction)
        half = 1 + k // 2
        pace = np.log(leasts[half] / leasts[-1]) / (spent[-1] - spent[half])
        distance = 2 * np.log(state.rule.error(residual) / max(state.rule.tol, EPSILON))
        is_slow = spent[-1] > max(3, budget / 30) and not max(distance, 1) < pace * budget
        if is_slow or not 0 < squares / length < np.inf:
            break
        normals = np.vstack([normals[1 - settings.HALF_SPACES :], scale * direction / length])
        excess = np.append(excess[1 - settings.HALF_SPACES :], squares / length)
        weights = _projection_weights(normals, excess)
        step = weights @ normals
        length = np.linalg.norm(step)
        if not weights.sum() < 1e5 * length:  # The half-spaces oppose one another.
            break
        normals[-1], excess[-1] = step / length, weights @ excess / length
        x, earlier = np.clip(x - settings.MOMENTUM_RELAXATION * scale * step, *bounds), x
        excess += normals @ ((x - earlier) * reciprocal(scale))
    return best if leasts[-1] < np.inf else x


def _projection_weights(normals: Floats, excess: Floats) -> Floats:
    """u >= 0 such that -u @ normals is the shortest step that removes every excess."""
    from scipy.optimize import nnls

    factor = np.linalg.cholesky(normals @ normals.T + 1e-12 * np.eye(len(excess)))
    size = excess.max()
    return np.asarray(size * nnls(factor.T, np.linalg.solve(factor, excess / size), maxiter=100)[0])
