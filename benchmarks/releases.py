"""This checkout against an earlier commit, on well-scaled problems.

Each has a process of its own, and the two take turns on the same arrays.
"""

import argparse
import io
import json
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.applications import APPLICATIONS
from benchmarks.models import MODELS
from benchmarks.objectives import gaussian
from benchmarks.timing import heading, row

Case = tuple[str, dict[str, Any]]
ROOT = Path(__file__).parents[1]
_SERVER = """
import json, pickle, sys, time
import grabp_dist as gd
for line in sys.stdin:
    if path := line.strip():
        with open(path, "rb") as file:
            call, model = pickle.load(file)
    started = time.perf_counter()
    result = getattr(gd, call)(**model, seed=0, time_limit=100)
    print(json.dumps([time.perf_counter() - started, result.status, result.objective]), flush=True)
"""


def plain(call: str, m: int, n: int, **keywords: Any) -> Case:
    A, values, rng = gaussian(m, n)
    model = {"A": A, "b": values + rng.uniform(0.1, 1, m), **keywords}
    if call == "relax":
        model["b"] = model["lower"] = values + rng.standard_t(3, m)
    if call == "minimize":
        model["cost"] = rng.standard_normal(n)
    return call, model


def plain_cases(*shapes: tuple[int, int]) -> dict[str, Callable[[], Case]]:
    cases = {}
    for m, n in shapes:
        kinds = {call: (call, {}) for call in ("solve", "project", "minimize")}
        kinds |= {"quadratic": ("minimize", {"quadratic": np.eye(n) + 1})}
        kinds |= {name: ("relax", {"penalty": name}) for name in ("sum", "squares", "max")}
        for name, (call, keywords) in kinds.items():
            cases[f"{name}, {m:,} x {n}"] = partial(plain, call, m, n, **keywords)
    return cases


def application(build: Callable[[], Any]) -> Case:
    problem = build()
    return "solve", {name: getattr(problem, name) for name in ("A", "b", "lower", "bounds")}


GROUPS: dict[str, dict[str, Callable[[], Case]]] = {
    "small": plain_cases((50, 5), (2000, 20)),
    "dense": plain_cases((100_000, 30), (1_000_000, 50)),
    "applications": {name: partial(application, make) for name, (make, _) in APPLICATIONS.items()},
    "models": MODELS,
}


def extract(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "grabp_dist"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")


@contextmanager
def server(folder: Path) -> Iterator[Callable[[str], list[Any]]]:
    """Given a path it loads that case, and given none it solves the last again."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder, **pipes) as process:

        def solve(path: str) -> list[Any]:
            print(path, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield solve


def compare(name: str, path: Path, rivals: list[Callable[[str], list[Any]]], spend: float) -> float:
    """The ratio of the best times. A case's first run may compile, and does not count."""
    (_, *then), (_, *now) = (solve(str(path)) for solve in rivals)
    assert then[0] == now[0], (name, then, now)
    assert now[1] is None or np.isclose(then[1], now[1], 1e-6, 1e-6), (name, then, now)
    seconds: list[list[float]] = []
    while len(seconds) < 2 or np.sum(seconds) < spend:
        seconds.append([solve("")[0] for solve in rivals])
    before, after = np.min(seconds, axis=0).tolist()
    row(name, before, after, after / before)
    return after / before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--seconds", type=float, default=2, help="to repeat each case for")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        extract(options.commit, Path(scratch))
        case = Path(scratch, "case")
        with server(Path(scratch)) as earlier, server(ROOT) as present:
            for group in options.groups:
                heading(group, f"{options.commit}, s", "now, s", "ratio")
                ratios = []
                for name, build in GROUPS[group].items():
                    case.write_bytes(pickle.dumps(build()))
                    ratios.append(compare(name, case, [earlier, present], options.seconds))
                row("median", "", "", statistics.median(ratios))


if __name__ == "__main__":
    main()
