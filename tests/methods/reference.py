"""The paper and the design, written out literally, with nothing taken from the package."""

import numpy as np
from scipy import sparse


def dense(A):
    return np.asarray(A.toarray() if sparse.issparse(A) else A, dtype=float)


def algorithm_1(A, b, blocks, uniform, steps, step, relaxation, theta=0.5, p=2, mu=None, x0=None):
    """x^1, ..., x^steps for A x <= b, where `blocks` lists the index sets."""
    x = np.zeros(A.shape[1]) if x0 is None else x0
    frobenius = [np.linalg.norm(A[rows], "fro") ** 2 for rows in blocks]
    zeta = max(
        np.linalg.norm(A[rows], 2) ** 2 / f for rows, f in zip(blocks, frobenius, strict=True)
    )
    for _ in range(steps):
        r = np.maximum(A @ x - b, 0)
        squares = [r[rows] @ r[rows] for rows in blocks]
        top = max(s / f for s, f in zip(squares, frobenius, strict=True))
        epsilon = theta / (r @ r) * top + (1 - theta) / np.linalg.norm(A, "fro") ** 2
        U = [
            i for i, s in enumerate(squares) if s >= epsilon * (r @ r) * frobenius[i] * (1 - 1e-13)
        ]
        weights = np.array(
            [np.sum(r[blocks[i]] ** p) if mu is None else squares[i] ** (mu / 2) for i in U]
        )
        i = U[np.searchsorted(np.cumsum(weights / weights.sum()), uniform(), "right")]
        direction = A[blocks[i]].T @ r[blocks[i]]
        if step == "constant":
            alpha = relaxation / zeta
        else:
            alpha = relaxation * squares[i] * frobenius[i] / (direction @ direction)
        x = x - alpha * direction / frobenius[i]
        yield x


def one_sided(A, b, lower=None, bounds=None):
    """The system as A x <= b alone, and for each of its rows the row that it came from."""
    A, b = dense(A), np.asarray(b, float)
    lower = np.full(len(b), -np.inf) if lower is None else lower
    if bounds is not None:
        low, high = (np.broadcast_to(side, A.shape[1]) for side in bounds)
        bounded = np.isfinite(low) | np.isfinite(high)
        A = np.vstack([A, np.eye(A.shape[1])[bounded]])
        b, lower = np.append(b, high[bounded]), np.append(lower, low[bounded])
    sides = np.append(b, -lower)
    finite = np.isfinite(sides)
    return np.vstack([A, -A])[finite], sides[finite], np.tile(np.arange(len(b)), 2)[finite]


def meets_rows(x, A, b, lower=None, bounds=None, tol=1e-8):
    A = A if sparse.issparse(A) else dense(A)
    norms = np.sqrt((A * A).sum(axis=1))
    checks = [(A @ x, b, norms)]
    if lower is not None:
        checks.append((-(A @ x), -lower, norms))
    if bounds is not None:
        checks += [(x, bounds[1], 1), (-x, -np.asarray(bounds[0]), 1)]
    return all(np.all(v - side <= tol * (np.minimum(1, n) + np.abs(side))) for v, side, n in checks)


def is_proof(certificate, A, b, lower=None, bounds=None, tol=1e-8):
    y, z = certificate.weights, certificate.bound_weights
    rows, columns = certificate.rows, certificate.bound_columns
    lower = np.full(len(b), -np.inf) if lower is None else lower
    low, high = (np.broadcast_to(side, A.shape[1]) for side in bounds or (-np.inf, np.inf))
    sides = np.append(
        np.where(y > 0, b[rows], lower[rows]), np.where(z > 0, high[columns], low[columns])
    )
    weights = np.append(y, z)
    left, size = A[rows].T @ y, abs(A[rows]).T @ np.abs(y)
    np.add.at(left, columns, z)
    np.add.at(size, columns, np.abs(z))
    negative = sides @ weights < -tol * (np.abs(sides) @ np.abs(weights))
    return bool(negative and np.all(np.abs(left) <= tol * size))


def bound_from(duals, cost, A, b, lower=None, bounds=None):
    """The least value of cost.x that these weights prove, by weak duality."""
    y, z, rows, columns = duals.weights, duals.bound_weights, duals.rows, duals.bound_columns
    lower = np.full(len(b), -np.inf) if lower is None else lower
    low, high = (np.broadcast_to(side, len(cost)) for side in bounds or (-np.inf, np.inf))
    left, size = cost + A[rows].T @ y, np.abs(cost) + abs(A[rows]).T @ np.abs(y)
    np.add.at(left, columns, z)
    np.add.at(size, columns, np.abs(z))
    assert np.all(np.abs(left) <= 1e-8 * size)
    return -y @ np.where(y > 0, b[rows], lower[rows]) - z @ np.where(
        z > 0, high[columns], low[columns]
    )


def newton_step(G, level, cost, z, s, y, change):
    """For min cost.z subject to G z + s = level: the full system, with y ds + s dy = change."""
    k, n = G.shape
    system = np.block(
        [
            [np.zeros((n, n)), np.zeros((n, k)), G.T],
            [G, np.eye(k), np.zeros((k, k))],
            [np.zeros((k, n)), np.diag(y), np.diag(s)],
        ]
    )
    step = np.linalg.solve(system, np.concatenate([-cost - G.T @ y, level - G @ z - s, change]))
    return np.split(step, [n, n + k])
