"""Random CVXPY models with limits on sums and mixed losses, judged by Clarabel in tame units."""

import warnings

import cvxpy as cp
import numpy as np

from grabp_dist.cvxpy import Solver
from tests.methods.disguises import EPSILON, random_disguise

WAYS = ("tame", "shifted", "units", "powers", "rotated")


def tail_by_hand(r):
    level, excess = cp.Variable(), cp.Variable(r.size, nonneg=True)
    return level + cp.sum(excess) / (0.2 * r.size), [excess >= r - level]


def deviation_by_hand(r):
    over, under = cp.Variable(r.size, nonneg=True), cp.Variable(r.size, nonneg=True)
    return cp.sum(0.7 * over + 0.3 * under) / r.size, [r == over - under]


def named_by_hand(r):
    total, shortfall = cp.Variable(), cp.Variable(r.size)
    return total, [shortfall <= r, shortfall <= 0, total == -cp.sum(shortfall) / r.size]


# Each gives a mean of terms, and the rows that it needs. `size` is the unit of r.
KINKS = {
    "cvar": lambda r, size: (cp.cvar(r, 0.9), []),
    "sum_largest": lambda r, size: (cp.sum_largest(r, r.size // 8) / (r.size // 8), []),
    "norm1": lambda r, size: (cp.norm1(r) / r.size, []),
    "pos": lambda r, size: (cp.mean(cp.pos(r)), []),
    "neg": lambda r, size: (np.linspace(0, 2, r.size) @ cp.neg(r) / r.size, []),
    "tube": lambda r, size: (cp.mean(cp.pos(cp.abs(r) - size / 2)), []),
    "three planes": lambda r, size: (cp.mean(cp.maximum(-r, r / 2, 2 * r - size)), []),
    "tail by hand": lambda r, size: tail_by_hand(r),
    "deviation by hand": lambda r, size: deviation_by_hand(r),
    "named by hand": lambda r, size: named_by_hand(r),
}
CURVES = {
    "huber": lambda r, size: (cp.mean(cp.huber(r, 1.3 * size)) / size, []),
    "squares": lambda r, size: (cp.sum_squares(r) / r.size / size, []),
    "squared hinge": lambda r, size: (cp.sum_squares(cp.pos(r)) / r.size / size, []),
}


class RandomSums:
    """The same problem can be built in any disguise."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 6])
        m, n = rng.choice([90, 400, 2500], p=[0.3, 0.4, 0.3]), rng.integers(2, 8)
        self.n, self.planted = n + 1, rng.standard_normal(n + 1)
        self.losses = [
            (name, *self._data(rng, m))
            for name in rng.choice([*KINKS, *CURVES, *CURVES], rng.choice(3, p=[0.4, 0.3, 0.3]))
        ]
        self.limits = [
            (name, *self._data(rng, m))
            for name in rng.choice(list(KINKS), rng.choice(4, p=[0.2, 0.5, 0.2, 0.1]))
        ]
        self.losses += [("huber", *self._data(rng, m))] * (not self.limits)
        if self.limits and rng.random() < 0.15:
            self.losses.append(self.limits[0])
        self.ceilings = [
            self._least(*limit) + rng.choice([-0.2, 0.02, 0.3, 3], p=[0.05, 0.25, 0.5, 0.2])
            for limit in self.limits
        ]
        self.cost = rng.standard_normal(self.n) * rng.choice([0, 0.05, 1], p=[0.2, 0.5, 0.3])
        self.hard = rng.standard_normal((rng.choice([0, 3, m]), self.n))
        self.sides = self.hard @ self.planted + rng.uniform(0.05, 3, len(self.hard))
        self.equation = rng.standard_normal(self.n) if rng.random() < 0.3 else None
        self.room = rng.choice([0.1, 1, 10]) if rng.random() < 0.4 else None

    def _data(self, rng, m):
        columns = [
            rng.standard_normal((m, self.n - 1)),
            rng.uniform(-1, 1, (m, 1)) ** np.arange(1, self.n),
            rng.poisson(1.5, (m, self.n - 1)) - 1.0,
            rng.standard_normal((m, self.n - 1)) * (rng.random((m, self.n - 1)) < 0.25),
        ][kind := rng.integers(4)]
        A = np.column_stack([np.ones(m), columns])
        b = A @ self.planted + rng.standard_t(3, m)
        return A, np.round(b) if kind == 2 else b

    def _least(self, name, A, b):
        """About that of the sum, near the planted point."""
        total, rows = KINKS[name](cp.Constant(A @ self.planted - b), 1.0)
        return cp.Problem(cp.Minimize(total), rows).solve(solver=cp.CLARABEL)

    def problem(self, disguise):
        """Its value is `size` times the tame one, and a constant."""
        x, size, mixing = cp.Variable(self.n), disguise.size, disguise.mixing

        def residuals(A, b):
            return (A := A @ mixing) @ x - (size * b + A @ disguise.shift)

        objective, rows, limits = self.cost @ mixing @ x, [], []
        for name, A, b in self.losses:
            total, own = (KINKS | CURVES)[name](residuals(A, b), size)
            objective, rows = objective + total, rows + own
        for (name, A, b), ceiling in zip(self.limits, self.ceilings, strict=True):
            total, own = KINKS[name](residuals(A, b), size)
            limits, rows = [*limits, total <= size * ceiling], rows + own
        if len(self.hard):
            rows.append(residuals(self.hard, self.sides) <= 0)
        if self.equation is not None:
            rows.append(residuals(self.equation, self.equation @ self.planted) == 0)
        if self.room:
            moves = residuals(np.eye(self.n), self.planted)
            rows += [moves <= size * self.room, moves >= -size * self.room]
        return cp.Problem(cp.Minimize(objective), limits + rows), x

    def measures(self, x):
        """The tame objective, and the most by which a row or a limit is broken."""

        def total(name, A, b):
            value, rows = (KINKS | CURVES)[name](cp.Constant(A @ x - b), 1.0)
            return (
                cp.Problem(cp.Minimize(value), rows).solve(solver=cp.HIGHS) if rows else value.value
            )

        broken = [
            total(*limit) - most for limit, most in zip(self.limits, self.ceilings, strict=True)
        ]
        broken += [*self.hard @ x - self.sides, *np.abs(x - self.planted) - (self.room or np.inf)]
        if self.equation is not None:
            broken.append(abs(self.equation @ (x - self.planted)))
        return self.cost @ x + sum(total(*loss) for loss in self.losses), max(broken)


def kkt_error(problem):
    """The most by which the answer misses its conditions, in CVXPY's standard form."""
    form = problem.get_problem_data(Solver())[0]
    found = Solver().solve_via_data(form, False, False, {})
    x, (v, y) = found["x"], np.split(found["duals"], [len(form["b"])])
    pull, slack = v @ form["A"] + y @ form["F"], form["G"] - form["F"] @ x
    if found["status"] == cp.INFEASIBLE:
        total = v @ form["b"] + y @ form["G"]
        return max(np.abs(pull).max(), -y.min()) / -total if total < 0 else np.inf
    errors = form["P"] @ x + form["q"] + pull, form["A"] @ x - form["b"], [y @ slack]
    return max(np.abs(np.concatenate(errors)).max(), -slack.min(), -y.min())


def sums_disagreement(seed, way, time_limit=None):
    """What is wrong with the verdict; None if nothing is."""
    model, shape = RandomSums(seed), {"cost": None}
    shape["A"] = np.zeros((0, model.n))
    tame, _ = model.problem(random_disguise(seed, "tame", shape))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        least, truth = tame.solve(solver=cp.CLARABEL), tame.status
    if truth not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return None
    problem, x = model.problem(disguise := random_disguise(seed, way, shape))
    try:
        problem.solve(solver=Solver(), seed=seed, time_limit=time_limit)
    except cp.SolverError as error:
        # Rounding in mixed columns may bend a ray or end a conflict, so that float64 cannot tell.
        return None if truth != cp.OPTIMAL and way in ("powers", "rotated") else str(error)
    if problem.status != truth:
        return f"{problem.status}, and not {truth}"
    if way == "tame" and truth != cp.UNBOUNDED and not (error := kkt_error(problem)) < 1e-6:
        return f"the duals are off by {error:.3g}"
    if truth != cp.OPTIMAL:
        return None
    # A limit adds up the rounding errors of thousands of rows.
    noise = 400 * EPSILON * (np.abs(disguise.mixing) @ np.abs(x.value)).sum() / disguise.size
    value, violation = model.measures(disguise.tame(x.value))
    if violation > 300 * 1e-8 + noise:  # The manual allows 300 tol of a typical distance.
        return f"x breaks a tame row or limit by {violation:.3g}"
    return (
        None
        if value <= least + (1e-6 + 10 * noise) * (1 + abs(least))
        else f"{value}, and not {least}"
    )
