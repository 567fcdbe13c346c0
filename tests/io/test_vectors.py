"""Vector files that name their entries."""

import numpy as np
import pandas as pd
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputWarning
from grabp_dist._io.convert import convert
from grabp_dist._io.load import read_vector
from grabp_dist._io.solution import write_solution

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
A = pd.DataFrame({"x": [1.5, 2, 3], "y": [4.5, 5, 6]}, pd.Index(["p", "q", "r"], name="name"))
B = pd.Series([10.5, 20, 30], A.index, name="limit")
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}


def saved(frame, path, **options):
    getattr(frame, WRITERS[path.suffix[1:]])(path, **options)
    return path


@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize("of_b", WRITERS)
@pytest.mark.parametrize("of_a", [*WRITERS, "zarr"])
def test_a_right_side_is_matched_by_name(tmp_path, of_a, of_b, as_row):
    b, matrix = B.iloc[[2, 0, 1]].to_frame(), tmp_path / f"A.{of_a}"
    rhs = saved(b.T if as_row else b, tmp_path / f"b.{of_b}", index=not as_row)
    if of_a == "zarr":
        convert(saved(A.assign(b=0.0), tmp_path / "A.csv"), matrix, shuffle=True, seed=1)
    else:
        saved(A, matrix)
    convert(matrix, tmp_path / "out.zarr", rhs=rhs)
    for problem in gd.load(matrix, rhs=rhs), gd.load(tmp_path / "out.zarr"):
        rows = sorted(np.c_[problem.A, problem.b].tolist())
        assert rows == np.c_[A, B].tolist()


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Y,2\nX,1\n", ["x", "y"]),
        ("x,2\nX,1\n", ["X", "x"]),
        ("name,value\n7.0,2\n5.0,1\n", ["5", "7"]),
        ("u,1\nv,2\n", ["x", "y"]),
        ("x,1\nx,2\n", ["x", "x"]),
    ],
)
def test_names_that_fit_or_do_not(tmp_path, text, names):
    (tmp_path / "v.csv").write_text(text)
    assert read_vector(tmp_path / "v.csv", names=names).tolist() == [1, 2]


def test_a_solution_goes_back_by_its_own_names(tmp_path):
    names = ["=x", "2024", "mar-3", "a\tb", "% fat"]
    write_solution(tmp_path / "x.csv", np.arange(5.0), names)
    assert read_vector(tmp_path / "x.csv", names=names[::-1]).tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    ("text", "names", "doubt"),
    [
        ("y,1\nz,2\nw,3\n", "xyw", "only 2 of its 3 names, and not 'z'"),
        ("y,1\nx,2\nx,3\n", "xxy", "names are repeated"),
        (",v\n0,3.5\n1,2\n2,1\n", "210", "Matched its labels 0, 1, 2"),
    ],
)
def test_doubtful_names(tmp_path, text, names, doubt):
    (tmp_path / "v.csv").write_text(text)
    with pytest.warns(InputWarning, match=doubt):
        assert read_vector(tmp_path / "v.csv", names=list(names))[:2].tolist() == [1, 2]
