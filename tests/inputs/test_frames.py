"""pandas, Polars and xarray."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import xarray as xr

import grabp_dist as gd
from grabp_dist._core.errors import InputWarning
from grabp_dist._inputs.normalise import as_problem
from tests.inputs.frames import CLASH, COLUMNS, FRAME, A, B, assert_names_the_clash, assert_solves

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
POLARS = pl.DataFrame({label: FRAME[label].to_numpy() for label in [*COLUMNS, "b", "id"]})


def as_xarray(frame):
    return xr.DataArray(frame[COLUMNS], dims=("row", "variable")), xr.DataArray(frame.b, dims="row")


KINDS = {
    "pandas": lambda: (FRAME[COLUMNS], FRAME.b),
    "nullable": lambda: (FRAME[COLUMNS].astype("Float64"), FRAME[["b"]].astype("Float64")),
    "arrow": lambda: (FRAME[COLUMNS].astype("double[pyarrow]"), FRAME.b.astype("double[pyarrow]")),
    "polars": lambda: (POLARS.select(COLUMNS), POLARS["b"]),
    "lazy polars": lambda: (POLARS.lazy().select(COLUMNS), POLARS.lazy().select("b")),
    "xarray": lambda: as_xarray(FRAME),
    "chunked xarray": lambda: tuple(part.chunk(row=250) for part in as_xarray(FRAME)),
    "dataset": lambda: (xr.Dataset(FRAME[COLUMNS]), B),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_call_takes_them(kind, tmp_path):
    system = KINDS[kind]()
    assert_solves(result := gd.solve(*system, seed=0))
    assert_solves(gd.project(*system, seed=0))
    assert gd.check(*system, x=result.x).ok
    gd.save(tmp_path / "a.zarr", *system)
    stored = gd.load(tmp_path / "a.zarr")
    np.testing.assert_array_equal(np.c_[stored.A, stored.b], np.c_[A, B])
    assert (list(stored.column_names), stored.row_names) == (COLUMNS, None)


def test_a_frame_of_one_type_is_not_copied():
    frame = pd.DataFrame(A.astype("f4"))
    problem = as_problem(frame, B)
    assert np.shares_memory(problem.A, frame.to_numpy())
    assert problem.column_names is None


def test_columns_of_mixed_types():
    columns = {"flag": [True, False], "count": [2, 3], "price": [Decimal("0.5"), Decimal("1.5")]}
    for frame in pd.DataFrame(columns), pl.DataFrame(columns), pl.LazyFrame(columns):
        assert np.asarray(as_problem(frame, 0).A).tolist() == [[1, 2, 0.5], [0, 3, 1.5]]
    assert as_problem(pd.DataFrame({"c": pd.Categorical([4, 2])}), 0).A.tolist() == [[4], [2]]


def test_sparse_columns_stay_sparse():
    matrix = as_problem(pd.get_dummies(pd.Series(list("aba")), sparse=True, dtype=float), 0).A
    assert sp.issparse(matrix)
    assert matrix.toarray().tolist() == [[1, 0], [0, 1], [1, 0]]


DAYS = pd.date_range("2020-01-01", periods=2)


@pytest.mark.parametrize(
    "column",
    [DAYS, DAYS.tz_localize("UTC"), DAYS - DAYS[0], DAYS.to_period(), pd.Categorical(DAYS),
     DAYS.date, DAYS.astype("timestamp[ns][pyarrow]"), ["p", "q"], [1j, 2]],
)  # fmt: skip
def test_a_column_that_holds_no_numbers_is_named(column):
    frame = pd.DataFrame({"u": pd.array([1, 2]), "when": column})
    with pytest.raises(ValueError, match="column 'when' of A must hold real numbers"):
        gd.solve(frame, 1)
    with pytest.raises(ValueError, match=r"^b (must hold real numbers|has a complex entry)"):
        gd.solve(frame[["u"]], frame.when)


def test_dates_in_polars_and_xarray_are_named():
    columns = {"u": np.ones(2), "when": DAYS.to_numpy()}
    for frame in pl.DataFrame(columns), pl.LazyFrame(columns), xr.Dataset(pd.DataFrame(columns)):
        with pytest.raises(ValueError, match="'when' of A must hold real numbers"):
            gd.solve(frame, 1)


def test_a_null_is_an_error():
    columns = {"u": [1, 2], "v": [3, None]}
    for frame in pd.DataFrame(columns, dtype="Int64"), pl.DataFrame(columns), pl.LazyFrame(columns):
        with pytest.raises(ValueError, match="nan in row 1, column 1"):
            gd.solve(frame, 1, seed=0)


def test_a_conflict_is_named_by_labels(tmp_path):
    assert_names_the_clash(gd.solve(CLASH[COLUMNS], CLASH.b, seed=0))
    assert_names_the_clash(gd.project(*as_xarray(CLASH), seed=0))
    gd.save(tmp_path / "a.zarr", CLASH[COLUMNS], CLASH.b)
    assert_names_the_clash(gd.solve(gd.load(tmp_path / "a.zarr"), seed=0))
    assert "Rows" not in gd.solve(CLASH[COLUMNS].reset_index(drop=True), CLASH.b.values).message


def test_only_a_few_labels_are_shown():
    frame = pd.DataFrame(np.ones((1, 7)), index=["total"], columns=list("abcdefg"))
    message = gd.solve(frame, -1, bounds=(0, None), seed=0).message
    assert message.endswith("Rows: 'total'. Bounds on: 'a', 'b', 'c', 'd', 'e', ...")


def test_a_check_names_the_worst_row_or_variable():
    assert "row 100 ('r1100')" in gd.check(CLASH[COLUMNS], CLASH.b, x=[1, 0, 0]).message
    assert "variable 1 ('v')" in gd.check(FRAME[COLUMNS], 99, bounds=(0, 1), x=[0, 2, 0]).message


@pytest.mark.parametrize("frame", [FRAME, CLASH], ids=["numbers", "text"])
def test_labels_in_another_order_are_warned_of(frame):
    with pytest.warns(InputWarning, match="b has the labels of A's rows in another order") as seen:
        problem = as_problem(frame[COLUMNS], frame.b[::-1])
    assert seen[0].filename == __file__
    np.testing.assert_array_equal(problem.b, frame.b[::-1])
    with pytest.warns(InputWarning, match="lower has the labels"):
        as_problem(as_xarray(frame)[0], lower=as_xarray(frame[::-1])[1])
    as_problem(frame[COLUMNS], frame.b.set_axis(np.arange(600) + 0.5))


def test_column_labels_in_another_order_are_warned_of():
    backwards = pd.Series(1.0, COLUMNS[::-1])
    with pytest.warns(InputWarning, match="x has the labels of A's columns"):
        gd.check(FRAME[COLUMNS], B, x=backwards)
    with pytest.warns(InputWarning, match="the upper bound has the labels of A's columns"):
        as_problem(FRAME[COLUMNS], B, bounds=(0, backwards))


def test_columns_of_one_polars_query_stay_together():
    rows = POLARS.lazy()
    joined = rows.select("id", "u", "v").join(rows.select("id", "w", "b"), on="id")
    for query in rows.group_by("id").sum(), joined:
        assert_solves(gd.solve(query.select(COLUMNS), query.select("b"), seed=0))


def test_polars_queries_that_do_not_match_are_refused():
    groups = POLARS.lazy().group_by("id")
    with pytest.raises(ValueError, match="separate joins or group-bys"):
        gd.solve(groups.sum().select(COLUMNS), groups.max().select("b"))
    with pytest.raises(ValueError, match=r"numbers of rows|nan in row 9"):  # older Polars pads
        gd.solve(POLARS.lazy().select(COLUMNS), POLARS.lazy().select("b").head(9))


def test_an_xarray_file_is_not_read_whole(tmp_path):
    xr.Dataset({"A": (("row", "variable"), A)}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    opened = xr.open_dataset(tmp_path / "a.zarr", engine="zarr", consolidated=False).A
    assert not isinstance(as_problem(opened, B).A, np.ndarray)
    assert_solves(gd.solve(opened, B, seed=0))
