"""Where the rows go, and where they never go."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._engines.cluster.placement import place
from tests.engines.cluster.sites import bytes_received, finish, kept_chunks
from tests.engines.cluster.systems import (
    HEIGHT,
    THIRTY_STEPS,
    A,
    B,
    assert_as_on_threads,
    assert_same,
    at,
    lazy,
    scattered,
)

SHAPE, CHUNKS = (8_000, 200), (2_000, 200)
CHUNK_BYTES = 8 * 2_000 * 200


def drawn():
    return da.random.default_rng(0).standard_normal(SHAPE, chunks=CHUNKS)


def given(chunks=CHUNKS):
    return da.from_array(drawn().compute(), chunks)


def spread(client, matrix):
    seen = []
    look = at(2, lambda: seen.extend(kept_chunks(client).values()))
    assert_as_on_threads(client, matrix, lazy(), callback=look)
    return sorted(seen)


def test_each_worker_gets_a_run_of_chunks(client):
    assert spread(client, lazy()) == [[0, 1, 2], [3, 4, 5]]


def test_chunks_that_all_landed_on_one_worker_are_shared_out(site, client):
    persisted = client.persist(lazy(), workers=site.workers[:1])
    assert spread(client, persisted) == [[0, 1, 2], [3, 4, 5]]
    assert spread(client, scattered(client, site.workers[:1])) == [[0, 1, 2], [3, 4, 5]]


def test_chunks_that_are_spread_evenly_stay_where_they_are(site, client):
    blocks = lazy().blocks
    parts = [client.persist(blocks[i], workers=[site.workers[i % 2]]) for i in range(6)]
    finish(parts)
    assert spread(client, da.concatenate(parts)) == [[0, 2, 4], [1, 3, 5]]


def test_rows_are_shared_in_proportion_to_threads():
    assert "".join(place([5] * 8, {"a": 3, "b": 1}, [[]] * 8)) == "aaaaaabb"
    assert "".join(place([9, 3, 3, 3], {"a": 1, "b": 1}, [["b"]] * 4)) == "baaa"


@pytest.mark.parametrize(
    "make",
    [
        lambda client: drawn(),
        lambda client: client.persist(drawn()),
        lambda client: drawn().compute(),
        lambda client: given(),
        lambda client: given((8, 200)),
        lambda client: given() - given().mean(axis=0),
        lambda client: given()[da.arange(SHAPE[0], chunks=2_000) >= 0],
        lambda client: da.from_array(sparse.csr_array(drawn().compute()), CHUNKS, asarray=False),
    ],
    ids=["lazy", "persisted", "numpy", "given", "tiny", "centred", "unknown size", "sparse"],
)
def test_rows_reach_neither_the_client_nor_the_scheduler(client, make):
    matrix = make(client)
    before = np.array([bytes_received(), client.run_on_scheduler(bytes_received)])
    method = gd.GRABP(blocks=4)
    result = gd.solve(matrix, -np.ones(SHAPE[0]), method=method, max_iter=3, seed=0, client=client)
    received = [bytes_received(), client.run_on_scheduler(bytes_received)] - before
    assert result.iterations == 3
    assert received.min() > 0
    assert received.max() < CHUNK_BYTES / 4


def test_a_client_that_cannot_reach_workers_goes_through_the_scheduler(client, monkeypatch):
    async def firewall(*_):
        raise ConnectionRefusedError

    monkeypatch.setattr("distributed.client.scatter_to_workers", firewall)
    before = client.run_on_scheduler(bytes_received)
    assert_as_on_threads(client, da.from_array(A, HEIGHT))
    assert client.run_on_scheduler(bytes_received) - before > A.nbytes


def test_a_peer_to_peer_rechunk(client):
    assert_as_on_threads(
        client, lazy().rechunk((-1, 5)).rechunk((HEIGHT, -1), method="p2p"), lazy()
    )


def test_workers_read_a_store_on_s3(client):
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        options = {"key": "dummy", "secret": "dummy-secret", "endpoint_url": endpoint}
        files, url = s3fs.S3FileSystem(**options), "s3://solves/a.zarr"
        files.mkdir("solves")
        gd.save(url, A, B, chunk_rows=HEIGHT, storage_options=options)
        problem = gd.load(url, storage_options=options)
        found = gd.solve(problem, client=client, **THIRTY_STEPS)
        assert_same(found, gd.solve(lazy(), B, **THIRTY_STEPS))
        files.rm(f"{url}/A/c.4.0")
        with pytest.raises(ValueError, match=r"chunk A/c\.4\.0 is missing"):
            gd.solve(problem, client=client, **THIRTY_STEPS)
    finally:
        server.stop()


def test_a_store_that_was_rewritten_is_read_afresh(client, tmp_path):
    for sign in 1, -1:
        gd.save(tmp_path / "a.zarr", sign * A, B, chunk_rows=HEIGHT, overwrite=True)
        x = gd.solve(gd.load(tmp_path / "a.zarr"), client=client, seed=0).x
        assert (sign * A @ x - B).max() < 1e-7


def test_a_large_value_that_all_chunks_share_travels_once(client):
    table = np.random.default_rng(0).standard_normal((100_000, 10))
    shared = dask.delayed({"table": table})
    pick = dask.delayed(lambda data, i: data["table"][50 * i : 50 * (i + 1)].copy())
    matrix = da.concatenate([da.from_delayed(pick(shared, i), (50, 10), float) for i in range(40)])
    matrix = da.concatenate([matrix, da.zeros((10**6, 10), chunks=(250_000, -1))])
    before = sum(client.run(bytes_received).values())
    assert gd.solve(matrix, 1, x0=np.ones(10), client=client).success
    assert sum(client.run(bytes_received).values()) - before < 8 * table.nbytes
