"""The default method: its passes, its time against one A @ x, and its growth with m."""

import time
import warnings
from functools import partial

import numpy as np

import grabp_dist as gd
from benchmarks import systems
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


def nearest_points() -> None:
    heading("nearest point to 0", "seconds", "passes", "stage")
    for kind, m, n in [("dense", 10**6, 100), ("dense", 500_000, 500), ("sparse", 2 * 10**6, 500)]:
        result = gd.project(*paper_problem(kind, m, n, 0), seed=0)
        assert result.success
        row(f"{kind} {m:,} x {n}", result.seconds, result.passes, result.stage)
    result = gd.project(*systems.wide_sparse(), seed=0)
    assert result.success
    row("sparse 5,000,000 x 200,000", result.seconds, result.passes, result.stage)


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


if __name__ == "__main__":
    against_one_product()
    nearest_points()
    if systems.DATA.exists():
        lp_models()
    else:
        print(f"\nThe LP models are left out: {systems.DATA} is absent.")
