"""The nearest point, against HiGHS's QP solver and against its optimality conditions."""

import dask.array as da
import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear, nnls

import grabp_dist as gd
from benchmarks import systems
from tests.methods.planted import assert_verdict, feasible, with_conflict
from tests.methods.reference import one_sided
from tests.shared_data import shared


def nearest_by_highs(A, b, point):
    A, n = sparse.csr_array(A), len(point)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
    highs.changeColsCost(n, np.arange(n), -point)
    highs.addRows(len(b), np.full(len(b), -np.inf), b, A.nnz, A.indptr[:-1], A.indices, A.data)
    highs.passHessian(
        n, n, highspy.HessianFormat.kTriangular, np.arange(n), np.arange(n), np.ones(n)
    )
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return np.array(highs.getSolution().col_value)


def assert_nearest(result, point, A, b, **sides):
    """point - x is a non-negative combination of the rows that hold with equality."""
    assert_verdict(result, "feasible", A, b, **sides)
    A, b, _ = one_sided(A, b, **sides)
    norms = np.linalg.norm(A, axis=1)
    active = (b - A @ result.x <= 1e-7 * (norms + np.abs(b))) & (norms > 0)
    normals = np.vstack([A[active] / norms[active, None], np.zeros(len(point))])
    left = nnls(normals.T, point - result.x, maxiter=100 * len(normals))[1]
    assert left <= 1e-6 * np.linalg.norm(point - result.x)


@given(st.integers(0, 10**6), st.integers(1, 15), st.sampled_from([5, 100]), st.floats(0.1, 100))
def test_against_a_qp_solver(seed, n, m, distance):
    A, b = feasible(m, n, seed)
    point = distance * np.random.default_rng(seed + 1).standard_normal(n)
    result = gd.project(A, b, point=point, seed=0)
    assert_nearest(result, point, A, b)
    np.testing.assert_allclose(result.x, nearest_by_highs(A, b, point), atol=1e-4 * distance)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda A: da.from_array(A, 999)])
@pytest.mark.parametrize("distance", [0, 10, 1e9])
def test_tall_systems_with_sides_and_bounds(form, distance):
    A, b = feasible(30_000, 20, density=0.5)
    sides = {"lower": b - 1.5, "bounds": (-9, np.linspace(3, 9, 20))}
    point = distance * np.random.default_rng(1).standard_normal(20)
    result = gd.project(form(A), b, point=point, seed=0, **sides)
    assert_nearest(result, point, A, b, **sides)
    assert result.passes <= 8


def test_distance_is_measured_in_the_users_own_columns():
    A, b = systems.badly_scaled(5000, 15)
    assert_nearest(gd.project(A, b, seed=0), np.zeros(15), A, b)


def test_a_box_clips():
    result = gd.project(np.zeros((0, 3)), [], bounds=(-1, 1), point=[5, 0.25, -7])
    np.testing.assert_allclose(result.x, [1, 0.25, -1], rtol=1e-14)


def test_a_feasible_point_is_its_own_projection():
    A, b = feasible(5000)
    point = gd.solve(A, b, seed=0).x
    np.testing.assert_array_equal(gd.project(A, b, point=point).x, point)


def test_an_empty_region_has_a_proof():
    A, b = with_conflict(*feasible(5000))
    assert_verdict(gd.project(A, b, seed=0), "infeasible", A, b)


def test_a_projection_that_is_cut_short_is_not_offered_as_a_new_start():
    result = gd.project(*feasible(30_000, 20), seed=0, max_iter=0)
    assert result.status == "iteration_limit"
    assert result.message.endswith("Raise max_iter. x is not the nearest point.")


@pytest.mark.parametrize("in_rounds", [False, True])
def test_many_sparse_columns(in_rounds):
    A, b = systems.wide_sparse(30_000 if in_rounds else 15_000, 5000, entries=4)
    if in_rounds:
        A, b = sparse.vstack([A, A], "csr"), np.append(b, b + 0.01)
    result = gd.project(A, b, seed=0, memory_limit="20MB" if in_rounds else None)
    assert_verdict(result, "feasible", A, b)
    active = A[b - A @ result.x < 1e-7]
    multipliers = lsq_linear(active.T, -result.x, lsmr_tol=1e-12, lsmr_maxiter=50_000).x
    assert multipliers.min() > -1e-6
    assert np.linalg.norm(active.T @ multipliers + result.x) < 1e-6 * np.linalg.norm(result.x)


@pytest.mark.parametrize("name", ["afiro", "share2b", "israel", "scorpion", "bore3d", "e226"])
def test_netlib(name):
    problem = gd.load(shared(f"data/netlib/{name}.mps.gz"))
    point, sides = np.ones(problem.A.shape[1]), {"lower": problem.lower, "bounds": problem.bounds}
    assert_nearest(gd.project(problem, point=point, seed=0), point, problem.A, problem.b, **sides)


def test_a_line_through_time_stamps():
    times, y = 1.7e9 + 60 * np.arange(3), np.arange(3.0)
    result = gd.project(np.column_stack([times, np.ones(3)]), y + 0.5, lower=y - 0.5, seed=0)
    np.testing.assert_allclose(result.x, [1 / 120, 0.5 - 1.7e9 / 120], 1e-6)


def test_with_no_tolerance_the_nearest_point_is_inside():
    A, b = feasible(5000, 8)
    result = gd.project(A, b, tol=0, seed=0)
    assert gd.check(A, b, x=result.x, tol=0).ok
    assert_nearest(result, np.zeros(8), A, b)


@pytest.mark.parametrize("seed", range(3))
def test_coefficients_that_rounding_barely_fixes(seed):
    t, rng = np.linspace(0, 2**-7, 20_000)[1:], np.random.default_rng(seed)
    A = np.power.outer(t, np.arange(1, 6))
    y, room = A @ [1.44, -0.72, 0.48, -0.36, 0.28], 10 ** rng.uniform(-15, -9, (2, len(t)))
    result = gd.project(A, y + room[0], lower=y - room[1], tol=0, seed=seed)
    assert result.success
    assert gd.check(A, y + room[0], lower=y - room[1], x=result.x, tol=0).ok
    assert np.linalg.norm(result.x) <= np.linalg.norm([1.44, -0.72, 0.48, -0.36, 0.28])
