"""Disguised models as the plug-ins' users write them."""

import warnings

import cvxpy as cp
import dask.array as da
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from grabp_dist.cvxpy import Solver
from grabp_dist.sklearn import QuantileRegressor
from tests.methods.reference import dense


def by_cvxpy(call, model, seed):
    """The status, x and message. Odd seeds write the violations out as variables."""
    A, (low, high) = model["A"], model.get("bounds", (-np.inf, np.inf))
    x, hard = cp.Variable(A.shape[1]), np.full(len(A), np.inf)
    constraints, terms, penalty = [], [], model.get("penalty")
    for sign, bound in (1, high), (-1, low):
        bound = np.broadcast_to(bound, x.shape)
        if len(used := np.flatnonzero(np.isfinite(bound))):
            constraints.append(sign * x[used] <= sign * bound[used])
    for sign, side, name in (1, model["b"], "weights"), (-1, model["lower"], "lower_weights"):
        weights = np.where(np.isfinite(side), model.get(name, hard), 0)
        if (used := weights == np.inf).any():
            constraints.append(sign * A[used] @ x <= sign * side[used])
        if (used := (weights > 0) & (weights < np.inf)).any():
            violations = cp.pos(excess := sign * A[used] @ x - sign * side[used])
            if seed % 2:
                constraints.append(excess <= (violations := cp.Variable(used.sum(), nonneg=True)))
            violations = cp.square(violations) if penalty == "squares" else violations
            terms.append(cp.multiply(weights[used], violations))
    objective = (cp.max if penalty == "max" else cp.sum)(cp.hstack(terms)) if terms else 0
    if "cost" in model:
        objective += model["cost"] @ x
    if "point" in model:
        objective += cp.sum_squares(x - model["point"])
    if (Q := model.get("quadratic")) is not None:
        objective += cp.quad_form(x, np.diag(Q) if Q.ndim == 1 else dense(Q), assume_PSD=True) / 2
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        problem.solve(solver=Solver(), seed=seed)
    except cp.SolverError as error:
        return "stalled", None, str(error)
    return problem.status, x.value, problem.solver_stats.extra_stats["message"]


def least_pinball_loss(X, y, quantile, alpha=0.0, weights=None):
    """By HiGHS, on the dual. `alpha` may differ by column. None if it finds no optimum."""
    weights = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    # The intercept absorbs any shift, and the penalty any scale.
    X, y = X - np.median(X, axis=0), y - np.median(y)
    sizes, unit = np.abs(X).mean(axis=0), np.abs(y).mean() or 1
    sizes[sizes == 0] = 1
    rows, limits = (X / sizes * weights[:, None] * len(y)).T, alpha / sizes * len(y)
    found = linprog(
        -y / unit * weights * len(y),
        np.vstack([rows, -rows]),
        np.tile(limits, 2),
        [weights * len(y)],
        [0],
        (quantile - 1, quantile),
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    return -found.fun * unit / len(y) if found.status == 0 else None


def excess_loss(fit, X, y, weights, least):
    """Over the least, as a share of what is allowed: a millionth, and the rounding of X @ coef_."""
    X, y, weights = (part[weights > 0].astype(np.longdouble) for part in (X, y, weights))
    residuals = y - X @ fit.coef_ - fit.intercept_
    losses = np.maximum(fit.quantile * residuals, (fit.quantile - 1) * residuals)
    loss = np.average(losses, weights=weights) + fit.alpha * np.abs(fit.coef_).sum()
    noise = 2**-50 * np.average(np.abs(X) @ np.abs(fit.coef_) + np.abs(y), weights=weights)
    spread = np.average(np.abs(y - np.median(y)), weights=weights) or 1
    return float((loss - least) / (1e-6 * least + 1e-9 * spread + noise))


REGRESSIONS = (
    "powers",
    "timestamps",
    "units",
    "skewed",
    "huge samples",
    "collinear",
    "masked",
    "sorted",
    "repeated",
)


def random_regression(seed, kind):
    """X, y, weights and alpha; and tame columns with the same span, for the judge."""
    rng = np.random.default_rng([seed, 5])
    m, n, alpha = rng.choice([60, 400, 3000]), rng.integers(1, 6), rng.choice([0, 1e-4, 0.01])
    X, weights = rng.standard_normal((m, n)), np.ones(m)
    y, tame = X @ rng.standard_normal(n) + rng.standard_t(3, m), None
    if kind == "powers":
        degree = rng.integers(2, 5)
        t = rng.integers(-4, 5, m) * 1.0 if degree > 2 else rng.integers(-999, 999, m) * 1.0
        origin, powers = {2: 3e7, 3: 4e4, 4: 2000}[degree], np.arange(1, degree + 1)
        tame, alpha = np.c_[X, t[:, None] ** powers], 0
        X, y = np.c_[X, (t[:, None] + origin) ** powers], y + np.cos(3 * t / t.max())
    elif kind == "timestamps":
        t = np.round(rng.random(m) * 10 ** rng.uniform(2, 7))
        X, y = np.c_[X, t + 1.7e9], y + t / t.std() + rng.choice([0, 1e9])
    elif kind == "units":
        X, y = X * 10 ** rng.uniform(-9, 9, n), y * 10 ** rng.uniform(-9, 9)
    elif kind == "skewed":
        sizes = np.exp(rng.uniform(2, 4) * rng.standard_normal(m))
        X = sizes[:, None] * np.exp(0.3 * X)
        y = X.sum(axis=1) * np.exp(0.2 * rng.standard_normal(m))
    elif kind == "huge samples":
        sizes = np.where(np.arange(m) < 3, 10 ** rng.uniform(3, 7), 1)
        X, y = X * (sizes[:, None] if seed % 2 else 1), y * sizes
    elif kind == "collinear":
        year = rng.integers(1998, 2001, m)
        X = np.c_[X, X.sum(axis=1), year, year[:, None] == np.arange(1998, 2001)]
        y = y + (year == 1999)
    elif kind == "masked":
        weights = (rng.random(m) < 0.4) * rng.exponential(1, m)
        y[weights == 0] = rng.choice([1e20, -999])
        X[weights == 0] = rng.choice([1e20, 0.0])
    elif kind == "sorted":
        X = np.exp(-((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n + 2)) ** 2) * 80)
        y = X @ rng.uniform(1, 6, n + 2) + rng.standard_normal(m)
    elif kind == "repeated":
        X, y, weights = np.round(X), np.round(y), rng.poisson(30_000 / m, m) + 1.0
    return X, y, weights, alpha, X if tame is None else tame


def regression_disagreement(seed, kind):
    """What is wrong with the estimator's fit; None if nothing is."""
    X, y, weights, alpha, tame = random_regression(seed, kind)
    quantile, used = (0.5, 0.9, 0.05)[seed % 3], weights > 0
    least = least_pinball_loss(tame[used], y[used], quantile, alpha, weights[used])
    if least is None:
        return None
    if kind == "repeated":
        X, y, weights = (part.repeat(weights.astype(int), axis=0) for part in (X, y, weights**0))
    form = (np.asarray, sparse.csr_array, lambda X: da.from_array(X, (len(X) // 5, -1)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = QuantileRegressor(quantile=quantile, alpha=alpha)
        fit.fit(form[seed // 3 % 3](X), y, None if (weights == 1).all() else weights)
    if caught:
        return str(caught[0].message)
    excess = excess_loss(fit, X, y, weights, least)
    return None if excess <= 1 else f"the loss is {excess:.3g} allowances above the least"
