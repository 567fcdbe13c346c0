"""GRABP's iterates against the literal Algorithm 1."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._blocks.partition import Partition
from grabp_dist._blocks.trail import Trail
from grabp_dist._core.rows import Rows
from grabp_dist._engines import memory_source
from grabp_dist._methods.paper import grabp
from tests.methods import reference
from tests.methods.planted import feasible

SEED, STEPS = 7, 15


def iterates(A, b, method, steps=STEPS, **options):
    seen = []
    result = gd.solve(
        A,
        b,
        method=method,
        seed=SEED,
        max_iter=steps,
        callback=lambda p: seen.append(p.x),
        **options,
    )
    assert len(seen) == result.iterations
    np.testing.assert_array_equal(result.x, seen[-1])
    return np.array(seen)


def literal(A, b, labels, method, x0=None, **sides):
    A, b, origin = reference.one_sided(A, b, **sides)
    blocks = [np.flatnonzero(labels[origin] == label) for label in np.unique(labels)]
    settings = method.step, method.relaxation, method.theta, method.p, method.mu
    return list(reference.algorithm_1(A, b, blocks, grabp.draws(SEED), STEPS, *settings, x0))


def random_labels(A, blocks, bounded=0):
    A = A.tocsr() if sparse.issparse(A) else A
    edges = memory_source.MemorySource(Rows(A, np.zeros(A.shape[0]))).edges
    edges = np.append(edges, edges[-1] + bounded) if bounded else edges
    partition = Partition.random(blocks, edges, SEED)
    return np.concatenate([partition.labels(i, 0, 0).of_row for i in range(len(edges) - 1)])


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(memory_source, "_ENTRIES_IN_ONE_CHUNK", 64)


@pytest.mark.parametrize("step", ["adaptive", "constant"])
@pytest.mark.parametrize("theta", [0, 0.5, 1])
@pytest.mark.parametrize("rule", [{}, {"p": 1}, {"p": 3.5}, {"mu": 0.5}, {"mu": 6}], ids=str)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_every_rule(step, theta, rule, form, small_chunks):
    A, b = feasible(slack=(0, 0.01), density=0.6)
    method = gd.GRABP(step, 1.3, 7, theta=theta, **rule)
    A = form(A)
    assert_close(iterates(A, b, method), literal(A, b, random_labels(A, 7), method))


def wide_indices(A):
    A = sparse.csr_array(A)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def repeated_entries(A):
    halves = sparse.csr_array(np.hstack([A / 4, 3 * A / 4]))
    return sparse.csr_array((halves.data, halves.indices % A.shape[1], halves.indptr), A.shape)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "float32": lambda A: A.astype(np.float32),
    "int64": lambda A: np.round(5 * A).astype(np.int64),
    "int8": lambda A: np.round(5 * A).astype(np.int8),
    "bool": lambda A: A > 0,
    "csr float32": lambda A: sparse.csr_array(A, dtype=np.float32),
    "csr int64 indices": wide_indices,
    "csr repeated entries": repeated_entries,
    "csr_matrix": sparse.csr_matrix,
    **{kind: getattr(sparse, f"{kind}_array") for kind in ("csc", "coo", "lil", "dok", "bsr")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format(form):
    A = FORMS[form](feasible(n=21, density=0.6)[0])
    b = reference.dense(A) @ np.linspace(-2, 1, 21)
    method = gd.GRABP(relaxation=0.7, blocks=5)
    assert_close(iterates(A, b, method), literal(A, b, random_labels(A, 5), method))


@pytest.mark.parametrize("n", [1, 7, 8, 9, 15, 16, 17, 32, 41])
def test_dense_rows_of_any_length(n):
    A, b = feasible(n=n)
    x = np.linspace(-9, 5, n)
    assert gd.check(A, b, x=x).max_violation == pytest.approx(np.max(A @ x - b), rel=1e-13)


@pytest.mark.parametrize("step", ["adaptive", "constant"])
def test_two_sides_and_bounds_are_the_expanded_system(step):
    A, b = feasible(slack=(0, 0.01))
    lower = np.where(np.arange(300) % 3, -np.inf, b - 0.01 * (np.arange(300) % 2))
    b[:40:3] = b[50] = np.inf
    bounds = np.where(np.arange(12) < 5, -0.5, -np.inf), np.where(np.arange(12) < 8, 0.7, np.inf)
    method, x0, sides = gd.GRABP(step, 1.0, 6), np.full(12, 2.0), {"lower": lower, "bounds": bounds}
    expected = literal(A, b, random_labels(A, 6, bounded=8), method, x0, **sides)
    assert_close(iterates(A, b, method, x0=x0, **sides), expected)


@pytest.mark.parametrize("step", ["adaptive", "constant"])
@pytest.mark.parametrize("blocks", [None, 2, 11])
@pytest.mark.parametrize("second_exchange", [False, True])
def test_dask_chunks_are_the_blocks_unless_told(step, blocks, second_exchange, monkeypatch):
    if second_exchange:
        monkeypatch.setattr(grabp, "_MOST_DIRECTION_ENTRIES", 0)
    A, b = feasible(slack=(0, 0.01))
    sizes = [100, 13, 120, 67] if blocks is None else np.diff(np.arange(blocks + 1) * 300 // blocks)
    chunked = da.from_array(A, ((100, 13, 0, 120, 67), (5, 7))), da.from_array(b, 77)
    method = gd.GRABP(step, blocks=blocks)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    assert_close(iterates(*chunked, method), literal(A, b, labels, method))


def test_a_second_exchange_finds_a_random_block(monkeypatch, small_chunks):
    monkeypatch.setattr(grabp, "_MOST_DIRECTION_ENTRIES", 0)
    A, b = feasible(slack=(0, 0.01))
    method = gd.GRABP(blocks=9, p=3)
    assert_close(iterates(A, b, method), literal(A, b, random_labels(A, 9), method))


def test_spectral_blocks_are_the_ceiling_of_the_squared_norm():
    A, b = feasible(slack=(0, 0.01))
    A, b = A / 5, b / 5
    blocks = int(np.ceil(np.linalg.norm(A, 2) ** 2))
    assert blocks > 10
    spectral = iterates(A, b, gd.GRABP(blocks="spectral"))
    np.testing.assert_array_equal(spectral, iterates(A, b, gd.GRABP(blocks=blocks)))


def test_the_random_partition_has_the_papers_sizes_and_is_uniform():
    edges, together = np.array([0, 3, 4, 11]), 0
    for seed in range(600):
        partition = Partition.random(3, edges, seed)
        labels = np.concatenate([partition.labels(i, 0, 0).of_row for i in range(3)])
        assert np.bincount(labels).tolist() == [3, 4, 4]
        together += labels[[0, 0]] == labels[[1, 10]]
    np.testing.assert_allclose(together / 600, (3 * 2 + 4 * 3 + 4 * 3) / (11 * 10), atol=0.06)


@pytest.mark.parametrize("method", ["grabp-a", "grabp-c", "auto"])
def test_threads_and_layout_change_no_bit(method, small_chunks):
    A, b = feasible(3000, 37, slack=(0, 1e-3))
    alone = iterates(A, b, method, threads=1)
    np.testing.assert_array_equal(iterates(A, b, method, threads=5), alone)
    np.testing.assert_array_equal(iterates(np.asfortranarray(A), b, method, threads=2), alone)


@pytest.mark.parametrize("method", [gd.GRABP("constant", 1.0), gd.GRABP(relaxation=1.0)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shift", [0, 1e9])
def test_skipping_rows_changes_no_bit(method, form, shift, monkeypatch):
    A, b = feasible(2000, 15)
    x0 = np.full(15, shift)
    options = {"method": method, "x0": x0, "tol": 0, "max_iter": 400, "seed": 1}
    skipping = gd.solve(form(A), b + A @ x0, **options)
    visit = Trail.visit

    def blind(trail, x):
        position = visit(trail, x)
        return position._replace(horizons=np.full_like(position.horizons, np.inf))

    monkeypatch.setattr(Trail, "visit", blind)
    reading_all = gd.solve(form(A), b + A @ x0, **options)
    np.testing.assert_array_equal(skipping.x, reading_all.x)
    violations = skipping.history["max_violation"], reading_all.history["max_violation"]
    np.testing.assert_array_equal(*violations)
    assert skipping.passes < reading_all.passes / 2


def test_a_horizon_bounds_the_distance_from_every_earlier_iterate():
    rng, trail, marks = np.random.default_rng(0), Trail(4), []
    for _ in range(100):
        x = rng.standard_normal(4) * 10.0 ** rng.integers(-3, 3)
        position = trail.visit(x)
        for earlier, slot, odometer in marks:
            assert position.horizons[slot] - odometer >= np.linalg.norm(x - earlier)
        marks.append((x, position.slot, position.odometer))
