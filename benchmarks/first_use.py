"""The wait with an empty cache of kernels, in this checkout and in an earlier commit.

Each run is a new process. Its calls are timed, and so is all of it, with the imports.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.releases import ROOT, extract
from benchmarks.timing import heading, row

_MEASURES = "the calls", "the whole process", "the calls, in the next process"
PROGRAMS = {
    "the six calls, on 200,000 x 100": """
import numpy as np
import grabp_dist as gd
started = perf_counter()
A = np.random.default_rng(0).standard_normal((200_000, 100))
b = A @ np.ones(100) + 0.1
assert gd.check(A, b, x=gd.solve(A, b).x).ok
assert gd.project(A, b, point=np.zeros(100)).success
assert gd.minimize(A, b, cost=np.ones(100)).status in ("optimal", "unbounded")
assert gd.relax(A, b - 0.2, penalty="max").success
assert len(gd.reduce(A[:, :5], np.abs(b) + 1).kept)
""",
    "a fit of the estimator, on 526 x 6": """
import numpy as np
from grabp_dist.sklearn import QuantileRegressor
started = perf_counter()
rng = np.random.default_rng(0)
X = rng.standard_normal((526, 6))
QuantileRegressor(quantile=0.9, alpha=0).fit(X, X.sum(axis=1) + rng.standard_normal(526))
""",
}


def timed(program: str, checkout: Path) -> list[float]:
    """The seconds of the calls and of the process with an empty cache, and then of the calls."""
    seconds = []
    program = f"from time import perf_counter{program}print(perf_counter() - started)"
    with tempfile.TemporaryDirectory() as cache:
        options = {"cwd": checkout, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        for _ in range(2):
            started = time.perf_counter()
            said = subprocess.check_output([sys.executable, "-c", program], **options)
            seconds += [float(said), time.perf_counter() - started]
    return seconds[:3]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        extract(options.commit, Path(earlier))
        checkouts = Path(earlier), ROOT
        for name, program in PROGRAMS.items():
            runs = [[timed(program, path) for path in checkouts] for _ in range(options.rounds)]
            heading(name, f"{options.commit}, median s", "now, median s", "median ratio")
            for label, (then, now) in zip(_MEASURES, np.transpose(runs), strict=True):
                row(label, np.median(then), np.median(now), np.median(now / then))


if __name__ == "__main__":
    main()
