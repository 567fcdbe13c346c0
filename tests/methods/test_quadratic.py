"""Quadratic costs. The random comparison with Clarabel is in test_random_models.py."""

import dataclasses

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._methods.linear import normal_equations
from tests.methods.peers import optimum

NO_ROWS = {"A": np.zeros((0, 3)), "b": np.zeros(0)}


def tall(m=3000, n=12, rank=None, seed=0):
    rng = np.random.default_rng(seed)
    A, factor = rng.standard_normal((m, n)), rng.standard_normal((rank or 2 * n, n))
    model = {"A": A, "b": A @ np.ones(n) + rng.exponential(1, m), "cost": rng.standard_normal(n)}
    return model | {"quadratic": factor.T @ factor}


def proved(call, **model):
    result = call(**model)
    assert gd.check(**model, x=result.x, duals=result.duals, ray=result.ray).ok
    return result


def test_a_weighted_projection_and_its_price():
    result = proved(gd.minimize, A=[[1, 1]], b=None, lower=[3], quadratic=[1, 2])
    np.testing.assert_allclose(result.x, [2, 1], atol=1e-10)
    np.testing.assert_allclose(result.duals.weights, [-2])
    assert result.objective == pytest.approx(3)


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.coo_matrix, pd.DataFrame, da.from_array, np.ndarray.tolist]
)
def test_every_form_of_a_singular_matrix(form):
    model = tall(300, rank=4)
    result = proved(gd.minimize, **model | {"quadratic": form(model["quadratic"])})
    assert result.objective == pytest.approx(optimum(**model)[1], rel=1e-7)


def test_a_singular_covariance_in_float32_is_convex_enough():
    model = tall(300, rank=4)
    rounded = model["quadratic"].astype(np.float32)
    assert np.linalg.eigvalsh(rounded.astype(float)).min() < -1e-9
    result = proved(gd.minimize, **model | {"quadratic": rounded})
    assert result.objective == pytest.approx(optimum(**model)[1], rel=1e-5)


def test_a_long_sparse_smoother():
    n, rng = 3000, np.random.default_rng(0)
    differences = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    order, y = rng.permutation(n), np.sin(np.arange(n) / 300) + rng.normal(0, 0.1, n)
    Q = sparse.csr_array(100 * differences.T @ differences + sparse.eye_array(n))[order][:, order]
    rises = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n), format="csr")[:, order]
    assert proved(gd.minimize, A=rises, b=1e-3, cost=-y[order], quadratic=Q).status == "optimal"


@pytest.mark.parametrize("rung", [0, -1], ids=["diagonal", "QR"])
def test_the_other_preconditioners(rung, monkeypatch):
    prepare = normal_equations.NormalEquations.__init__

    def with_one_rung(self, *arguments):
        prepare(self, *arguments)
        self._ladder = [[normal_equations.Jacobi(), *self._ladder][rung]]

    monkeypatch.setattr(normal_equations.NormalEquations, "__init__", with_one_rung)
    model = tall(300)
    assert proved(gd.minimize, **model).objective == pytest.approx(optimum(**model)[1], rel=1e-7)


@pytest.mark.parametrize("penalty", ["sum", "squares", "max"])
def test_a_ridge_on_many_rows_takes_few_passes(penalty):
    model = tall(60_000, 10)
    model |= {"lower": model["b"], "quadratic": np.full(10, 1 if penalty == "max" else 5000.0)}
    result = proved(gd.relax, **model, penalty=penalty)
    assert result.status == "optimal"
    assert result.passes < 10
    if penalty == "squares":
        A, b = model["A"], model["b"]
        exact = np.linalg.solve(2 * A.T @ A + 5000 * np.eye(10), 2 * A.T @ b - model["cost"])
        np.testing.assert_allclose(result.x, exact, atol=2e-4)


@pytest.mark.parametrize("rows", [NO_ROWS, {"A": [[1, 1, 0]], "b": [5]}], ids=["none", "one"])
def test_a_ray_lies_where_the_cost_is_flat(rows):
    Q = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]])
    result = proved(gd.minimize, **rows, cost=[1, 0, 1], quadratic=Q)
    assert result.status == "unbounded"
    np.testing.assert_allclose(result.ray, [-1, 1, 0], atol=1e-12)
    bent = gd.check(**rows, cost=[1, 0, 1], quadratic=Q, x=result.x, ray=[-1, 1, -1e-3])
    assert "variable 2 rises" in bent.message
    assert not bent.ok
    least = proved(gd.minimize, **rows, cost=[1, 1, 1], quadratic=Q)
    assert least.objective == pytest.approx(-0.75)


def test_an_optimum_at_the_origin_and_a_conflict():
    model = tall(300) | {"cost": None, "b": np.ones(300)}
    assert np.abs(proved(gd.minimize, **model).x).max() < 1e-8
    conflict = gd.minimize(**model | {"b": -np.ones(300)})
    assert gd.check(model["A"], -1, certificate=conflict.certificate).ok


@pytest.mark.parametrize("extra", [{}, {"penalty": "sum"}], ids=["minimize", "relax"])
def test_check_refuses_what_is_not_optimal(extra):
    model = tall(300) | extra
    result = proved(gd.relax if extra else gd.minimize, **model)
    claim = {"x": result.x, "duals": result.duals}
    for other in None, model["quadratic"] * (1 + 1e-5):
        assert not gd.check(**model | {"quadratic": other}, **claim).ok
    assert not gd.check(**model, **claim | {"x": result.x + 1e-5 * (1 - result.x)}).ok


@pytest.mark.parametrize(
    ("Q", "cause"),
    [
        ([[1, 1, 0], [0, 1, 0], [0, 0, 1]], r"not symmetric: it has 1.0 in row 0, column 1"),
        ([[1, 0, 0], [0, 1, np.nan], [0, 0, 1]], "nan in row 1, column 2"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "indefinite"),
        ([[0, 1, 0], [1, 0, 0], [0, 0, 0]], "indefinite"),
        ([[1e6, 0, 0], [0, 1e-2, 2e-2], [0, 2e-2, 1e-2]], "indefinite"),
        ([[1, 0, 0], [0, -1e-6, 0], [0, 0, 1]], "diagonal at index 1"),
    ],
)
@pytest.mark.parametrize("n", [3, 40])
def test_a_bad_matrix_is_refused(Q, cause, n):
    Q = np.pad(np.array(Q, float), (0, n - 3))
    for form in Q, sparse.csc_array(Q):
        with pytest.raises(ValueError, match=f"quadratic .*{cause}"):
            gd.minimize(np.eye(n), 1, quadratic=form)


def test_other_bad_arguments():
    for Q, cause in (([1, -1, 1], "indefinite"), ([1, np.inf, 1], "finite"), ([1, 1], "shape")):
        with pytest.raises(ValueError, match=cause):
            gd.relax(np.eye(3), 1, quadratic=Q)
    with pytest.raises(ValueError, match="quadratic does not go with penalty='count'"):
        gd.relax(np.eye(3), 1, quadratic=np.ones(3), penalty="count")
    with pytest.raises(ValueError, match="quadratic is checked only"):
        gd.check(np.eye(3), 1, x=np.zeros(3), quadratic=np.ones(3))
    frame = pd.DataFrame(np.eye(3), columns=list("abc"))
    with pytest.warns(UserWarning, match="quadratic has the labels of A's columns"):
        gd.minimize(frame, 1, quadratic=frame.cov().iloc[::-1, ::-1])


def test_the_terms_that_a_file_leaves_unread_can_be_given(tmp_path):
    (path := tmp_path / "a.lp").write_text("min\n-4 x + [ 2 x^2 ] / 2 + 1\nst\nx <= 9\nend")
    problem = gd.load(path)
    with pytest.raises(ValueError, match="objective is quadratic"):
        gd.minimize(problem)
    assert proved(gd.minimize, A=problem, quadratic=[2]).objective == pytest.approx(-3)
    objective = dataclasses.replace(problem.objective, maximise=True)
    with pytest.raises(ValueError, match="maximised"):
        gd.minimize(dataclasses.replace(problem, objective=objective), quadratic=[2])


def test_a_checkpoint_resumes_and_knows_its_matrix(tmp_path):
    model = tall(50_000) | {"checkpoint": tmp_path / "run.ckpt", "seed": 0}
    first = gd.minimize(**model, max_iter=1)
    assert first.status == "iteration_limit"
    for other in None, 2 * model["quadratic"]:
        with pytest.raises(ValueError, match="another method"):
            gd.minimize(**model | {"quadratic": other})
    resumed = gd.minimize(**model)
    assert resumed.iterations > 1
    assert resumed.objective == pytest.approx(gd.minimize(**tall(50_000)).objective, rel=1e-8)
