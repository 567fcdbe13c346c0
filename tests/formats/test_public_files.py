import csv
import json

import highspy
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from tests.formats.samples import dense
from tests.shared_data import shared

pytestmark = pytest.mark.filterwarnings("ignore::grabp_dist._core.errors.InputWarning")


def test_files_that_trip_other_readers():
    folder = shared("inputs")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        if "error" in expected or name == "decimal_comma.mtx":
            with pytest.raises(InputError, match=name):
                gd.read_matrix(folder / name)
        elif "matrix" in expected:
            assert dense(gd.read_matrix(folder / name)) == expected["matrix"], name
        elif "A" in expected:
            problem = gd.load(folder / name)
            assert (dense(problem.A), dense(problem.b)) == (expected["A"], expected["b"]), name
        else:
            y = {"tiny_coefficient.mps": 1e-10, "repeated_entry.mps": 3}.get(name, 1)
            assert dense(gd.load(folder / name).A) == [[2, y], [1, 1]], name


def test_matrix_market_files_agree_with_scipy():
    compared = 0
    for path in shared("data/formats/mtx").rglob("*.mtx*"):
        try:
            theirs = np.array(dense(scipy.io.mmread(path)))
        except ValueError:
            continue
        if theirs.imag.any():
            with pytest.raises(InputError, match="complex"):
                gd.read_matrix(path)
        else:
            assert dense(gd.read_matrix(path)) == theirs.real.tolist(), path
            compared += 1
    assert compared > 40


def test_suitesparse_files_agree_with_scipy():
    for path in shared("data/suitesparse").glob("*.mat"):
        theirs = scipy.io.loadmat(path, simplify_cells=True)["Problem"]["A"]
        assert (gd.read_matrix(path) != theirs).nnz == 0, path


@pytest.mark.parametrize(
    "name",
    [
        *(f"netlib/{name}.mps.gz" for name in ("boeing1", "forplan", "recipe", "sierra", "e226")),
        *(f"formats/mps_lp/{name}" for name in ("coin/exmip1.mps", "soplex/scagr25.lp")),
    ],
)
def test_models_agree_with_highs(name):
    path = shared(f"data/{name}")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    theirs, ours = highs.getLp(), gd.load(path)
    parts = theirs.a_matrix_.value_, theirs.a_matrix_.index_, theirs.a_matrix_.start_
    assert (sp.csc_array(parts, shape=ours.A.shape) != ours.A).nnz == 0
    assert (dense(ours.lower), dense(ours.b)) == (theirs.row_lower_, theirs.row_upper_)
    assert dense(ours.bounds) == [theirs.col_lower_, theirs.col_upper_]


@pytest.mark.parametrize("name", ["afiro", "recipe", "e226"])
def test_netlib_optima(name):
    """The table leaves out e226's constant, as the row's right side does."""
    with shared("data/netlib/optima.csv").open() as file:
        optimum = float(dict(csv.reader(file))[name])
    problem = gd.load(shared(f"data/netlib/{name}.mps.gz"), objective_bound="optimal")
    assert problem.b[-1] == pytest.approx(optimum, rel=1e-10)
