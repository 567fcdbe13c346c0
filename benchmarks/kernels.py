"""GRABP's tuned path against a literal NumPy and SciPy version, set-up included."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy import sparse

import grabp_dist as gd
from benchmarks.timing import heading, peak_memory, race, row
from grabp_dist._io.generate import paper_problem

CASES = [
    ("dense", 200_000, 500, gd.GRABP("adaptive", 1.95)),
    ("sparse", 1_000_000, 500, gd.GRABP("adaptive", 1.95)),
    ("dense", 20_000, 200, gd.GRABP("constant", 1.0)),
]
SEEDS = range(3)  # the two draw differently, so one seed would favour either by luck


def literal(A: Any, b: np.ndarray, method: gd.GRABP, seed: int, blocks: int = 10) -> int:
    """Algorithm 1 as a careful NumPy user would write it. Returns the number of iterations."""
    rng, m = np.random.default_rng(seed), len(b)
    order = rng.permutation(m)
    index_sets = [np.sort(order[i * m // blocks : (i + 1) * m // blocks]) for i in range(blocks)]
    parts = [(A[rows], b[rows]) for rows in index_sets]
    entries = [part.data if sparse.issparse(part) else part.ravel() for part, _ in parts]
    frobenius = np.array([values @ values for values in entries])
    if method.step == "constant":
        zeta = max([np.linalg.eigvalsh(part.T @ part)[-1] for part, _ in parts] / frobenius)
    x, goal = np.zeros(A.shape[1]), 1e-8 * np.linalg.norm(b)
    for k in range(10**6):
        residuals = [np.maximum(part @ x - side, 0) for part, side in parts]
        squares = np.array([r @ r for r in residuals])
        if np.sqrt(squares.sum()) <= goal:
            return k
        epsilon = ((squares / frobenius).max() / squares.sum() + 1 / frobenius.sum()) / 2
        weights = squares * (squares >= epsilon * squares.sum() * frobenius)
        i = rng.choice(blocks, p=weights / weights.sum())
        direction = parts[i][0].T @ residuals[i]
        if method.step == "constant":
            x = x - method.relaxation / zeta / frobenius[i] * direction
        else:
            x = x - method.relaxation * squares[i] / (direction @ direction) * direction
    raise RuntimeError("the literal version did not converge")


def memory_beyond_a(kind: str, m: int, n: int, method: Any) -> int:
    gd.solve(*paper_problem(kind, 3000, 20, 0), method=method)  # loads the kernels
    A, b = paper_problem(kind, m, n, 0)
    with peak_memory() as peak:
        gd.solve(A, b, method=method, seed=0)
    return peak.growth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    heading("system", "step", "literal, s", "its iterations", "ours, s", "iterations", "passes",
            "ratio", "MB beyond A")  # fmt: skip
    for kind, m, n, method in CASES:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
            memory = fresh_process.submit(memory_beyond_a, kind, m, n, method).result()
        A, b = paper_problem(kind, m, n, 0)
        runs = []
        for seed in SEEDS:
            ours = partial(gd.solve, A, b, method=method, stop="residual", seed=seed)
            theirs = partial(literal, A, b, method, seed)
            (slow, steps), (quick, result) = race(theirs, ours, rounds=rounds)
            assert result.success
            runs.append((slow, steps, quick, result.iterations, result.passes))
        slow, steps, quick, iterations, passes = np.mean(runs, axis=0).tolist()
        row(f"{kind} {m:,} x {n}", method.step, slow, round(steps), quick, round(iterations),
            passes, slow / quick, round(memory / 1e6))  # fmt: skip


if __name__ == "__main__":
    main()
