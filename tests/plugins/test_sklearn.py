"""The estimator, against scikit-learn's own."""

import subprocess
import sys
import tracemalloc
from itertools import pairwise

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

pytest.importorskip("sklearn", reason="it comes with the extra 'sklearn'")

import dask.dataframe as dd
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from grabp_dist._methods import settings
from grabp_dist._plugins import quantile
from grabp_dist.sklearn import QuantileRegressor
from tests.methods.planted import out_of_time_at


def samples(m=301, n=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.7)
    return X, X[:, :3] @ [3.0, -2, 0.5] + 7 + rng.standard_t(3, m), rng.exponential(1, m)


def objective(fitted, X, y, weights=None):
    loss = mean_pinball_loss(y, fitted.predict(X), sample_weight=weights, alpha=fitted.quantile)
    return loss + fitted.alpha * np.abs(fitted.coef_).sum()


def assert_alike(ours, theirs):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert ours.intercept_ == pytest.approx(theirs.intercept_, abs=1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def test_it_passes_the_conformance_suite():
    results = check_estimator(QuantileRegressor(alpha=1e-3), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_the_defaults_are_those_of_scikit_learn():
    assert QuantileRegressor().get_params() == linear_model.QuantileRegressor().get_params()


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_it_fits_what_scikit_learn_fits(seed, is_streamed, monkeypatch):
    if is_streamed:
        monkeypatch.setattr(quantile, "_MOST_COPIED_ENTRIES", 0)
        monkeypatch.setattr(quantile, "_ENTRIES_IN_A_CHUNK", 0)
    X, y, weights = samples(seed=seed)
    weights[:20] = 0
    options = {
        "quantile": (0.5, 0.9, 0.03)[seed % 3],
        "alpha": (0.02, 0, 1.0, 0.003)[seed % 4],
        "fit_intercept": seed != 4,
    }
    theirs = linear_model.QuantileRegressor(**options).fit(X, y, weights)
    ours = QuantileRegressor(**options).fit(sparse.csc_array(X) if seed > 4 else X, y, weights)
    assert_alike(ours, theirs)


@pytest.mark.parametrize(("x_unit", "y_unit", "shift"), [(1e9, 1, 0), (1, 1e-9, 0), (1e-4, 1, 1e9)])
def test_units_do_not_matter(x_unit, y_unit, shift):
    X, y, _ = samples()
    plain = QuantileRegressor(alpha=0.03).fit(X, y)
    other = QuantileRegressor(alpha=0.03 * x_unit).fit(X * x_unit, y * y_unit + shift)
    assert 0 < np.count_nonzero(plain.coef_) < 8
    np.testing.assert_allclose(other.coef_ * x_unit / y_unit, plain.coef_, rtol=1e-5)


def test_a_tiny_penalty_removes_nothing():
    X, y, _ = samples()
    assert_alike(*(QuantileRegressor(alpha=alpha).fit(X, y) for alpha in (1e-14, 0)))


def test_more_features_than_samples_and_tied_data():
    rng = np.random.default_rng(0)
    for X in rng.standard_normal((30, 200)), rng.integers(0, 2, (400, 6)):
        y = X[:, 0] * 2 + rng.poisson(1, len(X))
        ours, theirs = (
            kind(alpha=0.01).fit(X, y)
            for kind in (QuantileRegressor, linear_model.QuantileRegressor)
        )
        assert objective(ours, X, y) == pytest.approx(objective(theirs, X, y), rel=1e-7)


@pytest.mark.parametrize("kind", ["pandas", "polars", "array", "sparse array", "frame", "query"])
def test_frames_and_lazy_input(kind):
    X, y, weights = samples()
    frame = pd.DataFrame(X).add_prefix("x")
    lazy = dd.from_pandas(frame.assign(y=y, w=weights), npartitions=4)
    array = da.from_array(X, chunks=(70, 5))
    given, *rest = {
        "pandas": (frame, pd.Series(y), pd.Series(weights)),
        "polars": (pl.DataFrame(frame.to_dict("list")), pl.Series(y), weights),
        "array": (array, da.from_array(y, chunks=50), da.from_array(weights, chunks=90)),
        "sparse array": (array.map_blocks(sparse.csr_array), y, weights),
        "frame": (lazy.drop(columns=["y", "w"]), lazy.y, lazy.w),
        "query": (pl.LazyFrame(frame.to_dict("list")), y, weights),
    }[kind]
    ours = QuantileRegressor(alpha=0.02).fit(given, *rest)
    theirs = linear_model.QuantileRegressor(alpha=0.02).fit(X, y, weights)
    assert_alike(ours, theirs)
    assert ours.n_features_in_ == 8
    assert "array" in kind or list(ours.feature_names_in_) == list(frame)
    assert isinstance(ours.predict(given), np.ndarray if kind[0] == "p" else da.Array)
    np.testing.assert_allclose(ours.predict(given), theirs.predict(X), atol=1e-5)
    if kind == "frame":
        with pytest.raises(ValueError, match="same order"):
            ours.predict(given[list(frame)[::-1]])


def test_a_large_X_is_not_copied():
    X, y, _ = samples(200_000, 60)
    fitted = QuantileRegressor(quantile=0.8, alpha=0.01, solver_options={"threads": 1})
    with pytest.MonkeyPatch.context() as patch:  # recycled pages would not be traced
        patch.setattr(quantile, "byte_buffer", lambda size: np.empty(size, np.uint8))
        fitted.fit(X[:40_000], y[:40_000])  # which loads the kernels
        tracemalloc.start()
        fitted.fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < X.nbytes / 2
    assert np.flatnonzero(fitted.coef_).tolist() == [0, 1, 2]
    assert np.mean(y <= fitted.predict(X)) == pytest.approx(0.8, abs=1e-4)


def test_a_search_over_a_pipeline_in_other_processes():
    X, y, _ = samples()
    pipeline = make_pipeline(StandardScaler(), QuantileRegressor())
    search = GridSearchCV(pipeline, {"quantileregressor__alpha": [1e-3, 1]}, cv=2, n_jobs=2)
    assert search.fit(X, y).best_params_ == {"quantileregressor__alpha": 1e-3}


@pytest.mark.parametrize("options", [{"time_limit": 0}, {"maxiter": 0}])
def test_no_verdict_is_a_warning(options):
    with pytest.warns(ConvergenceWarning, match="_limit"):
        fitted = QuantileRegressor(alpha=0, solver_options=options).fit(*samples())
    assert np.isfinite(fitted.coef_).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("dual_columns", "least_fits"), [(0, 4), (400, 2)], ids=["interior", "dual"]
)
def test_more_time_never_gives_a_worse_fit(dual_columns, least_fits, monkeypatch):
    monkeypatch.setattr(settings, "MOST_DUAL_COLUMNS", dual_columns)
    (X, y, _), losses = samples(), []
    for polls in [*range(0, 60, 3), 10**9]:
        with pytest.MonkeyPatch.context() as patch:
            out_of_time_at(patch, polls)
            losses.append(objective(QuantileRegressor(alpha=0.02).fit(X, y), X, y))
    assert len(set(losses)) >= least_fits
    assert all(later <= earlier * (1 + 1e-8) for earlier, later in pairwise(losses)), losses


def test_bad_arguments():
    X, y, weights = samples()
    for name, value in {"quantile": 1, "alpha": -1, "fit_intercept": "no"}.items():
        with pytest.raises(ValueError, match=name):
            QuantileRegressor(**{name: value}).fit(X, y)
    with pytest.raises(ValueError, match=r"sample_weight is -1\.0 in row 0"):
        QuantileRegressor().fit(X, y, np.append(-1, weights[1:]))
    with pytest.warns(UserWarning, match="presolve"):
        QuantileRegressor(solver_options={"presolve": False}).fit(X, y)
    X[200, 3] = np.nan
    with pytest.raises(ValueError, match="nan in row 200, column 3"):
        QuantileRegressor().fit(da.from_array(X, chunks=(70, -1)), y)


def test_the_libraries_are_optional():
    script = """
import sys
sys.modules.update(sklearn=None, cvxpy=None)
from grabp_dist import *
for extra in "sklearn", "cvxpy":
    try:
        __import__(f"grabp_dist.{extra}")
    except ImportError as error:
        print(error)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "grabp-dist[sklearn]" in said
    assert "grabp-dist[cvxpy]" in said


@pytest.mark.parametrize("alpha", [0, 0.02])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_list_of_quantiles(alpha, is_weighted, is_lazy):
    (X, y, weights), quantiles = samples(), [0.9, 0.13, 0.52]
    weights = weights if is_weighted else None
    given = da.from_array(X, chunks=(70, -1)) if is_lazy else X
    together = QuantileRegressor(quantile=quantiles, alpha=alpha).fit(given, y, weights)
    assert (together.coef_.shape, together.intercept_.shape) == ((3, X.shape[1]), (3,))
    residuals = y[:, None] - np.asarray(together.predict(given))
    for k, tau in enumerate(quantiles):
        alone = QuantileRegressor(quantile=tau, alpha=alpha).fit(X, y, weights)
        losses = [
            np.average(np.maximum(tau * r, (tau - 1) * r), weights=weights)
            + alpha * np.abs(coefficients).sum()
            for r, coefficients in [
                (residuals[:, k], together.coef_[k]),
                (y - alone.predict(X), alone.coef_),
            ]
        ]
        assert losses[0] == pytest.approx(losses[1], rel=1e-7)
        np.testing.assert_array_equal(together.coef_[k] == 0, alone.coef_ == 0)
