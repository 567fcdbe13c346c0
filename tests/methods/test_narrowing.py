"""Sampled sums that are solved on their nearest rows, and a `Model`'s forecasts of them."""

import numpy as np
import pytest
from scipy.optimize import linprog

import grabp_dist as gd
from grabp_dist._methods.working_set import sampled
from tests.methods.modes import shrink_the_working_set, spread_the_working_set


def regression(kind, rng, m=12_000, n=6):
    X, errors = np.column_stack([np.ones(m), rng.standard_normal((m, n - 1))]), rng.standard_t(3, m)
    if kind == "wild":
        X[:, 1:], errors = rng.standard_cauchy((m, n - 1)), rng.standard_cauchy(m)
    if kind == "rare":
        X[:, -1] = np.arange(m) < 3
    if kind == "ties":
        X, errors = X.round(), errors.round()
    return X, X @ rng.integers(-3, 4, n) + errors


def least_loss(X, y, above, below):
    """By the dual, which has few rows."""
    limits = np.column_stack(np.broadcast_arrays(-below, above, y)[:2])
    return -linprog(y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=limits).fun


@pytest.mark.parametrize("kind", ["plain", "wild", "rare", "ties"])
def test_paths_jumps_and_random_weights(kind, monkeypatch):
    found, by_narrowing = [], sampled._by_narrowing
    monkeypatch.setattr(
        sampled, "_by_narrowing", lambda *given: found.append(by_narrowing(*given)) or found[-1]
    )
    monkeypatch.setattr("grabp_dist._methods.settings.USUAL_ROUNDS", 0)
    X, y = regression(kind, rng := np.random.default_rng(0))
    cases = [(1 - tau, tau) for tau in (0.3, 0.32, 0.34, 0.36, 0.9)]
    cases += [(w, w) for w in rng.exponential(1, (3, len(y)))]
    with gd.Model(X, y, lower=y) as model:
        for above, below in cases:
            result = model.relax(weights=above, lower_weights=below)
            assert result.status == "optimal"
            assert result.objective == pytest.approx(least_loss(X, y, above, below), rel=1e-7)
    assert kind != "plain" or any(solution and solution.duals for solution in found)


def test_a_forecast_from_rows_that_stay_with_their_chunks(monkeypatch):
    shrink_the_working_set(monkeypatch)
    spread_the_working_set(monkeypatch)
    X, y = regression("plain", np.random.default_rng(0), m=3000)
    with gd.Model(X, y, lower=y) as model:
        for tau in 0.3, 0.35, 0.4:
            result = model.relax(weights=1 - tau, lower_weights=tau, seed=0)
            assert result.objective == pytest.approx(least_loss(X, y, 1 - tau, tau), rel=1e-7)
