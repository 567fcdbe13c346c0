"""`minimize` and `relax` against the tools that people use for the same problems."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import grabp_dist as gd
from benchmarks import applications, peer_solvers, row_generation, systems
from benchmarks.timing import heading, race, row

_FILES = systems.DATA / "applications"
_QUANTREG = """
suppressMessages(library(quantreg)); a <- commandArgs(TRUE); m <- as.integer(a[2]); set.seed(0)
v <- readBin(a[1], "double", file.size(a[1]) / 8); y <- v[1:m]; X <- matrix(v[-(1:m)], m)
rm(v)
for (k in 1:as.integer(a[4])) {
  seconds <- system.time(fit <- rq.fit.pfnb(X, y, as.double(a[3])))[3]
  cat(seconds, format(fit$coefficients, digits = 15), "\n")
}
"""


def gaussian(m: int, n: int) -> tuple[np.ndarray, np.ndarray, np.random.Generator]:
    """A, and A x for a random x."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n), rng


def random_cost(m: int, n: int) -> tuple[gd.Problem, np.ndarray]:
    A, values, rng = gaussian(m, n)
    return gd.Problem(A, values + rng.uniform(0.1, 1, m)), rng.standard_normal(n)


def own_cost(name: str) -> tuple[gd.Problem, np.ndarray]:
    problem = gd.load(_FILES / name)
    return problem, problem.objective.to_minimise


def least_cost() -> None:
    heading("`minimize`", "seconds", "passes", "row generation, s", "ratio")
    cases = {
        f"dense {m:,} x {n}": partial(random_cost, m, n) for m, n in [(10**6, 100), (300_000, 300)]
    }
    if _FILES.exists():
        cases["diamonds"] = partial(own_cost, "diamonds_minimax.npz")
        cases["flights"] = partial(own_cost, "flights_separation.mat")
    for label, build in cases.items():
        problem, cost = build()
        model = {name: getattr(problem, name) for name in ("A", "b", "lower", "bounds")}
        (ours, result), *peers = race(
            partial(gd.minimize, problem, cost=cost, seed=0),
            partial(peer_solvers.row_generation(), peer_solvers.System.of(problem, cost=cost)),
            partial(row_generation.solve, "minimize", model | {"cost": cost}),
            rounds=1 if len(cost) > 200 else 5,
        )
        theirs, x = min(peers, key=lambda peer: peer[0])
        assert result.status == "optimal"
        assert np.isclose(result.objective, cost @ x, 1e-6, 1e-6)
        row(label, ours, result.passes, theirs, theirs / ours)
    if _FILES.exists():
        problem = applications.radiotherapy("b")
        result = gd.minimize(problem, cost=problem.A.mean(axis=0), seed=0)
        assert result.status == "optimal"
        row(
            f"radiotherapy, least mean dose ({result.objective:.6g})",
            result.seconds,
            result.passes,
            "",
            "",
        )


def netlib() -> None:
    heading("Netlib", "optimal", "largest relative error", "seconds in all")
    optima, errors, seconds = systems.netlib_optima(), [], 0.0
    paths = sorted((systems.DATA / "netlib").glob("*.gz"))
    for path in paths:
        result = gd.minimize(gd.load(path), seed=0)
        seconds += result.seconds
        if result.status == "optimal":
            errors.append(abs(result.objective / optima[path.name.split(".")[0]] - 1))
    row(len(paths), len(errors), max(errors), seconds)


def median_regression() -> None:
    heading("`relax`", "seconds", "passes", "peer", "its seconds", "ratio")
    A, values, rng = gaussian(10**6, 50)
    y = values + rng.standard_t(3, len(values))
    [(ours, result)] = race(partial(gd.relax, A, y, lower=y, seed=0))
    assert result.status == "optimal"
    theirs, x = quantreg(A, y, 0.5, 3) or (np.nan, result.x)
    assert np.isclose(np.abs(A @ x - y).sum(), result.objective, 1e-7)
    row("sum, 1,000,000 x 50", ours, result.passes, "quantreg", theirs, theirs / ours)

    b = values + rng.uniform(-1, 3, len(values))
    for label, problem in [
        ("squares, 1,000,000 x 50", gd.Problem(A, b)),
        ("squares, spline", applications.spline(0.5)),
    ]:
        optimum = gd.relax(problem, penalty="squares", seed=0).objective
        (ours, result), (theirs, _) = race(
            partial(gd.relax, problem, penalty="squares", seed=0),
            partial(_lbfgsb, peer_solvers.System.of(problem), optimum * (1 + 1e-8)),
            rounds=3,
        )
        assert result.status == "optimal"
        row(label, ours, result.passes, "L-BFGS-B", theirs, theirs / ours)


def quantreg(
    A: np.ndarray, y: np.ndarray, quantile: float, rounds: int
) -> tuple[float, np.ndarray] | None:
    """The best time of `rq.fit.pfnb`, and its coefficients; None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        with (data := Path(folder, "data")).open("wb") as file:
            for column in y, *A.T:
                column.tofile(file)
        (script := Path(folder, "fit.R")).write_text(_QUANTREG)
        arguments = map(str, (script, data, len(y), quantile, rounds))
        done = subprocess.run(["Rscript", *arguments], capture_output=True, text=True)
    if done.returncode:
        return None
    runs = np.loadtxt(done.stdout.splitlines(), ndmin=2)
    return float(runs[:, 0].min()), runs[0, 1:]


def _lbfgsb(system: peer_solvers.System, enough: float) -> None:
    """It is told the optimum, and stops as soon as it is near enough."""
    peer_solvers.lbfgsb()  # for its choice of threads

    def penalty(x: np.ndarray) -> tuple[float, np.ndarray]:
        values = system.A @ x
        excess = values - values.clip(system.lower, system.upper)
        if excess @ excess <= enough:
            raise StopIteration
        return excess @ excess, 2 * excess @ system.A

    with suppress(StopIteration):
        minimize(
            penalty, np.zeros(len(system.low)), (), "L-BFGS-B", True, options={"ftol": 0, "gtol": 0}
        )
        raise AssertionError("L-BFGS-B stopped short")


def fewest_rows() -> None:
    heading("`count`", "rows dropped", "to compare", "seconds")
    A, values, rng = gaussian(10**6, 100)
    b, corrupted = values + rng.uniform(0, 1, len(A)), rng.choice(len(A), len(A) // 100, False)
    b[corrupted] -= rng.uniform(5, 100, len(corrupted))
    cases = {"1% of 1,000,000 x 100 corrupted": (gd.Problem(A, b), len(corrupted))}
    if _FILES.exists():
        for path in sorted(_FILES.glob("IC-*")):
            problem = gd.load(path)
            cases[path.name.split(".")[0]] = problem, _greedy_deletion(problem)
        for name in ("baker_eij_20let", "P4_487_19916"):
            problem = gd.load(_FILES / f"{name}.lp.bz2")
            cases[name] = problem, len(gd.relax(problem, seed=0).violated)
    for label, (problem, other) in cases.items():
        result = gd.relax(problem, penalty="count", seed=0)
        assert result.success
        row(label, len(result.violated), other, result.seconds)


def _greedy_deletion(problem: gd.Problem) -> int:
    """Minimise the sum of violations, drop the worst row, and repeat."""
    system, weights = peer_solvers.System.of(problem), np.ones(len(problem.b))
    while len((result := gd.relax(problem, weights=weights, seed=0)).violated):
        values = system.A @ result.x
        weights[np.argmax(weights * np.abs(values - values.clip(system.lower, system.upper)))] = 0
    return int((weights == 0).sum())


PARTS = {"minimize": least_cost, "netlib": netlib, "relax": median_regression, "count": fewest_rows}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        if part != "netlib" or systems.DATA.exists():
            PARTS[part]()
