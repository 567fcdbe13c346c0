"""Rebuild the paper's six result tables and its two figures on the number of blocks.

Usage: python -m benchmarks.paper [--quick] [PART ...]

Run k draws its system with seed k and solves it with seed k, for every method alike.
"""

import argparse
import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

import grabp_dist as gd
from benchmarks.systems import DATA
from grabp_dist._io.generate import paper_problem, paper_rhs

PUBLISHED = DATA.parent / "paper-results.csv"
RUNS = 10
TIME_LIMIT = 5.0  # the paper's is 50 s
AGREEMENT = 0.3

_FIXED_M = [f"5000x{n}" for n in range(100, 601, 100)]
_GROWING = [f"{10 * n}x{n}" for n in range(100, 601, 100)]
NETLIB_GAPS = {"share2b": 1e-3, "recipe": 1e-3, "scsd1": 1e-2, "scsd6": 1e-2, "fit1d": 1e-3}
TABLES = {
    "dense fixed m": _FIXED_M,
    "sparse fixed m": _FIXED_M,
    "dense": _GROWING,
    "sparse": _GROWING,
    "suitesparse": ["ash958", "illc1033", "well1033", "ch8-8-b1", "illc1850", "Franz1"],
    "netlib": list(NETLIB_GAPS),
}
BASELINES = {"RP": gd.RP(), "SKM": gd.SKM(), "GSKM": gd.GSKM(), "PASKM": gd.PASKM()}
# Among the fastest of a coarse grid, on the dense and sparse 5000 x 500 systems.
TUNED = {
    "SKM tuned": gd.SKM(beta=30, delta=1.6),
    "GSKM tuned": gd.GSKM(beta=30, delta=1.5, xi=-0.1),
    "PASKM tuned": gd.PASKM(beta=10, delta=1.0),
}
GRABP = {
    f"GRABP-{step[0]} {relaxation}": gd.GRABP(step, relaxation)
    for step in ("constant", "adaptive")
    for relaxation in (1, 1.95)
}
METHODS = BASELINES | TUNED | GRABP


class Entry(NamedTuple):
    """Means over the runs; or, if `finished` is false, the first run that reached no solution."""

    iterations: float
    seconds: float
    finished: bool = True


Entries = dict[tuple[str, str], Entry]  # by instance and method


def published(table: str) -> Entries:
    """The paper's own figures; none if its results are not at hand."""
    if not PUBLISHED.exists():
        return {}
    with PUBLISHED.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["table"] == table]
    return {
        (row["instance"], row["method"]): Entry(
            float(row["iterations"]), float(row["seconds"]), float(row["seconds"]) < 50
        )
        for row in rows
    }


@cache
def netlib_system(name: str) -> tuple[Any, np.ndarray]:
    """[A; -A; I; -I; c] x <= [b; -lower; u; -l; p*], less the rows whose side is infinite."""
    lp = gd.load(DATA / f"netlib/{name}.mps.gz", objective_bound="optimal")
    A, costs, identity = lp.A[:-1], lp.A[-1:], sparse.eye_array(lp.A.shape[1])
    rows = sparse.vstack([A, -A, identity, -identity, costs], format="csr")
    sides = np.concatenate([lp.b[:-1], -lp.lower[:-1], lp.bounds[1], -lp.bounds[0], lp.b[-1:]])
    return rows[np.isfinite(sides)], sides[np.isfinite(sides)]


def system(table: str, instance: str, seed: int) -> tuple[Any, np.ndarray]:
    """(A, b) for one run. For a random table, `instance` may be any size, such as "300x20"."""
    if table == "netlib":
        return netlib_system(instance)
    if table == "suitesparse":
        A = gd.read_matrix(DATA / f"suitesparse/{instance}.mat")
        return A, paper_rhs(A, seed)
    m, n = map(int, instance.split("x"))
    return paper_problem(table.split()[0], m, n, seed)


def spectral_blocks(A: Any) -> int:
    """The number that `blocks="spectral"` stands for, found before the clock starts."""
    (norm,) = svds(A.astype(float), 1, return_singular_vectors=False, rng=0)
    return math.ceil(norm**2 * (1 - 1e-10))


def measure(
    table: str,
    instances: Iterable[str] | None = None,
    methods: Mapping[str, Any] = METHODS,
    runs: int = RUNS,
    time_limit: float = TIME_LIMIT,
) -> Entries:
    """Solve as the paper does. A method that fails on an instance is not run on it again."""
    entries: Entries = {}
    for instance in instances or TABLES[table]:
        stop, tol = ("gap", NETLIB_GAPS[instance]) if table == "netlib" else ("residual", 1e-8)
        results: dict[str, list[gd.Result]] = {name: [] for name in methods}
        for seed in range(runs):
            A, b = system(table, instance, seed)
            blocks = 5 if table == "netlib" else 10
            if table == "suitesparse":
                blocks = spectral_blocks(A)
            for name, method in methods.items():
                if isinstance(method, gd.GRABP) and method.blocks is None:
                    method = replace(method, blocks=blocks)
                if not seed:
                    gd.solve(A, b, method=method, max_iter=1)  # loads or compiles the kernels
                if all(result.success for result in results[name]):
                    options = {"stop": stop, "tol": tol, "time_limit": time_limit, "seed": seed}
                    results[name].append(gd.solve(A, b, method=method, **options))
        entries |= {(instance, name): _summary(found) for name, found in results.items()}
    return entries


def _summary(results: Sequence[gd.Result]) -> Entry:
    if not results[-1].success:
        return Entry(results[-1].iterations, results[-1].seconds, False)
    means = np.mean([(result.iterations, result.seconds) for result in results], axis=0)
    return Entry(*means.tolist())


def markdown(ours: Entries, theirs: Entries, field: str = "iterations") -> str:
    """A table of "ours / the paper's", for "iterations" or "seconds"; > marks an unfinished run."""

    def figure(entry: Entry) -> str:
        value = getattr(entry, field)
        style = ".3g" if field == "seconds" else ",.0f" if value >= 100 else ".1f"
        return ">" * (not entry.finished) + format(value, style)

    def cell(key: tuple[str, str]) -> str:
        return " / ".join(figure(entries[key]) for entries in (ours, theirs) if key in entries)

    instances, methods = (list(dict.fromkeys(names)) for names in zip(*ours, strict=True))
    lines = [[field, *instances], ["---", *["--:"] * len(instances)]]
    lines += [[name, *(cell((instance, name)) for instance in instances)] for name in methods]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def deviations(ours: Entries, theirs: Entries) -> dict[tuple[str, str], float]:
    """Our mean iterations over the paper's, less 1, wherever both finished."""
    return {
        key: entry.iterations / theirs[key].iterations - 1
        for key, entry in ours.items()
        if key in theirs and entry.finished and theirs[key].finished
    }


def block_curves(
    kind: str, m: int = 5000, n: int = 500, seed: int = 0
) -> dict[float, dict[int, list[float]]]:
    """GRABP-a's RES at each iteration, by relaxation and by number of blocks."""
    A, b = paper_problem(kind, m, n, seed)
    counts = sorted({2, 5, 10, 50, 100, spectral_blocks(A) if kind == "sparse" else 200})

    def residual(x: np.ndarray) -> float:
        return float(np.linalg.norm(np.maximum(A @ x - b, 0)) / np.linalg.norm(b))

    def curve(method: gd.GRABP) -> list[float]:
        values = [residual(np.zeros(n))]
        gd.solve(
            A, b, method=method, stop="residual", seed=seed,
            callback=lambda progress: values.append(residual(progress.x)),
        )  # fmt: skip
        return values

    return {w: {t: curve(gd.GRABP("adaptive", w, t)) for t in counts} for w in (1, 1.95)}


def plot_blocks(curves: Mapping[float, Mapping[int, Sequence[float]]], title: str) -> Any:
    """A Matplotlib figure of `block_curves`, with a panel for each relaxation."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, len(curves), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (relaxation, by_blocks) in zip(panels, curves.items(), strict=True):
        colours = colormaps["viridis"](np.linspace(0, 0.85, len(by_blocks)))
        for colour, (blocks, values) in zip(colours, by_blocks.items(), strict=True):
            label = f"t = {blocks}: {len(values) - 1:,}"
            panel.semilogy(np.maximum(values, 1e-9), color=colour, linewidth=1.2, label=label)
        panel.set(title=f"{title}, w = {relaxation}", xlabel="iteration", ylim=(1e-8, 2))
        panel.legend(title="blocks: iterations", fontsize=8, title_fontsize=8, loc="upper right")
    panels[0].set_ylabel("RES")
    return figure


def _print_table(table: str, instances: Sequence[str], runs: int, time_limit: float) -> None:
    print(f"## {table}: ours / the paper's, {runs} runs, at most {time_limit:g} s each\n")
    if table in ("suitesparse", "netlib") and not (DATA / table).is_dir():
        print(f"Skipped: {DATA / table} is absent.\n")
        return
    ours, theirs = measure(table, instances, runs=runs, time_limit=time_limit), published(table)
    print(markdown(ours, theirs), markdown(ours, theirs, "seconds"), "", sep="\n\n", end="")
    gaps = {key: gap for key, gap in deviations(ours, theirs).items() if key[1] in GRABP}
    far = {key: gap for key, gap in gaps.items() if abs(gap) > AGREEMENT}
    if gaps:
        print(f"GRABP is within {AGREEMENT:.0%} on {len(gaps) - len(far)} of {len(gaps)} entries.")
    for (instance, method), gap in far.items():
        print(f"- {method} on {instance}: {gap:+.0%}")
    print(flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parts = [*(table.replace(" ", "-") for table in TABLES), "figures"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="2 runs, 2 instances, small figures")
    parser.add_argument("--runs", type=int, help=f"default {RUNS}")
    parser.add_argument("--time-limit", type=float, help=f"seconds a run; default {TIME_LIMIT:g}")
    parser.add_argument("--images", type=Path, default=Path(), help="the folder for the figures")
    options = parser.parse_args(arguments)
    for part in set(options.parts) - set(parts):
        parser.error(f"{part!r} is not one of {', '.join(parts)}")
    runs = options.runs or (2 if options.quick else RUNS)
    time_limit = options.time_limit or (0.5 if options.quick else TIME_LIMIT)
    for part in options.parts or parts:
        if part != "figures":
            table = part.replace("-", " ")
            _print_table(table, TABLES[table][: 2 if options.quick else None], runs, time_limit)
            continue
        m, n = (1000, 100) if options.quick else (5000, 500)
        options.images.mkdir(parents=True, exist_ok=True)
        for kind in ("sparse", "dense"):
            path = options.images / f"blocks-{kind}.png"
            plot_blocks(block_curves(kind, m, n), f"{kind} {m} x {n}").savefig(path, dpi=90)
            print(f"Wrote {path}")


if __name__ == "__main__":
    main()
