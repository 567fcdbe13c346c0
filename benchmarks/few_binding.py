"""Models in which few rows bind, against row generation.

python -m benchmarks.few_binding [core] [kinds] [small]
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import linprog

import grabp_dist as gd
from benchmarks import row_generation
from benchmarks.applications import equal_rows
from benchmarks.grid import Grid
from benchmarks.models import Model, fit, secure_dispatch
from benchmarks.optimisation import objective
from benchmarks.timing import heading, race_for, row, run_parts, summarise


def gaussian_rows(m: int, n: int, is_quadratic: bool = False) -> Model:
    rng = np.random.default_rng(53)
    A, inside = rng.standard_normal((m, n)), rng.standard_normal(n)
    model = {"A": A, "b": A @ inside + rng.uniform(0.1, 1, m), "cost": rng.normal(0, 30, n)}
    return "minimize", model | ({"quadratic": np.eye(n)} if is_quadratic else {})


def priced_scenarios(m: int = 300_000, n: int = 40) -> Model:
    """A plan earns a profit, and pays for each scenario in which it runs short."""
    rng = np.random.default_rng(61)
    A = rng.lognormal(0, 0.5, (m, n)) * rng.uniform(0.5, 2, n)
    prices = {"cost": -A.mean(axis=0) * rng.uniform(0.9, 1.1, n), "weights": 0.02}
    return "relax", {"A": A, "b": rng.normal(100, 5, m), "bounds": (0, 10)} | prices


def faulty_sensors(m: int = 200_000, n: int = 25) -> Model:
    """Readings have bounded errors, but for a hundred wild ones."""
    rng = np.random.default_rng(62)
    A = rng.standard_normal((m, n))
    y = A @ rng.standard_normal(n) + rng.uniform(-1, 1, m)
    y[rng.choice(m, 100)] += rng.normal(0, 20, 100)
    return "relax", {"A": A, "b": y + 1, "lower": y - 1}


def polynomial(m: int = 500_000, degree: int = 20) -> Model:
    t = np.linspace(-1, 1, m)
    A = np.ascontiguousarray(chebvander(t, degree))
    return "relax", fit(A, np.sqrt(np.abs(t - 0.2))) | {"penalty": "max"}


def minimax_regression(m: int = 200_000, n: int = 40) -> Model:
    rng = np.random.default_rng(63)
    A = np.column_stack([np.ones(m), rng.gamma(2, 1, (m, n - 1))])
    return "relax", fit(A, A @ rng.standard_normal(n) + rng.uniform(-1, 1, m)) | {"penalty": "max"}


def safety_filter(m: int = 100_000, n: int = 12) -> Model:
    """The safe input nearest to the one that a controller wants."""
    rng = np.random.default_rng(64)
    A = rng.standard_normal((m, 4)) @ rng.standard_normal((4, n)) + rng.normal(0, 0.3, (m, n))
    sides = {"b": 1 + rng.exponential(2, m), "bounds": (-1, 1)}
    return "project", {"A": A, "point": rng.normal(0, 2, n)} | sides


def capped_shares(m: int = 400_000, n: int = 150) -> Model:
    """The nearest shares under caps on sums of six."""
    rng = np.random.default_rng(65)
    A = equal_rows(rng.integers(0, n, (m, 6)), rng.uniform(0.5, 1, (m, 6)), n)
    return "project", {"A": A, "b": rng.uniform(4, 9, m), "point": rng.uniform(0.5, 1.5, n)}


def stress_tests(m: int = 100_000, n: int = 100) -> Model:
    """A portfolio of least variance for its return, which loses at most 4% in any scenario."""
    rng = np.random.default_rng(66)
    exposures = rng.uniform(0, 1, (6, n))
    losses = (rng.standard_t(5, (m, 6)) @ exposures / 3 + rng.standard_t(5, (m, n))) / 100
    Q = exposures.T @ exposures / 9 + np.eye(n)
    terms = {"cost": -rng.uniform(0, 0.3, n), "quadratic": Q, "bounds": (0, 0.2)}
    return "minimize", {"A": losses, "b": np.full(m, 0.04)} | terms


def widest_margin(m: int = 300_000, n: int = 30) -> Model:
    rng = np.random.default_rng(67)
    X = rng.standard_normal((m, n))
    scores = X @ rng.standard_normal(n)
    A = (-np.sign(scores)[:, None] * X)[np.abs(scores) > 0.5]
    return "minimize", {"A": A, "b": np.full(len(A), -1.0), "quadratic": np.ones(n)}


def largest_ball(m: int = 300_000, n: int = 15) -> Model:
    rng = np.random.default_rng(68)
    normals = rng.standard_normal((m, n)) * rng.uniform(0.3, 3, n)
    A = np.column_stack([normals, np.linalg.norm(normals, axis=1)])
    return "minimize", {"A": A, "b": rng.uniform(1, 3, m), "cost": -np.eye(n + 1)[n]}


Table = dict[str, Callable[[], Model]]
CORE: Table = {
    "dispatch with ramps": lambda: ("minimize", Grid.read("case73_ieee_rts").day_with_ramps()),
    "congested dispatch": partial(secure_dispatch, "case500_goc__api"),
    "dispatch": secure_dispatch,
    **{f"linear, {m:,} rows": partial(gaussian_rows, m, 20) for m in (5000, 10**6)},
    **{
        f"quadratic, {m:,} rows": partial(gaussian_rows, m, n, True)
        for m, n in ((20_000, 20), (100_000, 80), (10**6, 20))
    },
}
OTHER_KINDS: Table = {
    "`sum`: priced scenarios": priced_scenarios,
    "`sum`: faulty sensors": faulty_sensors,
    "`max`: polynomial": polynomial,
    "`max`: regression": minimax_regression,
    "`project`: safety filter": safety_filter,
    "`project`: capped shares": capped_shares,
    "quadratic: stress tests": stress_tests,
    "quadratic: widest margin": widest_margin,
    "linear: largest ball": largest_ball,
}


def _compare(table: Table) -> None:
    heading("model", "size", "ours, ms", "passes", "row generation, ms", "ratio")
    ratios = []
    for name, build in table.items():
        call, model = build()
        (ours, result), (theirs, x) = race_for(
            2,
            partial(getattr(gd, call), **model, seed=0),
            partial(row_generation.solve, call, model),
        )
        assert result.success, (name, result.message)
        assert np.isclose(objective(call, model, result.x), objective(call, model, x), 1e-6), name
        ratios.append(theirs / ours)
        size = "{:,} x {:,}".format(*model["A"].shape)
        row(name, size, 1e3 * ours, result.passes, 1e3 * theirs, ratios[-1])
    summarise(ratios)


def core() -> None:
    _compare(CORE)


def kinds() -> None:
    _compare(OTHER_KINDS)


def small() -> None:
    heading("size", "`minimize`, ms", "SciPy's `linprog`, ms", "ratio")
    for m, n in (50, 5), (500, 10):
        model = gaussian_rows(m, n)[1]
        peer = partial(linprog, model["cost"], model["A"], model["b"], bounds=(None, None))
        (ours, result), (theirs, found) = race_for(2, partial(gd.minimize, **model, seed=0), peer)
        assert np.isclose(result.objective, found.fun)
        row(f"{m} x {n}", 1e3 * ours, 1e3 * theirs, theirs / ours)


if __name__ == "__main__":
    run_parts(__doc__, core, kinds, small)
