"""Workers that Dask has paused for want of memory."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import pytest
from distributed import Status

import grabp_dist as gd
from tests.engines.cluster.sites import finish, kept_chunks, until
from tests.engines.cluster.systems import (
    HEIGHT,
    THIRTY_STEPS,
    A,
    B,
    assert_as_on_threads,
    assert_same,
    at,
    lazy,
    rows_of_a,
)


def set_status(client, workers, name):
    def change(dask_worker):
        dask_worker.status = Status[name]

    def statuses(dask_scheduler):
        return {dask_scheduler.workers[address].status.name for address in workers}

    client.run(change, workers=workers)
    until(lambda: client.run_on_scheduler(statuses) == {name})


@pytest.fixture
def pause(site, client, short_deadline):
    yield lambda *workers: set_status(client, list(workers), "paused")
    set_status(client, list(client.nthreads()), "running")


@pytest.fixture(params=["given", "lazy", "persisted", "store"])
def system(request, client, tmp_path):
    if request.param == "store":
        gd.save(tmp_path / "a.zarr", A, B, chunk_rows=HEIGHT)
        return (gd.load(tmp_path / "a.zarr"),)
    if request.param == "persisted":
        finish(matrix := client.persist(lazy()))
        return matrix, B
    return da.from_array(A, HEIGHT) if request.param == "given" else lazy(), B


def shares(client, system, first=lambda: None):
    """How many chunks each worker has late in a solve, which must go as it does on threads."""
    seen = {}

    def callback(progress):
        at(2, first)(progress)
        at(29, lambda: seen.update(kept_chunks(client)))(progress)

    found = gd.solve(*system, client=client, callback=callback, **THIRTY_STEPS)
    assert_same(found, gd.solve(lazy(), B, **THIRTY_STEPS))
    return {worker: len(chunks) for worker, chunks in seen.items()}


def test_a_paused_worker_gets_no_chunks(site, client, system, pause):
    paused, other = site.workers[:2]
    pause(paused)
    assert shares(client, system) == {paused: 0, other: 6}


@pytest.mark.parametrize("system", ["given", "store"], indirect=True)
def test_a_worker_that_pauses_keeps_its_chunks_but_gets_no_more(site, client, system, pause):
    def pause_one_and_lose_another():
        pause(paused)
        site.kill(lost)

    paused, other, lost = *site.workers[:2], *site.add()
    assert shares(client, system, pause_one_and_lose_another) == {paused: 2, other: 4}


def test_a_task_that_waits_on_a_paused_worker_is_moved(site, client, pause):
    def gate(dask_worker):
        dask_worker.state.nthreads = 1 - dask_worker.state.nthreads

    # With no thread to start it, the task is still waiting when its worker pauses.
    worker = site.workers[0]
    client.run(gate, workers=[worker])
    first = client.submit(rows_of_a, 0, workers=[worker], allow_other_workers=True, pure=False)
    until(lambda: client.processing()[worker])
    pause(worker)
    client.run(gate, workers=[worker])
    matrix = da.concatenate([da.from_delayed(first, (HEIGHT, 20), float), lazy()[HEIGHT:]])
    assert_as_on_threads(client, matrix, lazy())


def test_the_error_says_why_no_worker_takes_the_chunks(site, client, pause):
    def error(matrix, **annotations):
        with dask.annotate(**annotations), pytest.raises(RuntimeError) as caught:
            gd.solve(matrix, B, client=client)
        return str(caught.value)

    pause(*site.workers[:2])
    with ThreadPoolExecutor(3) as pool:  # so that they wait for the deadline together
        paused = [pool.submit(error, matrix) for matrix in (A, lazy())]
        tied = pool.submit(error, A, workers="absent")
    assert all("no progress for 4 s: all workers are paused" in each.result() for each in paused)
    assert "row 0 is tied to workers=['absent'], and no such worker" in tied.result()
