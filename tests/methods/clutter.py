"""What real data adds to a model without changing its answer. Each takes and gives its keywords."""

import numpy as np

_BY_ROW = ("A", "b", "lower", "weights", "lower_weights")


def with_rows(model, A, b, lower, weight):
    added = zip(_BY_ROW, (A, b, lower, *np.full((2, len(A)), weight)), strict=True)
    return model | {name: np.concatenate([model[name], v]) for name, v in added if name in model}


def shuffled(rng, model):
    order = rng.permutation(len(model["b"]))
    return model | {name: model[name][order] for name in _BY_ROW if name in model}


def noise_for_zeros(rng, model):
    """Further variables that only noise ties to the others, and rows that are all noise."""
    (m, n), k = model["A"].shape, rng.integers(1, 6)
    model = model | {"A": np.pad(model["A"], ((0, 0), (0, k)))}
    for name in {"cost", "point"} & set(model):
        model[name] = np.pad(model[name], (0, k))
    if "quadratic" in model:
        Q = model["quadratic"]
        model["quadratic"] = np.pad(Q if isinstance(Q, np.ndarray) else Q.toarray(), (0, k))
    if "bounds" in model:
        ends = zip(model["bounds"], (-np.inf, np.inf), strict=True)
        model["bounds"] = tuple(np.append(side, np.full(k, end)) for side, end in ends)
    own = np.vstack([np.eye(k), rng.standard_normal((20, k)) * (rng.random((20, k)) < 0.5)])
    rows = np.vstack([np.pad(own, ((0, 0), (n, 0))), np.zeros((rng.choice([3, m, 5 * m]), n + k))])
    sides = rng.uniform(1, 20, (2, len(rows)))
    model = with_rows(model, rows, sides[0], -sides[1], np.inf)
    A = model["A"]
    model["A"] = np.where(
        A == 0, 10 ** rng.uniform(-18, -15, A.shape) * rng.normal(size=A.shape), A
    )
    return shuffled(rng, model)


def rows_of_all_sizes(rng, model):
    """Over ten orders, or a few that are huge. The weights make up for it."""
    m = len(model["b"])
    sizes = 10 ** rng.uniform(-5, 5, m) if rng.random() < 0.5 else 1e9 ** (rng.random(m) < 0.03)
    model = model | {"A": model["A"] * sizes[:, None]}
    power = 2 if model.get("penalty") == "squares" else 1
    factors = zip(_BY_ROW[1:], (sizes, sizes, sizes**-power, sizes**-power), strict=True)
    return model | {name: model[name] * factor for name, factor in factors if name in model}


def masked_rows(rng, model):
    """They hold anything, but have no weight, or no side."""
    m, n = model["A"].shape
    junk = rng.choice([-999.0, 1e20, 1e30, 0.5], (2 * m, n + 1))
    if "penalty" in model:
        return shuffled(rng, with_rows(model, junk[:, :n], junk[:, n], junk[:, n], 0.0))
    return shuffled(rng, with_rows(model, junk[:, :n], *np.outer([1, -1], [np.inf] * 2 * m), 0.0))


def repeated_rows(rng, model):
    m = len(model["b"])
    counts = 1 + rng.poisson(30_000 / m, m)
    picks = np.repeat(np.arange(m), counts)
    model = model | {name: model[name][picks] for name in _BY_ROW if name in model}
    if model.get("penalty") in ("sum", "squares"):
        model |= {name: model[name] / counts[picks] for name in _BY_ROW[3:]}
    return shuffled(rng, model) if rng.random() < 0.5 else model


CLUTTER = {
    "noise": noise_for_zeros,
    "row sizes": rows_of_all_sizes,
    "masked": masked_rows,
    "repeated": repeated_rows,
}
