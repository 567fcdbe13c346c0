"""A cluster of any size finds what local threads find, bit for bit."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.engines.cluster.sites import Site
from tests.engines.cluster.systems import (
    HEIGHT,
    THIRTY_STEPS,
    A,
    B,
    assert_as_on_threads,
    assert_same,
    lazy,
    lazy_sparse,
    planted,
    scattered,
)

TALL, TALL_B = planted(40_000, 120, seed=1)  # an array in memory is cut into several chunks
FORMATS = {"dense": np.asarray, "fortran": np.asfortranarray, "sparse": sparse.csr_array}


@pytest.fixture(scope="module", params=[1, 2, 3], ids=lambda count: f"{count} workers")
def client(request, private_environment):
    with Site(workers=0) as site:
        site.add(request.param, nthreads=1 + request.param % 2)
        yield site.client


def both(client, function, *system, **options):
    expected = function(*system, **options)
    return function(*system, client=client, **options), expected


@pytest.mark.parametrize("step", ["adaptive", "constant"])
@pytest.mark.parametrize("rule", [{}, {"p": 3}, {"mu": 1, "theta": 0.1}, {"blocks": 4}], ids=str)
def test_step_and_probability_rules(client, step, rule):
    options = THIRTY_STEPS | {"method": gd.GRABP(step, **rule)}
    assert_same(*both(client, gd.solve, lazy(), B, **options))


@pytest.mark.parametrize("layout", FORMATS)
@pytest.mark.parametrize("method", ["grabp-a", "auto"])
def test_an_array_in_memory(client, layout, method):
    matrix = FORMATS[layout](TALL)
    assert_same(*both(client, gd.solve, matrix, TALL_B + 9, method=method, seed=1, max_iter=5))


@pytest.mark.parametrize(
    "make",
    [
        lazy_sparse,
        lambda: da.from_array(np.asfortranarray(A), (HEIGHT, -1)),
        lambda: da.from_array(sparse.csr_array(A), (HEIGHT, -1), asarray=False),
        lambda: da.from_array(A, ((1, 0, 700, 499), (7, 13))),
        lambda: lazy()[da.arange(len(B), chunks=HEIGHT) >= 0],
        lambda: da.from_array(A, (HEIGHT, 8))[da.arange(len(B), chunks=HEIGHT) >= 0],
    ],
    ids=["sparse", "fortran", "from sparse", "columns", "unknown size", "unknown size here"],
)
def test_dask_arrays(client, make):
    assert_as_on_threads(client, make())


def test_arrays_that_the_cluster_holds(client):
    assert_as_on_threads(client, client.persist(lazy()), lazy())
    assert_as_on_threads(client, client.persist(lazy_sparse()), lazy_sparse())
    assert_as_on_threads(client, scattered(client), lazy())


def test_sides_chunked_otherwise_and_bounds(client):
    side = da.from_array(B, 350)
    options = THIRTY_STEPS | {"lower": B - 0.2, "bounds": (-1, 3)}
    found = gd.solve(lazy(), client.persist(side), client=client, **options)
    assert_same(found, gd.solve(lazy(), side, **options))


def test_a_second_exchange_for_the_chosen_block(client):
    matrix = sparse.random_array((600, 30_000), density=1e-3, format="csr", rng=0)
    chunked = da.from_array(matrix, (100, -1), asarray=False)
    assert_same(*both(client, gd.solve, chunked, -np.ones(600), **THIRTY_STEPS))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["grabp-c", "auto"])
def test_a_store(client, tmp_path, layout, method):
    gd.save(tmp_path / "a.zarr", FORMATS[layout](A), B, chunk_rows=HEIGHT)
    problem = gd.load(tmp_path / "a.zarr")
    assert_same(*both(client, gd.solve, problem, method=method, seed=2, max_iter=20))


def test_project_and_check(client):
    found, expected = both(client, gd.project, lazy(), B, point=np.ones(20), seed=0)
    assert_same(found, expected)
    assert found.success
    assert (A @ found.x - B).max() < 1e-7
    assert gd.check(lazy(), B, x=found.x, client=client).ok
    report, local_report = both(client, gd.check, lazy(), B, x=np.ones(20))
    assert report == local_report
    assert report.max_violation == pytest.approx((A.sum(axis=1) - B).max())


def test_a_proof_of_infeasibility(client):
    found, expected = both(client, gd.solve, lazy(), B - 0.1, seed=0)
    assert found.status == "infeasible"
    np.testing.assert_array_equal(found.certificate.rows, expected.certificate.rows)
    np.testing.assert_array_equal(found.certificate.weights, expected.certificate.weights)
    assert gd.check(lazy(), B - 0.1, certificate=found.certificate, client=client).ok
    assert not gd.check(lazy(), B, certificate=found.certificate, client=client).ok


@pytest.mark.parametrize("rows", [0, 1])
def test_fewer_rows_than_workers(client, rows):
    for matrix in np.ones((rows, 2)), da.ones((rows, 2)):
        assert gd.solve(matrix, -np.ones(rows), client=client, seed=0).success
