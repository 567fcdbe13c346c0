"""Which Q is convex enough, whatever its units; and limits while that is tested."""

import signal

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._engines.job import Watch
from grabp_dist._methods.linear import definite
from tests.methods.peers import optimum

SADDLE = np.array([[1.0, 0, 0], [0, 1, 2], [0, 2, 1]])


def returns(seed, days, assets=60, size=0.01):
    return size * np.random.default_rng(seed).standard_normal((days, assets))


def portfolio(Q):
    n = Q.shape[0]
    return {"A": np.ones((1, n)), "b": [1.0], "lower": [1.0], "bounds": (0, None), "quadratic": Q}


def assert_least_variance(given, exact):
    result = gd.minimize(**portfolio(given), seed=0)
    assert result.status == "optimal"
    assert gd.check(**portfolio(given), x=result.x, duals=result.duals).ok
    unit = exact.diagonal().mean()
    least = optimum(np.ones((1, len(exact))), 1, 1, (0, np.inf), quadratic=exact / unit)[1]
    assert result.x @ exact @ result.x / 2 / unit == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("units", [(1e8, 1, 1), (1, 1e-8, 1e-8), (1e-3, 1e5, 1e-5)])
@pytest.mark.parametrize("coupling", [0, 0.3])
def test_no_units_hide_that_a_matrix_is_indefinite(units, coupling, form):
    Q = SADDLE + coupling * np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    with pytest.raises(ValueError, match="indefinite"):
        gd.minimize(
            np.ones((1, 3)), [9], bounds=(-1, 1), quadratic=form(Q * np.outer(units, units))
        )


def test_large_units_hide_no_other_fault():
    with pytest.raises(ValueError, match="diagonal at index 1"):
        gd.minimize(np.eye(2), 1, quadratic=np.diag([1e16, -1]))
    with pytest.raises(ValueError, match="not symmetric"):
        gd.minimize(np.eye(3), 1, quadratic=[[1e16, 0, 0], [0, 2, 1], [0, 0, 2]])
    with pytest.raises(ValueError, match="indefinite"):
        gd.check(np.eye(3), 1, x=np.zeros(3), ray=np.ones(3), quadratic=SADDLE)


@pytest.mark.parametrize("days", [20, 50])
@pytest.mark.parametrize("seed", range(10))
def test_a_singular_covariance_in_float32(seed, days):
    R = returns(seed, days)
    rounded = R.astype(np.float32).T @ R.astype(np.float32)
    assert_least_variance(rounded if seed % 2 else 252 * rounded.astype(float), R.T @ R)


@pytest.mark.parametrize(("size", "decimals"), [(0.01, 12), (1e-3, 12), (0.02, 10)])
def test_a_singular_covariance_cut_to_some_decimals(size, decimals):
    exact = np.cov(returns(0, 40, size=size).T)
    assert np.linalg.eigvalsh(exact.round(decimals)).min() < -(10.0**-decimals)
    assert_least_variance(exact.round(decimals), exact)


def test_blocks_of_rounded_covariances_in_a_sparse_matrix():
    blocks = [np.cov(returns(seed, 4, 8).T) for seed in range(15)]
    rounded = sparse.block_diag([block.astype(np.float32) for block in blocks], "csr")
    order = np.random.default_rng(0).permutation(120)
    exact = sparse.block_diag(blocks).toarray()
    assert_least_variance(rounded[order][:, order], exact[np.ix_(order, order)])


def test_what_cancellation_leaves_of_constant_assets_is_taken_for_0():
    R = returns(0, 100, 8) + 0.03
    R[:, :3] = 0.1, 0.07, 0.013
    Q = R.T @ R / 100 - np.outer(R.mean(axis=0), R.mean(axis=0))
    assert 0 < np.abs(Q[:3]).max() < 1e-16
    assert_least_variance(Q, np.cov(R.T, bias=True))
    assert_least_variance(np.diag([1e-4, -1e-20]), np.diag([1e-4, 0]))


def test_rounding_does_not_make_a_ray_into_an_optimum():
    rng = np.random.default_rng(0)
    R, cost = returns(0, 5, 20).astype(np.float32), rng.standard_normal(20)
    assert gd.minimize(np.ones((1, 20)), [1], cost=cost, quadratic=R.T @ R).status == "unbounded"


@pytest.fixture
def filling():
    """A sparse Q whose factor would be nearly full."""
    B = sparse.random_array((9000, 3000), density=4 / 3000, rng=np.random.default_rng(0))
    return sparse.csr_array(B.T @ B)


@pytest.mark.parametrize("rows", [0, 5])
def test_a_matrix_whose_factor_would_not_fit_is_tested_without_one(filling, rows, monkeypatch):
    monkeypatch.delattr(definite, "splu")
    model = {"A": sparse.eye_array(rows, 3000), "b": np.ones(rows), "memory_limit": "20MB"}
    model["cost"] = filling @ np.ones(3000)
    result = gd.minimize(**model, quadratic=filling)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-filling.sum() / 2))
    bent = filling - sparse.diags_array(0.7 * filling.diagonal())
    with pytest.raises(ValueError, match="indefinite"):
        gd.minimize(**model, quadratic=bent)


@pytest.mark.parametrize("call", [gd.minimize, gd.relax])
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_the_test_of_convexity_ends_at_a_limit_or_ctrl_c(filling, call, status, monkeypatch):
    steps, poll, iterate = [], Watch.poll, definite._conjugate_gradients

    def poll_at_a_step(watch):
        if steps and status == "time_limit":
            watch.deadline = 0
        elif steps:
            signal.raise_signal(signal.SIGINT)
        poll(watch)

    def started(*arguments):
        steps.append("started")
        iterate(*arguments)
        steps.append("finished")

    monkeypatch.setattr(Watch, "poll", poll_at_a_step)
    monkeypatch.setattr(definite, "_conjugate_gradients", started)
    result = call(np.ones((1, 3000)), [1], quadratic=filling, memory_limit="20MB")
    assert (result.status, steps, result.objective) == (status, ["started"], 0)
