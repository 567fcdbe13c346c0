"""Sequences of related solves on a `Model`, against warm row generation and R's quantreg.

python -m benchmarks.sequences [warm] [quantiles] [useless] [cases]
"""

import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

import grabp_dist as gd
from benchmarks.systems import DATA
from benchmarks.timing import heading, race, row, run_parts, summarise

_QUANTREG = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE); m <- as.integer(given[2])
values <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), m)
y <- values[, 1]; x <- values[, -1]
cat(system.time(suppressWarnings(%s))[["elapsed"]])
"""
_R_CALLS = {
    "quantile_process": "rq.fit.ppro(x, y, (5:95) / 100)",
    "bootstrap": "boot.rq.pwxy(x, y, 0.5, rq.fit.pfnb(x, y, 0.5)$coefficients[, 1], R = 50)",
}


def shared_sequences() -> Any:
    """The sequences and their peer are in `sequences.py`, beside the public data."""
    sys.path.append(str(DATA.parent))
    import sequences

    return sequences


def _played(name: str, kind: Any) -> tuple[float, list[float]]:
    """The seconds leave out building the arrays."""
    system, steps = shared_sequences().SEQUENCES[name]()
    time.sleep(0.2)
    started = time.perf_counter()
    objectives = shared_sequences().play(kind(**system), steps)
    return time.perf_counter() - started, objectives


def warm() -> None:
    heading("sequence", "solves", "`Model`, s", "row generation, s", "ratio")
    ratios = []
    for name in list(shared_sequences().SEQUENCES)[:6]:
        runs = [
            [_played(name, kind) for kind in (gd.Model, shared_sequences().RowGeneration)]
            for _ in range(3)
        ]
        (ours, found), (theirs, wanted) = (min(own) for own in zip(*runs, strict=True))
        # The path of the cutting planes depends on rounding, so only their ends are alike.
        last = slice(-1, None) if name == "cutting_planes" else slice(None)
        assert np.allclose(found[last], wanted[last], 1e-2 if last.start else 1e-6), name
        ratios.append(theirs / ours)
        row(name.replace("_", " "), len(found), ours, theirs, ratios[-1])
    summarise(ratios)


def quantiles() -> None:
    heading("sequence", "solves", "`Model`, s", "R's quantreg, s", "ratio")
    for name, call in _R_CALLS.items():
        ours, found = min(_played(name, gd.Model) for _ in range(2))
        theirs = (
            _in_r(call, shared_sequences().SEQUENCES[name]()[0])
            if shutil.which("Rscript")
            else np.nan
        )
        row(name.replace("_", " "), len(found), ours, theirs, theirs / ours)


def _in_r(call: str, system: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.vstack([system["b"], system["A"].T]).tofile(data := Path(folder, "data"))
        (script := Path(folder, "fit.R")).write_text(_QUANTREG % call)
        return float(subprocess.check_output(["Rscript", script, data, str(len(system["b"]))]))


def useless() -> None:
    """Each change leaves nothing of the last optimum."""
    heading("change", "size", "`Model`, ms", "a fresh call, ms", "ratio")
    for m, n in (20_000, 20), (1_000_000, 50):
        for change in "cost", "sides", "regression":
            ours, theirs = _after_changes(change, m, n)
            row(change, f"{m:,} x {n}", 1e3 * ours, 1e3 * theirs, theirs / ours)


def _after_changes(change: str, m: int, n: int) -> np.ndarray:
    rng, seconds = np.random.default_rng(0), []
    A, b = rng.standard_normal((m, n)), 1 + rng.exponential(1, m)
    with gd.Model(A, b) as model:
        for _ in range(9):
            sides, call, keywords = {"b": b}, "minimize", {"cost": rng.standard_normal(n)}
            if change != "cost":
                sides["b"] = rng.permutation(b) + A @ rng.normal(0, 10, n)
            if change == "regression":
                sides["lower"], call, keywords = sides["b"], "relax", {}

            def again(sides: dict = sides, call: str = call, keywords: dict = keywords) -> Any:
                model.update(**sides if change != "cost" else {})
                return getattr(model, call)(**keywords)

            fresh = partial(getattr(gd, call), A, **sides, **keywords)
            (ours, found), (theirs, wanted) = race(again, fresh, rounds=1)
            assert np.isclose(found.objective, wanted.objective)
            seconds.append([ours, theirs])
    return np.median(seconds[1:], axis=0)


def cases() -> None:
    heading("24 costs, 2,000,000 x 20", "`map`, s", "a loop, s", "ratio")
    lazy = da.random.default_rng(0).standard_normal((2_000_000, 20), chunks=(50_000, -1))
    costs = [{"cost": cost} for cost in np.random.default_rng(0).standard_normal((24, 20))]
    b = 1 + np.random.default_rng(1).exponential(1, len(lazy))
    for name, A, limit in (
        ("in memory", lazy.compute(), None),
        ("computed for each pass", lazy, "100MB"),
    ):

        def solve(together: bool, A: Any = A, limit: str | None = limit) -> list[gd.Result]:
            with gd.Model(A, b, memory_limit=limit) as model:
                if together:
                    return model.map("minimize", costs, seed=0)
                return [model.minimize(**case, seed=0) for case in costs]

        (ours, _), (theirs, _) = race(partial(solve, True), partial(solve, False), rounds=2)
        row(name, ours, theirs, theirs / ours)


if __name__ == "__main__":
    run_parts(__doc__, warm, quantiles, useless, cases)
