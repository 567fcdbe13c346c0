"""A mistake in an operator's functions is an error, and never a verdict."""

import traceback

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.operators.formulas import operator_of
from tests.operators.test_answers import tall

A, B, COST = tall(20_000)
CALLS = {
    "solve": lambda rows: gd.solve(rows, 1.0),
    "infeasible": lambda rows: gd.solve(rows, -1.0),
    "project": lambda rows: gd.project(rows, 1.0, point=COST),
    "minimize": lambda rows: gd.minimize(rows, 1.0, cost=COST),
    "relax": lambda rows: gd.relax(rows, -1.0),
    "check": lambda rows: gd.check(rows, 1.0, x=np.zeros(8)),
}


def with_entry(values, place, entry):
    values[place] = entry
    return values


def outside(numbers):
    rows = sparse.csr_array(A[numbers])
    rows.indices[0] = 8
    return rows


MISTAKES = {
    "short product": ({"matvec": lambda x: A[1:] @ x}, r"shape \(20000,\), not \(19999,\)"),
    "no product": ({"matvec": lambda x: None}, "real numbers, not NoneType"),
    "complex": ({"matvec": lambda x: A @ x + 0j}, "real numbers, not complex128"),
    "nan": (
        {"matvec": lambda x: with_entry(A @ x, 4321, np.nan)},
        "nan in row 4321 .* row 4324 of",
    ),
    "masked": ({"matvec": lambda x: np.ma.masked_array(A @ x, B[77] == B)}, "nan in row 77 of"),
    "affine": ({"matvec": lambda x: A @ x - 1e-3}, r"disagree in row \d+"),
    "clipped": ({"matvec": lambda x: np.minimum(A @ x, 0)}, r"disagree in row \d+"),
    "transposed": ({"rows": lambda k: A[k].T}, r"must give shape \(\d+, 8\)"),
    "inf": ({"rows": lambda k: with_entry(A[k], (-1, 5), np.inf)}, r"inf in column 5 of row \d+"),
    "index": ({"rows": outside}, "broken matrix"),
    "off by one": ({"rows": lambda k: A[k - 1]}, r"disagree in row \d+"),
    "one column": ({"rows": lambda k: A[k] * (1 + 1e-6 * np.eye(8)[2])}, r"disagree in row \d+"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_error_names_the_operator(mistake, call):
    change, message = MISTAKES[mistake]
    wrong = gd.RowOperator(A.shape, **{"matvec": A.__matmul__, "rows": A.__getitem__} | change)
    with pytest.raises(ValueError, match=message) as caught:
        CALLS[call]([operator_of(A[:3]), wrong])
    assert "RowOperator A[1]" in str(caught.value)


@pytest.mark.parametrize("function", ["matvec", "rows"])
def test_one_wrong_row_that_the_optimum_rests_on(function):
    row = gd.minimize(A, B, cost=COST).duals.rows[0]
    other = with_entry(A.copy(), row, A[row] * 1.001)
    matrices = (other, A) if function == "matvec" else (A, other)
    wrong = gd.RowOperator(A.shape, matrices[0].__matmul__, matrices[1].__getitem__)
    with pytest.raises(ValueError, match=f"disagree in row {row} of"):
        gd.minimize(wrong, B, cost=COST)


@pytest.mark.parametrize("function", ["matvec", "rows"])
def test_their_own_exceptions_arrive(function):
    def faulty(argument):
        raise KeyError("no such line")

    functions = {"matvec": A.__matmul__, "rows": A.__getitem__, function: faulty}
    with pytest.raises(KeyError, match="no such line") as caught:
        gd.solve([operator_of(A), gd.RowOperator(A.shape, **functions)], 1.0)
    text = "".join(traceback.format_exception(caught.value))
    assert "in faulty" in text
    assert f"{function} of the RowOperator A[1]" in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.RowOperator(5, abs, abs), "shape must be a pair"),
        (lambda: gd.RowOperator((5, -1), abs, abs), r"shape\[1\] must be a whole number"),
        (lambda: gd.RowOperator((5, 2), abs, A), "rows must be a function"),
        (
            lambda: gd.solve([operator_of(A), A[:, 1:]], 1),
            r"A\[1\] has 7 columns, but A\[0\] has 8",
        ),
        (lambda: gd.solve([operator_of(A), A[0]], B), "but A has 20001 rows"),
        (lambda: gd.solve(operator_of(A), with_entry(B.copy(), 9, np.nan)), "b is nan in row 9"),
        (lambda: gd.relax(operator_of(A), B, weights=-B), "weights is .* in row 0"),
        (lambda: gd.solve([operator_of(A), A[0] * np.nan], 1), "A has nan in row 20000"),
        (lambda: gd.reduce(operator_of(A), B), "reduce needs every row"),
        (lambda: gd.solve(operator_of(A), B, method="grabp-a"), "GRABP needs every row"),
        (lambda: gd.solve(operator_of(A), B, method="skm"), "SKM needs every row"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_save_refuses_and_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="needs every row"):
        gd.save(tmp_path / "store.zarr", operator_of(A), B)
    assert not list(tmp_path.iterdir())
