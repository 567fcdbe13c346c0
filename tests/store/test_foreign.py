import pickle

import cloudpickle
import numpy as np
import pytest
import zarr

from grabp_dist import load, read_matrix, save
from grabp_dist._core.errors import InputError
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.normalise import as_problem
from tests.store.systems import LOWER, B, assert_rows, chunks_of
from tests.store.systems import A as WITH_ZEROS

A = WITH_ZEROS + 1


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2, "chunks": (4, 2), "order": "F"},
        {"zarr_format": 2, "chunks": (4, 5), "dtype": ">f4"},
        {"chunks": (4, 3)},
        {"chunks": (4, 3), "shards": (8, 6)},
    ],
)
def test_a_plain_array(path, options):
    zarr.create_array(path, shape=A.shape, **{"dtype": float, **options})[:] = A
    assert_rows(load(path, rhs=B), A, B)
    np.testing.assert_array_equal(read_matrix(path), A)
    assert row_source(as_problem(zarr.open(path), B)).edges.tolist() == [0, 4, 8, 10]
    with pytest.raises(InputError, match="no right-hand side"):
        load(path)

    max(p for p in path.rglob("[0-9]*") if p.is_file()).unlink()
    with pytest.raises(InputError, match=r"problem.zarr: chunk (2\.\d|c/\d/\d) is missing"):
        chunks_of(load(path, rhs=B))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_plain_group(path, zarr_format):
    group = zarr.open_group(path, zarr_format=zarr_format)
    with pytest.raises(InputError, match="no array named A"):
        load(path)
    group.create_array("A", data=A, chunks=(3, 2))
    group.create_array("b", data=B[:, None], chunks=(7, 1))
    assert_rows(load(path, rhs=path / "b"), A, B)
    group.create_array("lower", data=LOWER)
    save(path.with_name("ours.zarr"), load(path))
    for problem in load(path), load(path.with_name("ours.zarr")):
        assert_rows(problem, A, B)
        np.testing.assert_array_equal(problem.lower, LOWER)


def test_chunks_of_zeros_that_the_writer_left_out_need_consent(path):
    array = zarr.create_array(path, data=WITH_ZEROS, chunks=(4, 5))
    with pytest.raises(InputError, match=r'c/1/0 is missing.*"missing_chunks" to "fill"'):
        chunks_of(as_problem(array, B))
    array.attrs["missing_chunks"] = "fill"
    assert_rows(load(path, rhs=B), WITH_ZEROS, B)


@pytest.mark.parametrize("compressors", ["auto", None])
def test_a_truncated_chunk_names_its_rows(path, compressors):
    zarr.create_array(path, data=A, chunks=(4, 5), compressors=compressors)
    (path / "c/1/0").write_bytes((path / "c/1/0").read_bytes()[:-8])
    with pytest.raises(InputError, match="cannot read the chunks of rows 4 to 7"):
        chunks_of(load(path, rhs=B))


def test_a_rewritten_array_has_new_keys(path):
    array = zarr.create_array(path, data=A)
    before = read_matrix(path).name
    array[:] = -A
    assert read_matrix(path).name != before


def test_a_loader_works_from_another_directory(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    array = zarr.create_array(path.name, data=A, chunks=(4, 5))
    packed = cloudpickle.dumps(row_source(as_problem(array, B)).loader(1))
    monkeypatch.chdir(path.anchor)
    np.testing.assert_array_equal(pickle.loads(packed)().A, A[4:8])


def test_tall_narrow_chunks_are_read_in_bands_that_fit(path):
    array = zarr.create_array(path, shape=(10**7, 100), chunks=(10**6, 4), dtype=float)
    assert np.diff(row_source(as_problem(array, 0)).edges).max() * 800 <= 128 << 20


@pytest.mark.parametrize(
    ("data", "message"),
    [(B, "two dimensions"), (np.array(1.0), "two dimensions"), (A * 1j, "A is complex")],
)
def test_arrays_that_are_no_real_matrix(path, data, message):
    zarr.create_array(path, data=data)
    with pytest.raises(InputError, match=f"problem.zarr: .*{message}"):
        load(path, rhs=B)
