"""The best compromise, against Clarabel on the problem written out in full."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import grabp_dist as gd
from grabp_dist._io.convert import convert
from tests.methods.peers import optimum, penalty_at
from tests.methods.planted import feasible, with_conflict
from tests.methods.reference import is_proof, meets_rows
from tests.shared_data import shared

PROVED = ["sum", "squares", "max"]
every_penalty = pytest.mark.parametrize("penalty", [*PROVED, "count"])


def broken_rows(x, A, b, lower=-np.inf):
    scale = np.minimum(1, np.sqrt((A * A).sum(axis=1)))
    above, below = A @ x - b > 1e-8 * (scale + abs(b)), lower - A @ x > 1e-8 * (scale + abs(lower))
    return np.flatnonzero(above | below)


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n) + rng.standard_t(3, m)


@st.composite
def compromises(draw):
    """Hard sides pass the planted point, so that there is an optimum."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    m, n = draw(st.sampled_from([3, 80, 4000])), draw(st.sampled_from([1, 4, 10]))
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < draw(st.sampled_from([1, 0.4])))
    kind = draw(st.sampled_from(["plain", "scaled", "dependent", "whole numbers"]))
    A *= 10 ** rng.uniform(-1.5, 1.5, (m, 1)) if kind == "scaled" else 1
    A[:, -1] = A[:, 0] if kind == "dependent" else A[:, -1]
    noise = rng.standard_normal(m)
    if kind == "whole numbers":  # many ties and copies
        A, noise = A.round(), noise.round()
    values = A @ rng.integers(-1, 2, n)
    b, lower = values + noise, values + noise - rng.choice([0, 1, np.inf], m)
    odds = draw(st.sampled_from([(1, 0, 0, 0), (0.4, 0.4, 0.1, 0.1)]))
    weights, lower_weights = rng.choice([1, 7, 0, np.inf], (2, m), p=odds)
    weights[(weights == np.inf) & (b < values)] = 2
    lower_weights[(lower_weights == np.inf) & (lower > values)] = 2
    order = np.argsort(b) if draw(st.booleans()) else slice(None)
    cost = rng.standard_normal(n) * draw(st.sampled_from([0, 1]))
    return A[order], b[order], lower[order], weights[order], lower_weights[order], cost


@pytest.mark.parametrize("penalty", PROVED)
@settings(max_examples=15)
@given(compromises(), st.sampled_from([np.asarray, sparse.csr_array]))
def test_against_clarabel(penalty, problem, form):
    A, b, lower, weights, lower_weights, cost = problem
    options = {"weights": weights, "lower_weights": lower_weights, "cost": cost, "bounds": (-2, 3)}
    result = gd.relax(form(A), b, lower=lower, penalty=penalty, seed=0, **options)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(
        optimum(A, b, lower, penalty=penalty, **options)[1], 1e-6, 1e-6
    )
    value = cost @ result.x + penalty_at(result.x, penalty, *problem[:-1])
    assert result.objective == pytest.approx(value, 1e-9, 1e-9)
    firm = np.where(weights == np.inf, b, np.inf), np.where(lower_weights == np.inf, lower, -np.inf)
    with np.errstate(invalid="ignore"):
        assert meets_rows(result.x, A, *firm, bounds=(-2, 3))
    priced = np.where(weights > 0, b, np.inf), np.where(lower_weights > 0, lower, -np.inf)
    np.testing.assert_array_equal(result.violated, broken_rows(result.x, A, *priced))


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_quantile_of_numbers(share):
    y = np.random.default_rng(0).exponential(1, 50_001)
    result = gd.relax(np.ones((len(y), 1)), y, lower=y, weights=1 - share, lower_weights=share)
    assert result.x[0] == pytest.approx(np.quantile(y, share), abs=1e-3)


def test_squares_on_equations_are_least_squares():
    A, y = regression(100_000, 10)
    result = gd.relax(A, y, lower=y, penalty="squares", seed=0)
    assert result.objective == pytest.approx(np.linalg.lstsq(A, y)[1][0], 1e-8)
    assert result.passes <= 10


@pytest.mark.parametrize("penalty", ["sum", "squares"])
def test_memory_does_not_grow_with_the_broken_rows(penalty):
    def chunk(block_id):
        A, noise = np.split(np.random.default_rng(block_id[0]).standard_normal((5000, 21)), [20], 1)
        return np.hstack([A, A.sum(axis=1, keepdims=True) + noise])

    table = da.map_blocks(chunk, chunks=((5000,) * 80, (21,)), meta=np.zeros((0, 0)))
    options = {"penalty": penalty, "memory_limit": "32MB", "threads": 2, "seed": 0}
    gd.relax(table[:10_000, :20], table[:10_000, 20], **options)  # compiles
    tracemalloc.start()
    try:
        result = gd.relax(table[:, :20], table[:, 20], lower=table[:, 20], **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (result.status, len(result.violated) > 399_000) == ("optimal", True)
    assert peak < 32e6 + 2 * result.violated.nbytes
    np.testing.assert_allclose(result.x, 1, atol=0.02)


@every_penalty
def test_a_feasible_system_breaks_no_row(penalty):
    A, b = feasible(20_000)
    result = gd.relax(A, b, penalty=penalty, seed=0)
    assert (result.status, len(result.violated)) == ("optimal", 0)
    assert meets_rows(result.x, A, b)


@every_penalty
@pytest.mark.filterwarnings("error")
def test_dropped_rows_and_rows_without_entries(penalty):
    A, b = feasible(slack=(-1, 1))
    assert gd.relax(A, b, penalty=penalty, weights=0).objective == 0
    result = gd.relax(np.zeros((2, 3)), [-1, 1], penalty=penalty)
    assert (result.success, result.objective, result.violated.tolist()) == (True, 1, [0])


@every_penalty
def test_hard_rows_that_conflict_have_a_proof_of_their_own(penalty):
    A, b = with_conflict(*feasible(20_000))
    soft = np.random.default_rng(1).random(len(b)) < 0.5
    soft[gd.solve(A, b, seed=0).certificate.rows] = False
    b = b - 5 * soft
    result = gd.relax(A, b, penalty=penalty, weights=np.where(soft, 1, np.inf), seed=0)
    assert result.status == "infeasible"
    assert is_proof(result.certificate, A, b)
    assert not soft[result.certificate.rows].any()


@pytest.mark.parametrize(("price", "truth"), [(0.9, "optimal"), (1.1, "unbounded")])
def test_a_cost_may_outweigh_the_penalty(price, truth):
    A, b = np.ones((30_000, 1)), np.linspace(0, 1, 30_000)
    result = gd.relax(A, b, cost=[-price * len(b)], seed=0)
    assert result.status == truth
    assert result.x == pytest.approx([0.9], abs=1e-3) if result.success else result.ray[0] > 0


@pytest.mark.parametrize("rows_too", [False, True])
def test_count_drops_no_more_rows_than_were_corrupted(rows_too):
    (A, b), rng = feasible(40_000, 10), np.random.default_rng(1)
    bad = rng.choice(len(b), 400, replace=False)
    b[bad] -= rng.uniform(5, 100, len(bad))
    A[bad] *= 30 if rows_too else 1
    result = gd.relax(A, b, penalty="count", seed=0)
    assert (result.status, result.duals) == ("feasible", None)
    assert result.objective == len(result.violated) <= len(bad)
    np.testing.assert_array_equal(result.violated, broken_rows(result.x, A, b))


def test_count_finds_the_flipped_labels_although_a_sample_can_be_met_far_out():
    dropped = flipped = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((80_000, 60))
        scores = X @ rng.standard_normal(60)
        A = (-np.sign(scores)[:, None] * X)[np.abs(scores) > 0.1]
        A[is_flipped := rng.random(len(A)) < 0.005] *= -1
        dropped += gd.relax(A, -1, bounds=(-1e6, 1e6), penalty="count", seed=seed).objective
        flipped += is_flipped.sum()
    assert dropped <= 1.05 * flipped


def test_count_keeps_the_heavier_side():
    A, b = np.array([[1.0], [1], [1], [-1]]), np.array([0, 0.1, 0.2, -5])
    assert gd.relax(A, b, penalty="count").violated.tolist() == [3]
    assert gd.relax(A, b, penalty="count", weights=[1, 1, 1, 4]).violated.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("name", "greedy"), [("bupa", 83), ("ionosphere", 6), ("sick", 61)])
def test_count_is_near_greedy_deletion(name, greedy):
    problem = gd.load(shared(f"data/applications/IC-{name}.mps.gz"))
    assert len(gd.relax(problem, penalty="count", seed=0).violated) <= 1.03 * greedy + 1


def test_weights_and_broken_rows_have_the_users_numbers(tmp_path):
    (A, y), weights = regression(6000, 3), np.linspace(0, 2, 6000)
    gd.save(tmp_path / "plain.zarr", A, y)
    convert(tmp_path / "plain.zarr", tmp_path / "mixed.zarr", shuffle=True, seed=0, chunk_rows=700)
    expected = gd.relax(A, y, weights=weights, seed=0)
    for given_weights in (weights, da.from_array(weights, 999)):
        found = gd.relax(gd.load(tmp_path / "mixed.zarr"), weights=given_weights, seed=0)
        assert found.objective == pytest.approx(expected.objective, 1e-7)
        broken = broken_rows(found.x, A, y)
        np.testing.assert_array_equal(found.violated, broken[weights[broken] > 0])


def test_a_run_cut_short_says_what_it_has():
    A, y = regression(100_000, 10)
    cut = gd.relax(A, y, lower=y, max_iter=1, seed=0)
    assert (cut.status, cut.success) == ("iteration_limit", False)
    assert cut.objective == pytest.approx(np.abs(A @ cut.x - y).sum())
    np.testing.assert_array_equal(cut.violated, broken_rows(cut.x, A, y, y))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": -1}, "weights must be"),
        ({"weights": np.nan}, "weights must be"),
        ({"weights": np.r_[np.ones(299), -2]}, "weights is -2.0 in row 299"),
        ({"lower_weights": np.r_[1, np.nan, np.ones(298)]}, "lower_weights is nan in row 1"),
        ({"weights": np.ones(7)}, "weights"),
        ({"cost": np.ones(7)}, "cost must have 12 entries"),
        ({"cost": np.ones(12), "penalty": "count"}, "cost does not go with"),
        ({"penalty": "cubes"}, "penalty must be one of"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        gd.relax(*feasible(), **options)
