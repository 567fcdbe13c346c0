import tracemalloc
from collections import Counter

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._blocks.row_action import draw_subsets
from grabp_dist._io.generate import paper_problem
from tests.methods.paper import literal

METHODS = [gd.RP(), gd.SKM(7, 1.3), gd.GSKM(7, 0.9, -0.2), gd.PASKM(7, 0.8)]
every_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def uneven_system(m=200, n=20, seed=0):
    """Whole numbers, which every dtype holds exactly, in rows of very different norms."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-3, 4, (m, n)) * rng.integers(1, 9, (m, 1)) * 1.0
    return A, A @ rng.standard_normal(n) + rng.uniform(0, 0.1, m)


def assert_follows(method, problem, A, b, steps=60, x0=None):
    result = gd.solve(problem, method=method, max_iter=steps, seed=5, x0=x0)
    assert (result.status, result.iterations) == ("iteration_limit", steps)
    expected = literal.iterates(method, A, b, steps, 5, x0)[-1]
    np.testing.assert_allclose(result.x, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "method", [*METHODS, gd.GSKM(3, 1.5, 0.6), gd.PASKM(7, 1), gd.PASKM(7, 1.6)], ids=repr
)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_iterates_are_those_of_the_definition(method, form):
    A, b = uneven_system()
    assert_follows(method, gd.Problem(form(A), b), A, b, x0=np.linspace(-1, 1, 20))


@pytest.mark.parametrize(
    "form",
    [np.asfortranarray, np.float32, lambda A: np.repeat(A[::-1], 2, axis=1)[::-1, ::2]],
    ids=["fortran", "float32", "strided"],
)
def test_any_layout_and_dtype(form):
    A, b = uneven_system()
    assert_follows(METHODS[1], gd.Problem(form(A), b), A, b)


def test_a_boolean_matrix():
    A = np.random.default_rng(0).random((200, 20)) < 0.5
    b = A @ np.linspace(-1, 1, 20)
    problem = gd.Problem(A, b, lower=b)
    assert_follows(METHODS[3], problem, np.vstack([1.0 * A, -1.0 * A]), np.append(b, -b))


@every_method
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_each_finite_side_and_bound_is_an_inequality_and_a_zero_row_is_none(method, form):
    A, b = uneven_system(60)
    lower, low, high = b - 0.2, np.full(20, -0.4), np.full(20, 0.3)
    A[5], lower[5], b[5] = 0, -1, 1
    b[::7], lower[::3], low[::2], high[::5] = np.inf, -np.inf, -np.inf, np.inf
    rows = np.vstack([A, np.eye(20), -A, -np.eye(20)])
    sides = np.concatenate([b, high, -lower, -low])
    kept = np.isfinite(sides) & rows.any(axis=1)
    problem = gd.Problem(form(A), b, lower=lower, bounds=(low, high))
    assert_follows(method, problem, rows[kept], sides[kept], steps=150)


def test_paskm_passes_over_zero_eigenvalues():
    A, b = uneven_system()
    A = np.column_stack([A, A[:, :5]])
    assert_follows(METHODS[3], gd.Problem(A, b), A, b)


def test_a_sample_larger_than_the_system_is_motzkins_method():
    A, b = uneven_system(50)
    x = np.zeros(20)
    for _ in range(30):
        x = x - literal.v(A, b, range(50), x)
    result = gd.solve(A, b, method=gd.SKM(10**30, 1), max_iter=30, seed=0)
    np.testing.assert_allclose(result.x, x, rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_a_matrix_of_several_chunks_is_sampled_whole_and_not_copied(form):
    A, b = uneven_system(6000, 400)
    problem = gd.Problem(form(A), b)
    assert_follows(METHODS[1], problem, A, b)
    tracemalloc.start()
    try:
        gd.solve(problem, method=METHODS[1], max_iter=60, seed=0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes / 8


def test_subsets_are_uniform():
    samples = np.empty((20_000, 3), np.int64)
    draw_subsets(np.random.default_rng(0).random(samples.shape), samples, np.zeros(5, bool))
    counts = Counter(map(frozenset, samples.tolist()))
    assert [len(subset) for subset in counts] == [3] * 10
    assert list(counts.values()) == pytest.approx([2000] * 10, rel=0.08)


@every_method
def test_testing_after_every_step_changes_no_iterate(method):
    A, b = uneven_system()
    seen = []
    watched = gd.solve(A, b, method=method, max_iter=60, seed=5, callback=seen.append)
    assert [progress.iteration for progress in seen] == list(range(1, 61))
    expected = literal.iterates(method, A, b, 60, 5)
    np.testing.assert_allclose([progress.x for progress in seen], expected, rtol=1e-9, atol=1e-11)
    violations = (expected @ A.T - b).max(axis=1)
    assert [progress.max_violation for progress in seen] == pytest.approx(violations)
    assert np.array_equal(watched.x, gd.solve(A, b, method=method, max_iter=60, seed=5).x)


@every_method
def test_the_count_is_within_a_per_cent_of_the_first_feasible_step(method):
    A, b = paper_problem("dense", 150, 15, 1)
    options = {"method": method, "stop": "residual", "seed": 2}
    result = gd.solve(A, b, **options)
    exact = gd.solve(A, b, callback=lambda progress: None, **options)
    assert exact.iterations <= result.iterations <= 1.01 * exact.iterations
    assert np.array_equal(exact.x, gd.solve(A, b, max_iter=exact.iterations, **options).x)


@pytest.mark.parametrize("name", ["rp", "skm", "gskm"])
def test_full_tests_are_a_small_share_of_the_rows_read(name):
    A, b = paper_problem("sparse", 5000, 500, 0)
    result = gd.solve(A, b, method=name, stop="residual", seed=0)
    sampled = result.iterations * (1 if name == "rp" else 100) / 5000
    assert sampled < result.passes < 1.4 * sampled
