"""The default method on systems with planted answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import grabp_dist as gd
from benchmarks import systems
from tests.methods.planted import assert_verdict, feasible, with_conflict

seeds = st.integers(0, 10**6)
truths = st.sampled_from(["feasible", "infeasible"])


@st.composite
def planted(draw, gap=0.01):
    seed, truth = draw(seeds), draw(truths)
    m, n = draw(st.sampled_from([10, 200, 4000])), draw(st.integers(1, 25))
    slack = draw(st.sampled_from([(0.1, 1), (0, 1), (0, 1e-6)]))
    A, b = feasible(m, n, seed, slack, density=draw(st.sampled_from([1, 0.3])))
    if truth == "infeasible":
        A, b = with_conflict(A, b, seed, draw(st.integers(1, 8)), gap)
    return A, b, truth, np.random.default_rng(seed)


def solve_and_judge(A, b, truth, **sides):
    for form in (np.asarray, sparse.csr_array):
        assert_verdict(gd.solve(form(A), b, seed=0, **sides), truth, A, b, **sides)


@given(planted())
def test_scaling_over_twelve_orders(system):
    A, b, truth, rng = system
    rows, columns = (10 ** rng.uniform(-6, 6, size) for size in A.shape)
    A, b = rows[:, None] * A * columns, rows * b
    solve_and_judge(A, b, truth)


@given(planted())
def test_permuting_and_duplicating_rows(system):
    A, b, truth, rng = system
    order = rng.permutation(np.repeat(np.arange(len(b)), rng.integers(1, 6, len(b))))
    solve_and_judge(A[order], b[order], truth)


# A proof must beat tol |b|.y, so far from the origin only a wide gap is a conflict.
@given(planted(gap=1e5))
def test_moving_the_region_far_away(system):
    A, b, truth, rng = system
    solve_and_judge(A, b + A @ (1e9 * rng.choice([-1, 1], A.shape[1])), truth)


@given(seeds, st.integers(1, 20), st.sampled_from([0, 1, 1e9]), st.sampled_from([3, 200]))
def test_single_point_regions(seed, n, distance, rows_per_column):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows_per_column * n, n))
    A = np.vstack([A, -A.sum(axis=0)])
    point = distance * rng.standard_normal(n)
    result = gd.solve(A, A @ point, x0=np.ones(n), seed=0)
    assert_verdict(result, "feasible", A, A @ point)
    np.testing.assert_allclose(result.x, point, atol=1e-5 * (1 + distance))


@given(planted(), st.integers(1, 10))
def test_rank_deficient_matrices(system, extra):
    A, b, truth, rng = system
    solve_and_judge(A @ rng.standard_normal((A.shape[1], A.shape[1] + extra)), b, truth)


@given(seeds, st.integers(3, 11), st.booleans(), st.sampled_from([1e-8, 1e-3]))
def test_a_far_away_region_is_never_called_infeasible(seed, digits, rotated, tol):
    """Two rows at a tiny angle meet only at a distance of 10^digits."""
    rng = np.random.default_rng(seed)
    A, b = np.array([[-(10.0**-digits), 1, 0], [0, -1, 0]]), np.array([-1.0, -1])
    if rotated:
        A = A @ np.linalg.qr(rng.standard_normal((3, 3)))[0]
    result = gd.solve(A, b, tol=tol, seed=0)
    assert result.status != "infeasible"
    assert result.success or (rotated and digits > 7)


@given(seeds, truths, st.booleans())
def test_equalities_and_bounds(seed, truth, as_pairs):
    rng = np.random.default_rng(seed)
    A, point = rng.standard_normal((3000, 10)), rng.uniform(0, 1, 10)
    b, lower = A @ point + rng.uniform(0, 1, 3000), np.full(3000, -np.inf)
    b[:3] = A[:3] @ point
    if as_pairs:
        A[3:6], b[3:6] = -A[:3], -b[:3]
    else:
        lower[:3] = b[:3]
    if truth == "infeasible":
        A[-1] = -rng.uniform(1, 2, 10)
        b[-1] = A[-1].sum() - 1e-3
    solve_and_judge(A, b, truth, lower=lower, bounds=(0, 1))


@given(seeds)
def test_rows_that_cancel_with_b_zero_prove_nothing(seed):
    rng = np.random.default_rng(seed)
    point, A = rng.standard_normal(8), rng.standard_normal((60, 8))
    flat = rng.standard_normal((4, 8))
    flat -= np.outer(flat @ point, point) / (point @ point)
    A, b = np.vstack([flat, -flat.sum(axis=0), A]), np.append(np.zeros(5), A @ point)
    solve_and_judge(A, b, "feasible")


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-7, 4e-8, 3e-8, 1e-8, 1e-9, 1e-13, 0])
def test_a_verdict_on_either_side_of_the_tolerance(gap):
    A, b = np.array([[1.0, 2], [-1, -2]]), np.array([1, -1 - gap])
    result = gd.solve(A, b)
    assert_verdict(result, "infeasible" if gap > 2e-8 else "feasible", A, b)


def test_a_tolerance_below_rounding_stalls():
    rng = np.random.default_rng(0)
    A = np.hstack([rng.standard_normal((20, 30)), 1e12 * rng.standard_normal((20, 1))])
    bounds = np.append(np.full(30, -np.inf), 1), np.append(np.full(30, np.inf), 1)
    system = {"A": A, "b": np.zeros(20), "lower": np.zeros(20), "bounds": bounds, "seed": 0}
    result = gd.solve(**system, tol=1e-14)
    assert result.status == "stalled"
    advised = float(result.message.partition("larger tol, such as ")[2].rstrip("."))
    assert gd.solve(**system, tol=advised).status == "feasible"


def arrangements(A, b):
    rng = np.random.default_rng(0)
    slack = b - A @ gd.solve(A, b, seed=0).x
    few = rng.choice(len(b), len(b) // 50, replace=False)
    orders = {
        "by a column": np.argsort(A[:, 0]),
        "by slack": np.argsort(slack),
        "by side": np.argsort(b),
        "by direction": np.lexsort((A[:, :8] > 0).T),
        "copies in runs": np.repeat(few, 50),
        "copies in turn": np.tile(few, 50),
        "mostly one row": np.append(np.zeros(len(b) - len(few), int), few),
    }
    return ((name, A[order], b[order]) for name, order in orders.items())


@pytest.mark.parametrize("slack", [(0.1, 1), (0, 1e-4)])
def test_the_order_of_rows_costs_few_passes(slack):
    A, b = feasible(100_000, 20, slack=slack)
    shuffled = gd.solve(A, b, seed=0).passes
    for name, rows, sides in arrangements(A, b):
        result = gd.solve(rows, sides, seed=0)
        assert_verdict(result, "feasible", rows, sides)
        assert result.passes <= shuffled + 2.5, name


@pytest.mark.parametrize("truth", ["feasible", "infeasible"])
def test_a_tiny_working_set_does_not_cycle(truth):
    A, b = feasible(20_000, 10, slack=(0, 1e-3) if truth == "feasible" else (-1e-6, 1e-3))
    result = gd.solve(A, b, seed=0, memory_limit=80_000)
    assert_verdict(result, truth, A, b)
    assert result.iterations > gd.solve(A, b, seed=0).iterations


SMALL_HARD = {
    "filter met": (lambda: systems.low_pass_filter(2e-3, 10_000), "feasible"),
    "filter impossible": (lambda: systems.low_pass_filter(5e-4, 10_000), "infeasible"),
    "scaled": (lambda: systems.badly_scaled(20_000, 40), "feasible"),
    "thin": (lambda: systems.thin(20_000, 40), "feasible"),
    "barely infeasible": (lambda: systems.barely_infeasible(50_000, 40), "infeasible"),
}


@pytest.mark.parametrize("name", SMALL_HARD)
def test_hard_systems_take_few_passes(name):
    build, truth = SMALL_HARD[name]
    A, b = build()
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, truth, A, b)
    assert result.passes <= 8
    assert truth == "feasible" or len(result.certificate.rows) <= A.shape[1] + 1


@pytest.mark.parametrize("orders", [0, 2])
def test_many_columns_are_solved_on_all_rows(orders):
    A, b = systems.wide_sparse(200_000, 21_000)
    A = A @ sparse.diags_array(10 ** np.random.default_rng(0).uniform(-orders, orders, 21_000))
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, "feasible", A, b)


def test_bounds_on_many_columns_do_not_densify():
    A, b = feasible(5, 30_000)
    result = gd.project(A, b - 50, bounds=(-1, 1), seed=0)
    assert_verdict(result, "feasible", A, b - 50, bounds=(-1, 1))


def test_a_small_conflict_among_many_columns_is_proved():
    A, b = systems.wide_sparse(60_000, 21_000, entries=3)
    A, b = sparse.vstack([A, -A[[5]] - A[[77]]], "csr"), np.append(b, -b[5] - b[77] - 1)
    result = gd.solve(A, b, seed=0)
    assert_verdict(result, "infeasible", A, b)
