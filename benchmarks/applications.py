"""Systems of the kinds that applications produce, each in a feasible and an infeasible form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.io import loadmat

from benchmarks.systems import DATA
from grabp_dist import Problem


def equal_rows(columns: np.ndarray, values: Any, n: int) -> sparse.csr_array:
    """Row i has values[i] in columns[i]. Entries that meet add up."""
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    entries = (np.zeros(columns.shape) + values).ravel()
    return sparse.coo_array((entries, (rows, columns.ravel())), (len(columns), n)).tocsr()


def noisy_fit(
    A: Any, truth: np.ndarray, noise: float, share: float, rng: np.random.Generator, **rest: Any
) -> Problem:
    """Readings of A truth are off by up to `noise`, and a fit may be off by a `share` of that."""
    readings = A @ truth + rng.uniform(-noise, noise, A.shape[0])
    return Problem(A, readings + share * noise, lower=readings - share * noise, **rest)


def tomography(share: float, side: int = 64, views: int = 180) -> Problem:
    """Two ellipses, from parallel beams. A pixel is shared by the two nearest detectors."""
    down, across = (axis.ravel() - (side - 1) / 2 for axis in np.indices((side, side)))
    body = np.hypot(across / 0.4, down / 0.45) < side
    organ = np.hypot((across - 5) / 0.1, down / 0.2) < side
    detectors, angles = 3 * side // 2, np.pi * np.arange(views) / views
    places = np.outer(across, np.cos(angles)) + np.outer(down, np.sin(angles))
    beyond, first = np.modf(places + (detectors - 1) / 2)
    first = first.astype(int) + (detectors + 1) * np.arange(views)
    hits, parts = np.hstack([first, first + 1]), np.hstack([1 - beyond, beyond])
    A = equal_rows(hits, parts, views * (detectors + 1)).T.tocsr()
    A, rng = A[A.sum(axis=1) > 0], np.random.default_rng(1)
    return noisy_fit(A, 0.3 * body + 0.4 * organ, 0.02, share, rng, bounds=(0, 1))


def convex_fit(ripple: float, count: int = 300, dimensions: int = 3) -> Problem:
    """A height and a slope at each site, such that no tangent plane rises above another site."""
    rng = np.random.default_rng(2)
    sites = rng.uniform(-1, 1, (count, dimensions))
    heights = np.square(sites).sum(axis=1) + rng.uniform(-0.05, 0.05, count)
    heights += ripple * np.sin(6 * sites[:, 0])
    own, other = np.array([(i, j) for i in range(count) for j in range(count) if i != j]).T
    slopes = count + np.arange(count * dimensions).reshape(count, dimensions)
    values = np.column_stack([np.tile([1, -1], (len(own), 1)), sites[other] - sites[own]])
    A = equal_rows(np.column_stack([own, other, slopes[own]]), values, count + slopes.size)
    centre = np.append(heights, np.zeros(slopes.size))
    leeway = np.append(np.full(count, 0.05), np.full(slopes.size, np.inf))
    return Problem(A, np.zeros(len(own)), bounds=(centre - leeway, centre + leeway))


def schedule(clash: float, events: int = 20_000, m: int = 1_000_000) -> Problem:
    """Limits on the time between events that are at most 30 apart."""
    rng = np.random.default_rng(4)
    planned = rng.exponential(1, events).cumsum()
    one = rng.integers(0, events, m)
    other = (one + rng.integers(-30, 31, m)).clip(0, events - 1)
    A = equal_rows(np.column_stack([one, other])[one != other], [1, -1], events)
    limits = A @ planned + rng.uniform(0, 1, A.shape[0])
    limits[A.shape[0] // 2] -= clash
    return Problem(A, limits)


def spline(share: float, n: int = 1000, m: int = 1_000_000) -> Problem:
    rng = np.random.default_rng(5)
    knots = np.pad(np.linspace(0, 1, n - 2), 3, "edge")
    basis = BSpline.design_matrix(np.sort(rng.uniform(0, 1, m)), knots, 3)
    return noisy_fit(sparse.csr_array(basis), rng.standard_normal(n).cumsum(), 1e-3, share, rng)


def dense_band(share: float, m: int = 100_000, n: int = 1000) -> Problem:
    rng = np.random.default_rng(7)
    A = rng.standard_normal((m, n))
    return noisy_fit(A, rng.standard_normal(n), 0.01, share, rng)


def random_features(m: int = 100_000, n: int = 600) -> Problem:
    """A separating plane among cosines of six inputs, which are strongly correlated."""
    rng = np.random.default_rng(8)
    inputs, frequencies = rng.standard_normal((m, 6)), rng.standard_normal((6, n))
    features = np.cos(0.6 * inputs @ frequencies + rng.uniform(0, 6.3, n))
    features *= -np.sign(features @ rng.standard_normal(n))[:, None]
    return Problem(features, np.full(m, -1.0))


def word_counts(wrong: float, texts: int = 500_000, words: int = 20_000) -> Problem:
    """A separating plane among texts of 30 words, by Zipf's law. Some labels may be wrong."""
    rng = np.random.default_rng(9)
    counts = equal_rows((rng.zipf(1.2, (texts, 30)) - 1) % words, 1, words)
    signs = -np.sign(counts @ rng.standard_normal(words))
    signs[rng.choice(texts, int(wrong * texts), replace=False)] *= -1
    counts.data *= signs.repeat(np.diff(counts.indptr))
    return Problem(counts, np.full(texts, -1.0))


def bellman(states: int = 5000, actions: int = 100) -> Problem:
    """Values that no action improves on, at most 0.1% above the least such."""
    rng = np.random.default_rng(10)
    now = np.arange(states).repeat(actions)[:, None]
    then = (now + rng.integers(-20, 21, (len(now), 5))) % states
    discounted = 0.99 * rng.dirichlet(np.ones(5), len(now))
    A = equal_rows(np.hstack([now, then]), np.insert(discounted, 0, -1, axis=1), states)
    rewards, values = rng.uniform(0, 1, len(now)), np.zeros(states)
    for _ in range(50):  # policy iteration
        policy = actions * np.arange(states) + (rewards + A @ values).reshape(states, -1).argmax(1)
        values = sparse.linalg.spsolve(A[policy].tocsc(), -rewards[policy])
    return Problem(A, -rewards, bounds=(None, 1.001 * values))


def radiotherapy(limits: str) -> Problem:
    """The TG-119 phantom of the CORT data set (Craft and others, 2014)."""
    arrays = loadmat(DATA / "applications/tg119.mat")
    dose, least = sparse.csr_array(arrays["A"]), arrays["lower"].ravel()
    return Problem(dose, arrays[limits].ravel(), lower=least, bounds=(0, None))


def rounded_log2(degree: int) -> Problem:
    """A polynomial with which log2 rounds correctly for each float32 in (0.5, 2). Use tol=0.

    The argument is reduced by a table of 128 entries, as in the RLIBM project. Building the
    intervals takes a long double that is wider than float64.
    """
    index, offset = np.divmod(np.arange(1, 2**23), 2**16)
    pivots = 1 + np.arange(128) / 128
    reduced = offset / 2**23 * (1 / pivots)[index]
    tabled = np.log2(np.longdouble(pivots)).astype(float)[index]
    arguments, places = np.unique(reduced, return_inverse=True)
    least, most = np.full(len(arguments), -np.inf), np.full(len(arguments), np.inf)
    for power in (0, -1):
        exact = np.log2(np.longdouble(np.ldexp(pivots[index] + offset / 2**23, power)))
        step = np.ldexp(1.0, np.frexp(exact)[1] - 25)  # half of float32's spacing
        below = step * (exact // step).astype(float)
        for tighten, side, end in (
            (np.maximum, least, np.nextafter(below, np.inf)),
            (np.minimum, most, np.nextafter(below + step, -np.inf)),
        ):
            tighten.at(side, places, (np.longdouble(end) - power - tabled).astype(float))
    return Problem(np.power.outer(arguments, 1 + np.arange(degree)), most, lower=least)


Table = dict[str, tuple[Callable[[], Problem], str]]
_FROM_DATA: Table = {
    "radiotherapy": (partial(radiotherapy, "b"), "feasible"),
    "radiotherapy, tight": (partial(radiotherapy, "b_hard"), "infeasible"),
}
APPLICATIONS: Table = {
    "tomography": (partial(tomography, 1), "feasible"),
    "tomography, tight": (partial(tomography, 0.5), "infeasible"),
    "convex fit": (partial(convex_fit, 0), "feasible"),
    "convex fit, rippled": (partial(convex_fit, 0.6), "infeasible"),
    "schedule": (partial(schedule, 0), "feasible"),
    "schedule, one clash": (partial(schedule, 3), "infeasible"),
    "spline": (partial(spline, 1), "feasible"),
    "spline, tight": (partial(spline, 0.9), "infeasible"),
    "dense band, tight": (partial(dense_band, 0.9), "infeasible"),
    "random features": (random_features, "feasible"),
    "word counts": (partial(word_counts, 0), "feasible"),
    "word counts, 1% flipped": (partial(word_counts, 0.01), "infeasible"),
    "bellman": (bellman, "feasible"),
    **(_FROM_DATA if DATA.exists() else {}),
    "log2, degree 5": (partial(rounded_log2, 5), "feasible"),
    "log2, degree 4": (partial(rounded_log2, 4), "infeasible"),
}
