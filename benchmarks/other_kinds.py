"""More kinds of system, made up after the method was. Each is feasible, or `tight` and just not."""

from functools import partial
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander2d
from scipy import sparse

from benchmarks.applications import Table, equal_rows, noisy_fit
from grabp_dist import Problem


def _share(tight: bool, m: int, n: int) -> float:
    """The best fit to uniform noise leaves about 1 - 1.3 n / m of it."""
    return 1 - 3 * n / m if tight else 1.0


def surface(tight: bool, m: int = 200_000, degree: int = 19) -> Problem:
    """Products of Chebyshev polynomials in two variables."""
    rng = np.random.default_rng(21)
    A = np.ascontiguousarray(chebvander2d(*rng.uniform(-1, 1, (2, m)), [degree, degree]))
    return noisy_fit(A, rng.standard_normal(A.shape[1]), 1e-3, _share(tight, *A.shape), rng)


def radial_basis(tight: bool, m: int = 200_000, side: int = 12) -> Problem:
    """Gaussian bumps on a grid, so wide that the condition number is about 1e10."""
    rng = np.random.default_rng(22)
    offsets = rng.uniform(0, side - 1, (2, m, 1)) - np.arange(side)
    across, down = np.exp(-np.square(offsets / 2.5))
    A = (across[:, :, None] * down[:, None, :]).reshape(m, -1)
    return noisy_fit(A, rng.standard_normal(side**2), 1e-2, _share(tight, *A.shape), rng)


def field(tight: bool, m: int = 500_000, side: int = 16) -> Problem:
    """Values on a grid in three dimensions, read between its nodes."""
    rng = np.random.default_rng(23)
    within, cells = np.modf(rng.uniform(0, side - 1, (m, 1, 3)))
    corners = np.array(list(product((0, 1), repeat=3)))
    nodes = (cells.astype(int) + corners) @ side ** np.arange(3)
    A = equal_rows(nodes, np.where(corners, within, 1 - within).prod(axis=2), side**3)
    return noisy_fit(A, rng.standard_normal(side**3), 0.01, _share(tight, *A.shape), rng)


def deconvolution(tight: bool, m: int = 200_000, n: int = 4000) -> Problem:
    """Spikes that are not negative, seen through a Gaussian blur."""
    rng = np.random.default_rng(24)
    places = np.linspace(12, n - 13, m)[:, None]
    taps = places.astype(int) + np.arange(-12, 13)
    A = equal_rows(taps, np.exp(-np.square((taps - places) / 3)), n)
    spikes = rng.exponential(1, n) * (rng.random(n) < 0.2)
    return noisy_fit(A, spikes, 0.01, _share(tight, m, n), rng, bounds=(0, None))


def power_grid(tight: bool, buses: int = 250, lines: int = 450) -> Problem:
    """Injections that balance, and keep every line within its rating whichever other one fails."""
    rng = np.random.default_rng(25)
    starts = np.append(np.arange(buses), rng.integers(1, buses - 12, lines - buses))
    ends = (starts + np.append(np.ones(buses, int), rng.integers(2, 12, lines - buses))) % buses
    incidence = equal_rows(np.column_stack([starts, ends]), [1, -1], buses).toarray()
    admittances = rng.uniform(1, 10, (lines, 1)) * incidence
    flows = admittances @ np.linalg.pinv(incidence.T @ admittances, 1e-10)
    shifts = flows @ incidence.T
    shifts /= 1 - shifts.diagonal()
    failed, watched = np.nonzero(~np.eye(lines, dtype=bool))
    A = flows[watched] + shifts[watched, failed, None] * flows[failed]
    plan = rng.standard_normal(buses)
    plan -= plan.mean()
    ratings = np.zeros(lines)
    np.maximum.at(ratings, watched, 1.001 * np.abs(A @ plan))
    low, high = plan - 2, plan + 2
    if tight:  # bus 0 has two lines, and must now take more than the weaker can carry
        high[0] = -1.001 * ratings[[0, buses - 1]].min()
        low[0] = high[0] - 1
    limits = np.append(ratings[watched], 0)
    return Problem(np.vstack([A, np.ones(buses)]), limits, lower=-limits, bounds=(low, high))


def network(tight: bool, m: int = 500_000, n: int = 10_000) -> Problem:
    """Differences of potential across a random graph, which no order of its nodes makes banded."""
    rng = np.random.default_rng(26)
    one = rng.integers(0, n, m)
    A = equal_rows(np.column_stack([one, (one + rng.integers(1, n, m)) % n]), [1, -1], n)
    return Problem(A, A @ rng.uniform(0, 100, n) + rng.uniform(-0.01 * tight, 1, m))


def mixture(tight: bool, m: int = 200_000, n: int = 800, equations: int = 200) -> Problem:
    """Shares that match given moments exactly, under many caps on sums of twelve."""
    rng = np.random.default_rng(27)
    shares, moments = rng.exponential(1, n), rng.uniform(0, 1, (equations, n))
    caps = equal_rows(rng.integers(0, n, (m, 12)), rng.uniform(0.5, 1, (m, 12)), n)
    A = sparse.vstack([caps, sparse.csr_array(moments)], "csr")
    room = rng.uniform(-3 * n / m * tight, 1, m)
    lower = np.append(np.full(m, -np.inf), moments @ shares)
    return Problem(A, np.append(caps @ shares + room, lower[m:]), lower=lower, bounds=(0, None))


def correlated(tight: bool, m: int = 40_000, n: int = 2000) -> Problem:
    """Dense rows that are random walks, around a small region."""
    rng = np.random.default_rng(28)
    A = rng.standard_normal((m, n))
    np.cumsum(A, axis=1, out=A)
    return Problem(A, A @ rng.standard_normal(n) + rng.uniform(-2 * n / m * tight, 1, m))


KINDS = (surface, radial_basis, field, deconvolution, power_grid, network, mixture, correlated)
OTHER_KINDS: Table = {
    kind.__name__.replace("_", " ") + suffix: (partial(kind, bool(suffix)), truth)
    for kind in KINDS
    for suffix, truth in (("", "feasible"), (", tight", "infeasible"))
}
