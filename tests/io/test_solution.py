import csv

import numpy as np
import pytest

from grabp_dist._core.errors import InputError
from grabp_dist._io.load import read_vector
from grabp_dist._io.solution import check_solution_path, write_solution

X = np.array([0.1, -0.0, 1 / 3, 5e-324, 1.7976931348623157e308, 1e22, 1.125, -7.0])
NAMES = ["=1+1", "-x", "1E5", "MAR1", "#3", 'a,"b"', "größe # 2", "x;1"]


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "X.MTX"])
@pytest.mark.parametrize("names", [None, NAMES, list("12345678")])
@pytest.mark.parametrize("length", [1, 2, 8])
def test_solutions_read_back_exactly(tmp_path, name, names, length):
    write_solution(tmp_path / name, X[:length], names and names[:length])
    assert read_vector(tmp_path / name, length).tobytes() == X[:length].tobytes()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    write_solution(tmp_path / "x.csv", X, NAMES)
    with open(tmp_path / "x.csv", encoding="utf-8-sig") as file:
        names = [row["variable"] for row in csv.DictReader(file)]
    assert names == ["'=1+1", "'-x", "'1E5", "'MAR1", "'#3", *NAMES[5:]]


SPLITTABLE = ["a;=1+1", "b;@SUM(1);", "c\t=2", 'd";-3', "e\n+4", "f|=5", "g =6", ";=7"]


@pytest.mark.parametrize("delimiter", ",;\t| ")
def test_no_delimiter_cuts_a_formula_out_of_a_name(tmp_path, delimiter):
    write_solution(tmp_path / "x.csv", abs(X), SPLITTABLE)
    with open(tmp_path / "x.csv", newline="") as file:
        rows = list(csv.reader(file, delimiter=delimiter))
    assert len(rows) == 1 + len(X)
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize("names", [SPLITTABLE, [f"x;{j};1" for j in range(8)]])
def test_quoted_names_are_matched_when_read_back(tmp_path, names):
    write_solution(tmp_path / "x.csv", X, names)
    assert read_vector(tmp_path / "x.csv", 8, names=names[::-1]).tobytes() == X[::-1].tobytes()


def test_bad_names_are_refused_beforehand(tmp_path):
    (tmp_path / "d.csv").mkdir()
    for name, cause in ("x.txt", "must end in"), ("no/x.csv", "not exist"), ("d.csv", "directory"):
        with pytest.raises(InputError, match=cause):
            check_solution_path(tmp_path / name)
