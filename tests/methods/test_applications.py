"""Small systems of the kinds that applications produce."""

from functools import partial

import numpy as np
import pytest

import grabp_dist as gd
from benchmarks import applications, other_kinds
from tests.methods.planted import assert_verdict
from tests.methods.reference import bound_from, meets_rows
from tests.methods.test_project import assert_nearest

# Each takes whether to be infeasible.
KINDS = {
    "tomography": lambda tight: applications.tomography(0.5 if tight else 1, 14, 40),
    "convex fit": lambda tight: applications.convex_fit(0.6 * tight, 60, 2),
    "schedule": lambda tight: applications.schedule(3 * tight, 300, 15_000),
    "spline": lambda tight: applications.spline(0.9 if tight else 1, 60, 20_000),
    "word counts": lambda tight: applications.word_counts(0.02 * tight, 8000, 150),
    "surface": partial(other_kinds.surface, m=10_000, degree=7),
    "radial basis": partial(other_kinds.radial_basis, m=10_000, side=8),
    "field": partial(other_kinds.field, m=15_000, side=5),
    "deconvolution": partial(other_kinds.deconvolution, m=8000, n=150),
    "power grid": partial(other_kinds.power_grid, buses=40, lines=70),
    "network": partial(other_kinds.network, m=30_000, n=200),
    "mixture": partial(other_kinds.mixture, m=8000, n=80, equations=20),
    "correlated": partial(other_kinds.correlated, m=4000, n=100),
}


def sides_of(problem):
    bounds = problem.bounds
    if bounds and bounds[1] is None:
        bounds = bounds[0], np.inf
    return {"A": problem.A, "b": problem.b, "lower": problem.lower, "bounds": bounds}


@pytest.mark.parametrize("truth", ["feasible", "infeasible"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_verdict(kind, truth):
    problem = KINDS[kind](truth == "infeasible")
    result = gd.solve(problem, seed=0)
    assert_verdict(result, truth, **sides_of(problem))
    if proof := result.certificate:
        assert len(proof.rows) + len(proof.bound_columns) <= len(result.x) + 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_nearest_point(kind):
    problem = KINDS[kind](False)
    result = gd.project(problem, seed=0)
    assert_nearest(result, np.zeros(len(result.x)), **sides_of(problem))


def test_a_factor_that_does_not_fit_is_done_without():
    problem = applications.tomography(1, 24, 60)
    assert_verdict(gd.solve(problem, memory_limit="4MB", seed=0), "feasible", **sides_of(problem))


def test_threads_do_not_change_the_run():
    problem = applications.dense_band(1, 8000, 280)
    one, three = (gd.solve(problem, seed=0, threads=threads).x for threads in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("kind", ["schedule", "spline", "radial basis", "power grid", "mixture"])
def test_the_least_mean_of_some_rows(kind):
    """Such a cost has entries that are only rounding error, and they too must be met."""
    problem = KINDS[kind](False)
    cost = problem.A[::7].mean(axis=0)
    result = gd.minimize(problem, cost=cost, seed=0)
    assert meets_rows(result.x, **sides_of(problem))
    assert bound_from(result.duals, cost, **sides_of(problem)) == pytest.approx(
        cost @ result.x, 1e-6
    )
