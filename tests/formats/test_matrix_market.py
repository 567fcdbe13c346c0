import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from grabp_dist._formats.arrays import matrix_market
from tests.formats.samples import MTX, A, B, dense

pytestmark = pytest.mark.usefixtures("either_parser")


def market(banner, body):
    return f"%%MatrixMarket {banner}\n" + body.replace("/", "\n")


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_what_scipy_writes(tmp_path, layout, symmetry):
    rng = np.random.default_rng(0)
    M = rng.standard_normal((9, 9)) * (rng.random((9, 9)) < 0.4)
    M = {"general": M[:, :5], "symmetric": M + M.T, "skew-symmetric": M - M.T}[symmetry]
    scipy.io.mmwrite(tmp_path / "M.mtx", layout(M), symmetry=symmetry)
    found = gd.read_matrix(tmp_path / "M.mtx")
    assert type(found) is (np.ndarray if layout is np.asarray else sp.csr_array)
    assert dense(found) == M.tolist()


@pytest.mark.parametrize(
    ("banner", "body", "matrix"),
    [
        ("matrix coordinate integer general", "1 2 2/1 1 1.125/+1 +2 +1D2", [[1.125, 100]]),
        ("MATRIX Coordinate Pattern Symmetric", "2 2 2/1 2/2 2", [[0, 1], [1, 1]]),
        ("matrix coordinate real general", "1 2 3/1 2 1/% note/1 1 5/1 2 2", [[5, 3]]),
        ("matrix coordinate real general", "2 1 1/2.0e+00 1.0e+00 7", [[0], [7]]),
        ("matrix coordinate real general", "2 1 0", [[0], [0]]),
        ("matrix coordinate complex hermitian", "2 2 1/2 1 3 0", [[0, 3], [3, 0]]),
        ("matrix coordinate real skew-symmetric", "2 2 2/1 1 5/2 1 3", [[5, -3], [3, 0]]),
        ("matrix array real general", "0 2", []),
        ("vector coordinate real general", "3 1/2 inf", [[0], [np.inf], [0]]),
    ],
)
def test_readings(write, banner, body, matrix):
    assert dense(gd.read_matrix(write("M.mtx", market(banner, body)))) == matrix


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("real general", "2 2 2/1 1 1", "line 2: 2 entries declared, 1 found"),
        ("real general", "2 2 1/1 1 1//2 2 1", "line 5: 1 entries declared, but more follow"),
        ("real general", "2 2 2/1 1 1/%/0 1 1", "line 5: has row index 0, but the format counts"),
        ("real general", "2 2 1/1 3 1", "line 3: has column index 3, but the size is 2 columns"),
        ("real general", "2 2 1/1.5 1 1", "line 3: has a row index that is not a whole number"),
        ("real general", "2 2 1/1 1 1,125", "line 3: '1,125' has a decimal comma"),
        ("real general", "2 2 1/1 1 nan", "line 3: 'nan' is a missing value"),
        ("real general", "2 2 2/1 1/1 2 2 1", "line 3: has 2 fields, but the banner calls for 3"),
        ("pattern general", "2 2 1/1 1 5", "line 3: has 3 fields"),
        ("real general", "2 2/1/2", "line 2: the size line must give"),
        ("real symmetric", "2 2 3/1 1 1/1 2 4/2 1 4", "line 5: .* lists both triangles"),
        ("real symmetric", "2 3 0", "line 2: a symmetric matrix must be square"),
        ("complex general", "2 2 1/1 1 1 2", "line 3: has a complex number"),
        ("quaternion general", "1 1 0", "line 1: the banner has 'quaternion'"),
    ],
)
def test_errors(write, kind, body, cause):
    with pytest.raises(InputError, match=f"M.mtx, {cause}"):
        gd.read_matrix(write("M.mtx", market(f"matrix coordinate {kind}", body)))


def test_many_unsorted_entries(write, monkeypatch):
    monkeypatch.setattr(matrix_market, "MANY_ENTRIES", 0)
    rows, columns, values = np.random.default_rng(0).integers(1, [[12], [6], [99]], (3, 40))
    body = "/".join(f"{i} {j} {v}" for i, j, v in zip(rows, columns, values, strict=True))
    path = write("M.mtx", market("matrix coordinate real general", f"13 5 40/{body}"))
    found = gd.read_matrix(path)
    assert found.has_canonical_format
    assert dense(found) == dense(sp.coo_array((values, (rows - 1, columns - 1)), shape=(13, 5)))


def test_repeated_entries_are_noted(write):
    path = write("M.mtx", MTX.replace("3 2 5\n1 1 1.125", "3 2 6\n1 1 1\n1 1 0.125"))
    problem = gd.load(path, rhs=B)
    assert (dense(problem.A), problem.notes) == (A, ("Added up 1 repeated entry.",))


def test_a_suitesparse_lp_brings_its_other_files(write):
    path = write("lp.mtx", MTX.replace("% a comment", "% kind: linear programming problem"))
    write("lp_b.mtx", market("matrix array real general", "3 1/4/1.5/6"))
    write("lp_hi.mtx", market("matrix array real general", "2 1/7/1e308"))
    problem = gd.load(path)
    assert problem.lower.tolist() == problem.b.tolist() == B
    assert dense(problem.bounds) == [[0, 0], [7, np.inf]]
