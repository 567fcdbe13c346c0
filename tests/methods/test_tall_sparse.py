"""Tall sparse systems on which GRABP stalls, with too many columns for the dense finish."""

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline

import grabp_dist as gd
from benchmarks import systems
from tests.methods.planted import assert_verdict


def differences(m, n, reach, slack):
    """Rows x_i - x_j <= b, with j at most `reach` from i."""
    rng = np.random.default_rng(0)
    i = rng.integers(0, n, m)
    j = (i + rng.integers(1, reach + 1, m) * rng.choice([-1, 1], m)) % n
    A = sparse.csr_array((np.tile([1.0, -1.0], m), np.c_[i, j].ravel(), 2 * np.arange(m + 1)))
    return A, A @ (100 * rng.standard_normal(n)) + rng.uniform(*slack, m)


def test_a_negative_cycle_is_named_alone():
    A, b = differences(20_000, 800, reach=400, slack=(-0.1, 1))
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, "infeasible", A, b)
    assert abs(A[result.certificate.rows]).sum(axis=0).max() == 2


@pytest.mark.parametrize("bounds", [None, (-0.9, 0.9)])
def test_a_spline_cannot_follow_noise(bounds):
    times = np.linspace(0, 1, 8000)
    A = sparse.csr_array(BSpline.design_matrix(times, np.pad(times[::10], 3, "edge"), 3, True))
    y = np.sin(40 * times) + np.random.default_rng(0).uniform(-0.01, 0.01, len(times))
    sides = {"lower": y - 0.005, "bounds": bounds}
    result = gd.solve(A, y + 0.005, seed=0, **sides)
    assert_verdict(result, "infeasible", A, y + 0.005, **sides)
    assert len(result.certificate.rows) < 100


def test_a_conflict_too_wide_to_prune_is_still_proved():
    A, b = systems.wide_sparse(30_000, 2000)
    result = gd.solve(A, b - 0.6, seed=0)
    assert_verdict(result, "infeasible", A, b - 0.6)


def test_a_badly_conditioned_single_point_is_found():
    A, _ = systems.wide_sparse(12_000, 600, entries=8)
    A = sparse.csr_array(A @ sparse.diags_array([1, -0.9], offsets=[0, 1], shape=(600, 600)))
    b = A @ np.random.default_rng(1).standard_normal(600).cumsum()
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, "feasible", A, b)


def test_long_chains_go_on_to_the_simplex_method():
    A, b = differences(12_000, 1600, reach=4, slack=(0, 1e-3))
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, "feasible", A, b)
