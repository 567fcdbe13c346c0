"""The systems that benchmarks and tests share. Each function returns (A, b)."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
System = tuple[Any, np.ndarray]


def separation(features: np.ndarray, labels: np.ndarray) -> System:
    """Rows -y_i (x_i, 1) w <= -1, which ask for a hyperplane between two classes."""
    signs = np.where(labels == labels[0], 1.0, -1.0)
    return -signs[:, None] * np.column_stack([features, np.ones(len(signs))]), -np.ones(len(signs))


def wdbc() -> System:
    table = np.loadtxt(DATA / "classification/wdbc.data", str, delimiter=",", skiprows=1)
    return separation(table[:, 2:].astype(float), table[:, 1])


def mushrooms() -> System:
    text = (DATA / "classification/agaricus.txt.train").read_text()
    lines = [line.split() for line in text.splitlines()]
    features = np.zeros((len(lines), 127))
    for row, (_, *entries) in zip(features, lines, strict=True):
        row[[int(entry.split(":")[0]) for entry in entries]] = 1
    return separation(features, np.array([line[0] for line in lines]))


def credit_cards() -> System:
    table = np.loadtxt(DATA / "classification/UCI_Credit_Card.csv", delimiter=",", skiprows=1)
    return separation(table[:, 1:-1], table[:, -1])


def low_pass_filter(ripple: float, frequencies: int = 100_000, taps: int = 64) -> System:
    """|sum_k x_k cos(k w) - d(w)| <= ripple; d is 1 up to 0.4 pi and 0 from 0.45 pi."""
    passing = round(frequencies * 0.4 / 0.95)
    w = np.pi * np.append(np.linspace(0, 0.4, passing), np.linspace(0.45, 1, frequencies - passing))
    response, wanted = np.cos(np.outer(w, np.arange(taps))), np.arange(frequencies) < passing
    return np.vstack([response, -response]), np.append(ripple + wanted, ripple - wanted)


def badly_scaled(m: int = 200_000, n: int = 100, seed: int = 0) -> System:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    b = A @ rng.standard_normal(n) + rng.uniform(0.1, 1, m)
    rows, columns = 10 ** rng.uniform(-3, 3, m), 10 ** rng.uniform(-3, 3, n)
    return rows[:, None] * A * columns, rows * b


def thin(m: int = 200_000, n: int = 100, seed: int = 0) -> System:
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = rng.standard_normal((m, n)) * np.logspace(0, -4, n) @ rotation
    return A, A @ rng.standard_normal(n) + rng.uniform(0, 1e-5, m)


def barely_infeasible(m: int = 200_000, n: int = 100, seed: int = 0) -> System:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n) + rng.uniform(-0.01, 1, m)


def wide_sparse(m: int = 5_000_000, n: int = 200_000, entries: int = 10, seed: int = 0) -> System:
    rng = np.random.default_rng(seed)
    columns = rng.integers(0, n, m * entries, np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * entries
    A = sparse.csr_array((rng.standard_normal(m * entries), columns, starts), shape=(m, n))
    A.sum_duplicates()
    return A, A @ rng.standard_normal(n) + rng.uniform(0.1, 1, m)


def netlib_optima() -> dict[str, float]:
    """p* for each model, with the objective's constant term, which the table leaves out."""
    with (DATA / "netlib/optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    return optima | {"e226": optima["e226"] + 7.113}


# name: (how to build it, the true verdict)
PUBLIC = {
    "wdbc": (wdbc, "feasible"),
    "mushrooms": (mushrooms, "feasible"),
    "credit cards": (credit_cards, "infeasible"),
}
LARGE_HARD = {
    "filter, ripple 2e-3": (lambda: low_pass_filter(2e-3), "feasible"),
    "filter, ripple 5e-4": (lambda: low_pass_filter(5e-4), "infeasible"),
    "scaled": (badly_scaled, "feasible"),
    "thin": (thin, "feasible"),
    "barely infeasible": (barely_infeasible, "infeasible"),
}
