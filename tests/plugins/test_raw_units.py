"""The plug-ins on data in raw units. `make test-random` runs thousands of the random models."""

import os

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

cp = pytest.importorskip("cvxpy", reason="it comes with the extra 'cvxpy'")
pytest.importorskip("sklearn", reason="it comes with the extra 'sklearn'")

from grabp_dist.cvxpy import Solver  # noqa: E402
from grabp_dist.sklearn import QuantileRegressor  # noqa: E402
from tests.methods.disguises import CALLS, WAYS, disagreement  # noqa: E402
from tests.plugins.disguises import (  # noqa: E402
    REGRESSIONS,
    by_cvxpy,
    excess_loss,
    least_pinball_loss,
    regression_disagreement,
)
from tests.plugins.real_tables import real_table  # noqa: E402

MODELS = int(os.environ.get("RANDOM_MODELS", 0))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("batch", range(max(1, MODELS // 400)))
@pytest.mark.parametrize("kind", REGRESSIONS)
def test_random_regressions(kind, batch):
    failures = {
        seed: regression_disagreement(seed, kind) for seed in range(9 * batch, 9 * batch + 9)
    }
    assert {seed: why for seed, why in failures.items() if why} == {}


@pytest.mark.parametrize("batch", range(max(1, MODELS // 400)))
@pytest.mark.parametrize("way", [way for way in WAYS if way != "repeated"])
def test_random_models_through_cvxpy(way, batch):
    first = 2 * len(CALLS) * (batch * len(WAYS) + WAYS.index(way))
    seeds = range(first, first + 2 * len(CALLS))
    failures = {seed: disagreement(seed, way, by_cvxpy) for seed in seeds}
    assert {seed: why for seed, why in failures.items() if why} == {}


def assert_least_loss(X, y, tame=None, **options):
    X, y = np.asarray(X, float), np.asarray(y, float)
    fit = QuantileRegressor(**options).fit(X, y)
    least = least_pinball_loss(X if tame is None else tame, y, fit.quantile, fit.alpha)
    assert excess_loss(fit, X, y, np.ones(len(y)), least) <= 1
    return fit


def test_the_square_of_timestamps():
    rng = np.random.default_rng(0)
    seconds = rng.integers(0, 3600, (2000, 1)) * 1.0
    y = np.square(seconds[:, 0] / 1800 - 1) + 0.1 * rng.standard_normal(2000)
    X = (1.7e9 + seconds) ** [1, 2]
    fit = assert_least_loss(X, y, seconds ** [1, 2], alpha=0)
    assert np.abs(y - fit.predict(X)).sum() == pytest.approx(161.7, rel=0.01)


def test_timestamps_under_a_penalty():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.round(86_400 * rng.random(1000)), rng.standard_normal(1000)])
    y = X @ [1 / 17_000, 1] + rng.standard_normal(1000)
    assert_least_loss(X + np.array([1.7e9, 0]), y, X, alpha=0.01)


def test_sizes_over_many_orders():
    rng = np.random.default_rng(6)
    sizes = np.exp(3 * rng.standard_normal(1000))
    fit = assert_least_loss(sizes[:, None], sizes * np.exp(rng.normal(0, 0.2, 1000)), alpha=0)
    assert 0.8 < fit.coef_[0] < 1.3


def test_the_populations_of_countries():
    table = real_table("tidyr", "world_bank_pop")
    fit = QuantileRegressor(alpha=0).fit(table[["2011"]], table["2012"])
    assert fit.coef_[0] == pytest.approx(1.01377, abs=1e-5)


def test_a_lasso_on_a_year_and_its_dummy():
    table = real_table("Stat2Data", "Jurors")
    assert_least_loss(
        table[["PctReport", "Year", "I2000"]], table.Period, quantile=0.05, alpha=1e-4
    )


def test_a_million_rows_of_which_few_differ():
    table = real_table("openintro", "military")
    factors = ["hisp", "grade", "branch", "gender", "race"]
    X = pd.get_dummies(table[factors]).to_numpy(float)
    fit = QuantileRegressor(alpha=0).fit(X, table["rank"])
    assert np.abs(table["rank"] - fit.predict(X)).sum() == pytest.approx(1_843_174)


@pytest.mark.parametrize("form", [np.asarray, da.from_array])
def test_a_sample_without_weight_may_hold_anything(form):
    rng = np.random.default_rng(0)
    X, is_seen = rng.standard_normal((9000, 2)), np.arange(9000) % 3000 > 2500
    y = X @ [2, -1] + 5 + rng.standard_normal(len(X))
    expected = assert_least_loss(X[is_seen], y[is_seen], alpha=0.01)
    X[~is_seen], y[~is_seen] = -1e30, 1e20
    masked = QuantileRegressor(alpha=0.01).fit(form(X), form(y), form(is_seen * 1.0))
    np.testing.assert_allclose(masked.coef_, expected.coef_, atol=1e-5)


@pytest.mark.parametrize("width", [0.15, 0.002])
def test_a_lasso_on_lazy_sorted_rows_removes_no_real_term(width):
    X = np.exp(-np.square((np.linspace(0, 1, 20_000)[:, None] - np.linspace(0, 1, 6)) / width))
    y = X @ np.arange(1, 7) + np.random.default_rng(0).standard_normal(len(X))
    lazy = QuantileRegressor(alpha=1e-4).fit(da.from_array(X, (5000, -1)), y)
    np.testing.assert_allclose(lazy.coef_, assert_least_loss(X, y, alpha=1e-4).coef_, atol=1e-3)
    assert lazy.coef_.all()


def assert_non_negative_fit(A, y):
    x = cp.Variable(A.shape[1], nonneg=True)
    found = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - y))).solve(solver=Solver())
    assert found == pytest.approx(nnls(A, y)[1] ** 2, rel=1e-5)


@pytest.mark.parametrize("mean", [1e6, 1e9])
def test_least_squares_with_a_large_mean(mean):
    rng = np.random.default_rng(0)
    A = np.column_stack([np.ones(500), rng.standard_normal((500, 3))])
    assert_non_negative_fit(A, A @ [mean, 2, -1, 0] + rng.standard_normal(500))


@pytest.mark.parametrize("noise", [1e-5, 1e-8])
@pytest.mark.parametrize("seed", range(8))
def test_least_squares_that_fit_closely(seed, noise):
    rng = np.random.default_rng(seed)
    A, x = rng.random((500, 8)), rng.random(8) * (np.arange(8) < 4)
    assert_non_negative_fit(A, 1000 * (A @ x + rng.normal(0, noise, 500)))


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_squares_beside_absolute_values_in_raw_years(degree):
    rng = np.random.default_rng(0)
    t, problems = rng.integers(-5, 6, 400), []
    y = np.sin(t) + rng.normal(0, 0.1, 400)
    for origin in 2010, 0:
        errors = np.vander(t + origin, degree + 1) * 1.0 @ cp.Variable(degree + 1) - y
        loss = cp.norm1(errors[:200]) + cp.sum_squares(errors[200:])
        problems.append(cp.Problem(cp.Minimize(loss)))
    least = problems[1].solve(solver=cp.CLARABEL)
    assert problems[0].solve(solver=Solver()) == pytest.approx(least, rel=1e-5 + degree // 4 / 50)


def test_slacks_that_are_written_out_far_from_0():
    rng = np.random.default_rng(0)
    A, x, intercept = rng.standard_normal((200, 4)), cp.Variable(4, nonneg=True), cp.Variable()
    errors = A @ (x - [1, -1, 2, -0.5]) + intercept - rng.standard_normal(200)
    least = cp.Problem(cp.Minimize(cp.norm1(errors) + cp.sum_squares(x))).solve(solver=cp.CLARABEL)
    over, under = cp.Variable(200, nonneg=True), cp.Variable(200, nonneg=True)
    cost = cp.Minimize(cp.sum(over + under) + cp.sum_squares(x))
    found = cp.Problem(cost, [errors - 1.7e9 == over - under]).solve(solver=Solver())
    assert found == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("gap", [1, 1e-3])
def test_a_folded_slack_keeps_its_bound(gap):
    x, slacks = cp.Variable(), cp.Variable(2)
    constraints = [x + slacks[0] == 1e8, x - slacks[1] == 1e8 + gap, slacks >= 0]
    assert cp.Problem(cp.Minimize(0), constraints).solve(solver=Solver()) == np.inf


@pytest.mark.parametrize("aversion", [1, 0.37])
def test_a_covariance_that_was_saved_to_12_decimals(aversion):
    samples = 0.01 * np.random.default_rng(0).normal(1, 1, (100, 60)) + np.linspace(0, 0.02, 60)
    covariance, shares = np.cov(samples).round(12), cp.Variable(100, nonneg=True)
    risk = cp.Minimize(aversion * cp.quad_form(shares, covariance))
    problem = cp.Problem(risk, [cp.sum(shares) == 1])
    least = problem.solve(solver=cp.CLARABEL)  # to an absolute tolerance
    assert least - 1e-8 <= problem.solve(solver=Solver()) <= least


@pytest.mark.timeout(600)  # With some rounding its path fails once, and the second try is slow.
def test_a_concave_production_function():
    table = real_table("plm", "Produc").sample(250, random_state=0)
    columns = table[["pcap", "pc", "emp", "gsp"]].to_numpy(float)
    inputs, output = np.split(columns / columns.std(axis=0), [3], axis=1)
    levels, slopes = cp.Variable((250, 1)), cp.Variable((250, 3), nonneg=True)
    own = levels + cp.sum(cp.multiply(slopes, inputs), axis=1, keepdims=True)
    below_all_planes = own <= levels.T + inputs @ slopes.T
    problem = cp.Problem(cp.Minimize(cp.sum_squares(output - own)), [below_all_planes])
    assert problem.solve(solver=Solver()) == pytest.approx(2.212923, rel=1e-6)
    assert problem.status == cp.OPTIMAL
