"""The cheapest point, against HiGHS and against weak duality."""

import dataclasses

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import grabp_dist as gd
from benchmarks import systems
from tests.methods.peers import optimum as reference_optimum
from tests.methods.planted import feasible, with_conflict
from tests.methods.reference import bound_from, is_proof, meets_rows
from tests.shared_data import shared

seeds = st.integers(0, 10**6)


def judge(result, truth, optimum, cost, A, b, **sides):
    assert result.status == truth, result.message
    if truth == "infeasible":
        assert is_proof(result.certificate, A, b, **sides)
        return
    assert meets_rows(result.x, A, b, **sides)
    assert result.objective == pytest.approx(cost @ result.x)
    evidence = {"duals": result.duals} if truth == "optimal" else {"ray": result.ray}
    assert gd.check(A, b, cost=cost, x=result.x, **evidence, **sides).ok
    if truth == "optimal":
        assert result.success
        assert result.objective == pytest.approx(optimum, 1e-6, 1e-6)
        assert bound_from(result.duals, cost, A, b, **sides) == pytest.approx(optimum, 1e-6, 1e-6)
    else:
        assert cost @ result.ray < 0
        assert np.all(A @ result.ray <= 1e-10 * (abs(A) @ np.abs(result.ray)))


@st.composite
def programs(draw):
    rng = np.random.default_rng(seed := draw(seeds))
    m, n = draw(st.sampled_from([4, 60, 2500])), draw(st.sampled_from([1, 3, 12, 50]))
    slack = draw(st.sampled_from([(0.1, 1), (0, 0), (-0.3, 1)]))
    A, b = feasible(m, n, seed, slack, density=draw(st.sampled_from([1, 0.3])))
    cost = rng.standard_normal(n) * (rng.random(n) < 0.8)
    if draw(st.booleans()):  # a degenerate cost, which a few rows span
        cost = -rng.uniform(1, 2, 2) @ A[:2]
    return A, b, cost, rng


@given(programs(), st.sampled_from([np.asarray, sparse.csr_array]), st.booleans())
def test_against_highs(program, form, boxed):
    A, b, cost, _ = program
    sides = {"bounds": (-2, 3) if boxed else None}
    result = gd.minimize(form(A), b, cost=cost, seed=0, **sides)
    judge(result, *reference_optimum(A, b, cost=cost, **sides), cost, A, b, **sides)


@given(programs())
def test_scaled_sorted_and_duplicated_rows(program):
    A, b, cost, rng = program
    expected = reference_optimum(A, b, cost=cost)
    order = np.argsort(b).repeat(rng.integers(1, 4, len(b)))
    rows, columns = 10 ** rng.uniform(-3, 3, len(order)), 10 ** rng.uniform(-3, 3, len(cost))
    A, b, cost = rows[:, None] * A[order] * columns, rows * b[order], cost * columns
    judge(gd.minimize(A, b, cost=cost, seed=0), *expected, cost, A, b)


@given(seeds, st.sampled_from([5, 45]), st.booleans())
def test_rank_deficient_matrices(seed, n, leaves_the_span):
    (A, b), rng = feasible(2000, n, seed), np.random.default_rng(seed + 1)
    cost, mixing = rng.standard_normal(n), rng.integers(-2, 3, (n, 3))
    _, optimum = reference_optimum(A := A.round(3), b, cost=cost)
    A, cost = np.hstack([A, A @ mixing]), np.append(cost, cost @ mixing + leaves_the_span)
    truth = "unbounded" if leaves_the_span else "optimal"
    judge(gd.minimize(A, b, cost=cost, seed=0), truth, optimum, cost, A, b)


@pytest.mark.parametrize("form", [np.asarray, lambda A: da.from_array(A, (7000, -1))])
def test_one_row_in_many_may_be_all_that_bounds_the_cost(form):
    A, b = feasible(60_000, 6)
    A, cost = np.column_stack([A, np.zeros(len(b))]), np.append(np.zeros(6), -1.0)
    judge(gd.minimize(form(A), b, cost=cost, seed=0), "unbounded", None, cost, A, b)
    A[31_337], b[31_337] = -cost, 1e6
    judge(gd.minimize(form(A), b, cost=cost, seed=0), "optimal", -1e6, cost, A, b)


@pytest.mark.parametrize("digits", [6, 10, 20])
def test_a_far_away_optimum_is_not_called_unbounded(digits):
    result = gd.minimize([[10.0**-digits, 1], [0, -1]], [1, 0], cost=[-1, 0], seed=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-(10.0**digits)))


def test_a_ray_is_no_verdict_if_the_rows_conflict():
    A, b = with_conflict(*feasible(30_000, 6))
    A, cost = np.column_stack([A, np.zeros(len(b))]), np.append(np.zeros(6), 1.0)
    judge(gd.minimize(A, b, cost=cost, seed=0), "infeasible", None, cost, A, b)


def test_a_cone_whose_every_row_is_tight():
    rng = np.random.default_rng(0)
    A = sparse.csr_array(rng.integers(-1, 2, (30_000, 20)) * (rng.random((30_000, 20)) < 0.2))
    A, b = sparse.hstack([A, -1.0 * (rng.random((30_000, 1)) < 0.01)], "csr"), np.zeros(30_000)
    cost, sides = A.sum(axis=0), {"bounds": (-1, 1)}
    result = gd.minimize(A, b, cost=cost, seed=0, **sides)
    judge(result, *reference_optimum(A, b, cost=cost, **sides), cost, A, b, **sides)


def test_tall_systems_take_few_passes_and_a_run_cut_short_has_a_bound():
    (A, b), cost = feasible(200_000, 50), np.ones(50)
    best = gd.minimize(A, b, cost=cost, seed=0)
    assert (best.status, best.passes <= 4) == ("optimal", True)
    cut = gd.minimize(A, b, cost=cost, seed=0, max_iter=1)
    assert (cut.status, cut.success) == ("iteration_limit", False)
    bound = bound_from(cut.duals, cost, A, b)
    assert bound <= best.objective
    assert float(cut.message.split("at least ")[1].split(". ")[0]) == pytest.approx(bound)


def test_a_files_sense_and_constant_are_kept(tmp_path):
    text = "Maximize\n gain: 3 a + 2 b + 10\nSubject To\n c1: a + b <= 4\n c2: a <= 3\nEnd\n"
    (tmp_path / "m.lp").write_text(text)
    problem = gd.load(tmp_path / "m.lp")
    result = gd.minimize(problem)
    assert (result.objective, *result.x) == pytest.approx([21, 3, 1])
    assert gd.check(problem, x=result.x, duals=result.duals).ok
    assert gd.minimize(problem, cost=[1, 1]).objective == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("cost", "truth"), [([0, 0], "optimal"), ([0, 2], "unbounded")])
def test_no_rows(cost, truth):
    A, b, cost = np.zeros((0, 2)), np.zeros(0), np.array(cost, float)
    judge(gd.minimize(A, b, cost=cost), truth, 0, cost, A, b)


def test_check_refuses_what_is_not_optimal_or_no_ray():
    (A, b), cost = feasible(), np.ones(12)
    best, inside = gd.minimize(A, b, cost=cost, seed=0), gd.solve(A, b, seed=0).x
    skewed = dataclasses.replace(best.duals, weights=best.duals.weights * (1 + 1e-5))
    for evidence, finding in [
        ({"x": inside, "duals": best.duals}, "away from their bound"),
        ({"x": best.x, "duals": skewed}, "is not met"),
        ({"x": best.x - cost, "duals": best.duals}, "breaks"),
        ({"x": inside, "ray": -cost}, "it leaves row"),
        ({"x": inside, "ray": 0 * cost}, "does not clearly improve"),
    ]:
        report = gd.check(A, b, cost=cost, **evidence)
        assert (report.ok, finding in report.message) == (False, True), report.message


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (None, "cost is missing"),
        (np.ones(5), "cost must have 12 entries"),
        (np.full(12, np.nan), "cost has nan at index 0"),
    ],
)
def test_a_bad_cost_is_named(cost, words):
    with pytest.raises(ValueError, match=words):
        gd.minimize(*feasible(), cost=cost)


@pytest.mark.filterwarnings("ignore:.*first set of each section")
@pytest.mark.parametrize("name", ["afiro", "agg", "bore3d", "e226", "israel", "scsd1", "share2b"])
def test_netlib(name):
    problem = gd.load(shared(f"data/netlib/{name}.mps.gz"))
    result = gd.minimize(problem, seed=0)
    assert result.objective == pytest.approx(systems.netlib_optima()[name], 1e-7)
    assert gd.check(problem, x=result.x, duals=result.duals).ok


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("flights_separation.mat", -1198), ("diamonds_minimax.npz", 0.81480944207)],
)
def test_models_from_statistics(name, optimum):
    result = gd.minimize(gd.load(shared(f"data/applications/{name}")), seed=0)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, 1e-8))
