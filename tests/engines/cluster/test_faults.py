"""Workers and schedulers that die, stop, leave and join in mid-solve."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import pytest

import grabp_dist as gd
from tests.engines.cluster.sites import Site, assert_nothing_is_left, finish, kept_chunks, until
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
    scattered,
)

KINDS = {
    "lazy": lambda client: lazy(),
    "given": lambda client: da.from_array(A, HEIGHT),
    "persisted": lambda client: client.persist(lazy()),
    "scattered": scattered,
}


@pytest.fixture
def victim(site):
    """A third worker, which is gone after the test. The others must be left clean."""
    [address] = site.add()
    yield address
    site.kill(address)
    until(lambda: address not in site.client.nthreads())
    gc.collect()
    assert_nothing_is_left(site.client)


def solve(matrix, client, callback=None):
    return gd.solve(matrix, B, client=client, callback=callback, **THIRTY_STEPS)


def held_by(client, worker):
    matrix = client.persist(lazy(), workers=[worker], allow_other_workers=True)
    finish(matrix)
    return matrix


@pytest.mark.parametrize("kind", ["lazy", "given", "persisted"])
def test_a_killed_worker(site, client, victim, kind):
    def kill():
        assert len(kept_chunks(client)[victim]) == 2
        site.kill(victim)

    matrix = held_by(client, victim) if kind == "persisted" else KINDS[kind](client)
    assert_as_on_threads(client, matrix, lazy(), callback=at(5, kill))


def test_a_worker_that_dies_in_mid_exchange_of_the_default_method(client, victim):
    doomed = client.run(os.getpid)[victim]

    def deadly(i):
        if i and os.getpid() == doomed:
            os.kill(doomed, signal.SIGKILL)
        return rows_of_a(i)

    assert_same(gd.solve(lazy(deadly), B, seed=0, client=client), gd.solve(lazy(), B, seed=0))
    until(lambda: victim not in client.nthreads())


@pytest.mark.parametrize("kind", ["given", "scattered"])
def test_a_retired_worker(client, victim, kind):
    def retire():
        assert list(client.retire_workers([victim])) == [victim]

    assert_as_on_threads(client, KINDS[kind](client), lazy(), callback=at(5, retire))


@pytest.mark.parametrize("kind", ["given", "persisted"])
def test_an_added_worker_takes_its_share(site, client, kind):
    def callback(progress):
        if progress.iteration == 5:
            site.add()
            time.sleep(0.1)  # the driver looks for new workers ten times a second
        if progress.iteration == 7:
            shares.extend(kept_chunks(client).values())
            site.kill(site.workers[-1])

    shares = []
    assert_as_on_threads(client, KINDS[kind](client), lazy(), callback=callback)
    assert list(map(len, shares)) == [2, 2, 2]


@pytest.mark.parametrize("kind", ["given", "persisted"])
def test_a_stopped_worker(site, client, victim, short_deadline, kind):
    matrix = held_by(client, victim) if kind == "persisted" else KINDS[kind](client)
    stop = at(5, lambda: site.signal(victim, signal.SIGSTOP))
    assert_as_on_threads(client, matrix, lazy(), callback=stop)
    if kind == "given":  # Dask still lists the worker, and the next solve must not wait for it
        assert victim in client.nthreads()
        assert_as_on_threads(client, lazy())
        site.signal(victim, signal.SIGCONT)
        assert_nothing_is_left(client)


def test_a_worker_that_is_cut_off():
    isolated = ["unshare", "--map-root-user", "--net"]
    trial = "ip link add near type veth peer name far && nsenter --version"
    try:
        subprocess.run([*isolated, "sh", "-c", trial], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"network namespaces cannot be made here: {error}")
    command = [*isolated, sys.executable, "-m", "tests.engines.cluster.partition"]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "[2, 2, 2] [3, 3]\n"), done.stderr


def test_lost_scattered_data(site, client, victim):
    matrix = scattered(client, [victim])
    with pytest.raises(RuntimeError, match="is lost, and Dask cannot rebuild it"):
        solve(matrix, client, at(5, lambda: site.kill(victim)))
    with pytest.raises(RuntimeError, match="cannot rebuild it"):
        solve(matrix, client)


def test_chunks_that_are_tied_to_a_lost_worker(site, client, victim, short_deadline):
    matrix = client.persist(lazy(), workers=[victim])
    with pytest.raises(RuntimeError, match="tied to a lost worker"):
        solve(matrix, client, at(5, lambda: site.kill(victim)))
    client.cancel(matrix)


def test_every_worker_lost(short_deadline):
    def replace_all():
        site.kill(*site.workers)
        site.add()

    with Site(workers=2) as site:
        assert_as_on_threads(site.client, da.from_array(A, HEIGHT), callback=at(5, replace_all))
        with pytest.raises(RuntimeError, match="no progress for 4 s: the cluster has no workers"):
            solve(lazy(), site.client, at(5, lambda: site.kill(site.workers[-1])))
        with pytest.raises(RuntimeError, match="no progress for 4 s: the cluster has no workers"):
            solve(lazy(), site.client)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "stopped"])
def test_the_scheduler_lost(short_deadline, how):
    with Site(workers=1) as site, pytest.raises(RuntimeError, match=r"(lost the|has no) scheduler"):
        solve(A, site.client, at(5, lambda: site.signal(site.address, how)))
