"""Optimal sets without bounds or interior, and runs that are cut short."""

import itertools
import threading

import highspy
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._methods.run import Run
from tests.methods.planted import feasible


def test_a_tiny_cost_along_a_ray_gets_its_verdict():
    model = {"A": [[1, 0], [1, -1]], "b": [1, 5], "cost": [-1, -1e-10], "bounds": (0, None)}
    result = gd.minimize(**model)
    assert result.status == "unbounded"
    assert gd.check(**model, x=result.x, ray=result.ray).ok


@pytest.mark.parametrize("m", [200, 50_000])
@pytest.mark.parametrize("penalty", [None, "sum", "squares", "max"])
def test_x_is_moderate_where_the_objective_does_not_care(m, penalty):
    A, b = feasible(m, 4, slack=(-1 if penalty else 0.1, 1))
    loosening = -(np.arange(m) % 50 == 0).astype(float)
    A = np.column_stack([A, A[:, 0] - A[:, 1], np.zeros(m), loosening])
    if penalty:
        result = gd.relax(A, b, penalty=penalty, seed=0)
    else:
        result = gd.minimize(A, b, cost=-A[1:4].sum(axis=0), seed=0)
    assert (result.status, np.abs(result.x).max() < 1e3) == ("optimal", True)


@pytest.mark.parametrize("m", [3000, 40_000])
@pytest.mark.parametrize("penalty", ["sum", "squares", "max"])
def test_calendar_years_and_their_squares_need_no_centring(m, penalty):
    rng = np.random.default_rng(0)
    year, age, income = (
        rng.integers(1990, 2021, m),
        rng.integers(18, 70, m),
        rng.lognormal(11, 1, m),
    )
    y = np.maximum(0, np.round(500 * age + income / 10 + 2e4 * rng.standard_t(2, m), -2))

    def fit(year):
        A = np.column_stack([np.ones(m), year, year**2, age, year - age, income])
        return gd.relax(A, y, lower=y, weights=3, lower_weights=1, penalty=penalty, seed=0)

    raw, centred = fit(year), fit(year - 2005)
    assert (raw.status, centred.status) == ("optimal", "optimal")
    assert raw.objective == pytest.approx(centred.objective, rel=1e-7)


@pytest.mark.parametrize("penalty", ["sum", "squares"])
@pytest.mark.parametrize(("shape", "memory"), [((20_000, 60), None), ((200_000, 20), "6MB")])
def test_a_hinge_loss_reaches_0_on_classes_that_barely_separate(shape, memory, penalty):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape)
    A = -np.sign(X @ rng.standard_normal(shape[1]))[:, None] * X
    result = gd.relax(A, np.full(len(A), -1.0), penalty=penalty, memory_limit=memory, seed=0)
    assert (result.status, len(result.violated)) == ("optimal", 0)
    assert (A @ result.x).max() <= -1 + 1e-6


@pytest.mark.parametrize("steps", [1, 3, 8])
@pytest.mark.parametrize("m", [3000, 100_000])
def test_a_run_cut_short_within_a_round_has_the_best_x_that_it_saw(monkeypatch, steps, m):
    A, y = feasible(m, 10, slack=(-1, 1))
    count, note_step = itertools.count(1), Run.note_step

    def out_of_time(run, *news):
        run.watch.deadline = 0 if next(count) >= steps else np.inf
        note_step(run, *news)

    monkeypatch.setattr(Run, "note_step", out_of_time)
    result = gd.relax(A, y, lower=y, seed=0, progress=False)
    assert result.status in ("time_limit", "optimal")
    assert result.objective == pytest.approx(np.abs(A @ result.x - y).sum())
    assert result.objective < np.abs(y).sum()


def test_a_limit_does_not_wait_for_highs(monkeypatch):
    released, returned = threading.Event(), threading.Event()

    def stuck(highs):
        released.wait(60)
        returned.set()

    monkeypatch.setattr(highspy.Highs, "run", stuck)
    try:
        A, cost = sparse.eye_array(499, 500) + sparse.eye_array(499, 500, k=1), np.arange(500)
        result = gd.minimize(A, 1, lower=1, cost=cost, bounds=(0, 1), time_limit=3)
        assert (result.status, returned.is_set()) == ("time_limit", False)
    finally:
        released.set()


def test_a_stall_for_want_of_room_says_so():
    """Thousands of ties need a dual weight each."""
    y = np.repeat([0.0, 1, 2], [10, 30_000, 20_000])
    result = gd.relax(np.ones((len(y), 1)), y, lower=y, memory_limit="100kB", seed=0)
    assert (result.status, "Raise memory_limit" in result.message) == ("stalled", True)
    assert result.x == pytest.approx([1])
