"""The default method: python -m benchmarks.default_method [product] [growth] [project] [models]."""

import sys
import time
import warnings
from functools import partial

import numpy as np

import grabp_dist as gd
from benchmarks import applications, other_kinds, systems
from benchmarks.timing import heading, race, row
from grabp_dist._io.generate import paper_problem


def against_one_product() -> None:
    heading("system", "A @ x, s", "solve, s", "ratio", "passes", "time over that of m / 10")
    for kind, m, n in [("dense", 10**6, 100), ("dense", 500_000, 500), ("sparse", 2 * 10**6, 500)]:
        A, b = paper_problem(kind, m, n, 0)
        (product, _), (seconds, result), (tenth, _) = race(
            partial(A.dot, np.ones(n)),
            partial(gd.solve, A, b, seed=0),
            partial(gd.solve, *paper_problem(kind, m // 10, n, 0), seed=0),
            rounds=7,
        )
        assert result.success
        row(
            f"{kind} {m:,} x {n}",
            product,
            seconds,
            seconds / product,
            result.passes,
            seconds / tenth,
        )


def ten_times_the_rows() -> None:
    heading("system", "m / 10, s", "m, s", "ratio")
    for label, build, m in [
        ("schedule", partial(applications.schedule, 0, 2000), 10**6),
        ("spline", partial(applications.spline, 1, 1000), 10**7),
        ("dense band, tight", partial(applications.dense_band, 0.9, n=300), 10**6),
        ("random features", partial(applications.random_features, n=200), 10**6),
        ("field", partial(other_kinds.field, False, side=10), 2 * 10**6),
        ("network, tight", partial(other_kinds.network, True), 5 * 10**6),
    ]:
        solves = (partial(gd.solve, build(m=rows), seed=0) for rows in (m // 10, m))
        (tenth, _), (seconds, result) = race(*solves, rounds=2)
        assert result.status == ("infeasible" if "tight" in label else "feasible")
        row(f"{label}, {m:,} rows", tenth, seconds, seconds / tenth)


def nearest_points() -> None:
    heading("nearest point to 0", "seconds", "passes", "status")
    shapes = [("dense", 10**6, 100), ("dense", 500_000, 500), ("sparse", 2 * 10**6, 500)]
    builders = {
        f"{kind} {m:,} x {n}": partial(paper_problem, kind, m, n, 0) for kind, m, n in shapes
    }
    builders["sparse 5,000,000 x 200,000"] = systems.wide_sparse
    for label, (build, truth) in applications.APPLICATIONS.items():
        if truth == "feasible":
            builders[label] = lambda build=build: (build(),)
    for label, build in builders.items():
        tol = 0 if label.startswith("log2") else 1e-8
        result = gd.project(*build(), tol=tol, seed=0, time_limit=120)
        row(label, result.seconds, result.passes, result.status)


def lp_models() -> None:
    heading("models", "right verdict", "wrong verdict", "by HiGHS", "seconds in all")
    optima = systems.netlib_optima()
    for label, folder, bounded, truth in [
        ("Netlib", "netlib", False, "feasible"),
        ("Netlib, within 1e-6 of p*", "netlib", True, "feasible"),
        ("Chinneck's infeasible", "infeasible", False, "infeasible"),
    ]:
        problems = []
        for path in sorted((systems.DATA / folder).glob("*.gz")):
            best = optima.get(path.name.split(".")[0], 0.0)
            with warnings.catch_warnings(action="ignore"):
                bound = best + 1e-6 * abs(best) if bounded else None
                problems.append(gd.load(path, objective_bound=bound))
        started = time.perf_counter()
        results = [gd.solve(problem, seed=0) for problem in problems]
        right = sum(result.status == truth for result in results)
        wrong = sum(result.status in ("feasible", "infeasible") for result in results) - right
        by_highs = sum(result.stage == "highs" for result in results)
        row(label, f"{right} of {len(results)}", wrong, by_highs, time.perf_counter() - started)


PARTS = {
    "product": against_one_product,
    "growth": ten_times_the_rows,
    "project": nearest_points,
    "models": lp_models,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        if part != "models" or systems.DATA.exists():
            PARTS[part]()
