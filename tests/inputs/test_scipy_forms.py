"""Bounds and constraints as SciPy's users write them."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
from scipy.optimize import Bounds, LinearConstraint

import grabp_dist as gd
from grabp_dist._core.errors import InputWarning
from grabp_dist._inputs.normalise import as_bounds, as_problem

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
INF = np.inf


@pytest.mark.parametrize(
    ("bounds", "low", "high"),
    [
        ([(0, 1), (None, 2), (3, None)], [0, -INF, 3], [1, 2, INF]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        ([(0, 1)], [0], [1]),
        (Bounds(0, [1, 2, 3]), [0, 0, 0], [1, 2, 3]),
        (Bounds(ub=4), [-INF, -INF], [4, 4]),
        (Bounds([0, 1], [2, 3]), [0, 1], [2, 3]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (pd.DataFrame([[2, 3], [4, 5]]), [2, 4], [3, 5]),
        ([(0, 1), (1, 2)], [0, 1], [1, 2]),  # the readings agree
        ([(0, INF), (1, INF)], [0, 1], [INF, INF]),  # only pairs are valid
        (([-INF, -INF], [1, 2]), [-INF, -INF], [1, 2]),  # only (lo, hi) is
    ],
)
def test_spellings_that_leave_no_doubt(bounds, low, high):
    assert [side.tolist() for side in as_bounds(bounds, len(low))] == [low, high]


@pytest.mark.parametrize("bounds", [[(0, 10), (0, 10)], np.array([[0, 10], [0, 10]])])
def test_two_readings_are_warned_of(bounds):
    readings = r"\(lo, hi\): .* 10.0 <= x\[1\] <= 10.0\. As a pair .* 0.0 <= x\[1\] <= 10.0.*Bounds"
    with pytest.warns(InputWarning, match=readings) as seen:
        assert gd.solve([[1, 1]], [8], bounds=bounds, seed=0).status == "infeasible"
    assert [warning.filename for warning in seen] == [__file__]


def test_pairs_for_too_few_columns_are_refused():
    with pytest.raises(ValueError, match="each of the 4 columns"):
        as_bounds([(0, 1)] * 3, 4)


def test_linear_constraints():
    band, cap = LinearConstraint([[1, 1]], 2, 3), LinearConstraint(sp.eye_array(2), ub=[0, 1])
    assert gd.project(band, seed=0).x == pytest.approx([1, 1])
    problem = as_problem([band, cap])
    assert problem.A.toarray().tolist() == [[1, 1], [1, 0], [0, 1]]
    assert (problem.lower.tolist(), problem.b.tolist()) == ([2, -INF, -INF], [3, 0, 1])
    assert gd.solve([band, cap], seed=0).status == "infeasible"
    with pytest.raises(ValueError, match="carries its own sides"):
        gd.solve(band, [1])
    with pytest.raises(ValueError, match="numbers of columns"):
        gd.solve([band, LinearConstraint([[1]], 0)])


@pytest.mark.parametrize("kind", [sparse.COO, sparse.GCXS, sparse.DOK])
def test_pydata_sparse(kind):
    matrix = np.array([[0, 2.0], [3, 0]])
    assert as_problem(kind.from_numpy(matrix), 1).A.toarray().tolist() == matrix.tolist()


def test_a_fill_value_other_than_zero_is_refused():
    with pytest.raises(ValueError, match="fill value 1"):
        as_problem(sparse.COO.from_numpy(np.eye(2), fill_value=1), 1)
