"""A verdict survives a change of coordinates, and the clutter of real data.

Each is judged in the tame coordinates, by HiGHS or Clarabel. `make test-random` runs thousands.
"""

import os

import numpy as np
import pytest

import grabp_dist as gd
from tests.methods.disguises import CALLS, WAYS, by_function, disagreement, random_disguise
from tests.methods.modes import each_mode, shrink_the_working_set
from tests.methods.regions import polytope
from tests.operators.formulas import with_operators

BATCH = 2 * len(CALLS)
BATCHES = max(1, int(os.environ.get("RANDOM_MODELS", 0)) // (2 * BATCH * len(WAYS)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.parametrize("way", WAYS)
def test_every_call(way, batch, monkeypatch):
    first = BATCH * (batch * len(WAYS) + WAYS.index(way))
    seeds = range(first, first + BATCH)
    for mode in each_mode(monkeypatch):
        if mode.name == "spread":
            seeds = seeds[: 3 if way == "repeated" else len(CALLS)]
        failures = {seed: disagreement(seed, way) for seed in seeds}
        assert {seed: f"{mode.name}: {why}" for seed, why in failures.items() if why} == {}
        assert mode.runs or way == "repeated", f"none was solved {mode.name}"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.parametrize("way", WAYS)
def test_rows_by_formula(way, batch, monkeypatch):
    def solve(call, model, seed):
        return by_function(call, with_operators(model, seed), seed)

    first = BATCH * (batch * len(WAYS) + WAYS.index(way))
    shrink_the_working_set(monkeypatch)
    failures = {seed: disagreement(seed, way, solve) for seed in range(first, first + BATCH)}
    assert {seed: why for seed, why in failures.items() if why} == {}


def test_no_soft_side_is_taken_to_cancel_the_noise_in_a_proof():
    assert disagreement(1632, "noise") is None


@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.parametrize("way", ["shifted", "units", "powers", "rotated", "no limit"])
def test_reduce_keeps_the_needed_rows(way, batch):
    for seed in range(4 * batch, 4 * batch + 4):
        A, b, needed = polytope(600, 4, 40, seed=seed)
        b[np.setdiff1d(range(600), needed)] += 0.05
        tame = {"A": A, "b": b, "lower": np.full(600, -np.inf)}
        result = gd.reduce(**random_disguise(seed, way, tame).of(tame), seed=seed)
        assert (seed, result.status, result.kept.tolist()) == (seed, "feasible", needed.tolist())
