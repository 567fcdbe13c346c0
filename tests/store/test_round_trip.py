import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from grabp_dist import Problem, load, read_matrix, save
from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import matrix_bytes
from tests.store.systems import (
    BOUNDS,
    LAYOUTS,
    A,
    B,
    assert_full_problem,
    assert_rows,
    chunks_of,
    dense,
    full_problem,
)

SAMPLES = Path(__file__).parent / "version1"


def test_every_part_comes_back(store, layout):
    problem = load(store)
    assert_full_problem(problem, layout)
    assert problem._source.edges.tolist() == [0, 4, 8, 10]
    np.testing.assert_array_equal(dense(read_matrix(store).compute()), A)


def test_stores_of_version_1_still_open(layout):
    assert_full_problem(load(SAMPLES / f"{layout}.zarr"), layout)


@pytest.mark.filterwarnings("error")
def test_plain_zarr_opens_a_store(store, layout):
    group, expected = zarr.open_group(store, mode="r"), full_problem(layout)
    if layout == "dense":
        matrix = group["A"][:]
    else:
        parts = [[group[f"A/{i}/{p}"][:] for p in ("data", "indices", "indptr")] for i in range(3)]
        matrix = sp.vstack([sp.csr_array(tuple(p), (len(p[2]) - 1, 5)) for p in parts])
    np.testing.assert_array_equal(dense(matrix), A)
    np.testing.assert_array_equal(group["bounds"][:], BOUNDS)
    for name in "b", "lower", "row_numbers", "row_names", "column_names":
        assert group[name][:].tolist() == list(getattr(expected, name))
    assert len(list(group.members())) == 7


@pytest.mark.parametrize("dtype", ["f4", "i1", "u4", "?"])
def test_the_type_is_kept(path, layout, dtype):
    matrix = np.asfortranarray(np.abs(4 * A), dtype)
    save(path, LAYOUTS[layout](matrix), B, chunk_rows=3)
    name = "A" if layout == "dense" else "A/0/data"
    zarr.open_group(path)[name].attrs["unit"] = "metres"
    assert chunks_of(load(path))[0].A.dtype == zarr.open_group(path)[name][:].dtype == dtype
    assert_rows(load(path), matrix, B)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (1, 1)])
def test_empty_and_tiny_systems(path, layout, shape):
    save(path, LAYOUTS[layout](np.ones(shape)), 2, lower=1, bounds=(0, 1), chunk_rows=100)
    problem = load(path)
    assert problem.A.compute().shape == shape
    assert problem.b.compute().tolist() == zarr.open(path)["b"][:].tolist() == [2] * shape[0]
    assert [rows.A.shape for rows in chunks_of(problem)] == [shape] * (shape[0] > 0)


@pytest.mark.parametrize("chunk_rows", [None, 1, 3, 10])
def test_dask_blocks_that_straddle_chunks(path, layout, chunk_rows):
    matrix = da.from_array(A, ((1, 0, 7, 2), (2, 3))).map_blocks(LAYOUTS[layout], meta=A[:0, :0])
    save(path, matrix, da.from_array(B, 4), chunk_rows=chunk_rows)
    assert_rows(load(path), A, B)
    assert sp.issparse(chunks_of(load(path))[0].A) == (layout == "csr")


def test_a_store_can_be_saved_over_itself(store, layout):
    save(store, load(store), chunk_rows=3, overwrite=True)
    assert load(store)._source.edges.tolist() == [0, 3, 6, 9, 10]
    assert_full_problem(load(store), layout)


def test_repeated_entries_are_summed_in_a_copy(path):
    matrix = sp.csr_array(([1.0, 2, 3], [1, 0, 1], [0, 3]), shape=(1, 2))
    save(path, matrix, 0)
    assert chunks_of(load(path))[0].A.data.tolist() == [2, 4]
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 2, 3], [1, 0, 1])


def test_column_numbers_beyond_32_bits(path):
    save(path, sp.csr_array(([5.0], [2**32], [0, 1]), shape=(1, 2**33)), 0)
    assert chunks_of(load(path))[0].A.indices.tolist() == [2**32]


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_bad_values_are_refused_by_row(path, layout, value):
    matrix = A.copy()
    matrix[9, 2] = value
    with pytest.raises(InputError, match="infinite coefficient in row 9"):
        save(path, LAYOUTS[layout](matrix), B, chunk_rows=4)
    with pytest.raises(InputError, match="lower is NaN in row 3"):  # the user's number for row 6
        save(path, replace(full_problem(layout), lower=np.where(B == 6, np.nan, 0)), chunk_rows=4)
    assert not path.exists()


@pytest.mark.parametrize(
    ("part", "value", "message"),
    [("indices", 3, "out of range in row 1"), ("indptr", 99, "row pointers are out of order")],
)
def test_a_broken_csr_matrix_is_refused(path, part, value, message):
    matrix = sp.eye_array(3, format="csr")
    getattr(matrix, part)[1] = value
    with pytest.raises(InputError, match=message):
        save(path, matrix, 0)


def test_a_given_rhs_follows_the_users_row_numbers(path):
    save(path, Problem(A, B, row_numbers=np.roll(np.arange(10), 3)), chunk_rows=4)
    assert_rows(load(path, rhs=np.arange(10) * 2), A, np.roll(np.arange(10), 3) * 2)
    with pytest.raises(InputError, match="A has 10 rows"):
        load(path, rhs=np.ones(9))


def test_names_are_read_only_when_asked_for(path):
    names = [f"r{i}" for i in range(70_000)]
    save(path, Problem(np.ones((70_000, 1)), 0, row_names=names))
    (path / "row_names/c.0").unlink()
    stored = load(path).row_names
    assert (len(stored), stored[-1], stored[65_536:65_538]) == (
        70_000,
        "r69999",
        names[65_536:65_538],
    )
    with pytest.raises(InputError, match=r"row_names/c\.0 is missing"):
        stored[np.int64(0)]


def test_chunk_bytes_is_that_of_the_largest_chunk(store):
    problem = load(store)
    assert problem._source.chunk_bytes == matrix_bytes(chunks_of(problem)[0].A) + 3 * 4 * 8


def test_default_chunks_bound_the_dense_end_of_a_sparse_matrix(path, monkeypatch):
    for module in "save", "pieces":
        monkeypatch.setattr(f"grabp_dist._store.{module}.CHUNK_BYTES", 12_000)
    matrix = sp.vstack([sp.csr_array((2000, 100)), sp.csr_array(np.ones((100, 100)))])
    save(path, matrix, 0)
    assert load(path)._source.chunk_bytes <= 25_000


def test_memory_does_not_grow_with_the_rows(path, monkeypatch):
    monkeypatch.setattr("grabp_dist._store.pieces.core_count", lambda: 2)
    matrix = da.ones((1_000_000, 1), chunks=20_000)
    tracemalloc.start()
    try:
        save(path, matrix, 1)
        problem = load(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.A.numblocks == (50, 1)
    assert peak < 6_000_000  # A and b take 16 MB


def test_a_loader_is_small_and_needs_little_elsewhere(store, monkeypatch):
    monkeypatch.chdir(store.parent)
    packed = pickle.dumps(load(store.name)._source.loader(2))
    assert len(packed) < 1500
    code = """
import pickle, sys
rows = pickle.load(sys.stdin.buffer)()
assert rows.numbers.tolist() == [1, 0]
assert not {"dask", "fsspec", "zarr"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], input=packed, cwd=store.anchor, check=True)


def test_chunks_in_recycled_buffers_stay_intact(path, layout):
    matrix = np.repeat(np.arange(1.0, 9), 200_000).reshape(-1, 200)
    save(path, LAYOUTS[layout](matrix), 0, chunk_rows=1000)
    problem = load(path)
    assert_rows(problem, matrix, np.zeros(8000))
    loaded = chunks_of(problem)[0].A
    values = loaded.data if layout == "csr" else loaded
    assert not values.base.flags.owndata  # still the buffer that was read into


def test_a_buffer_is_not_reused_while_a_view_of_it_lives():
    buffer = byte_buffer(2 << 20)
    buffer[:] = 1
    view = buffer.view(np.int16).reshape(-1, 4)[5:, 1]
    del buffer
    for _ in range(10):
        byte_buffer(2 << 20)[:] = 2
    assert (view == 0x0101).all()
