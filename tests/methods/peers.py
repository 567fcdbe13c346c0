"""Optima from independent solvers, on the problem written out in full."""

from functools import partial

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests.methods.reference import dense


def penalty_at(x, penalty, A, b, lower, weights, lower_weights):
    prices = np.append(weights, lower_weights)
    violations = np.maximum(np.append(A @ x - b, lower - A @ x), 0)[prices < np.inf]
    terms = prices[prices < np.inf] * violations ** (2 if penalty == "squares" else 1)
    return terms.max(initial=0) if penalty == "max" else terms.sum()


def optimum(
    A, b, lower=-np.inf, bounds=None, cost=0, point=None, penalty=None, weights=np.inf, **rest
):
    """The verdict and the least value, by HiGHS, or by Clarabel where there are squares.

    Each soft side has a variable for its violation, or for "max" one for them all.
    """
    (m, n), (low, high) = A.shape, bounds or (-np.inf, np.inf)

    def joined(*parts):
        return np.concatenate([np.zeros(k) + v for k, v in zip((m, m, n, n), parts, strict=True)])

    sides = joined(b, -lower, high, -low)
    prices = joined(weights, rest.get("lower_weights", weights), np.inf, np.inf)
    rows = sparse.csr_array(np.vstack([dense(A), -dense(A), np.eye(n), -np.eye(n)]))
    used = np.flatnonzero(np.isfinite(sides) & (prices > 0))
    rows, sides, prices = rows[used], sides[used], prices[used]
    soft = np.flatnonzero(prices < np.inf)
    give, prices = sparse.eye_array(len(sides), format="csc")[:, soft], prices[soft]
    if penalty == "max":
        give, prices = sparse.csc_array(give @ (1 / prices[:, None])), np.ones(1)
    G = sparse.block_array([[rows, -give], [None, -sparse.eye_array(len(prices))]], format="csc")
    h, squares = np.append(sides, 0 * prices), penalty == "squares"
    linear = np.append(np.zeros(n) + (cost if point is None else -point), prices * (not squares))
    lp = partial(linprog, bounds=(None, None), options={"presolve": False})
    if point is None and not squares:
        found = lp(linear, G, h)
        return {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(found.status), found.fun
    # Clarabel tells these less surely. No square may grow along a ray.
    if lp(0 * linear, G, h).status == 2:
        return "infeasible", None
    if np.any(cost) and lp(cost, rows, 0 * sides, bounds=(-1, 1)).fun < -1e-6:
        return "unbounded", None
    P = sparse.diags_array(np.append(np.full(n, point is not None), 2.0 * prices), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(len(h))]
    found = clarabel.DefaultSolver(P, linear, G, h, cones, settings).solve()
    value = found.obj_val if point is None else np.linalg.norm(found.x[:n] - point)
    return "optimal" if str(found.status) == "Solved" else None, value
