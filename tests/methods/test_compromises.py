"""What `relax` promises of its verdict, and `check` on it."""

import dataclasses

import dask.array as da
import numpy as np
import pytest

import grabp_dist as gd
from grabp_dist._io.convert import convert
from tests.methods.peers import penalty_at

every_penalty = pytest.mark.parametrize("penalty", ["sum", "squares", "max"])


def quantile_model(m=30_000):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(m), rng.standard_normal((m, 3))])
    y = A @ [1, 2, 3, 4] + rng.standard_t(3, m)
    weights = np.where(np.arange(m) < 5, np.inf, 0.2)
    sides = {"A": A, "b": y + 50 * (weights == np.inf), "lower": y}
    return sides | {"weights": weights, "lower_weights": np.full(m, 0.8)}


@pytest.mark.parametrize("outlier", [1e3, 1e12, -1e15])
@pytest.mark.parametrize("copies", [1, 20_001])
def test_an_outlier_does_not_move_a_median(outlier, copies):
    y = np.append(np.linspace(1, 4, 4 * copies), outlier)
    result = gd.relax(np.ones((len(y), 1)), y, lower=y, seed=0)
    assert result.status == "optimal"
    assert result.x[0] == pytest.approx(np.median(y), abs=1e-6 if copies == 1 else 1e-3)


def test_an_outlier_does_not_loosen_the_check():
    A, y = np.ones((5, 1)), np.array([1, 2, 3, 4, 1e12])
    duals = gd.relax(A, y, lower=y).duals
    assert gd.check(A, y, lower=y, penalty="sum", x=[3], duals=duals).ok
    # These weights do cancel at 11.25, and the gap is a tiny share of the objective.
    cancelling = gd.Certificate(np.array([0, 1]), np.array([-2.0, -1.0]))
    report = gd.check(A, y, lower=y, penalty="sum", x=[11.25], duals=cancelling)
    assert (report.ok, "away from their bound" in report.message) == (False, True)


@every_penalty
@pytest.mark.parametrize("form", [np.asarray, lambda A: da.from_array(A, (7000, -1))])
def test_check_accepts_the_optimum_and_refuses_a_worse_x(penalty, form):
    model, cost = quantile_model(), np.full(4, 0.01)
    given = model | {"A": form(model["A"]), "penalty": penalty, "cost": cost}
    best = gd.relax(**given, seed=0)
    report = gd.check(**given, x=best.x, duals=best.duals)
    assert (report.ok, report.max_violation) == (True, pytest.approx(best.max_violation))
    for worse in best.x + 0.01 * np.eye(4):
        assert cost @ worse + penalty_at(worse, penalty, **model) > best.objective
        assert not gd.check(**given, x=worse, duals=best.duals).ok


@every_penalty
def test_no_weight_counts_beyond_what_its_side_can_bear(penalty):
    """x = 0 is not the best for x <= 0 and 10 <= x <= 11, unless the first row is hard."""
    model = {"A": [[1.0], [1.0]], "b": [0, 11], "lower": [-np.inf, 10], "penalty": penalty}
    hard = gd.relax(**model, weights=[np.inf, 2])
    assert gd.check(**model, weights=[np.inf, 2], x=hard.x, duals=hard.duals).ok
    assert not gd.check(**model, weights=[1, 2], x=hard.x, duals=hard.duals).ok
    assert "breaks" in gd.check(**model, weights=[np.inf, 2], x=[1], duals=hard.duals).message


def test_a_compromise_takes_one_pass_as_a_point_does():
    model, loads = quantile_model(), []
    best = gd.relax(**model, seed=0)

    def noted(chunk):
        loads.append(len(chunk))
        return chunk

    A = da.from_array(model["A"], (10_000, -1)).map_blocks(noted, meta=np.zeros((0, 0)))
    gd.check(A, model["b"], x=best.x, memory_limit="1MB")
    for_a_point = len(loads)
    assert gd.check(**model | {"A": A}, x=best.x, duals=best.duals, memory_limit="1MB").ok
    assert len(loads) == 2 * for_a_point < 10


def test_duals_keep_the_users_numbers_in_a_shuffled_store(tmp_path):
    model = quantile_model(6000)
    best = gd.relax(**model, seed=0)
    gd.save(tmp_path / "plain.zarr", model.pop("A"), model.pop("b"), lower=model.pop("lower"))
    convert(tmp_path / "plain.zarr", tmp_path / "mixed.zarr", shuffle=True, seed=0, chunk_rows=700)
    problem, moved = gd.load(tmp_path / "mixed.zarr"), best.duals.rows // 2
    assert gd.check(problem, **model, x=best.x, duals=best.duals).ok
    assert not gd.check(
        problem, **model, x=best.x, duals=dataclasses.replace(best.duals, rows=moved)
    )


def test_a_conflict_among_soft_rows_is_no_proof():
    A, b = [[1.0], [-1.0]], [1.0, -2.0]
    certificate = gd.solve(A, b).certificate
    assert gd.check(A, b, weights=np.inf, certificate=certificate).ok
    assert not gd.check(A, b, weights=[1, np.inf], certificate=certificate).ok


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": "count"}, "has no proof"),
        ({"penalty": "cubes"}, "penalty must be one of"),
        ({"penalty": "sum", "duals": None}, "together with its duals"),
        ({"weights": [1, -1]}, "weights is -1.0 in row 1"),
    ],
)
def test_a_bad_claim_is_named(options, words):
    claim = {"x": [0.0], "duals": gd.Certificate(np.array([0]), np.array([1.0]))}
    with pytest.raises(ValueError, match=words):
        gd.check([[1.0], [-1.0]], [1.0, -2.0], **claim | options)
