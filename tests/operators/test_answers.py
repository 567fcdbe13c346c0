"""Operators give the answers of their rows written out, and form few of them."""

import signal
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.methods.peers import optimum
from tests.operators.formulas import convolution, differences, kronecker, operator_of, written_out


def tall(m=200_000, n=8, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), 1 + rng.exponential(1, m), rng.standard_normal(n)


def lipschitz_projection(rng):
    t = rng.random(60)
    sides = {"b": 2 * np.abs(np.subtract.outer(t, t)).ravel()}
    return "minimize", differences(60), sides | {"cost": -np.sin(9 * t), "quadratic": np.ones(60)}


def equaliser(rng):
    A = convolution(1000 + rng.standard_normal(4000).cumsum(), 12)
    y = A.matvec(rng.standard_normal(12)) + rng.uniform(-1, 1, A.shape[0])
    return "relax", A, {"b": y, "lower": y, "penalty": "max", "weights": 1.0}


def surface(rng):
    A = kronecker(np.vander(rng.uniform(0, 50, 60), 3), np.vander(rng.uniform(-1, 1, 50), 3))
    y = A.matvec(rng.standard_normal(9)) + rng.standard_t(2, 3000)
    return "relax", A, {"b": y, "lower": y, "penalty": "sum", "weights": 0.3, "lower_weights": 0.7}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("build", [lipschitz_projection, equaliser, surface])
def test_formulas_with_their_own_rounding(build, seed):
    call, A, model = build(np.random.default_rng(seed))
    result = getattr(gd, call)(A, **model, seed=seed)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum(written_out(A), **model)[1], rel=1e-6)
    for rows in A, written_out(A):
        assert gd.check(rows, **model, x=result.x, duals=result.duals).ok
        assert not gd.check(rows, **model, x=result.x + 0.01 * result.x[::-1], duals=result.duals)


@pytest.mark.parametrize(
    ("call", "keywords"),
    [
        ("solve", {"x0": np.full(8, 9.0)}),
        ("project", {"point": np.full(8, 9.0)}),
        ("minimize", {"cost": np.ones(8)}),
        ("relax", {"cost": np.ones(8), "weights": 0.1}),
        ("relax", {"cost": np.ones(8), "penalty": "squares"}),
        ("relax", {"lower": 1.0, "penalty": "max"}),
    ],
)
def test_few_rows_are_formed(call, keywords):
    (A, b, _), log = tall(), []
    ours, theirs = (
        getattr(gd, call)(rows, b, **keywords, seed=0) for rows in (operator_of(A, log), A)
    )
    assert ours.status == theirs.status
    assert ours.objective == pytest.approx(theirs.objective)
    assert ours.max_violation == pytest.approx(theirs.max_violation, abs=1e-7)
    np.testing.assert_array_equal(ours.violated, theirs.violated)
    assert sum(map(len, log)) < len(b) / 3


@pytest.mark.parametrize("penalty", ["sum", "squares"])
def test_where_most_rows_are_broken_memory_stays_small(penalty):
    rng = np.random.default_rng(0)
    A = kronecker(rng.standard_normal((500, 6)), rng.standard_normal((400, 8)))
    y = A.matvec(rng.standard_normal(48)) + rng.standard_normal(A.shape[0])
    wanted = gd.relax(written_out(A), y, lower=y, penalty=penalty).objective
    gd.relax(A, y, lower=y, penalty=penalty, max_iter=1)  # Compiling takes memory too.
    tracemalloc.start()
    result = gd.relax(A, y, lower=y, penalty=penalty, memory_limit=48_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, result.objective) == ("optimal", pytest.approx(wanted))
    assert peak < 48_000_000 < 8 * np.prod(A.shape)


def test_count_drops_the_wild_rows():
    A, b, _ = tall(20_000)
    b[::1000] = -50
    result = gd.relax(operator_of(A), b, penalty="count", seed=0)
    assert result.violated.tolist() == list(range(0, 20_000, 1000))


@pytest.mark.parametrize("stop", ["rows", "residual", "gap"])
def test_check_reports_what_it_does_for_the_matrix(stop):
    A, b, cost = tall(50_000)
    A *= 5
    for tol in 1e-8, 0.5:
        given = {"b": b, "lower": -2 * b, "x": cost / 20, "x0": cost, "stop": stop, "tol": tol}
        ours, theirs = gd.check(operator_of(A), **given), gd.check(A, **given)
        assert (ours.ok, ours.worst_row) == (theirs.ok, theirs.worst_row)
        assert ours.max_violation == pytest.approx(theirs.max_violation)


def test_a_zero_row_that_no_x_meets_is_found():
    b = np.ones(300 * 300)
    b[301 * 123] = -1
    result = gd.solve(differences(300), b)
    assert (result.status, result.certificate.rows.tolist()) == ("infeasible", [301 * 123])


def test_a_hard_zero_row_among_sampled_soft_ones():
    A, b, _ = tall(50_000)
    weights = np.ones(len(b))
    A[31_234], b[31_234], weights[31_234] = 0, -1, np.inf
    result = gd.relax(operator_of(A), b, lower=b, weights=weights, seed=0)
    assert (result.status, result.certificate.rows.tolist()) == ("infeasible", [31_234])


def test_broken_zero_rows_do_not_hide_the_others():
    A, b, cost = tall(50_000)
    A[np.arange(len(A)) % 10 > 0], b[np.arange(len(A)) % 100 == 1] = 0, -1000
    ours, theirs = (gd.relax(rows, b, cost=cost, seed=0) for rows in (operator_of(A), A))
    assert (ours.status, ours.objective) == ("optimal", pytest.approx(theirs.objective, abs=1e-5))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_list_is_stacked(is_lazy):
    A, b, cost = tall(30_000)
    b[::7000] = 0.1
    weights = np.random.default_rng(1).choice([0, 0.1, np.inf], len(b))
    blocks = [
        operator_of(A[:9000]), A[9000], sparse.csr_array(A[9001:14_000]), A[:0],
        da.from_array(A[14_000:20_000], 2500), operator_of(sparse.csr_array(A[20_000:])),
    ]  # fmt: skip
    lazy = (lambda vector: da.from_array(vector, 4000)) if is_lazy else np.asarray
    ours = gd.relax(blocks, lazy(b), lower=-3, weights=lazy(weights), cost=cost)
    theirs = gd.relax(A, b, lower=-3, weights=weights, cost=cost)
    assert ours.objective == pytest.approx(theirs.objective)
    np.testing.assert_array_equal(ours.violated, theirs.violated)
    np.testing.assert_array_equal(ours.duals.rows, theirs.duals.rows)


def test_a_model_is_never_stale():
    (A, b, cost), (more, sides, _) = tall(30_000), tall(20_000, seed=1)
    with gd.Model(operator_of(A), b) as model:

        def agree(A, b, cost):
            assert model.minimize(cost=cost).objective == pytest.approx(
                gd.minimize(A, b, cost=cost).objective
            )
            assert model.relax(cost=cost, weights=0.05).objective == pytest.approx(
                gd.relax(A, b, cost=cost, weights=0.05).objective
            )

        agree(A, b, cost)
        model.update(b=da.from_array(b := b[::-1], 7000))
        agree(A, b, cost)
        assert model.add_rows(operator_of(more), sides / 2) == range(30_000, 50_000)
        agree(A := np.vstack([A, more]), b := np.append(b, sides / 2), cost + 0.1)
        with pytest.raises(ValueError, match=r"disagree in row .* of the added RowOperator A"):
            model.add_rows(gd.RowOperator(more.shape, more.__matmul__, (-more).__getitem__), 0.0)
        with pytest.raises(ValueError, match="b is nan in row 50001"):
            model.add_rows([more[0], operator_of(more[:1])], [1, np.nan])
        model.add_rows([-cost], 0.01)
        model.update(b=0.5)
        agree(np.vstack([A, -cost]), 0.5, cost)
        results = model.map("solve", [{"b": 1.0}, {"b": -1.0}])
        assert [result.status for result in results] == ["feasible", "infeasible"]


def test_float32_and_results_that_share_their_memory():
    A, b, cost = tall(50_000)
    A, out = A.astype(np.float32), np.empty(len(A), np.float32)

    def matvec(x):
        np.matmul(A, x.astype(np.float32), out=out)
        x[:] = np.nan
        return out

    result = gd.minimize(gd.RowOperator(A.shape, matvec, A.__getitem__), b, cost=cost)
    assert result.objective == pytest.approx(gd.minimize(A, b, cost=cost).objective)
    assert gd.check(A, b, cost=cost, x=result.x, duals=result.duals).ok


def test_ctrl_c_is_heard_between_calls():
    (A, b, _), calls = tall(400_000), []

    def rows(numbers):
        calls.append(len(numbers))
        if calls.count(2**16) == 1 == len(numbers) // 2**16:
            signal.raise_signal(signal.SIGINT)
        return A[numbers]

    result = gd.relax(gd.RowOperator(A.shape, A.__matmul__, rows), b, lower=b)
    assert result.status == "interrupted"
    assert calls.count(2**16) == 1


def test_a_checkpoint_belongs_to_its_operator(tmp_path):
    A, b, cost = tall(50_000)
    given = {"b": b, "cost": cost, "checkpoint": tmp_path / "state"}
    assert gd.minimize(operator_of(A), **given, max_iter=0).status == "iteration_limit"
    assert gd.minimize(operator_of(A), **given).status == "optimal"
    A[777, 3] += 1
    with pytest.raises(ValueError, match="belongs to another problem"):
        gd.minimize(operator_of(A), **given)


def test_duals_and_the_broken_rows_make_up_the_prices():
    """This is the manual's recipe."""
    A, b, cost = tall(20_000)
    result = gd.relax(operator_of(A), b, lower=-b, cost=30 * cost, weights=2.0)
    broken, y = result.violated, np.zeros(len(b))
    y[broken] = np.where(A[broken] @ result.x > b[broken], 2.0, -2.0)
    np.add.at(y, result.duals.rows, result.duals.weights)
    assert len(broken)
    np.testing.assert_allclose(y @ A, -30 * cost, rtol=1e-7)
