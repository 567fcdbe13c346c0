"""What `dask.annotate` says of the tasks that make chunks."""

import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, get_worker

import grabp_dist as gd
from grabp_dist._engines.cluster.placement import place_among
from tests.engines.cluster.sites import LOOPBACK, kept_chunks
from tests.engines.cluster.systems import (
    HEIGHT,
    THIRTY_STEPS,
    A,
    B,
    assert_same,
    at,
    lazy,
    rows_of_a,
)


def only_on(block, address):
    assert get_worker().address == address, "this worker cannot read the block"
    return block


def tied(array, address, **annotations):
    with dask.annotate(**annotations or {"workers": [address]}):
        return array.map_blocks(only_on, address, meta=array._meta)


def assert_solved_as_usual(client, matrix, b=B, **options):
    found = gd.solve(matrix, b, client=client, **THIRTY_STEPS, **options)
    assert_same(found, gd.solve(lazy(), B, **THIRTY_STEPS))


@pytest.fixture(scope="module")
def special(site):
    return site.add(nthreads=3, name="special", resources={"disk": 1})[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda worker: tied(lazy(), worker),
        lambda worker: tied(da.from_array(A, HEIGHT), worker, workers="special"),
        lambda worker: tied(lazy(), worker, resources={"disk": 1}),
        lambda worker: tied(lazy(), worker, workers=LOOPBACK, resources={"disk": 1}),
        lambda worker: tied(lazy(), worker, workers=worker, allow_other_workers=True),
        lambda worker: (a := tied(lazy(), worker))[a[:, 0] < np.inf],
        lambda worker: (a := tied(lazy(), worker)) + 0 * a.mean(axis=0),
    ],
    ids=["address", "name", "resources", "host", "preference", "unknown size", "shared"],
)
def test_tasks_run_where_they_are_tied(client, special, make):
    assert_solved_as_usual(client, make(special))


def test_each_chunk_may_have_a_worker_of_its_own(site, client):
    held, matrix, workers = {}, lazy(), site.workers[:2]
    with dask.annotate(workers=lambda key: workers[key[1] % 2]):
        matrix = matrix.map_blocks(np.copy)
    look = at(2, lambda: held.update(kept_chunks(client, workers)))
    assert_solved_as_usual(client, matrix, callback=look)
    assert [held[worker] for worker in workers] == [[0, 2, 4], [1, 3, 5]]


def test_a_side_or_a_column_that_is_tied_to_another_worker(site, client, special):
    first, second = site.workers[:2]
    b = tied(da.from_array(B, 300), second)
    assert_solved_as_usual(client, lazy(), b)
    matrix = da.hstack([tied(lazy()[:, :5], first), tied(lazy()[:, 5:], special)])
    assert_solved_as_usual(client, matrix, b)


def test_weights_and_saving(site, client, special, tmp_path):
    matrix, weights = tied(lazy(), special), tied(da.ones(len(B), chunks=HEIGHT), site.workers[0])
    assert gd.relax(matrix, B, weights=weights, client=client, seed=0).success
    with Client(site.address):
        gd.save(tmp_path / "a.zarr", matrix, B)
    np.testing.assert_array_equal(gd.load(tmp_path / "a.zarr").A, A)


@pytest.mark.filterwarnings("ignore:Dask annotations")
def test_an_annotation_around_the_call_serves_frames_and_stores(client, special, tmp_path):
    whole = dd.from_pandas(pd.DataFrame(A).rename(columns=str), chunksize=HEIGHT)
    frame = whole.map_partitions(only_on, special, meta=whole._meta)
    gd.save(tmp_path / "a.zarr", A, B, chunk_rows=HEIGHT)
    held = []
    look = at(2, lambda: held.extend(kept_chunks(client)[special]))
    with dask.annotate(workers=[special]):
        gd.solve(gd.load(tmp_path / "a.zarr"), client=client, callback=look, **THIRTY_STEPS)
        assert gd.solve(frame, B, client=client, seed=0).success
    assert len(held) == 6


def test_a_resource_limits_how_many_chunks_load_at_once(client, special, tmp_path):
    def alone(block):
        (tmp_path / "in use").touch(exist_ok=False)
        time.sleep(0.02)
        (tmp_path / "in use").unlink()
        return block

    matrix = lazy()
    with dask.annotate(resources={"disk": 1}):
        matrix = matrix.map_blocks(alone, meta=matrix._meta)
    assert_solved_as_usual(client, matrix)


def test_others_may_be_allowed_to_stand_in_for_an_absent_worker(client):
    with dask.annotate(workers="absent", allow_other_workers=True):
        matrix = lazy()
    assert_solved_as_usual(client, matrix)


@pytest.mark.parametrize("on_cluster", [True, False])
def test_a_task_is_tried_again_as_often_as_asked(client, tmp_path, on_cluster):
    def flaky(retries):
        def read(i):
            with open(tmp_path / f"{retries}-{i}", "ab") as attempts:
                attempts.write(b".")
                if attempts.tell() % 3:
                    raise OSError("the disk is busy")
            return rows_of_a(i)

        with dask.annotate(retries=retries):
            return lazy(read)

    assert_solved_as_usual(client if on_cluster else None, flaky(2))
    with pytest.raises(OSError, match="the disk is busy"):
        assert_solved_as_usual(client if on_cluster else None, flaky(1))


def test_free_chunks_go_to_the_workers_with_the_fewest_tied_ones():
    allowed = [frozenset("abc")] * 4 + [frozenset("a")] * 8
    owners = place_among(allowed, [5] * 12, dict.fromkeys("abc", 1), [[]] * 12)
    assert "".join(owners) == "bbcc" + 8 * "a"
