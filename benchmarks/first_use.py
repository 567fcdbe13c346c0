"""The wait with an empty cache of kernels, in this checkout and in an earlier commit.

Each run is a new process, and its time includes the imports.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.releases import ROOT, extract
from benchmarks.timing import heading, row

PROGRAMS = {
    "the six calls, on 200,000 x 100": """
import numpy as np
import grabp_dist as gd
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
rng = np.random.default_rng(0)
X = rng.standard_normal((526, 6))
QuantileRegressor(quantile=0.9, alpha=0).fit(X, X.sum(axis=1) + rng.standard_normal(526))
""",
}


def cold_and_warm(program: str, checkout: Path) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache}
        for _ in range(2):
            started = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], cwd=checkout, env=settings, check=True)
            seconds.append(time.perf_counter() - started)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    heading("medians", f"{options.commit}, s", "now, s", "ratio", "warm: then, s", "now, s")
    with tempfile.TemporaryDirectory() as earlier:
        extract(options.commit, Path(earlier))
        for name, program in PROGRAMS.items():
            runs = []
            for _ in range(options.rounds):
                (then, then_warm), (now, warm) = (
                    cold_and_warm(program, checkout) for checkout in (Path(earlier), ROOT)
                )
                runs.append((then, now, now / then, then_warm, warm))
            row(name, *map(statistics.median, zip(*runs, strict=True)))


if __name__ == "__main__":
    main()
