"""What the paper assumes away, and input that is wrong."""

import dataclasses
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.methods.planted import assert_verdict, feasible

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_method = pytest.mark.parametrize("method", ["auto", "grabp-a", "grabp-c"])
every_form = pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, lambda A: da.from_array(A, (50, -1))]
)


@every_method
@every_form
def test_zero_rows_and_blocks_and_infinite_sides(method, form):
    A, b = feasible()
    A[50:100], b[50:75], b[75:100], b[200:250] = 0, 0, 3, np.inf
    assert_verdict(gd.solve(form(A), b, method=method, seed=0), "feasible", A, b)


@every_method
@every_form
def test_an_impossible_zero_row_is_a_proof(method, form):
    A, b = feasible()
    A[123], b[123] = 0, -1e-10
    result = gd.solve(form(A), b, method=method, seed=0)
    assert_verdict(result, "infeasible", A, b)
    assert result.certificate.rows.tolist() == [123]


@every_method
def test_a_zero_row_whose_side_is_rounding_error_is_met_unless_tol_is_0(method):
    A, b = feasible()
    A[123], b[123] = 0, 0.3 - (0.1 + 0.2)
    result = gd.solve(A, b, method=method, seed=0)
    assert (result.status, gd.check(A, b, x=result.x).ok) == ("feasible", True)
    assert not gd.check(A, b, x=result.x, tol=0).ok
    proof = gd.solve(A, b, method=method, seed=0, tol=0).certificate
    assert proof.rows.tolist() == [123]
    assert gd.check(A, b, certificate=proof).ok


@every_method
def test_crossed_sides_and_bounds_are_proofs(method):
    A, b = feasible()
    lower = np.where(np.arange(300) == 9, b + 1, -np.inf)
    result = gd.solve(A, b, lower=lower, method=method)
    assert_verdict(result, "infeasible", A, b, lower=lower)
    assert result.certificate.rows.tolist() == [9, 9]
    bounds = np.where(np.arange(12) == 4, 10.0, -9), 9
    result = gd.solve(A, b, bounds=bounds, method=method)
    assert_verdict(result, "infeasible", A, b, bounds=bounds)
    assert gd.check(A, b, bounds=bounds, certificate=result.certificate).ok


@every_method
@pytest.mark.parametrize("stop", ["rows", "residual", "gap"])
def test_b_may_be_zero(method, stop):
    A = np.abs(feasible()[0])
    result = gd.solve(A, np.zeros(300), x0=np.ones(12), method=method, stop=stop, seed=0)
    assert result.success
    assert np.max(A @ result.x) < 1e-6


@every_method
@pytest.mark.parametrize("stop", ["rows", "residual", "gap"])
@pytest.mark.parametrize("m", [300, 5000])
def test_a_feasible_start_comes_back_unchanged(method, stop, m):
    A, b = feasible(m)
    x0 = gd.project(A, b, seed=0).x
    result = gd.solve(A, b + 1e-12, x0=x0, method=method, stop=stop)
    assert (result.status, result.iterations) == ("feasible", 0)
    np.testing.assert_array_equal(result.x, x0)


@every_method
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, da.asarray])
@pytest.mark.parametrize(
    ("shape", "side", "truth"),
    [
        ((0, 3), 0, "feasible"),
        ((0, 0), 0, "feasible"),
        ((3, 0), 1, "feasible"),
        ((3, 0), -1, "infeasible"),
        ((1, 1), -1, "feasible"),
        ((1, 4), -1, "feasible"),
        ((4, 1), -1, "feasible"),
    ],
)
def test_tiny_shapes(method, form, shape, side, truth):
    A, b = np.ones(shape), np.full(shape[0], float(side))
    result = gd.solve(form(A), b, method=method, seed=0)
    assert result.x.shape == (shape[1],)
    assert_verdict(result, truth, A, b)


@every_method
def test_bounds_alone(method):
    A, b = np.zeros((0, 3)), np.zeros(0)
    assert_verdict(gd.solve(A, b, bounds=(1, 2), method=method), "feasible", A, b, bounds=(1, 2))


def test_more_blocks_than_rows():
    A, b = feasible(8, 3, seed=2)
    assert_verdict(gd.solve(A, b, method=gd.GRABP(blocks=50), x0=[9, 9, 9]), "feasible", A, b)


@pytest.mark.parametrize("theta", [0, 0.5, 1])
def test_equal_blocks_do_not_empty_the_greedy_set(theta):
    for size in np.linspace(0.1, 0.9, 9):
        A, b = size * np.eye(7), np.full(7, -1 / 3)
        result = gd.solve(A, b, method=gd.GRABP(relaxation=1, blocks=7, theta=theta), seed=0)
        assert (result.status, result.iterations) == ("feasible", 7)


@pytest.mark.parametrize("rule", [{"p": 400}, {"mu": 400}])
def test_large_powers_neither_overflow_nor_vanish(rule):
    A, b = feasible()
    assert gd.solve(1e3 * A, 1e3 * b, method=gd.GRABP(relaxation=1, **rule), seed=0).success


@pytest.mark.parametrize("blocks", [1, 2], ids=["zero direction", "bouncing"])
def test_grabp_stalls_on_an_infeasible_system(blocks):
    result = gd.solve([[1.0], [-1.0]], [-1.0, -1.0], method=gd.GRABP(blocks=blocks), seed=0)
    assert (result.status, result.certificate) == ("stalled", None)
    assert np.isfinite(result.x).all()
    assert "auto" in result.message


@pytest.mark.parametrize("size", [1e-200, 1e-30, 1e30, 1e200])
@pytest.mark.parametrize("stop", ["rows", "residual"])
def test_extreme_magnitudes(size, stop):
    A, b = feasible()
    result = gd.solve(size * A, size * b, stop=stop, seed=0)
    assert result.success
    assert np.max(A @ result.x - b) < 1e-6
    assert not gd.check(size * A, size * b, x=np.zeros(12), stop=stop).ok
    assert gd.solve(size * A, size * b, method="grabp-a").status in ("feasible", "stalled")


@every_method
@every_form
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("side", [1.0, np.inf])
def test_a_bad_coefficient_is_named(method, form, value, side):
    A, b = feasible(3000)
    A[2717, 5], b[2717] = value, side
    with pytest.raises(ValueError, match=rf"{value} in row 2717, column 5"):
        gd.solve(form(A), b, method=method, seed=0)


def test_a_proof_does_not_excuse_a_bad_row():
    A, b = feasible(50_000, slack=(-2, -1))
    A[41_234, 0] = np.nan
    with pytest.raises(ValueError, match="row 41234"):
        gd.solve(A, b, seed=0)


@every_form
@pytest.mark.parametrize(("name", "value"), [("b", np.nan), ("b", -np.inf), ("lower", np.inf)])
def test_a_bad_side_is_named(form, name, value):
    A, b = feasible()
    sides = {"b": b, "lower": b - 9}
    sides[name][171] = value
    with pytest.raises(ValueError, match=rf"{name} is {value} in row 171"):
        gd.solve(form(A), **sides)


@every_method
@pytest.mark.parametrize(("part", "value"), [("indices", 12), ("indices", -1), ("indptr", 10**6)])
def test_a_broken_csr_matrix_is_refused(method, part, value):
    A, b = feasible()
    A = sparse.csr_array(A)
    getattr(A, part)[30] = value
    with pytest.raises(ValueError, match=r"broken CSR matrix: row \d+"):
        gd.solve(A, b, method=method)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "simplex"}, "method"),
        ({"stop": "never"}, "stop must be one of rows, residual, gap"),
        ({"tol": -1}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"seed": "a"}, "seed"),
        ({"threads": 0}, "threads"),
        ({"memory_limit": "lots"}, "memory_limit"),
        ({"callback": 3}, "callback"),
        ({"client": "tcp://127.0.0.1:1"}, "client"),
        ({"x0": np.zeros(5)}, "x0 must have 12 entries"),
        ({"x0": np.zeros((3, 4))}, "x0 must have 12 entries"),
        ({"x0": np.full(12, np.nan)}, "x0 has nan at index 0"),
        ({"x0": np.zeros(12, complex)}, "x0 must hold real numbers"),
    ],
)
def test_a_bad_argument_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        gd.solve(*feasible(), **options)


@pytest.mark.parametrize(
    "fields",
    [
        {"step": "long"},
        {"relaxation": 2},
        {"relaxation": 0},
        {"blocks": 0},
        {"blocks": "many"},
        {"theta": 1.1},
        {"p": 0},
        {"mu": -1},
        {"p": 2, "mu": 2},
    ],
    ids=str,
)
def test_methods_are_checked_when_built(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        gd.GRABP(**fields)


def test_methods_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        gd.GRABP().theta = 1


@every_method
def test_the_callers_arrays_are_left_alone(method):
    A, b = feasible(density=0.5)
    A = sparse.csr_array(A)[:, ::-1]  # with unsorted indices, which SciPy likes to sort in place
    arrays = [
        A.data,
        A.indices,
        A.indptr,
        b,
        lower := b - 5,
        x0 := np.ones(12),
        high := np.full(12, 9.0),
    ]
    copies = [array.copy() for array in arrays]
    with warnings.catch_warnings(action="error"):
        result = gd.solve(A, b, lower=lower, bounds=(None, high), x0=x0, method=method, seed=0)
    assert result.success
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
        assert array.flags.writeable
