"""Stores written and read by worker processes, on a shared disk and on S3."""

import os

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster

from grabp_dist import load, save, solve
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._formats.tables.parquet.chunks import Piece
from grabp_dist._store.folder import open_folder
from grabp_dist._store.write import ChunkWriter
from tests.store.systems import (
    LAYOUTS,
    A,
    B,
    assert_rows,
    chunks_of,
    files_in,
    full_problem,
)


@pytest.fixture(scope="module", autouse=True)
def private_environment():
    """Keeps AWS look-ups off, and undoes what nannies do to their parent's environment."""
    saved = os.environ.copy()
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", NO_PROXY="127.0.0.1", no_proxy="127.0.0.1")
    os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull)
    os.environ.pop("AWS_PROFILE", None)
    yield
    os.environ.clear()
    os.environ.update(saved)


@pytest.fixture(scope="module")
def cluster(private_environment):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def options(private_environment):
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": endpoint}
    s3fs.S3FileSystem(**options).mkdir("bucket")
    yield options
    server.stop()


@pytest.fixture
def s3(options):
    return pytest.importorskip("s3fs").S3FileSystem(**options, use_listings_cache=False)


def test_workers_write_blocks_that_straddle_chunks(client, path, layout, monkeypatch):
    matrix = da.from_array(A, ((1, 7, 2), (2, 3))).map_blocks(LAYOUTS[layout], meta=A[:0, :0])
    monkeypatch.setattr(ChunkWriter, "_stored_form", None)  # so this process cannot write rows
    save(path, matrix.persist(), B, chunk_rows=3)
    assert_rows(load(path), A, B)


def test_a_failure_on_a_worker_leaves_the_old_store(client, path):
    save(path, A, B)
    before = files_in(path)
    with pytest.raises(InputError, match="b is NaN in row 9"):
        save(path, da.from_array(-A, 2), np.append(B[:9], np.nan), overwrite=True)
    assert files_in(path) == before


def test_a_failed_first_write_leaves_nothing_although_other_workers_were_writing(client, path):
    side = np.ones(80_000)
    side[25_000] = np.nan
    with pytest.raises(InputError, match="b is NaN in row 25000"):
        save(path, da.ones((80_000, 50), chunks=(10_000, 50)), side)
    client.gather([client.submit(os.getpid, workers=[w], pure=False) for w in client.nthreads()])
    assert not path.exists()


def test_a_worker_that_cannot_see_the_store_does_not_write_its_own(path):
    writer = ChunkWriter(open_folder(path), "token", False, 5, "float64", 10)
    with pytest.raises(InputError, match="a path that all machines share"):
        writer(0, [Rows(A, B)])
    assert not path.exists()


def test_a_cluster_does_not_serve_blocks_from_before_a_rewrite(client, path):
    save(path, A, B)
    held = load(path).A.persist()
    np.testing.assert_array_equal(held, A)
    save(path, -A, B, overwrite=True)
    np.testing.assert_array_equal(load(path).A, -A)


def test_s3_round_trip_and_replacement(options, s3):
    url, layout = "s3://bucket/problem.zarr", "csr"
    save(url, A, B, chunk_rows=4, storage_options=options)
    old = load(url, storage_options=options)
    with pytest.raises(InputError, match="overwrite=True"):
        save(url, A, B, storage_options=options)
    with pytest.raises(InputError, match="b is NaN"):
        save(
            url, -A, np.append(B[:9], np.nan), chunk_rows=5, overwrite=True, storage_options=options
        )
    assert_rows(old, A, B)

    save(url, full_problem(layout), chunk_rows=5, overwrite=True, storage_options=options)
    new = load(url, storage_options=options)
    np.testing.assert_array_equal(chunks_of(new)[1].A.toarray(), A[5:])
    assert new.row_names[3] == "règle 3"
    assert "dummy-secret" not in repr(new._source.loader(0))
    assert not [key for key in s3.find(url) if "draft" in key or "c.2" in key]
    np.testing.assert_array_equal(zarr.open(url, mode="r", storage_options=options)["b"][:], B)
    with pytest.raises(InputError, match="rewritten"):
        chunks_of(old)
    s3.rm(f"{url}/b/c.1")
    with pytest.raises(InputError, match=r"chunk b/c\.1 is missing"):
        chunks_of(new)


def test_workers_write_and_read_s3(client, options):
    save("s3://bucket/workers.zarr", da.from_array(A, 4), B, storage_options=options)
    source = load("s3://bucket/workers.zarr", storage_options=options)._source
    np.testing.assert_array_equal(client.submit(source.loader(2)).result().A, A[8:])


def test_a_plain_array_on_s3(options, s3):
    url = "s3://bucket/plain.zarr"
    zarr.create_array(url, data=A + 1, chunks=(4, 5), storage_options=options)
    assert_rows(load(url, rhs=B, storage_options=options), A + 1, B)
    s3.rm(f"{url}/c/1/0")
    with pytest.raises(InputError, match="c/1/0 is missing"):
        chunks_of(load(url, rhs=B, storage_options=options))


def test_s3_paths_that_hold_no_store(options, s3):
    s3.pipe_file("bucket/papers/one.txt", b"mine")
    for url in "s3://bucket/papers", "s3://bucket/papers/one.txt", "s3://absent/new.zarr":
        with pytest.raises(InputError, match=url):
            save(url, A, B, overwrite=True, storage_options=options)
        with pytest.raises(InputError, match=url):
            load(url, storage_options=options)
    with pytest.raises(InputError, match="cannot contain"):
        save("s3://bucket/pap*", A, B, overwrite=True, storage_options=options)
    assert s3.find("bucket/papers") == ["bucket/papers/one.txt"]


@pytest.mark.parametrize("name", ["parts", "parts/0.parquet"])
def test_workers_read_parquet_from_s3_themselves(client, options, monkeypatch, name):
    frame = pd.DataFrame({"x": [1.0, 0, -1], "rhs": [1.0, 9, -2]})
    frame.to_parquet("s3://bucket/parts/0.parquet", storage_options=options, row_group_size=1)
    problem = load(f"s3://bucket/{name}", storage_options=options)
    assert "dummy-secret" not in repr(problem._source.loader(0))
    monkeypatch.setattr(Piece, "columns", None)  # so this process cannot read rows
    assert solve(problem, client=client, seed=0).certificate.rows.tolist() == [0, 2]
