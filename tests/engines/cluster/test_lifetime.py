"""What a solve does to a cluster while it runs, and what it leaves there."""

import gc
import multiprocessing
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_worker

import grabp_dist as gd
from grabp_dist._methods.run import Method
from tests.engines.cluster.sites import PATIENCE, assert_nothing_is_left, kept_chunks, until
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

ENDLESS = {"b": B - 1, "method": "grabp-a", "seed": 0, "max_iter": 10**9}


@pytest.fixture(autouse=True)
def leaves_nothing(client):
    yield
    gc.collect()
    assert_nothing_is_left(client)


@pytest.mark.parametrize("matrix", [A, lazy(), da.from_array(A, HEIGHT)], ids=type)
def test_a_finished_solve(client, matrix):
    assert gd.solve(matrix, B, client=client, seed=0).success
    assert_nothing_is_left(client)


def test_bad_data_names_its_row(client):
    spoiled = A.copy()
    spoiled[1000, 3] = np.nan
    with pytest.raises(ValueError, match="nan in row 1000, column 3") as caught:
        gd.solve(da.from_array(spoiled, HEIGHT), B, client=client, **THIRTY_STEPS)
    assert_nothing_is_left(client)  # although `caught` keeps the solve's frames
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.parametrize(
    ("error", "raised"), [(OSError, OSError), (SystemExit, RuntimeError), (None, RuntimeError)]
)
def test_a_chunk_that_raises(client, error, raised):
    class OwnError(Exception):
        pass

    def unreadable(i):
        if i == 4:
            raise (error or OwnError)("tape 4 is torn")
        return rows_of_a(i)

    with pytest.raises(raised, match="tape 4 is torn") as caught:
        gd.solve(lazy(unreadable), B, client=client, **THIRTY_STEPS)
    assert "in unreadable" in caught.value.__notes__[0]


def test_chunk_functions_can_find_their_worker(client):
    assert_as_on_threads(client, lazy(lambda i: get_worker() and rows_of_a(i)), lazy())


def test_callbacks_run_here_and_see_every_iterate(client):
    def record(into):
        return lambda seen: into.append((os.getpid(), seen.iteration, seen.x.tobytes()))

    found, expected = [], []
    gd.solve(lazy(), B, callback=record(expected), **THIRTY_STEPS)
    gd.solve(lazy(), B, callback=record(found), client=client, **THIRTY_STEPS)
    assert found == expected
    assert len(found) == 30


def test_a_callback_may_stop_the_solve_or_raise(client):
    result = gd.solve(A, client=client, callback=lambda seen: seen.iteration == 7, **ENDLESS)
    assert (result.status, result.iterations) == ("interrupted", 7)
    with pytest.raises(ZeroDivisionError):
        gd.solve(A, client=client, callback=at(3, lambda: 1 / 0), **ENDLESS)


def test_ctrl_c_returns_the_best_point(client, ctrl_c):
    result = gd.solve(A, client=client, callback=at(9, ctrl_c), **ENDLESS)
    assert (result.status, result.iterations) == ("interrupted", 9)
    assert result.max_violation == pytest.approx((A @ result.x - B + 1).max())


def test_the_time_limit_holds_while_a_worker_is_loading(client, tmp_path):
    def held_up(i):
        until(lambda: i < 5 or (tmp_path / "go").exists())
        return rows_of_a(i)

    result = gd.solve(lazy(held_up), client=client, time_limit=0.5, **ENDLESS)
    (tmp_path / "go").touch()
    assert (result.status, result.iterations) == ("time_limit", 0)


def solve_for_ever(address):
    gd.solve(A, client=Client(address), **ENDLESS)


def test_a_killed_client(site, client):
    user = multiprocessing.get_context("forkserver").Process(
        None, solve_for_ever, args=[site.address]
    )
    user.start()
    try:
        until(lambda: any(kept_chunks(client).values()))
    finally:
        user.kill()
        user.join()


def test_two_solves_at_once(client):
    in_step, settings = threading.Barrier(2, timeout=PATIENCE), dict(dask.config.config)

    def solve(side, **options):
        return gd.solve(lazy(), side, **THIRTY_STEPS, **options)

    with ThreadPoolExecutor(2) as pool:
        options = {"client": client, "callback": lambda _: in_step.wait()}
        running = [pool.submit(solve, side, **options) for side in (B, 2 * B)]
    for side, future in zip((B, 2 * B), running, strict=True):
        assert_same(future.result(), solve(side))
    assert dask.config.config == settings


@pytest.mark.parametrize("first", ["threads", "cluster"])
def test_a_checkpoint_resumes_on_the_cluster(client, tmp_path, first):
    options = THIRTY_STEPS | {"checkpoint": tmp_path / "run.ckpt"}
    where = client if first == "cluster" else None
    gd.solve(lazy(), B, client=where, callback=lambda seen: seen.iteration == 11, **options)
    seen = []
    resumed = gd.solve(lazy(), B, client=client, callback=seen.append, **options)
    assert seen[0].iteration == 12
    assert_same(resumed, gd.solve(lazy(), B, **THIRTY_STEPS))
    with pytest.raises(ValueError, match="another problem"):
        gd.solve(lazy(), 2 * B, client=client, **options)


def test_iterations_leave_no_trace_on_the_scheduler(client):
    def footprint(dask_scheduler):
        gc.collect()
        events = sum(topic.count for topic in dask_scheduler._broker._topics.values())
        return len(gc.get_objects()), dask_scheduler.transition_counter, events

    def look(progress):
        if progress.iteration in (100, 1100):
            marks.append(client.run_on_scheduler(footprint))

    marks = []
    gd.solve(lazy(), client=client, callback=look, **ENDLESS | {"max_iter": 1100})
    objects, transitions, events = np.diff(marks, axis=0)[0]
    assert objects < 500
    assert transitions == 0
    assert events < 10


class Busy(Method):
    """Computes on the scheduler without end, as an exact finish may seem to."""

    def _drive(self, run):
        while True:
            np.linalg.qr(A)
            run.poll()


def has_driver():
    return any(thread.name == "grabp-driver" for thread in threading.enumerate())


def test_a_busy_driver_blocks_neither_scheduler_nor_ctrl_c_nor_time_limit(client, ctrl_c):
    def interrupt_the_driver():
        until(lambda: client.run_on_scheduler(has_driver))
        assert client.submit(abs, -7).result() == 7
        ctrl_c()

    until(lambda: not client.run_on_scheduler(has_driver))
    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(interrupt_the_driver)
        result = gd.solve(A, B, method=Busy(), client=client, seed=0)
    watcher.result()
    assert result.status == "interrupted"
    result = gd.solve(A, B, method=Busy(), client=client, seed=0, time_limit=0.3)
    assert result.status == "time_limit"


@pytest.mark.parametrize("deadline", ["soon", 0, None])
def test_a_bad_deadline(client, deadline):
    with dask.config.set({"grabp.deadline": deadline}), pytest.raises(ValueError, match="deadline"):
        gd.solve(A, B, client=client)


def test_a_load_may_take_longer_than_the_deadline(client, short_deadline):
    def slow(i):
        time.sleep(5 * (i == 5))
        return rows_of_a(i)

    assert_as_on_threads(client, lazy(slow), lazy())
