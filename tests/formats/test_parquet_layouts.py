"""Nested columns, and folders as their writers leave them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._formats.tables.parquet import chunks
from grabp_dist._formats.tables.parquet.order import in_written_order

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")
FEATURES = np.arange(900.0).reshape(300, 3) / 4
TABLE = pd.DataFrame({"x": [1.5, -1.0, 0.0], "b": [4.0, 3.0, 2.0]})


@pytest.mark.parametrize("chunk_bytes", [1000, 2**20])
@pytest.mark.parametrize(
    "column",
    [
        pa.array(FEATURES.tolist()),
        pa.array(FEATURES.tolist(), pa.large_list(pa.float32())),
        pa.array(FEATURES.tolist(), pa.list_(pa.float64(), 3)),
        pa.FixedShapeTensorArray.from_numpy_ndarray(FEATURES),
    ],
)
def test_a_column_of_lists_is_so_many_variables(tmp_path, monkeypatch, column, chunk_bytes):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", chunk_bytes)
    z, b = np.full(300, 0.5), np.arange(300.0)
    pq.write_table(pa.table({"z": z, "b": b, "f": column}), tmp_path / "p.parquet")
    problem = gd.load(tmp_path / "p.parquet")
    np.testing.assert_array_equal(np.c_[problem.A, problem.b], np.c_[z, FEATURES, b])
    assert (problem.column_names, problem.row_names) == (["z", "f[0]", "f[1]", "f[2]"], None)
    assert gd.check(problem, x=gd.solve(problem, seed=0).x).ok


@pytest.mark.parametrize(
    ("late", "cause"),
    [([1.0], "is a list of 1"), (None, "is null"), ([1.0, None, 2.0], "entry 1 is null")],
)
def test_a_bad_list_is_named(tmp_path, late, cause):
    pq.write_table(pa.table({"f": [*FEATURES.tolist(), late]}), tmp_path / "p.parquet")
    with pytest.raises(InputError, match=f"column 'f', row 300: {cause}"):
        gd.read_matrix(tmp_path / "p.parquet").compute()


@pytest.mark.parametrize("cells", [[[1], [2, 3], []], [{"a": 1}] * 3, [["p"]] * 3, [[[1.0]]] * 3])
def test_other_nested_columns_are_dropped_aloud(tmp_path, cells):
    pq.write_table(pa.table({"odd": cells, "x": TABLE.x, "b": TABLE.b}), tmp_path / "p.parquet")
    with pytest.warns(InputWarning, match="Dropped column 'odd'"):
        problem = gd.load(tmp_path / "p.parquet")
    assert (problem.column_names, problem.row_names) == (["x"], None)


def test_a_key_that_is_also_stored_is_no_variable(tmp_path):
    frame = pl.DataFrame({"year": [2020, 2020, 2021], "x": TABLE.x, "b": TABLE.b})
    frame.write_parquet(tmp_path / "hive", partition_by="year")
    with pytest.warns(InputWarning, match="Dropped column 'year'"):
        assert gd.load(tmp_path / "hive").column_names == ["x"]
    with pytest.warns(InputWarning, match="names the folder 'year=2020'"):
        gd.load(tmp_path / "hive" / "year=2020")


def test_a_stored_side_is_not_replaced_by_its_folders_name(tmp_path):
    (tmp_path / "rhs=0.3").mkdir()
    pd.DataFrame({"x": [2.0], "rhs": [1 / 3]}).to_parquet(tmp_path / "rhs=0.3" / "p.parquet")
    assert np.asarray(gd.load(tmp_path).b).tolist() == [1 / 3]


@pytest.mark.parametrize(
    "names",
    [
        [f"{k:08x}.parquet" for k in range(300)],
        [f"part-{k:X}.parquet" for k in range(40)],
        [f"{k:08x}.parquet" for k in (9, 26, 160, 256)],
        [f"g={g}/{k:08x}.parquet" for g in (2, 10) for k in range(20)],
        [f"part.{k}.parquet" for k in range(120)],
        ["1.parquet", "1a.parquet", "2.parquet", "10.parquet"],
        ["9f3c-0.parquet", "12ab-0.parquet", "c001-0.parquet"],
    ],
)
def test_the_order_of_parts(names):
    assert in_written_order(sorted(names, reverse=True)) == names


def test_parts_in_hexadecimal_number_the_rows(tmp_path):
    for k in range(20):
        pl.DataFrame({"x": [2.0], "b": [float(k)]}).write_parquet(tmp_path / f"{k:08x}.parquet")
    assert np.asarray(gd.load(tmp_path).b).tolist() == list(range(20))


def test_parts_that_the_writer_did_not_list(tmp_path):
    dd.from_pandas(TABLE, npartitions=3).to_parquet(tmp_path, write_metadata_file=True)
    assert gd.load(tmp_path).A.shape == (3, 1)
    (tmp_path / "part.1.parquet").unlink()
    with pytest.warns(InputWarning, match="rows may be missing: 1 file, such as 'part.1"):
        gd.load(tmp_path)
    dd.from_pandas(TABLE, npartitions=1).to_parquet(tmp_path, write_metadata_file=True)
    with pytest.warns(InputWarning, match="does not list: 1 file, such as 'part.2"):
        gd.load(tmp_path)
