import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._formats.tables.parquet import chunks
from tests.store.systems import assert_rows

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")

A = np.random.default_rng(0).standard_normal((600, 3))
B = A.sum(axis=1) + 0.1
FRAME = pd.DataFrame(A, columns=["x", "y.1", "y"]).assign(b=B)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 50 * 40)
    monkeypatch.setattr(chunks, "_VALUES_IN_CACHE", 80)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "p.parquet"


@pytest.mark.parametrize("group_rows", [7, 100, 333, 600])
def test_row_groups_of_any_size_become_bounded_chunks(path, group_rows):
    FRAME.set_axis([f"r{i}" for i in range(600)]).to_parquet(path, row_group_size=group_rows)
    problem = gd.load(path)
    assert_rows(problem, A, B)
    edges = problem._source.edges
    assert 20 <= np.median(np.diff(edges)) <= np.diff(edges).max() <= 100
    order = np.random.default_rng(0).permutation(len(edges) - 1)
    with ThreadPoolExecutor(3) as pool:
        loaded = pool.map(lambda i: pickle.loads(pickle.dumps(problem._source.loader(i)))(), order)
    for i, rows in zip(order, loaded, strict=True):
        assert np.array_equal(rows.A, A[edges[i] : edges[i + 1]])
    assert [problem.row_names[i] for i in (599, 0, 334)] == ["r599", "r0", "r334"]


def test_a_folder_from_dask_keeps_its_order_and_solves(path):
    dd.from_pandas(FRAME, npartitions=12).to_parquet(path, write_metadata_file=True)
    (path / "_SUCCESS").touch()
    problem = gd.load(path)
    assert_rows(problem, A, B)
    for variant in problem, replace(problem, bounds=(0, 5)):
        assert (A @ gd.solve(variant, seed=0).x <= B + 1e-7).all()
    (path / "more.csv").write_text("1,2,3,4")
    with pytest.warns(InputWarning, match=r"not Parquet.*more\.csv"):
        gd.load(path)


def test_a_named_index_is_no_variable(path):
    FRAME.set_index("x").to_parquet(path)
    assert gd.load(path).column_names == ["y.1", "y"]


def test_folders_by_value(path):
    table = {"x": [1, 2], "rhs": [3, 4], "sense": ["<=", ">="], "year": [2024, 2025]}
    pd.DataFrame(table).to_parquet(path, partition_cols=["year", "sense"])
    with pytest.warns(InputWarning, match="'year', which only names the folders"):
        problem = gd.load(path)
    assert_rows(problem, [[1], [2]], [3, np.inf])
    assert np.asarray(problem.lower).tolist() == [-np.inf, 4]


def test_types(path):
    narrow = {"f": pa.array([0.5], pa.float32()), "t": [True], "i": pa.array([-3], pa.int8())}
    pq.write_table(pa.table({**narrow, "b": [0.1]}), path)
    assert gd.load(path).A.dtype == np.float32
    assert_rows(gd.load(path), [[0.5, 1, -3]], [0.1])
    wide = {"d": [Decimal("0.3")], "big": [2**24 + 1], "s": ["1e-3"], "at": [pd.Timestamp(0)]}
    pq.write_table(pa.table({**narrow, **wide, "b": [0.1]}), path)
    with pytest.warns(InputWarning, match="text in column 's' as numbers|'at', of timestamp"):
        assert_rows(gd.load(path), [[0.5, 1, -3, 0.3, 2**24 + 1, 1e-3]], [0.1])


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("y", None, "is null"),
        ("b", None, "is null"),
        ("y", np.nan, "is nan"),
        ("b", np.nan, "is nan"),
        ("x", np.inf, "is inf"),
        ("y", "n.a.", "'n.a.' is not a number"),
    ],
)
def test_a_bad_cell_is_named_when_it_is_read(path, column, cell, cause):
    path.mkdir()
    FRAME.to_parquet(path / "0.parquet")
    table = FRAME.to_dict("list")
    table[column] = [*map(str, table[column])] if isinstance(cell, str) else table[column]
    table[column][471] = cell
    pq.write_table(pa.table(table), path / "1.parquet", row_group_size=300)
    problem = gd.load(path)
    with pytest.raises(InputError, match=rf"1\.parquet, column '{column}', row 471: {cause}"):
        gd.solve(problem, seed=0)


def test_files_are_matched_by_the_names_of_their_columns(path):
    path.mkdir()
    FRAME[:300].to_parquet(path / "0.parquet")
    FRAME.iloc[300:, ::-1].to_parquet(path / "1.parquet")
    FRAME[:0].astype(str).to_parquet(path / "2.parquet")
    assert_rows(gd.load(path), A, B)
    FRAME.assign(z=1).to_parquet(path / "2.parquet")
    with pytest.raises(InputError, match=r"0\.parquet: has no column 'z', but .*2\.parquet has"):
        gd.load(path)


def test_no_verdict_rests_on_two_versions_of_a_file(path):
    FRAME.to_parquet(path)
    problem = gd.load(path)
    FRAME[:500].to_parquet(path)
    with pytest.raises(InputError, match="was changed after it was loaded"):
        gd.solve(problem, seed=0)
    assert gd.load(path).A.name != problem.A.name
    path.unlink()
    with pytest.raises(InputError, match="is gone"):
        gd.solve(problem, seed=0)


def test_a_table_without_rows(path):
    FRAME[:0].assign(who=pd.Series(dtype=str)).to_parquet(path)
    assert gd.solve(gd.load(path), seed=0).x.shape == (3,)


def test_urls():
    system = fsspec.filesystem("memory")
    try:
        FRAME.drop(columns="b").to_parquet("memory://tables/A/part")
        FRAME[["b"]].to_parquet("memory://tables/b")
        assert_rows(gd.load("memory://tables/A", rhs="memory://tables/b"), A, B)
        with pytest.raises(InputError, match="there is nothing there"):
            gd.load("memory://tables/absent.parquet")
    finally:
        system.rm("/tables", recursive=True)


def test_refusals(path, tmp_path, monkeypatch):
    FRAME.to_parquet(path)
    (tmp_path / "cut").write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut: cannot be read as Parquet"):
        gd.load(tmp_path / "cut")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="deleted rows"):
        gd.load(tmp_path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"grabp-dist\[parquet\]"):
        gd.load(path)


def test_text_that_starts_like_parquet(write):
    assert gd.load(write("p.csv", "PAR1,PAR2,b\n1,2,3\n")).column_names == ["PAR1", "PAR2"]
