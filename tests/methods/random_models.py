"""Small models of all calls and penalties, with the awkward features of everyday data."""

import numpy as np
from scipy import sparse

KINDS = ("minimize", "project", "sum", "squares", "max")


def design_matrix(rng, m):
    def dummies(count):
        return np.eye(count)[rng.choice(count, m, p=rng.dirichlet(np.full(count, 0.5)))]

    makers = [
        lambda k: np.ones((m, 1)),
        lambda k: rng.standard_normal((m, k)),
        lambda k: (rng.normal(3, 1, (m, k))) * 10 ** rng.uniform(-2, 2, k),
        lambda k: rng.poisson(1.5, (m, k)),
        lambda k: dummies(2 * k),
        lambda k: rng.random((m, k)) < 3 / m,
        lambda k: np.linspace(0.1, 1, m)[:, None] ** np.arange(1, k + 1),
    ]
    chosen = rng.choice(len(makers), rng.integers(1, 5), replace=False)
    A = np.hstack([makers[which](rng.integers(1, 6)) for which in chosen]).astype(float)
    if rng.random() < 0.25:  # a dependent column, or an empty one
        A = np.column_stack([A, A @ rng.integers(-1, 2, A.shape[1]) * (rng.random() < 0.7)])
    return A[rng.integers(0, m // 4 + 1, m)] if rng.random() < 0.2 else A


def hard_rows(rng, A, values):
    """Sides that `values` meet: with room, with whole-number room, or in part with none."""
    m = len(A)
    room = [rng.exponential(1, (2, m)), rng.poisson(2, (2, m)), rng.uniform(0.1, 1, (2, m))]
    above, below = room[rng.integers(3)]
    flipped = rng.random(m) < rng.choice([0, 0.5])
    b = np.where(flipped, np.inf, values + above)
    lower = np.where(flipped | (rng.random(m) < rng.choice([0, 0.3, 1])), values - below, -np.inf)
    if rng.random() < 0.2:
        equations = rng.choice(m, 2)
        b[equations] = lower[equations] = values[equations]
    return b, lower


def soft_rows(rng, A, values):
    """A quantile regression, a hinge loss, or a band whose sides may cross."""
    m = len(A)
    noises = [rng.standard_t(3, m), rng.poisson(1, m), rng.lognormal(0, 1.5, m)]
    y, kind = values + noises[rng.integers(3)], rng.integers(4)
    if kind < 2:
        share = rng.choice([0.5, 0.5, 0.1, 0.99, 0.999])
        return A, y, y.copy(), np.full(m, 1 - share), np.full(m, share)
    if kind == 2:
        labels = np.where((y if rng.random() < 0.8 else values) > np.median(y), 1.0, -1.0)
        return labels[:, None] * A, np.full(m, np.inf), np.ones(m), np.ones(m), np.ones(m)
    return A, y + rng.choice([0, 1, -0.25], m, p=[0.3, 0.6, 0.1]), y, *rng.choice([1.0, 3], (2, m))


def random_model(seed, sizes=(12, 150, 600, 1500)):
    """The name of a call, and its arguments."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    A = design_matrix(rng, m := rng.choice(sizes))
    planted = rng.integers(-2, 3, n := A.shape[1]).astype(float)
    model = {}
    if kind in ("minimize", "project"):
        b, lower = hard_rows(rng, A, A @ planted)
    else:
        A, b, lower, weights, lower_weights = soft_rows(rng, A, A @ planted)
        if rng.random() < 0.3:
            factors = 10.0 ** rng.choice([-3, 0, 4], m, p=[0.2, 0.79, 0.01]) * (
                rng.random(m) < 0.95
            )
            weights, lower_weights = weights * factors, lower_weights * factors
        if rng.random() < 0.35:
            hard = rng.random(m) < rng.choice([0.01, 0.2, 0.95])
            b, lower = np.where(hard, hard_rows(rng, A, A @ planted), (b, lower))
            weights[hard] = lower_weights[hard] = np.inf
        model = {"penalty": kind, "weights": weights, "lower_weights": lower_weights}
    if kind == "project":
        model["point"] = rng.standard_normal(n) * 10 ** rng.uniform(-1, 3)
    elif kind == "minimize" or rng.random() < 0.3:
        picks, weights = rng.choice(m, 3), rng.integers(1, 3, 3)
        spanned = np.where(b[picks] < np.inf, -weights, weights) @ A[picks]
        model["cost"] = spanned if rng.random() < 0.5 else rng.standard_normal(n)
    if rng.random() < 0.3:
        ends = planted + rng.choice([0, 1, 10, np.inf], (2, n)) * [[-1], [1]]
        model["bounds"] = tuple(ends)
    if rng.random() < 0.1:  # two hard rows that conflict
        A[:2], b[:2], lower[:2] = A[2], (0, np.inf), (-np.inf, 0.5)
        for name in {"weights", "lower_weights"} & set(model):
            model[name][:2] = np.inf
    model |= {"A": A, "b": b, "lower": lower}
    order = np.argsort(np.where(b < np.inf, b, lower)) if rng.random() < 0.3 else rng.permutation(m)
    for name in {"A", "b", "lower", "weights", "lower_weights"} & set(model):
        model[name] = model[name][order]
    if rng.random() < 0.4:
        model["A"] = sparse.csr_array(model["A"])
    return kind if kind in ("minimize", "project") else "relax", model


def random_quadratic(rng, n):
    """A diagonal with or without zeros, a product of full or low rank, or second differences."""
    kind, size = rng.integers(5), 10 ** rng.uniform(-3, 3)
    if kind < 2:
        return size * rng.lognormal(0, 1, n) * (rng.random(n) < (1, 0.5)[kind])
    if kind == 4 and n > 2:
        differences = np.diff(np.eye(n), 2, axis=0)
        return sparse.csr_array(size * differences.T @ differences)
    factor = rng.standard_normal((n + 2 if kind == 2 else rng.integers(1, n + 1), n))
    return size * factor.T @ factor


def random_quadratic_model(seed):
    rng, (call, model) = np.random.default_rng([seed, 1]), random_model(seed)
    if call == "project":  # with weights
        call, model["cost"] = "minimize", model.pop("point") * (rng.random() < 0.8)
    return call, model | {"quadratic": random_quadratic(rng, model["A"].shape[1])}
