"""`minimize`, `relax` and `reduce` on real workers."""

import dask.array as da
import numpy as np
import pytest

import grabp_dist as gd
from tests.engines.cluster.sites import bytes_received, until
from tests.engines.cluster.systems import at, planted
from tests.methods.regions import polytope

A, B = planted(30_000, 8)
NOISY = B + np.random.default_rng(1).standard_normal(len(B))
WEIGHTS = np.linspace(0, 3, len(B))


def run(name, **options):
    rows = da.from_array(A, (5000, -1))
    if name == "minimize":
        return gd.minimize(rows, B, cost=np.ones(8), seed=0, **options)
    weights = da.from_array(WEIGHTS, 7000)
    return gd.relax(rows, NOISY, lower=NOISY - 4, penalty=name, weights=weights, seed=0, **options)


@pytest.mark.parametrize("name", ["minimize", "sum", "squares", "max"])
def test_the_optimum_is_that_of_threads(client, name):
    found, expected = run(name, client=client), run(name)
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective, 1e-7))
    if name == "minimize":
        assert gd.check(A, B, cost=np.ones(8), x=found.x, duals=found.duals, client=client).ok
    else:
        assert len(np.setxor1d(found.violated, expected.violated)) < 20


def test_a_ray_is_checked_by_the_workers(client):
    rows = da.from_array(np.abs(A), (5000, -1))
    result = gd.minimize(rows, B, cost=np.ones(8), seed=0, client=client)
    assert result.status == "unbounded"
    assert (np.abs(A) @ result.ray <= 1e-9).all()


@pytest.mark.parametrize("name", ["minimize", "sum"])
def test_a_lost_worker_does_not_change_the_optimum(site, client, name):
    expected = run(name, client=client)
    [victim] = site.add()
    found = run(name, client=client, memory_limit="8MB", callback=at(1, lambda: site.kill(victim)))
    until(lambda: victim not in client.nthreads())
    assert found.iterations > 1
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective, 1e-7))


def test_raw_powers_give_the_same_x_on_workers_even_if_one_is_lost(site, client):
    year = np.random.default_rng(0).integers(2010, 2017, len(B))
    rows = da.from_array(np.column_stack([A, np.vander(year, 4)]), (5000, -1))
    y = NOISY + np.cos(year)
    model = {"A": rows, "b": y, "lower": y, "penalty": "sum"}
    expected = gd.relax(**model, seed=0)
    [victim] = site.add()
    found = gd.relax(**model, seed=0, client=client, callback=at(1, lambda: site.kill(victim)))
    until(lambda: victim not in client.nthreads())
    tame = gd.relax(np.column_stack([A, np.vander(year - 2013, 4)]), y, lower=y)
    assert (found.status, found.objective) == ("optimal", pytest.approx(tame.objective, 1e-5))
    np.testing.assert_array_equal(found.x, expected.x)
    assert gd.check(**model, x=found.x, duals=found.duals, client=client).ok


def test_errors_and_warnings_of_the_driver_reach_the_user(client):
    rows = np.vstack([np.pad(A, ((0, 0), (0, 1))), 1e-17 * np.eye(9)[[0]], np.eye(9)[[8]]])
    rows[:-1, 8] = 1e-17 * NOISY[0]
    rows[-2, 8], sides = 0, np.append(B + 99, [0, 1])
    model = {
        "A": da.from_array(rows, (5000, -1)),
        "b": sides,
        "lower": -sides - 1,
        "client": client,
    }
    with pytest.warns(UserWarning, match="rests on row 30000,"):
        assert gd.minimize(**model, cost=-np.eye(9)[0]).objective == pytest.approx(0, abs=1e-7)
    with pytest.raises(ValueError, match="indefinite"):
        gd.minimize(**model, quadratic=2 - np.eye(9))


def test_a_ridge_is_checked_by_the_workers(client):
    ridge = {"quadratic": np.full(8, 500.0), "penalty": "sum", "client": client}
    model = da.from_array(A, (5000, -1)), NOISY
    found = gd.relax(*model, lower=NOISY, **ridge)
    assert found.status == "optimal"
    assert gd.check(*model, lower=NOISY, **ridge, x=found.x, duals=found.duals).ok


def test_the_estimator_leaves_a_persisted_array_on_the_workers(client):
    estimator = pytest.importorskip("grabp_dist.sklearn", exc_type=ImportError).QuantileRegressor
    X = client.persist(da.random.default_rng(0).standard_normal((100_000, 20), chunks=(5000, -1)))
    y = X[:, 0] + da.random.default_rng(1).standard_normal(len(X), chunks=5000)
    before = bytes_received()
    with client.as_current():
        fitted = estimator(quantile=0.9, alpha=0.01).fit(X, y)
    assert bytes_received() - before < X.nbytes / 10
    assert np.flatnonzero(fitted.coef_).tolist() == [0]
    assert fitted.intercept_ == pytest.approx(1.28, abs=0.03)


def test_reduce_keeps_the_same_sides_as_threads_though_a_worker_is_lost(site, client):
    rows, b, needed = polytope(12_000, 5, 150, gap=1e-3)
    rows, [victim] = da.from_array(rows, (1500, -1)), site.add()
    found = gd.reduce(rows, b, seed=0, client=client, callback=at(3, lambda: site.kill(victim)))
    until(lambda: victim not in client.nthreads())
    assert found.kept.tolist() == needed.tolist()
    assert found.iterations == gd.reduce(rows, b, seed=0).iterations > 3
