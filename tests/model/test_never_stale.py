"""Whatever came before, a call of a `Model` gives what a fresh one would."""

import os

import dask.array as da
import numpy as np
import pytest
from scipy.optimize import linprog

import grabp_dist as gd
from tests.model.sequences import Mirror, play

SEQUENCES = int(os.environ.get("RANDOM_MODELS", "300")) // 25


def tall(m=40_000, n=6, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), 1 + rng.exponential(1, m), rng.standard_normal(n)


@pytest.mark.parametrize("first", range(0, SEQUENCES, 6))
def test_random_sequences(first):
    statuses = set()
    for seed in range(first, first + 6):
        mirror = Mirror(seed)
        A, limit = mirror.matrix(mirror.A), None
        if seed % 3 == 1:
            A, limit = da.from_array(A, (len(mirror.b) // 7, -1), asarray=False), "4MB"
        with gd.Model(A, mirror.b, memory_limit=limit) as model:
            statuses.update(play(mirror, [model], 20))
    assert first or statuses >= {"feasible", "optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("far", [50, 1e20, np.inf])
@pytest.mark.parametrize("side", ["b", "lower"])
@pytest.mark.parametrize("call", ["solve", "minimize", "relax"])
def test_a_row_that_was_skipped_is_read_once_its_side_comes_near(call, side, far):
    A, b, cost = tall()
    sides = {"b": b, "lower": -b}
    sign, keywords = 1 if side == "b" else -1, {} if call == "solve" else {"cost": cost}
    keywords |= {"weights": 100} if call == "relax" else {}
    sides[side][777] = sign * far
    with gd.Model(A, **sides) as model:
        for _ in range(3):
            x = getattr(model, call)(**keywords).x
        sides[side][777] = A[777] @ x - sign * 1e-5  # The caller's array is changed in place.
        assert model.check(x=x)
        model.update(**{side: sides[side]})
        assert model.check(x=x).worst_row == 777
        assert gd.check(A, **sides, x=getattr(model, call)(**keywords).x)


def test_raw_units():
    rng = np.random.default_rng(1)
    t = rng.uniform(1990, 2020, 30_000)
    raw, tame = np.vander(t, 4), np.vander((t - 2005) / 15, 4)
    with gd.Model(raw, 0) as model:
        for shift, tau in (0, 0.5), (0, 0.55), (1e6, 0.55), (0, 0.9):
            y = np.sin(t / 5) + np.random.default_rng(2).normal(0, 0.1, len(t))
            model.update(b=y + shift, lower=y + shift)
            result = model.relax(weights=1 - tau, lower_weights=tau)
            dual = linprog(y, A_eq=tame.T, b_eq=np.zeros(4), bounds=(-tau, 1 - tau))
            assert result.status == "optimal"
            assert result.objective == pytest.approx(-dual.fun, rel=1e-5)


def test_a_call_near_the_last_reads_few_rows():
    A, b, cost = tall(200_000)
    with gd.Model(A, b) as model:
        model.minimize(cost=cost)
        model.update(b=1.001 * b)
        assert model.minimize(cost=cost + 0.01).passes < 0.2
        assert model.solve().iterations == 0


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        (
            "update",
            {"b": np.r_[np.ones(39_999), np.nan], "bounds": (0, 0)},
            "b is nan in row 39999",
        ),
        ("update", {"b": 5, "lower": np.inf}, "lower is inf in row 0"),
        ("update", {"b": 5, "bounds": (np.nan, 1)}, "lower bound"),
        ("update", {"b": np.ones(3)}, "40000 rows"),
        ("update", {"b": da.full(40_000, np.nan)}, "b is nan in row"),
        ("add_rows", {"A": np.ones((2, 5)), "b": 1}, "5 columns"),
        ("add_rows", {"A": [[1] * 6, [np.inf] * 6], "b": -9}, "inf in row 40001"),
        ("add_rows", {"A": da.full((9, 6), np.nan), "b": -9}, "nan in row 40000"),
        ("relax", {"weights": -np.ones(40_000)}, "weights is -1"),
    ],
)
def test_what_is_refused_leaves_the_model_as_it_was(method, arguments, message):
    A, b, cost = tall()
    A = da.from_array(A, (10_000, -1))
    with gd.Model(A, b) as model, gd.Model(A, b) as twin:
        for each in model, twin:
            each.minimize(cost=cost, seed=0)
        with pytest.raises(ValueError, match=message):
            getattr(model, method)(**arguments)
        cut = da.ones((9, 6)) * cost
        assert model.add_rows(-cut, 0.1) == twin.add_rows(-cut, 0.1) == range(40_000, 40_009)
        ours, theirs = (each.minimize(cost=cost + 0.1, seed=0) for each in (model, twin))
        np.testing.assert_array_equal(ours.x, theirs.x)


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"time_limit": 0}, "time_limit"),
        ({"max_iter": 0}, "iteration_limit"),
        ({"callback": lambda _: True}, "interrupted"),
    ],
)
def test_a_call_that_is_cut_short_leaves_the_model_as_it_was(keywords, status):
    A, b, cost = tall(300_000, 12)
    with gd.Model(A, b) as model, gd.Model(A, b) as twin:
        for each in model, twin:
            each.minimize(cost=cost, seed=0)
        assert model.minimize(cost=-cost, **keywords).status == status
        ours, theirs = (each.minimize(cost=cost + 0.1, seed=0) for each in (model, twin))
        np.testing.assert_array_equal(ours.x, theirs.x)
