"""Tame models in the coordinates that people really use, judged in the tame ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import comb

import grabp_dist as gd
from tests.methods.clutter import CLUTTER
from tests.methods.peers import optimum, penalty_at
from tests.methods.random_models import hard_rows, random_quadratic, soft_rows
from tests.methods.reference import dense

CALLS = ("minimize", "sum", "squares", "max", "project", "solve", "quadratic")
EPSILON = 2.0**-52


def tame_model(seed):
    """Its verdict does not hang on rounding: columns are independent, and regions have room."""
    rng, kind = np.random.default_rng([seed, 2]), CALLS[seed % len(CALLS)]
    m, n = rng.choice([40, 300, 2500]), rng.integers(2, 8)
    columns = [
        rng.standard_normal((m, n)),
        rng.uniform(-1, 1, (m, 1)) ** np.arange(1, n + 1),
        rng.poisson(1.5, (m, n)) - 1.0,
        rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.4),
    ][rng.integers(4)]
    A = np.column_stack([np.ones(m), columns[:, : min(n, 4) if m == 40 else n]])
    planted = rng.standard_normal(n := A.shape[1])
    if kind in ("sum", "squares", "max"):
        A, b, lower, weights, lower_weights = soft_rows(rng, A, A @ planted)
        if rng.random() < 0.3:
            hard = rng.random(m) < 0.1
            b, lower = np.where(hard, _roomy_sides(rng, A, planted), (b, lower))
            weights[hard] = lower_weights[hard] = np.inf
        model = {"penalty": kind, "weights": weights, "lower_weights": lower_weights}
        if rng.random() < 0.2:
            model["quadratic"] = rng.lognormal(0, 1, n)
    else:
        b, lower = _roomy_sides(rng, A, planted)
        model = {"project": {"point": 5 * rng.standard_normal(n)}, "solve": {}}.get(
            kind, {"cost": rng.standard_normal(n)}
        )
        if kind == "quadratic":
            model["quadratic"] = random_quadratic(rng, n)
    if rng.random() < 0.25:
        model["bounds"] = tuple(planted + rng.choice([0.1, 1, 10, np.inf], (2, n)) * [[-1], [1]])
    if rng.random() < 0.1:  # three hard rows that conflict
        A[:3] = A[3], A[4], A[3] + A[4]
        b[:3], lower[:3] = (1, 1, np.inf), (-np.inf, -np.inf, 3)
        for name in {"weights", "lower_weights"} & set(model):
            model[name][:3] = np.inf
    call = {"quadratic": "minimize"}.get(kind, "relax" if "penalty" in model else kind)
    return call, model | {"A": A, "b": b, "lower": lower}


def _roomy_sides(rng, A, planted):
    b, lower = hard_rows(rng, A, A @ planted)
    return b + 0.1, lower - 0.1


@dataclass
class Disguise:
    """tame x = mixing (x - shift) / size. Rows are multiplied by `size` too."""

    mixing: np.ndarray
    shift: np.ndarray
    size: float = 1.0
    no_limit: float = np.inf

    def tame(self, x):
        return (self.mixing @ (x.astype(np.longdouble) - self.shift)).astype(float) / self.size

    def of(self, model):
        model, M, size = dict(model), self.mixing, self.size
        if "bounds" in model and np.count_nonzero(M) > len(M):
            model = _with_bounds_as_rows(model)
        A = model["A"] = model["A"] @ M
        for name in "b", "lower":
            model[name] = size * model[name] + A @ self.shift
        if "bounds" in model:
            model["bounds"] = tuple(
                size * side / M.diagonal() + self.shift for side in model["bounds"]
            )
        if "point" in model:
            model["point"] = size * model["point"] / M.diagonal() + self.shift
        # The objective is the tame one times `size`, or for squares times its square.
        unit = size if model.get("penalty") == "squares" else 1.0
        if "cost" in model:
            model["cost"] = unit * model["cost"] @ M
        if "quadratic" in model:
            Q = model["quadratic"]
            Q = M.T @ (np.diag(Q) if Q.ndim == 1 else dense(Q)) @ M * (unit / size)
            model["quadratic"] = Q = (Q + Q.T) / 2
            model["cost"] = model.get("cost", 0) - Q @ self.shift
        if (limit := self.no_limit) < np.inf:
            model["bounds"] = tuple(np.clip(model.get("bounds", (-np.inf, np.inf)), -limit, limit))
            model["b"], model["lower"] = np.clip([model["b"], model["lower"]], -limit, limit)
        return model


def _with_bounds_as_rows(model):
    (low, high), n = model.pop("bounds"), model["A"].shape[1]
    model |= {"A": np.vstack([model["A"], np.eye(n)]), "b": np.append(model["b"], high)}
    model["lower"] = np.append(model["lower"], low)
    for name in {"weights", "lower_weights"} & set(model):
        model[name] = np.append(model[name], np.full(n, np.inf))
    return model


def _powers(rng, n, digits):
    """Powers of t + c, as sums of the powers of t."""
    degree = rng.integers(1, n)
    c, k = np.round(10 ** (digits / degree) / 2), np.arange(degree + 1)
    mixing = np.eye(n)
    mixing[: degree + 1, : degree + 1] = comb(k, k[:, None]) * c ** np.maximum(k - k[:, None], 0)
    return mixing


def _rotated(rng, n, digits):
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return left * 10 ** -np.sort(np.r_[0, digits, rng.uniform(0, digits, n - 2)]) @ right


WAYS = ("shifted", "units", "powers", "rotated", "no limit", "shifted units", *CLUTTER)


def random_disguise(seed, way, model):
    rng, n = np.random.default_rng([seed, 3]), model["A"].shape[1]
    disguise = Disguise(np.eye(n), np.zeros(n))
    if "units" in way:
        spread = 0 if "point" in model else 1  # distances are in the user's units
        disguise.mixing = np.diag(10 ** (rng.uniform(-4, 4) + spread * rng.uniform(-5, 5, n)))
        # With no objective, far from the origin, the "rows" rule is met by a miss of tol.
        is_coarse = "shifted" in way and not {"cost", "point", "penalty"} & set(model)
        disguise.size = 10 ** rng.uniform(-3 if is_coarse else -9, 9)
    if "shifted" in way:
        which = rng.choice([-1, 1], n) if rng.random() < 0.5 else np.eye(n)[0]
        shift = which * 10 ** rng.uniform(3, 9)
        disguise.shift = shift * disguise.size / disguise.mixing.diagonal()
    if way in ("powers", "rotated") and "point" not in model:
        digits = rng.uniform(3, 12) / (2 if "quadratic" in model else 1)  # Q squares it
        disguise.mixing = (_powers if way == "powers" else _rotated)(rng, n, digits)
    if way == "no limit":
        disguise.no_limit = rng.choice([1e20, 1e30])
    return disguise


def tame_measures(model, x):
    """The objective, and the most by which a hard side is broken."""
    A, b, lower = model["A"], model["b"], model["lower"]
    above, below = (
        model.get(name, np.full(len(b), np.inf)) for name in ("weights", "lower_weights")
    )
    low, high = model.get("bounds", (-np.inf, np.inf))
    hard = (A @ x - b)[above == np.inf], (lower - A @ x)[below == np.inf], x - high, low - x
    value = np.sum(model.get("cost", 0) * x)
    if "point" in model:
        value = np.linalg.norm(x - model["point"])
    if "quadratic" in model:
        Q = model["quadratic"]
        value += x @ (Q * x if Q.ndim == 1 else Q @ x) / 2
    if "penalty" in model:
        value += penalty_at(x, model["penalty"], A, b, lower, above, below)
    return value, np.concatenate(hard).max(initial=0)


def _sensitivity(model, x, rng):
    """By how much the objective can change where each row's value moves by 1."""
    moves = 1e-4 * rng.standard_normal((8, len(x)))
    slope = max(
        abs(tame_measures(model, x + move)[0] - tame_measures(model, x)[0]) for move in moves
    )
    return 1 + 1e4 * slope + np.abs(model.get("cost", 0)).sum()


def disguised(seed, way):
    """The call, the tame model, its disguise, and the model as the user has it."""
    (call, tame), rng = tame_model(seed), np.random.default_rng([seed, 4])
    disguise = random_disguise(seed, way, tame)
    model = disguise.of(tame)
    return call, tame, disguise, CLUTTER[way](rng, model) if way in CLUTTER else model


def by_function(call, model, seed):
    """The status, x and message. The evidence must pass `check`."""
    if seed % 4 == 0 and isinstance(model["A"], np.ndarray):
        model = model | {"A": sparse.csr_array(model["A"])}
    result = getattr(gd, call)(**model, seed=seed)
    status = "optimal" if result.success else result.status
    evidence = {"x": result.x, "duals": result.duals, "ray": result.ray}
    if status == "infeasible":
        evidence = {"certificate": result.certificate, "cost": None, "quadratic": None}
    if status in ("optimal", "infeasible", "unbounded"):
        report = gd.check(**{name: v for name, v in model.items() if name != "point"} | evidence)
        return status if report.ok else "refused by check", result.x, report.message
    return status, result.x, result.message


def _conflicts_within_tol(model, conflict, tol=1e-8):
    """Whether the three planted rows are too near the edge for either of the manual's proofs."""
    if conflict >= 3 * 100 * tol:
        return False
    return conflict < tol * np.abs([*model["b"][:2], model["lower"][2]]).sum()


def disagreement(seed, way, solve=by_function):
    """What is wrong with the verdict on a disguised model; None if nothing is."""
    call, tame, disguise, model = disguised(seed, way)
    truth, least = optimum(**tame)
    # A huge bound, or noise, ends a ray.
    if truth is None or (truth == "unbounded" and way in ("no limit", "noise")):
        return None
    status, x, message = solve(call, model, seed)
    # Rounding in mixed columns may bend a ray or end a conflict, so that float64 cannot tell.
    if status == "stalled" and truth != "optimal" and way in ("powers", "rotated"):
        return None
    # Noise in the column of a free variable ends a conflict, however far away.
    if (status, truth) == ("stalled", "infeasible") and way == "noise" and "clean A" in message:
        return None
    is_on_edge = truth == "infeasible" and _conflicts_within_tol(model, disguise.size)
    if is_on_edge and status in ("optimal", "stalled"):
        return None
    if status != truth:
        return f"{status}, and not {truth}: {message}"
    if truth != "optimal":
        return None
    x = x[: len(disguise.shift)]
    terms = np.abs(tame["A"]) @ np.abs(disguise.mixing) @ np.abs(x)
    noise = 8 * EPSILON * terms.max() / disguise.size
    if "quadratic" in model and way in ("powers", "rotated"):
        noise += 8 * EPSILON * np.linalg.cond(disguise.mixing) ** 2
    value, violation = tame_measures(tame, x := disguise.tame(x))
    allowed = 1e-5 * (1 + abs(least)) + 10 * noise * _sensitivity(tame, x, np.random.default_rng(0))
    if violation > 1e-5 + noise:
        return f"x breaks a tame row by {violation:.3g}"
    return None if call == "solve" or value <= least + allowed else f"{value}, and not {least}"
