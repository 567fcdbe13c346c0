"""The rules for columns, on tables as pandas writes them in each format."""

import warnings

import numpy as np
import pandas as pd
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._io.convert import convert

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")

INF = np.inf
XY = {"x": [1.0, -1.0, 1.0], "y": [2.0, 0.5, 1.0]}
A = [[1, 2], [-1, 0.5], [1, 1]]
B, LOW = [4, 3, 0], [0, 1, -2]
SENSES, WORDS = ["<=", ">=", "="], ["cap", "need", "mix"]


@pytest.fixture(params=["csv", "xlsx", "parquet"])
def saved(request, tmp_path):
    def saved(table, **options):
        path = tmp_path / f"table.{request.param}"
        writer = {"xlsx": "excel"}.get(request.param, request.param)
        getattr(pd.DataFrame(table), f"to_{writer}")(path, **options)
        return path

    return saved


def system(problem):
    parts = problem.A, problem.lower, problem.b
    return [None if part is None else np.asarray(part).tolist() for part in parts]


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(
    ("table", "lower", "b"),
    [
        ({**XY, "limit": B}, None, B),
        ({"RHS": B, **XY}, None, B),
        ({"upper": B, **XY, " Lower": LOW}, LOW, B),
        ({"lower": LOW, **XY, "b": B}, LOW, B),
        ({**XY, "lower": LOW}, LOW, [INF] * 3),
        ({**XY, "sense": SENSES, "rhs": B, "who": WORDS}, [-INF, 3, 0], [4, INF, 0]),
        ({"sense": pd.Categorical(SENSES), **XY, "b": B}, [-INF, 3, 0], [4, INF, 0]),
        ({"x": XY["x"], "who": WORDS, "y": XY["y"], "b": B}, None, B),
    ],
)
def test_headings_mean_the_same_anywhere(saved, index, table, lower, b):
    problem = gd.load(saved(table, index=index))
    assert (system(problem), problem.column_names) == ([A, lower, b], ["x", "y"])
    assert ("who" in table) == ("Dropped column 'who', which is text." in problem.notes)


def test_convert_keeps_what_load_gives(saved, tmp_path):
    path = saved({"rhs": B, **XY, "sense": SENSES, "name": WORDS})
    convert(path, tmp_path / "p.zarr")
    loaded, stored = gd.load(path), gd.load(tmp_path / "p.zarr")
    assert system(stored) == system(loaded) == [A, [-INF, 3, 0], [4, INF, 0]]
    assert list(stored.row_names) == list(loaded.row_names) == WORDS
    assert stored.notes == loaded.notes


@pytest.mark.parametrize(
    "index",
    [[0, 1, 0], [0.5, -1.5, 2], WORDS, pd.date_range("2024", periods=3), [[1, 1, 2], [5, 6, 5]]],
    ids=["repeated", "fractions", "words", "dates", "two levels"],
)
def test_an_index_is_never_a_variable(saved, index):
    problem = gd.load(saved(pd.DataFrame({**XY, "b": B}, index=index)))
    assert system(problem) == [A, None, B]
    assert len(problem.row_names) == 3


def test_a_repeated_index_does_not_hide_a_conflict(saved):
    parts = pd.DataFrame({"x": [3.0, 1], "b": [9.0, 1]}), pd.DataFrame({"x": [-1.0], "b": [-2.0]})
    assert gd.solve(gd.load(saved(pd.concat(parts))), seed=0).status == "infeasible"


def test_truth_values_are_numbers(saved):
    table = pd.get_dummies(pd.Series(["u", "v"])).assign(y=[1, -1], b=[1, -2])
    assert system(gd.load(saved(table, index=False))) == [[[1, 0, 1], [0, 1, -1]], None, [1, -2]]


def test_b_can_be_named_or_given(saved):
    path = saved({"limit": B, **XY})
    assert system(gd.load(path, rhs_column="Limit")) == [A, None, B]
    assert system(gd.load(saved(XY), rhs=B)) == [A, None, B]
    with pytest.warns(InputWarning, match="Ignored column 'rhs', as another b was given"):
        assert system(gd.load(saved({**XY, "rhs": LOW}), rhs=B)) == [A, None, B]
    assert np.asarray(gd.read_matrix(saved({**XY, "rhs": B}))).shape == (3, 3)


@pytest.mark.parametrize(
    ("table", "doubt", "variables"),
    [
        ({"ID": [7, 8, 9], **XY, "b": B}, "'ID' as the rows' names", ["x", "y"]),
        ({"id": [7, 7, 9], **XY, "b": B}, "'id' as a variable", ["id", "x", "y"]),
        ({"t": [0, 1, 2], **XY, "b": B}, "'t' as a variable", ["t", "x", "y"]),
        ({**XY, "z": B}, "last column, 'z'", ["x", "y"]),
        ({"lower": LOW, **XY, "limit": B}, "no upper sides", ["x", "y", "limit"]),
        ({**XY, "b": B, "upper": B}, "'b' as a variable", ["x", "y", "b"]),
        ({**XY, "on": ["yes", "no", "no"], "b": B}, "truth values", ["x", "y"]),
        ({**XY, "type": ["L", "G", "E"], "b": B}, "if it holds senses", ["x", "y"]),
        ({**XY, "op": SENSES, "b": B}, "'op' as the rows' senses", ["x", "y"]),
        ({**XY, "w": ["tbd", "2", "tbd"], "b": B}, "though it holds '2'", ["x", "y"]),
    ],
)
def test_a_guess_that_could_change_the_system_is_a_warning(saved, table, doubt, variables):
    with pytest.warns(InputWarning, match=doubt):
        assert gd.load(saved(table, index=False)).column_names == variables


@pytest.mark.parametrize(
    ("table", "options", "heading", "variables"),
    [
        ({"limit": LOW, **XY, "w": B}, {}, "limit", ["limit", "x", "y"]),
        ({**XY, "Max Hours": LOW, "w": B}, {}, "Max Hours", ["x", "y", "Max Hours"]),
        ({"b": LOW, "a": LOW, "w": B}, {}, "b", ["b", "a"]),
        ({"Limit (kg)": LOW, **XY, "b": B}, {}, "Limit (kg)", ["Limit (kg)", "x", "y"]),
        ({**XY, "upper_bound": LOW, "rhs": B}, {}, "upper_bound", ["x", "y", "upper_bound"]),
        ({**XY, "b": LOW}, {"rhs": B}, "b", ["x", "y", "b"]),
    ],
)
def test_a_column_headed_like_b_is_pointed_out(saved, table, options, heading, variables):
    path = saved(table, index=False)
    with pytest.warns(InputWarning) as caught:
        problem = gd.load(path, **options)
    assert (problem.column_names, system(problem)[2]) == (variables, B)
    assert any(repr(heading) in str(w.message) and "--rhs-column" in str(w.message) for w in caught)
    with warnings.catch_warnings(action="ignore"):
        assert system(gd.load(path, rhs_column=heading))[2] == LOW


def test_a_limit_before_the_lower_sides_is_pointed_out(saved):
    with pytest.warns(InputWarning, match="'limit' as a variable, and not as b.*--rhs-column"):
        assert system(gd.load(saved({**XY, "limit": B, "lower": LOW})))[2] == [INF] * 3


@pytest.mark.parametrize(
    "headings",
    ["a b rhs", "b1 b[2] w", "capacity x limit", "demand supply rhs", "climb limitless w"],
)
def test_variables_that_only_resemble_a_side_get_no_warning(saved, headings):
    table = dict(zip(headings.split(), [*XY.values(), B], strict=True))
    assert system(gd.load(saved(table, index=False))) == [A, None, B]


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ({**XY, "rhs": B, "upper": B}, {}, "mean the same; name b with --rhs-column"),
        ({**XY, "sense": SENSES, "lower": LOW, "rhs": B}, {}, "both senses and lower"),
        ({**XY, "sense": SENSES}, {"rhs": B}, "takes no --rhs"),
        (XY, {"rhs_column": "b"}, "no columns named 'b'.*'x', 'y'"),
        (XY, {"rhs_column": "x", "rhs": B}, "not both"),
        ({"lower": LOW, "upper": B}, {}, "no column of numbers left"),
    ],
)
def test_contradictions_are_errors(saved, table, options, cause):
    with pytest.raises(InputError, match=cause):
        gd.load(saved(table), **options)


def test_numbered_columns_of_a_filtered_frame(saved):
    frame = pd.DataFrame([[1, 2, 4], [-1, 0.5, 3], [0, -1, 2]]).iloc[1:]
    path = saved(frame)
    # A workbook does not tell 1.0 from 1, which is how pandas' own header shows.
    with warnings.catch_warnings(action="ignore" if path.suffix == ".xlsx" else "error"):
        assert system(gd.load(path)) == [[[-1, 0.5], [0, -1]], None, [3, 2]]


def loaded_and_converted(folder):
    convert(folder / "A.csv", folder / "p.zarr", rhs=folder / "b.csv")
    problem = gd.load(folder / "A.csv", rhs=folder / "b.csv")
    assert system(gd.load(folder / "p.zarr")) == system(problem)
    return system(problem)


@pytest.mark.parametrize("b", [[9.5, -5.5], [9, -5]])
def test_numbered_headers_without_an_index(tmp_path, b):
    pd.DataFrame([[1.0, 0], [0, -1.0]]).to_csv(tmp_path / "A.csv", index=False)
    pd.Series(b).to_csv(tmp_path / "b.csv", index=False)
    with warnings.catch_warnings(action="ignore" if b == [9, -5] else "error"):
        assert loaded_and_converted(tmp_path) == [[[1, 0], [0, -1]], None, b]


def test_whole_numbers_leave_a_numbered_header_open(tmp_path):
    pd.DataFrame([[1, 0], [0, -1]]).to_csv(tmp_path / "A.csv", index=False)
    with pytest.warns(InputWarning, match="if it is a header"):
        assert len(gd.read_matrix(tmp_path / "A.csv")) == 3
    with pytest.warns(InputWarning, match="as a header"):
        assert system(gd.load(tmp_path / "A.csv", rhs=[9, 5]))[0] == [[1, 0], [0, -1]]


@pytest.mark.parametrize(
    ("matrix", "b"), [("0,1\n0.5,2.5\n", "3\n4.5\n"), ("2,1\n0.5,2.5\n", "0\n4.5\n")]
)
def test_the_other_file_shows_that_a_first_line_is_a_row(tmp_path, matrix, b):
    (tmp_path / "A.csv").write_text(matrix)
    (tmp_path / "b.csv").write_text(b)
    expected = [[[int(matrix[0]), 1], [0.5, 2.5]], None, [int(b[0]), 4.5]]
    assert loaded_and_converted(tmp_path) == expected
