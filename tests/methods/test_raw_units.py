"""Data in the units that people really use, with known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import nnls

import grabp_dist as gd
from tests.methods.peers import optimum
from tests.methods.planted import feasible

pytestmark = pytest.mark.filterwarnings("error")


def yearly_series(degree, seed=0):
    """The raw powers of seven years, a series, and the same powers of the centred years."""
    rng = np.random.default_rng(seed)
    centred = rng.integers(2010, 2017, 2000) - 2013.0
    y = np.cos(centred) + np.sin(centred) + 0.1 * rng.standard_normal(len(centred))
    raw, tame = (np.vander(t, degree + 1, increasing=True) for t in (centred + 2013, centred))
    return raw, y, tame


def test_a_median_regression_on_a_quartic_in_years():
    A, y, _ = yearly_series(4)
    result = gd.relax(A, y, lower=y, seed=0)
    assert result.status == "optimal"
    assert np.abs(A.astype(np.longdouble) @ result.x - y).sum() == pytest.approx(188.6, abs=1)
    assert gd.check(A, y, lower=y, penalty="sum", x=result.x, duals=result.duals).ok


@pytest.mark.parametrize("has_intercept", [False, True])
def test_raw_powers_beside_hundreds_of_sparse_dummies(has_intercept):
    (raw, y, tame), groups = yearly_series(3), np.arange(2000) % 400
    dummies, y = sparse.csr_array(np.eye(400)[groups]), y + np.sin(groups)
    found, expected = (
        gd.relax(sparse.hstack([dummies, powers[:, 1 - has_intercept :]], "csr"), y, lower=y)
        for powers in (raw, tame)
    )
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected.objective, 1e-4))


@pytest.mark.parametrize("width", [3, 6])
def test_overlapping_peaks_whose_amounts_are_held_by_bounds(width):
    """Their columns are dependent to rounding error, but those of the free amounts are not."""
    rng = np.random.default_rng(width)
    A = np.exp(-np.square((rng.uniform(0, 80, (4000, 1)) - np.arange(80)) / width) / 2)
    y = A @ (rng.exponential(1, 80) * (rng.random(80) < 0.1)) + rng.normal(0, 0.05, len(A))
    model = {"A": A, "b": y, "lower": y, "penalty": "squares", "bounds": (0, None)}
    result = gd.relax(**model, seed=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(nnls(A, y)[1] ** 2))
    assert gd.check(**model, x=result.x, duals=result.duals).ok


def test_check_refuses_a_fit_that_leaves_a_power_out():
    """Its weights cancel the last column to 1e-13 of its size all the same."""
    A, y, _ = yearly_series(4)
    cubic = gd.relax(A[:, :4], y, lower=y, seed=0)
    report = gd.check(A, y, lower=y, penalty="sum", x=np.append(cubic.x, 0), duals=cubic.duals)
    assert not report.ok
    assert "still falls along columns" in report.message


def test_powers_that_float64_cannot_tell_apart_are_named():
    A, y, _ = yearly_series(6)
    frame = pd.DataFrame(A).add_prefix("year^")
    result = gd.relax(frame, y, lower=y, seed=0)
    assert result.status == "stalled"
    assert "'year^3'" in result.message
    assert "entre" in result.message
    assert "larger tol" not in result.message


@pytest.mark.parametrize("origin", [5e6, 1e9])
@pytest.mark.parametrize("has_a_loose_row", [False, True])
def test_a_quadratic_cost_in_map_coordinates(origin, has_a_loose_row):
    wishes = np.sort(np.random.default_rng(0).uniform(0, 100, 20))
    A, lower = np.diff(np.eye(20), axis=0), np.full(19, 6.0)
    nearest = gd.project(A, lower=lower, point=wishes).x
    if has_a_loose_row:
        A, lower = np.vstack([A, np.ones(20)]), np.append(lower, -1000)
    result = gd.minimize(A, lower=lower, quadratic=np.full(20, 2.0), cost=-2 * (origin + wishes))
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x - origin, nearest, atol=0.01)


def test_a_point_that_misses_by_little_beside_the_origin_is_still_projected():
    result = gd.project([[1.0, 0], [0, 1], [1, 1]], [1e9, 1e9, 2e9 + 1], point=[1e9 + 3, 1e9 - 2])
    np.testing.assert_allclose(result.x - 1e9, [0, -2], atol=1e-5)


@pytest.mark.parametrize("size", [1e10, 1e14, 1e18])
def test_huge_duals_that_cancel_prove_nothing(size):
    rng = np.random.default_rng(0)
    A = np.vstack([np.ones((2, 3)), rng.standard_normal((100, 3))])
    y, weights = np.append([1, 1], rng.standard_normal(100)), np.repeat([np.inf, 1], [2, 100])
    claim = {"x": [101, -100, 0], "duals": gd.Certificate(np.arange(2), np.array([size, -size]))}
    assert not gd.check(A, y, lower=y, weights=weights, **claim).ok
    assert gd.relax(A, y, lower=y, weights=weights).objective == pytest.approx(95, abs=1)


@pytest.mark.parametrize("limit", [1e20, 1e30])
def test_huge_numbers_stand_for_no_limit(limit):
    rng = np.random.default_rng(0)
    model = {"A": rng.standard_normal((30, 40)), "b": np.ones(30), "cost": rng.standard_normal(40)}
    model["quadratic"] = np.ones(40)
    for limits in {"bounds": (-limit, limit)}, {"lower": np.full(30, -limit)}:
        result = gd.minimize(**model, **limits)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum(**model)[1]))


def test_a_huge_bound_that_is_all_that_stops_x_still_does():
    result = gd.minimize([[1.0, -1]], [1.0], cost=[-1, 0], bounds=(0, 1e20))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1e20))


def outage_rows(seed, nodes, generators):
    """Flows after each outage, by computed sensitivities. Most are 0 but for rounding."""
    rng = np.random.default_rng(seed)
    ends = [(node, rng.integers(max(0, node - 10), node)) for node in range(1, nodes)]
    ends += [(node, node - rng.integers(1, 20)) for node in rng.integers(20, nodes, nodes // 4)]
    incidence = np.subtract(*np.eye(nodes)[np.transpose(ends)])[:, 1:]
    branches = rng.uniform(5, 100, (len(ends), 1)) * incidence
    flows = np.linalg.solve(incidence.T @ branches, branches.T).T
    transfers = incidence @ flows.T
    meshed = np.flatnonzero(np.abs(1 - transfers.diagonal()) > 1e-6)
    rerouted = transfers[meshed] / (1 - transfers.diagonal()[meshed])[:, None]
    rerouted[np.arange(len(meshed)), meshed] = -1
    flows = flows[:, rng.choice(nodes - 1, generators, replace=False)]
    A = np.concatenate(
        [flows + np.outer(own, flows[k]) for own, k in zip(rerouted, meshed, strict=True)]
    )
    return A, np.tile(rng.uniform(50, 1000, len(ends)), len(meshed))


def test_noise_where_0_is_meant_in_a_grid():
    A, b = outage_rows(1, 400, 12)
    result = gd.minimize(np.vstack([A, -A]), np.tile(b, 2), cost=np.eye(12)[2], seed=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-102.386195))


@pytest.mark.parametrize("seed", range(2, 5))
def test_the_range_of_each_variable_is_that_without_the_noise(seed):
    A, b = outage_rows(seed, 60, 6)
    assert ((A != 0) & (np.abs(A) < 1e-12)).any()
    for cost in np.eye(6):
        least = optimum(np.where(np.abs(A) < 1e-12, 0, A), b, -b, cost=cost)[1]
        result = gd.minimize(A, b, lower=-b, cost=cost, seed=seed)
        assert (result.status, result.objective) == ("optimal", pytest.approx(least))


NOISE = 0.1 + 0.2 - 0.3
SQUARE = np.array([[1.0, 1], [1, -1], [-2, 1], [NOISE, 0]])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("call", "keywords", "status"),
    [
        (gd.minimize, {"cost": [-1, 0], "bounds": (0, 9)}, "optimal"),
        (gd.project, {"point": [1, 1]}, "feasible"),
        (gd.solve, {"bounds": (1, 9)}, "infeasible"),
        (gd.relax, {"lower": [3, 1, -9, -9], "weights": [1, 1, 1, np.inf]}, "optimal"),
    ],
)
def test_a_verdict_that_rests_on_noise_names_the_row(call, keywords, status, form):
    with pytest.warns(UserWarning, match=r"rests on row 3, .*clean A first"):
        result = call(form(SQUARE), [4, 2, 3, 0], **keywords)
    assert result.status == status
    assert status == "infeasible" or result.x[0] <= 1e-8


def test_the_warning_has_the_name_of_the_row_and_is_not_given_for_idle_noise():
    frame = pd.DataFrame(SQUARE, index=["sum", "gap", "ramp", "tie"])
    with pytest.warns(UserWarning, match=r"row 3 \('tie'\)"):
        gd.minimize(frame, [4, 2, 3, 0], cost=[-1, 0], bounds=(0, 9))
    assert gd.minimize(frame, [4, 2, 3, 1], cost=[-1, 0], bounds=(0, 9)).objective == pytest.approx(
        -3
    )


def test_a_row_of_zeros_whose_side_is_rounding_error():
    model = {"A": [[0.0], [1.0]], "b": [-NOISE, 1], "cost": [-2], "quadratic": [1]}
    result = gd.minimize(**model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1.5))
    assert gd.minimize(**model, tol=0).status == "infeasible"


def test_sides_that_are_0_but_for_rounding_make_no_conflict():
    A, b = [[1.0, -1, 0], [0, 1, -1], [-1, 0, 1], [1, 1, 1]], [NOISE, -2 * NOISE, 0, 9]
    result = gd.minimize(A, b, lower=[-np.inf] * 3 + [3], cost=[1, 0, 0])
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


@pytest.mark.parametrize("penalty", ["sum", "squares"])
def test_repeated_rows_are_solved_once_and_proved_on_all(penalty):
    (A, y), rng = feasible(200, 6, slack=(-1, 1)), np.random.default_rng(0)
    picks, weights = rng.integers(200, size=100_000), rng.exponential(1, (2, 100_000))
    model = {"A": A[picks], "b": y[picks], "lower": y[picks], "penalty": penalty}
    model |= {"weights": weights[0], "lower_weights": weights[1]}
    above, below = (np.bincount(picks, side) for side in weights)
    least = optimum(A, y, y, penalty=penalty, weights=above, lower_weights=below)[1]
    result = gd.relax(**model, seed=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(least))
    assert gd.check(**model, x=result.x, duals=result.duals).ok


def test_a_larger_tol_is_advised_where_it_helps():
    A, b = feasible(30, 12)
    model = {"A": A[:10], "b": b[:10], "lower": b[:10], "quadratic": np.ones(12)}
    strict = gd.minimize(**model, tol=0)
    assert strict.status == "stalled"
    advised = float(strict.message.partition("larger tol, such as ")[2].rstrip("."))
    assert gd.minimize(**model, tol=advised).status == "optimal"
