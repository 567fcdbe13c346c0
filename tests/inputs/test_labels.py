"""Where both sides have names, position does not decide in silence."""

import os
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import grabp_dist as gd
from grabp_dist._core.errors import InputWarning
from grabp_dist._inputs.normalise import as_problem

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
FRAME = pd.DataFrame({"x": [1.0, -1.0, 0.0], "y": [0.5, 2.0, 1.0]}, index=["p", "q", "r"])
NAMED = gd.Problem(FRAME.to_numpy(), np.ones(3), row_names=list("pqr"), column_names=list("xy"))
DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "system", [(NAMED,), (FRAME, 1), (pl.from_pandas(FRAME), 1), (pl.from_pandas(FRAME).lazy(), 1)]
)
@pytest.mark.parametrize(
    "kind",
    [
        pd.Series,
        lambda entries: pd.DataFrame([entries]),
        lambda entries: pl.DataFrame([entries]),
        lambda entries: dd.from_pandas(pd.Series(entries), 1, sort=False),
        lambda entries: xr.DataArray(pd.Series(entries)),
    ],
)
def test_a_vector_by_column(system, kind):
    assert gd.check(*system, x=kind({"x": 0.0, "y": -1.0})).ok
    with pytest.warns(InputWarning, match="x has the labels of A's columns"):
        gd.check(*system, x=kind({"y": -1.0, "x": 0.0}))


def test_vectors_by_row(tmp_path):
    backwards = pd.Series(1.0, list("rqp"))
    FRAME.to_csv(tmp_path / "A.csv")
    for name, call in {
        "weights": lambda: gd.relax(NAMED, weights=backwards),
        "lower": lambda: gd.solve(replace(NAMED, lower=-backwards)),
        "rhs": lambda: gd.load(tmp_path / "A.csv", rhs=backwards),
    }.items():
        with pytest.warns(InputWarning, match=f"{name} has the labels of A's rows"):
            call()
    with pytest.warns(InputWarning, match="lower has the labels of b"):
        as_problem(NAMED.A, backwards, -backwards.sort_index())


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([1, 2, 3], [1.0, 2.0, 3.0]),
        (np.int32([-1, 2, 3]), pd.array([-1, 2, 3])),
        (np.float32([0.5, 2, 3]), pd.Index([0.5, 2, 3], dtype=object)),
        (2**62 + np.arange(3), pd.Categorical(2**62 + np.arange(3))),
        (["1", "2", "3"], [1.0, 2.0, 3.0]),
        (DAYS.as_unit("s"), DAYS.as_unit("ns")),
        (DAYS.date, DAYS.astype("timestamp[us][pyarrow]")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo").as_unit("s")),
        (DAYS.strftime("%Y-%m-%d"), DAYS),
        ((DAYS - DAYS[0]).as_unit("s"), (DAYS - DAYS[0]).as_unit("ns")),
        (
            pd.MultiIndex.from_product([["a"], [1, 2, 3]]),
            pd.MultiIndex.from_product([["a"], [1.0, 2, 3]]),
        ),
    ],
)
def test_labels_that_are_equal_but_for_their_type(one, other):
    for first, second in (one, other), (other, one):
        A, b = FRAME.set_axis(first), pd.Series(1.0, second)
        as_problem(A, b)
        with pytest.warns(InputWarning, match="in another order"):
            as_problem(A, b.iloc[::-1])


def test_partitions_are_matched_by_name(tmp_path):
    for name, text in {"a": "x,y\n1,0\n", "b": "y,x\n0,-1\n", "c": "y,z\n0,1\n"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert (
        gd.solve(dd.read_csv([tmp_path / "a.csv", tmp_path / "b.csv"]), -1).status == "infeasible"
    )
    with pytest.raises(ValueError, match="a partition of A has a column 'z'"):
        gd.solve(dd.read_csv([tmp_path / "a.csv", tmp_path / "c.csv"]), -1)


BOUNDS = pd.DataFrame({"upper": [5.0, 7.0], "lower": [1.0, 2.0]}, index=["x", "y"])


@pytest.mark.parametrize(
    "bounds",
    [
        BOUNDS,
        BOUNDS.T,
        BOUNDS.set_axis(["Max", "Min"], axis=1),
        BOUNDS[["lower", "upper"]].set_axis([0, 1], axis=1),
        BOUNDS[["lower", "upper"]].T.reset_index(drop=True),
        pl.from_pandas(BOUNDS),
        pl.LazyFrame({"x": [1, 5], "y": [2, 7]}),
        dd.from_pandas(BOUNDS, 1),
        xr.DataArray(BOUNDS.T),
        pd.Series({"x": (1, 5), "y": (2, 7)}),
    ],
)
def test_frames_as_bounds(bounds):
    assert np.array(as_problem(FRAME, 1, bounds=bounds).bounds).tolist() == [[1, 2], [5, 7]]


def test_bounds_in_another_order_or_by_keys():
    for bounds in BOUNDS[::-1], BOUNDS[::-1].T, pd.Series({"y": (2, 7), "x": (1, 5)}):
        with pytest.warns(InputWarning, match="bound has the labels of A's columns"):
            as_problem(FRAME, 1, bounds=bounds)
    for bounds in (
        {0: (5, 6), 1: (5, 6)},
        {0, 1},
        {0: 5, 1: 6}.keys(),
        pd.DataFrame(np.ones((3, 2))),
    ):
        with pytest.raises(ValueError, match="bounds"):
            as_problem(FRAME, 1, bounds=bounds)


ROWS = pl.LazyFrame({"k": range(50), "x": np.arange(50.0), "y": 2 * np.arange(50.0)})
KEYS = pl.LazyFrame({"k": range(49, -1, -1)})


@pytest.mark.parametrize(
    "query", [ROWS.group_by("k").sum(), ROWS.unique("k"), ROWS.join(KEYS, on="k")]
)
def test_a_query_without_an_order(query):
    A, y = query.select("x"), query.select("y")
    with pytest.warns(InputWarning, match="A comes from a shuffle"):
        as_problem(A, np.arange(50.0))
    with pytest.warns(InputWarning, match="b comes from a shuffle"):
        as_problem(np.ones((50, 1)), y)
    as_problem(A, 1.0)
    as_problem(query.sort("k").select("x"), np.arange(50.0))
    widened = query.with_columns(low=pl.col("y") - 1)
    for upper, lower, width in (
        (y, query.select("y"), 0),
        (widened.select("y"), widened.select("low"), 1),
    ):
        problem = as_problem(A, upper, lower)
        x, b, low = (np.asarray(part).ravel() for part in (problem.A, problem.b, problem.lower))
        np.testing.assert_array_equal([b, low], [2 * x, 2 * x - width])
    assert "POLARS_ALLOW_NESTED_CSPE" not in os.environ


def test_queries_that_keep_an_order():
    for query in (
        ROWS.join(KEYS, on="k", maintain_order="left"),
        ROWS.group_by("k", maintain_order=True).sum(),
    ):
        for b in np.arange(0, 100.0, 2), ROWS.select("y"):
            problem = as_problem(query.select("x"), b)
            np.testing.assert_array_equal(2 * np.asarray(problem.A)[:, 0], np.asarray(problem.b))
