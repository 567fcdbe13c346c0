"""The exact finish on rows that stay on the workers, with faults in the middle of it."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import psutil
import pytest

import grabp_dist as gd
from grabp_dist._methods import settings
from grabp_dist._methods.placement.shares import NormalMatrix
from tests.engines.cluster.sites import assert_nothing_is_left, until
from tests.engines.cluster.systems import assert_same

M, N, HEIGHT = 12_000, 60, 1000
RNG = np.random.default_rng(3)
WALKS = RNG.standard_normal((M, N)).cumsum(axis=1).astype(np.float32)
FIT = WALKS @ RNG.standard_normal(N)
NOISY, SLACK = FIT + RNG.standard_t(3, M), RNG.uniform(0, 1, M)
CALLS = {
    "feasible": ("solve", {"b": FIT + SLACK}),
    "infeasible": ("solve", {"b": FIT + SLACK - 0.02}),
    "project": ("project", {"b": FIT + SLACK, "bounds": (-5, 5)}),
    "minimize": ("minimize", {"b": FIT + SLACK, "cost": np.ones(N)}),
    "quadratic": ("minimize", {"b": FIT + SLACK, "quadratic": np.cov(WALKS[:40].T)}),
    **{p: ("relax", {"b": NOISY, "lower": NOISY, "penalty": p}) for p in ("sum", "squares", "max")},
}


def walks(first):
    return WALKS[first : first + HEIGHT]


def lazy():
    blocks = (dask.delayed(walks)(first) for first in range(0, M, HEIGHT))
    return da.concatenate([da.from_delayed(block, (HEIGHT, N), np.float32) for block in blocks])


def run(name, A=None, **options):
    call, model = CALLS[name]
    return getattr(gd, call)(lazy() if A is None else A, **model, seed=1, **options)


def gather_no_more_than(nbytes):
    settings.MOST_GATHERED_BYTES = nbytes


@pytest.fixture(autouse=True)
def every_set_is_spread(client, monkeypatch):
    usual = settings.MOST_GATHERED_BYTES
    monkeypatch.setattr(settings, "MOST_GATHERED_BYTES", 0)
    client.run_on_scheduler(gather_no_more_than, 0)
    yield
    client.run_on_scheduler(gather_no_more_than, usual)


def in_the_third_step(action):
    """On a worker: do this once, while it forms its share of a normal matrix."""
    usual, seen = NormalMatrix.of_rows, []

    def of_rows(question, A, places, values, poll):
        seen.extend([question] * (not seen or seen[-1] is not question))
        if len(seen) == 3:
            NormalMatrix.of_rows = usual
            action(poll)
        return usual(question, A, places, values, poll)

    NormalMatrix.of_rows = of_rows


@pytest.fixture
def victim(site):
    [address] = site.add()
    yield address
    site.kill(*site.workers[2:])
    until(lambda: len(site.client.nthreads()) == 2)
    assert_nothing_is_left(site.client)


@pytest.mark.parametrize("name", CALLS)
def test_the_same_x_as_on_threads(client, name):
    found = run(name, client=client)
    assert_same(found, run(name, threads=1))
    call, model = CALLS[name]
    evidence = {"x": found.x, "duals": found.duals}
    if name == "infeasible":
        evidence = {"certificate": found.certificate}
    assert found.status == {"project": "feasible"}.get(name, name if call == "solve" else "optimal")
    assert gd.check(WALKS, **model, **evidence).ok


@pytest.mark.parametrize("A", [WALKS, np.asfortranarray(WALKS)])
def test_an_array_in_memory(client, A):
    assert_same(run("sum", A, client=client), run("sum", A))


@pytest.mark.parametrize("name", ["infeasible", "minimize", "sum"])
@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_worker_that_is_killed_or_frozen(site, client, victim, short_deadline, name, fate):
    pid = client.run(os.getpid)[victim]
    client.run(in_the_third_step, lambda poll: os.kill(pid, fate), workers=[victim])
    assert_same(run(name, client=client), run(name))
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() in ("zombie", "stopped")


def test_a_worker_that_joins(site, client, victim, tmp_path):
    def wait(poll):
        (tmp_path / "waiting").touch()
        until((tmp_path / "go").exists)

    def add():
        until((tmp_path / "waiting").exists)
        [new] = site.add()
        client.run(in_the_third_step, lambda poll: (tmp_path / "helped").touch(), workers=[new])
        (tmp_path / "go").touch()

    client.run(in_the_third_step, wait, workers=[victim])
    with ThreadPoolExecutor(1) as pool:
        pool.submit(add)
        assert_same(run("sum", client=client), run("sum"))
    assert (tmp_path / "helped").exists()


@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_limits_hold_and_the_scheduler_answers(client, victim, tmp_path, ctrl_c, status):
    def work_for_ever(poll):
        (tmp_path / "busy").touch()
        while True:
            poll()
            time.sleep(0.01)

    def watch():
        until((tmp_path / "busy").exists)
        assert len(client.nthreads()) == 3
        if status == "interrupted":
            ctrl_c()

    run("sum", client=client)  # so that the limit is not spent on loading kernels
    client.run(in_the_third_step, work_for_ever, workers=[victim])
    with ThreadPoolExecutor(1) as pool:
        watcher = pool.submit(watch)
        found = run("sum", client=client, time_limit=4 if status == "time_limit" else None)
    watcher.result()
    assert found.status == status
    assert found.objective == pytest.approx(np.abs(WALKS @ found.x - NOISY).sum())
    assert found.objective < np.abs(NOISY).sum()


def test_rows_that_the_scheduler_could_not_hold(client):
    """The limit would let it gather 600 rows, for 400 variables."""
    client.run_on_scheduler(gather_no_more_than, 2**27)
    A = da.random.default_rng(0).standard_normal((8000, 400), chunks=(1000, -1))
    y = np.where(np.arange(8000) % 10, 0.0, 1.0)
    found = gd.relax(A, y, lower=y, client=client, seed=0, memory_limit="24MB")
    assert (found.status, found.objective) == ("optimal", pytest.approx(800))


@pytest.mark.parametrize("name", ["feasible", "minimize", "squares", "max"])
def test_a_gathered_set_does_not_depend_on_what_a_lost_worker_had_seen(site, client, victim, name):
    def kill(progress):
        site.kill(victim)

    gather_no_more_than(2**27)
    client.run_on_scheduler(gather_no_more_than, 2**27)
    assert_same(run(name, WALKS, client=client, callback=kill), run(name, WALKS))
