"""Regions with redundant rows, and the literal test of a reduction: an LP for every side."""

import highspy
import numpy as np
from scipy import sparse

from tests.methods.reference import dense

KINDS = (
    "bounded", "unbounded", "lines", "cone", "equations", "flat", "touching", "repeated", "whole",
    "scaled rows", "scaled columns", "far", "point",
)  # fmt: skip


def polytope(m, n, count, gap=1.0, seed=0):
    """Tangents of the unit ball, and sums of those that lie up to `gap` outside; and the former."""
    rng = np.random.default_rng(seed)
    tangents = rng.standard_normal((count, n))
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    nearest = np.argsort(-tangents @ tangents.T, axis=1)[:, :3]
    shares = rng.dirichlet(np.ones(3), m)
    A = np.einsum("ik,ikj->ij", shares, tangents[nearest[rng.integers(count, size=m)]])
    b, needed = 1 + gap * rng.random(m), np.sort(rng.choice(m, count, replace=False))
    A[needed], b[needed] = tangents, 1
    return A, b, needed


def random_region(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, m = rng.integers(1, 8), rng.choice([6, 40, 120])
    A, slack = rng.standard_normal((m, n)), rng.uniform(0.5, 3, m)
    below = np.where(rng.random(m) < rng.choice([0, 0.5]), rng.uniform(0.5, 3, m), np.inf)
    centre, k = rng.standard_normal(n) * rng.choice([0, 1]), rng.integers(1, n + 1)
    if kind in ("unbounded", "cone"):
        A[:, 0], below[:] = -np.abs(A[:, 0]), np.inf
        slack *= kind != "cone"
    elif kind == "lines":
        A = A[:, :k] @ rng.standard_normal((k, n))
    elif kind in ("equations", "flat", "point"):
        k = n if kind == "point" else min(k, m // 3)
        A[k : k + 2] = -rng.uniform(0.5, 1, (len(A[k : k + 2]), len(A[:k]))) @ A[:k]
        slack[: k + 2], below[: k + 2] = 0, 0 if kind == "equations" else np.inf
    elif kind == "whole":
        A, centre = rng.integers(-1, 2, (m, n)).astype(float), centre.round()
        slack, below = rng.integers(0, 3, m) * 1.0, below.round()
    if kind in ("touching", "repeated", "scaled rows", "cone", "flat"):
        shares = rng.uniform(0.1, 2, (m, m)) * (rng.random((m, m)) < 2 / m)
        shares = np.diag(rng.choice([1, 3, 0.1], m)) if kind == "repeated" else shares
        A, slack = np.vstack([A, shares @ A]), np.append(slack, shares @ slack)
        below = np.append(below, np.full(m, np.inf))
    centre = centre + 1e4 * (kind == "far")
    rows = 10 ** rng.uniform(-6, 6, len(A)) if kind == "scaled rows" else np.ones(len(A))
    columns = 10 ** rng.uniform(-5, 5, n) if kind == "scaled columns" else np.ones(n)
    order, values = rng.permutation(len(A)), A @ centre
    A = (A * rows[:, None] * columns)[order]
    system = {
        "A": sparse.csr_array(A) if rng.random() < 0.3 else A,
        "b": (rows * (values + slack))[order],
        "lower": (rows * (values - below))[order],
    }
    if rng.random() < 0.3:
        ends = centre + rng.choice([0, 0.5, 2, np.inf], (2, n)) * [[-1], [1]]
        system["bounds"] = tuple(ends / columns)
    return system


def flaw(system, result, tol=1e-7):
    """A dropped side that the kept ones do not imply, or a kept one that the others do; or None."""
    A, n = dense(system["A"]), len(result.x)
    lengths = np.linalg.norm(A / (np.linalg.norm(A, axis=1, keepdims=True) + 1e-300), axis=0)
    columns = np.ones(n)
    if lengths.min() < 1e-2 * lengths.max():
        columns = 1 / np.where(A.any(axis=0), np.abs(A).max(axis=0), 1)
    G, h = (
        np.vstack([A, -A]),
        np.append(system["b"], -system.get("lower", np.full(len(A), -np.inf))),
    )
    sides = np.flatnonzero((h < np.inf) & G.any(axis=1))
    kept = np.append(result.kept, len(A) + result.lower_kept)
    if not set(kept) <= set(sides):
        return "a side that is not there is kept"
    norms = np.linalg.norm(G * columns, axis=1) + 1e-300
    G, h = G * columns / norms[:, None], np.where(h < np.inf, h - G @ result.x, 0) / norms
    low, high = (
        (np.asarray(end) - result.x) / columns for end in system.get("bounds", (-np.inf, np.inf))
    )
    lp = highspy.Highs()
    lp.silent()
    for name in "primal_feasibility_tolerance", "dual_feasibility_tolerance":
        lp.setOptionValue(name, 1e-10)
    lp.setOptionValue("presolve", "off")
    lp.addVars(n, low.clip(min=-1e5), high.clip(max=1e5))  # so that every LP has an optimum
    for side in kept:
        lp.addRow(-np.inf, h[side], n, np.arange(n), G[side])
    for side in sides:
        own = np.flatnonzero(kept == side)
        for row in own:
            lp.changeRowBounds(row, -np.inf, h[side] + 1)
        lp.changeColsCost(n, np.arange(n), -G[side])
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:  # A cone's basis may fail it.
            lp.clearSolver()
            lp.run()
        excess = (G[side] @ lp.getSolution().col_value - h[side]) / (1 + abs(h[side]))
        assert lp.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if excess <= 1e-9 if len(own) else excess > tol:
            return f"side {side} is {'kept' if len(own) else 'dropped'}, and passed by {excess:.3g}"
        for row in own:
            lp.changeRowBounds(row, -np.inf, h[side])
    return None
