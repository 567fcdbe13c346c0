"""Dask frames on local threads."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputWarning
from grabp_dist._inputs.normalise import as_problem, as_system
from tests.inputs.frames import (
    CLASH,
    COLUMNS,
    FRAME,
    REORDERINGS,
    A,
    B,
    assert_names_the_clash,
    assert_solves,
)

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
STREAMED = {"memory_limit": 1000, "seed": 0}  # no chunk is kept


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(FRAME, 4).to_parquet(folder, write_index=False)
    return dd.read_parquet(folder)


def in_a_new_order_each_time(frame):
    seeds = itertools.count()
    return frame.map_partitions(lambda part: part.sample(frac=1, random_state=next(seeds)))


def test_some_columns_of_a_parquet_folder(frame, tmp_path):
    assert_solves(result := gd.solve(frame[COLUMNS], frame.b, **STREAMED))
    assert_solves(gd.project(frame[COLUMNS], B, lower=frame.b.min() - 1, seed=0))
    assert gd.check(A, frame.b, x=result.x).ok
    gd.save(tmp_path / "a.zarr", frame[COLUMNS], frame[["b"]])
    stored = gd.load(tmp_path / "a.zarr")
    np.testing.assert_array_equal(np.c_[stored.A, stored.b], np.c_[A, B])
    assert (list(stored.column_names), stored.row_names) == (COLUMNS, None)


def test_only_the_columns_in_use_are_read():
    asked = set()

    def read(start, columns=None):
        asked.update(columns or FRAME.columns)
        return FRAME[start : start + 300][columns or FRAME.columns]

    frame = dd.from_map(read, [0, 300], meta=FRAME[:0]).shuffle("id")
    assert_solves(gd.solve(frame[COLUMNS], frame.b, seed=0))
    assert asked == {*COLUMNS, "b", "id"}


@pytest.mark.parametrize("how", REORDERINGS)
def test_columns_of_one_frame_stay_together(frame, how):
    rows = REORDERINGS[how](frame)
    assert_solves(gd.solve(2 * rows[COLUMNS], 2 * rows.b, lower=2 * rows.b - 1, **STREAMED))


def test_a_shuffle_leaves_no_files(frame, tmp_path):
    rows = frame.shuffle("id")
    with dask.config.set(temporary_directory=str(tmp_path)):
        assert_solves(gd.solve(rows[COLUMNS], rows.b, seed=0))
    assert list(tmp_path.iterdir())  # Dask removes its folder only at exit
    assert not any(path.is_file() and path.stat().st_size for path in tmp_path.rglob("*"))


def test_any_named_vector_stays_with_its_rows(frame):
    rows = frame.shuffle("id")
    problem, extra, *_ = as_system(rows[COLUMNS], 0, extra={"weights": rows.u + rows.w, "no": None})
    assert list(extra) == ["weights"]
    np.testing.assert_array_equal(extra["weights"], problem.A[:, 0] + problem.A[:, 2])


def test_separate_shuffles_are_refused(frame):
    rows = frame.shuffle("id")
    for system in (
        (rows[COLUMNS].values, rows.b.values),
        (rows[COLUMNS].values, rows.b),
        (rows.shuffle("u")[COLUMNS], rows.b),
    ):
        with pytest.raises(ValueError, match="A and b come from separate shuffles"):
            gd.solve(*system)


def test_matching_a_shuffle_by_position_is_warned_of(frame):
    with pytest.warns(InputWarning, match="A comes from a shuffle"):
        as_problem(frame.shuffle("id")[COLUMNS], B)
    as_problem(frame.shuffle("id")[COLUMNS], np.ones(600))
    ordered = frame.sort_values("id")
    assert_solves(gd.solve(ordered[COLUMNS], B[FRAME.id.argsort()], seed=0))
    with pytest.warns(InputWarning, match="rows that tie may not match"):
        assert_solves(gd.solve(ordered[COLUMNS].values, ordered.b.values, seed=0))


def test_labels_in_another_order_are_warned_of():
    rows = dd.from_pandas(CLASH, 4)
    as_problem(rows[COLUMNS], dd.from_pandas(CLASH.b, 3))
    with pytest.warns(InputWarning, match="b has the labels of A's rows in another order"):
        as_problem(rows[COLUMNS], CLASH.b[::-1])


def test_a_conflict_is_named_by_labels(tmp_path):
    rows = dd.from_pandas(CLASH, 4).shuffle("id")
    assert_names_the_clash(gd.solve(rows[COLUMNS], rows.b, **STREAMED))
    gd.save(tmp_path / "a.zarr", rows[COLUMNS], rows.b)
    assert_names_the_clash(gd.solve(gd.load(tmp_path / "a.zarr"), seed=0))


def test_labels_of_another_version_are_not_shown():
    rows = in_a_new_order_each_time(dd.from_pandas(CLASH, 4))
    result = gd.solve(rows[COLUMNS], rows.b, seed=0)
    assert result.status == "infeasible"
    assert "Rows" not in result.message


def test_a_chunk_that_changes_is_an_error(frame):
    rows = in_a_new_order_each_time(frame)
    assert_solves(gd.solve(rows[COLUMNS], rows.b, seed=0))  # each chunk is kept
    with pytest.raises(ValueError, match=r"the chunk of rows \d+ to \d+ changed"):
        gd.solve(rows[COLUMNS], rows.b, **STREAMED)
    seeds = itertools.count()
    side = da.from_array(B, 200).map_blocks(lambda part: part + 1e-9 * next(seeds))
    with pytest.raises(ValueError, match="changed when it was computed again"):
        gd.solve(da.from_array(A, 200), side, **STREAMED)


def test_a_column_of_dates_is_named(frame):
    with pytest.raises(ValueError, match="column 'when' of A must hold real numbers"):
        gd.solve(frame[COLUMNS].assign(when=pd.Timestamp(0)), frame.b)


def test_empty_partitions(frame):
    few = frame[frame.id < 2]
    assert as_problem(few[COLUMNS], few.b).A.shape == (2, 3)
    none = frame[frame.id < 0]
    assert gd.solve(none[COLUMNS], none.b, seed=0).success
