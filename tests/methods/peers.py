"""Optima from independent solvers, on the problem written out in full."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tests.methods.reference import dense


def least_cost(cost, A, b, lower=None, bounds=None):
    """HiGHS's verdict, and its optimum."""
    A, lower = dense(A), np.full(len(b), -np.inf) if lower is None else lower
    sides = np.append(b, -lower)
    rows, finite = np.vstack([A, -A]), np.isfinite(sides)
    limits = np.broadcast_to(np.transpose(bounds or (-np.inf, np.inf)), (len(cost), 2))
    found = linprog(cost, rows[finite], sides[finite], bounds=limits, options={"presolve": False})
    return {0: "optimal", 2: "infeasible", 3: "unbounded"}[found.status], found.fun


def penalty_at(x, penalty, A, b, lower, weights, lower_weights):
    prices = np.append(weights, lower_weights)
    violations = np.maximum(np.append(A @ x - b, lower - A @ x), 0)[prices < np.inf]
    terms = prices[prices < np.inf] * violations ** (2 if penalty == "squares" else 1)
    return terms.max(initial=0) if penalty == "max" else terms.sum()


def least_penalty(penalty, A, b, lower, weights, lower_weights, cost, bounds):
    """With a variable for each side's violation, or one for them all; by Clarabel."""
    n, sides, prices = A.shape[1], np.append(b, -lower), np.append(weights, lower_weights)
    used = np.isfinite(sides) & (prices > 0)
    rows, sides, prices = np.vstack([dense(A), -dense(A)])[used], sides[used], prices[used]
    soft = np.flatnonzero(prices < np.inf)
    if penalty == "max":
        give, linear = sparse.csc_array(1 / prices[:, None]), np.ones(1)
    else:
        give, linear = sparse.eye_array(len(sides), format="csc")[:, soft], prices[soft]
    k, box = len(linear), sparse.eye_array(n)
    G = sparse.block_array([[rows, -give], [box, None], [-box, None], [None, -sparse.eye_array(k)]])
    h = np.concatenate([sides, np.full(n, bounds[1]), np.full(n, -bounds[0]), np.zeros(k)])
    squares = penalty == "squares"
    P = sparse.diags_array(np.append(np.zeros(n), 2 * linear * squares), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    q, cones = np.append(cost, linear * (not squares)), [clarabel.NonnegativeConeT(len(h))]
    found = clarabel.DefaultSolver(P, q, G.tocsc(), h, cones, settings).solve()
    assert "Solved" in str(found.status)
    return found.obj_val
