"""Optima from independent solvers, on the problem written out in full."""

from functools import partial

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import orth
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
    """The verdict and the least value, by HiGHS, or by Clarabel where it is quadratic.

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
    Q = rest.get("quadratic", np.full(n, float(point is not None)))
    Q = np.diag(Q) if Q.ndim == 1 else dense(Q)
    if not (Q.any() or squares):
        found = lp(linear, G, h)
        return {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(found.status), found.fun
    # Clarabel tells these less surely. No square may grow along a ray.
    if lp(0 * linear, G, h).status == 2:
        return "infeasible", None
    curved = np.vstack([orth(Q, 1e-13).T, np.zeros(n)])
    curved = sparse.block_diag([curved, sparse.eye_array(len(prices)) * squares])
    flat = {"A_eq": curved, "b_eq": np.zeros(curved.shape[0]), "bounds": (-1, 1)}
    if np.any(cost) and lp(linear, G, 0 * h, **flat).fun < -1e-6:
        return "unbounded", None
    P = sparse.block_diag([np.triu(Q), sparse.diags_array(2.0 * prices * squares)], "csc")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_feas, settings.tol_gap_rel = False, 1e-10, 1e-10
    cones = [clarabel.NonnegativeConeT(len(h))]
    found = clarabel.DefaultSolver(P, linear, G, h, cones, settings).solve()
    value = found.obj_val if point is None else np.linalg.norm(found.x[:n] - point)
    is_met = (
        G @ found.x - h <= 1e-6 * (1 + np.abs(h))
    ).all()  # its own test is by the largest side
    return "optimal" if str(found.status) == "Solved" and is_met else None, value
