"""The CVXPY solver, on CVXPY's own cases and against Clarabel."""

import copy
import runpy
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

cp = pytest.importorskip("cvxpy", reason="it comes with the extra 'cvxpy'")

from cvxpy.reductions.solvers import defines  # noqa: E402
from cvxpy.tests import solver_test_helpers as standard  # noqa: E402
from cvxpy.tests import test_qp_solvers  # noqa: E402

import grabp_dist as gd  # noqa: E402
from grabp_dist.cvxpy import Solver, register  # noqa: E402
from tests.methods.planted import out_of_time_at  # noqa: E402

M, N = 120, 5
LOSSES = {
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "pos": lambda r: cp.sum(cp.pos(r)),
    "pinball": lambda r: cp.sum(cp.maximum(0.9 * r, -0.1 * r)),
    "tilted": lambda r: cp.sum(0.5 * cp.abs(r) + 0.4 * r),
    "both parts": lambda r: cp.sum(0.3 * cp.pos(r) + 0.7 * cp.neg(r)),
    "weighted": lambda r: np.linspace(0.1, 3, M) @ cp.abs(r),
    "tail risk": lambda r: (t := cp.Variable()) + cp.sum(cp.pos(r - t)) / 11.5,
    "sum_largest": lambda r: cp.sum_largest(r, 10),
    "two planes": lambda r: cp.sum(cp.maximum(r, 1 - r[::-1])),
    "sum_squares": cp.sum_squares,
    "squared hinge": lambda r: cp.sum_squares(cp.pos(r)),
    "mixed": lambda r: cp.norm1(r[:70]) + cp.sum_squares(r[70:]),
    "huber": lambda r: cp.sum(cp.huber(r)),
    "dead zone": lambda r: cp.sum(cp.pos(cp.abs(r) - 0.5)),
    "mixed hinge": lambda r: cp.norm1(r[:70]) + cp.sum_squares(cp.pos(r[70:])),
    "huber beside kinks": lambda r: cp.sum(cp.huber(r[:70], 0.3)) + cp.sum(cp.pos(r[70:])),
    "largest excess": lambda r: cp.max(cp.pos(r)),
}
UNFOLDED = {
    "largest sizes": lambda r: cp.sum_largest(cp.abs(r), 10),
}
LIMITED = "norm1", "pos", "pinball", "both parts", "tail risk", "sum_largest", "dead zone"
TERMS = (lambda x: 0, lambda x: 3 * cp.sum_squares(x), lambda x: 4 * cp.norm1(x))


def data(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N)) * (rng.random((M, N)) < (1, 0.3)[seed % 2])
    return A, A @ rng.standard_normal(N) + rng.standard_t(3, M), cp.Variable(N)


def assert_optimal(problem):
    """The value is Clarabel's, and the duals meet the KKT conditions of CVXPY's standard form."""
    least = problem.solve(solver=cp.CLARABEL)
    duals = [constraint.dual_value for constraint in problem.constraints]
    assert problem.solve(solver=Solver()) == pytest.approx(least, rel=1e-6, abs=1e-6)
    assert problem.status == cp.OPTIMAL
    assert problem.solution.opt_val == pytest.approx(least, rel=1e-6, abs=1e-6)
    form = problem.get_problem_data(Solver())[0]
    found = Solver().solve_via_data(form, False, False, {})
    x, (v, y) = found["x"], np.split(found["duals"], [len(form["b"])])
    left = form["P"] @ x + form["q"] + v @ form["A"] + y @ form["F"]
    slack = form["G"] - form["F"] @ x
    for zero in form["A"] @ x - form["b"], slack.clip(max=0), y.clip(max=0), y * slack:
        np.testing.assert_allclose(zero, 0, atol=1e-6)
    np.testing.assert_allclose(left, 0, atol=1e-3 if form["P"].size else 1e-6)
    return duals


@pytest.mark.parametrize("loss", LOSSES | UNFOLDED)
def test_losses_with_terms_and_constraints(loss, widths):
    for seed in range(6):
        A, b, x = data(seed)
        constraints = [x >= -0.4, x[0] + x[1] <= 0.1, cp.sum(x) == 0.5] if seed >= 3 else []
        objective = (LOSSES | UNFOLDED)[loss](A @ x - b) + TERMS[seed % 3](x) + 2
        objective += cp.sum(x) / 50 * (seed == 0)
        assert_optimal(cp.Problem(cp.Minimize(objective), constraints))
    assert loss in UNFOLDED or max(widths) <= 2 * N + 1


def test_slacks_that_the_user_has_written_out(widths):
    A, b, x = data(0)
    u, v = cp.Variable(M, nonneg=True), cp.Variable(M)
    constraints = [A @ x + u - v == b, v >= 0]
    problem = cp.Problem(cp.Maximize(-0.8 * cp.sum(u) - 0.2 * cp.sum(v)), constraints)
    for constraint, duals in zip(constraints, assert_optimal(problem), strict=True):
        np.testing.assert_allclose(constraint.dual_value, duals, atol=1e-4)
    assert widths == [N, N]


@pytest.mark.parametrize("loss", LIMITED)
def test_a_limit_on_a_sum_arrives_tall(loss, widths):
    for seed in range(4):
        A, b, x = data(seed)
        total = LOSSES[loss](A @ x - b)
        least = cp.Problem(cp.Minimize(total), [cp.abs(x) <= 3]).solve(solver=cp.CLARABEL)
        rows = [total <= least + 3, x <= 3, x >= -3]
        problem = cp.Problem(cp.Minimize(cp.sum(x) + TERMS[seed % 3](x)), rows)
        duals = assert_optimal(problem)
        assert rows[0].dual_value == pytest.approx(duals[0], rel=1e-3, abs=1e-6)
    assert max(widths) <= 2 * N + 1


def test_dependent_columns_are_no_ray():
    A, b, _ = data(0)
    x = cp.Variable(N + 1)
    r = np.column_stack([A, A[:, 0] / 3 - A[:, 1]]) @ x - b
    for loss in "pinball", "norm1", "tilted", "sum_squares":
        assert_optimal(cp.Problem(cp.Minimize(LOSSES[loss](r))))


@pytest.mark.parametrize("seed", range(4))
def test_random_sparse_programmes(seed):
    """Most of their columns are thin by chance, in every pattern of signs and equations."""
    rng, verdicts = np.random.default_rng(seed), set()
    for _ in range(25):
        m, n = rng.integers(2, 9, 2)
        A = sparse.csr_array(rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 1.7 / m))
        x, split, b = cp.Variable(n), rng.integers(m // 2), rng.integers(0, 3, m)
        cost = -rng.integers(0, 3, m) @ A + rng.integers(-1, 2, n) * (rng.random(n) < 0.1)
        squares = (rng.random(n) < rng.choice([0, 0.5, 1])) @ cp.square(x)
        constraints = [A[split:] @ x <= b[split:]] + [A[:split] @ x == b[:split]] * bool(split)
        problem = cp.Problem(cp.Minimize(cost @ x + squares), constraints)
        problem.solve(solver=cp.CLARABEL)
        verdicts.add(truth := problem.status)
        if truth == cp.OPTIMAL:
            assert_optimal(problem)
        elif truth == cp.INFEASIBLE or cp.Problem(cp.Minimize(0), constraints).solve() == 0:
            problem.solve(solver=Solver())
            assert problem.status == truth.removesuffix("_inaccurate")
    assert cp.OPTIMAL in verdicts


@pytest.mark.parametrize(
    "case",
    [
        *(f"StandardTestLPs.test_lp_{k}" for k in range(7)),
        "StandardTestQPs.test_qp_0",
        "StandardTestQPs.test_qp_parameter_update",
        "StandardTestInfeasibleProblems.test_lp_ineq_constraints",
        "StandardTestInfeasibleProblems.test_lp_eq_constraints",
    ],
)
def test_cvxpys_standard_cases(case):
    """They assert the status, the value, the variables and the duals themselves."""
    group, name = case.split(".")
    getattr(getattr(standard, group), name)(solver=Solver())


@pytest.mark.parametrize(
    "case",
    [
        "quad_over_lin",
        "abs",
        "power",
        "power_matrix",
        "square_affine",
        "quad_form",
        "rep_quad_form",
        "affine_problem",
        "maximize_problem",
        "quad_form_bound",
        "regression_1",
        "regression_2",
        "control",
        "sparse_system",
        "smooth_ridge",
        "huber_small",
        "huber",
        "equivalent_forms_1",
        "equivalent_forms_2",
        "equivalent_forms_3",
    ],
)
def test_cvxpys_quadratic_cases(case):
    getattr(test_qp_solvers, f"test_{case}")(Solver(), use_quad_obj=False)


def test_verdicts_of_folded_models():
    A, b, x = data(0)
    loss = cp.norm1(A @ x - b)
    for constraints in [x >= 1, cp.sum(x) <= 1], [x >= 1, x <= 0], [x[0] <= -np.inf]:
        assert cp.Problem(cp.Minimize(loss), constraints).solve(solver=Solver()) == np.inf
    assert cp.Problem(cp.Minimize(loss + 1e4 * x[0])).solve(solver=Solver()) == -np.inf


def test_bounds_on_variables_and_infinite_sides():
    x = cp.Variable(3, bounds=[-1, np.array([2, 3, np.inf])])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= [np.inf, 1, 5]])
    assert problem.solve(solver=Solver()) == pytest.approx(8)
    np.testing.assert_allclose(problem.constraints[0].dual_value, [0, 1, 1], atol=1e-9)


def test_integer_and_conic_models_are_refused():
    x, k = cp.Variable(2), cp.Variable(2, integer=True)
    for objective in cp.norm2(x - 1), cp.sum(cp.exp(x)), cp.norm1(k - 0.3):
        with pytest.raises(cp.SolverError, match="GRABP"):
            cp.Problem(cp.Minimize(objective)).solve(solver=Solver())


def test_options():
    A, b, x = data(0)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), time_limit=0)
    assert problem.status == cp.USER_LIMIT
    problem.solve(solver=Solver(), tol=1e-6, seed=3, threads=1, use_quad_obj=True)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "GRABP")
    assert problem.solver_stats.solve_time > 0
    with pytest.raises(ValueError, match=r"no option 'eps'.*time_limit"):
        problem.solve(solver=Solver(), eps=1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_limit_leaves_no_duals_of_an_earlier_solve():
    A, _, x = data(0)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [A @ x <= 1, x[0] == 0])
    problem.solve(solver=Solver())
    assert problem.constraints[0].dual_value.any()
    problem.solve(solver=Solver(), time_limit=0)
    assert all(np.isnan(constraint.dual_value).all() for constraint in problem.constraints)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_more_time_never_gives_a_worse_value():
    A, b, x = data(0)
    problem, values = cp.Problem(cp.Minimize(cp.norm1(A @ (x - 50) - b))), []
    for polls in [*range(0, 60, 4), 10**9]:
        with pytest.MonkeyPatch.context() as patch:
            out_of_time_at(patch, polls)
            values.append(problem.solve(solver=Solver()))
    assert len(set(values)) > 3
    assert all(later <= earlier * (1 + 1e-8) for earlier, later in pairwise(values)), values


def test_the_name_works_once_it_is_registered(monkeypatch):
    monkeypatch.setattr(defines, "QP_SOLVERS", list(defines.QP_SOLVERS))
    monkeypatch.setitem(defines.SOLVER_MAP_QP, "GRABP", None)
    A, b, x = data(0)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    with pytest.raises(cp.SolverError, match="not installed"):
        problem.solve(solver="GRABP")
    register()
    register()
    assert cp.installed_solvers().count("GRABP") == 1
    least = problem.solve()
    assert problem.solver_stats.solver_name != "GRABP"
    assert problem.solve(solver="GRABP") == pytest.approx(least)
    assert problem.solver_stats.solver_name == "GRABP"
    with pytest.raises(cp.SolverError, match="GRABP"):
        cp.Problem(cp.Minimize(cp.norm2(x - 1))).solve(solver="GRABP")


def test_an_old_cvxpy_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(cp, "__version__", "1.8.2")
    with pytest.raises(ImportError, match=r"needs CVXPY 1\.9 or later, and this is 1\.8\.2"):
        runpy.run_path(sys.modules[Solver.__module__].__file__)


@pytest.mark.parametrize("degree", [3, 9])
def test_least_squares_are_accurate_however_they_are_conditioned(degree):
    t = np.linspace(0, 1, 20_000)
    A, x = np.vander(t, degree + 1), cp.Variable(degree + 1)
    b = np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.01, len(t))
    exact, [least], *_ = np.linalg.lstsq(A, b)
    found = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))).solve(solver=Solver())
    assert found == pytest.approx(least, rel=1e-7)
    assert degree > 3 or np.allclose(x.value, exact, rtol=1e-9)


def test_a_norm_of_thousands_of_terms_in_a_constraint():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    errors = rng.standard_normal((3000, 3)) @ (x - 1) + rng.standard_normal(3000)
    assert_optimal(cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.norm1(errors) <= 3000]))


@pytest.mark.parametrize("is_soft", [False, True])
def test_parameters_are_solved_warm_and_compiled_once(is_soft, monkeypatch):
    rng, x, models = np.random.default_rng(0), cp.Variable(4), []
    A, cost, slack, tilt = (
        rng.standard_normal((3000, 4)),
        cp.Parameter(4),
        cp.Parameter(),
        cp.Parameter(),
    )
    b, opened = 1 + rng.exponential(1, 3000), gd.Model.__init__
    rows = [x[0] + tilt * x[1] <= 0.1, x >= -slack, *([] if is_soft else [A @ x <= slack * b])]
    objective = cost @ x + (cp.sum(cp.pos(A @ x - slack * b)) if is_soft else 0)
    problem, peer = (cp.Problem(cp.Minimize(objective), rows) for _ in range(2))
    monkeypatch.setattr(gd.Model, "__init__", lambda *a, **k: models.append(opened(*a, **k)))
    chains = set()
    for step in range(5):
        cost.value, slack.value, tilt.value = rng.standard_normal(4), 1 + step, 1 + (step == 4)
        assert problem.solve(solver=Solver()) == pytest.approx(peer.solve(solver="HIGHS"))
        assert len(models) == 1 + (step == 4)
        chains.add(problem._cache.solving_chain)
    assert len(chains) == 1
    assert copy.deepcopy(problem._solver_cache).keys() == problem._solver_cache.keys()
