"""Clusters as users make them: Dask's own managers, small memories, and wrong installations."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from tornado.ioloop import PeriodicCallback

import grabp_dist as gd
from tests.engines.cluster.sites import LOOPBACK, PATIENCE, QUIET_PORTS, Site, kept_chunks, until
from tests.engines.cluster.systems import (
    THIRTY_STEPS,
    A,
    B,
    assert_as_on_threads,
    assert_same,
    at,
    lazy,
)


@contextmanager
def local_client(workers, **options):
    ports = QUIET_PORTS | {"worker_dashboard_address": f"{LOOPBACK}:0"}
    if not options.get("processes", True):
        del ports["host"]  # they talk through queues
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **ports, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_in_this_process_and_more_than_scheduler_info_lists():
    with local_client(6, processes=False) as client:
        used = set()

        def look():
            channels = client.run(
                lambda dask_worker: list(dask_worker._comms.values()).count("grabp")
            )
            used.update(worker for worker, count in channels.items() if count)

        assert_as_on_threads(client, lazy(), callback=at(3, look))
        assert len(used) == 6
        assert_as_on_threads(client, A)
        assert gd.solve(lazy(), B, client=client, seed=0).success


def test_the_active_client_serves_dask_arrays_unless_another_is_given(site):
    def is_served(watched, matrix, **options):
        seen = []
        look = at(1, lambda: seen.extend(kept_chunks(watched).values()))
        gd.solve(matrix, B, callback=look, **THIRTY_STEPS, **options)
        return any(seen)

    with Client(site.address) as active:
        assert is_served(active, lazy())
        until(lambda: not any(kept_chunks(active).values()))
        assert not is_served(active, A)
    with Site(workers=0) as empty, Client(empty.address):
        unknown_size = lazy()[da.arange(len(B), chunks=200) >= 0]
        assert is_served(site.client, unknown_size, client=site.client)
        assert gd.solve(gd.Problem(unknown_size, B), client=site.client, seed=0).success


def test_a_client_that_cannot_serve(site):
    with pytest.raises(ValueError, match=r"synchronous distributed\.Client"):
        gd.solve(A, B, client=site.address)
    with Client(site.address, set_as_default=False) as closed:
        pass
    with pytest.raises(RuntimeError, match="status is closed"):
        gd.solve(A, B, client=closed)


def test_adaptive_scaling_starts_a_worker_and_keeps_it_until_the_end():
    def pause():
        workers = client.nthreads()
        time.sleep(1)
        assert client.nthreads() == workers != {}

    with local_client(0, processes=False) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=4)
        for matrix in lazy(), A:
            assert_as_on_threads(client, matrix, callback=at(5, pause))
            until(lambda: not client.nthreads())


def test_the_idle_timeout_waits_for_the_solve():
    def set_timeout(dask_scheduler):  # only now, so that a slow start cannot trip it
        dask_scheduler.idle_timeout = 1
        PeriodicCallback(dask_scheduler.check_idle, 100).start()

    def pause():
        site.client.run_on_scheduler(set_timeout)
        time.sleep(2)

    with Site(workers=1) as site:
        assert_as_on_threads(site.client, lazy(), callback=at(5, pause))
        until(lambda: site.client.status != "running")


@pytest.fixture(scope="module")
def small(private_environment):
    """One worker under a nanny, which restarts it if it outgrows its limit."""
    with local_client(1, memory_limit="500MB") as client:
        yield client


def test_a_worker_restarted_by_its_nanny(small):
    [before] = small.nthreads()
    restart = at(5, lambda: small.restart_workers([before], timeout=PATIENCE))
    assert_as_on_threads(small, small.persist(lazy()), lazy(), callback=restart)
    assert before not in small.nthreads()


@pytest.mark.parametrize("kind", ["lazy", "store", "persisted"])
def test_more_rows_than_the_workers_can_hold(small, tmp_path, kind):
    def rows(block_id=None):
        return np.tile(np.roll(A, block_id[0], axis=1), (50, 1))

    matrix = da.map_blocks(rows, chunks=((60_000,) * 60, (20,)), meta=A[:0])  # 576 MB
    options = THIRTY_STEPS | {"max_iter": 1, "lower": 1.0}
    expected = gd.solve(matrix, memory_limit="100MB", **options)
    if kind == "store":
        gd.save(tmp_path / "a.zarr", gd.Problem(matrix, None, lower=1.0), chunk_rows=60_000)
        matrix, options["lower"] = gd.load(tmp_path / "a.zarr"), None
    if kind == "persisted":
        matrix = small.persist(matrix)
    processes, kept = small.run(os.getpid), []
    look = at(1, lambda: kept.extend(*kept_chunks(small).values()))
    assert_same(gd.solve(matrix, client=small, callback=look, **options), expected)
    assert len(kept) < 30
    assert gd.solve(matrix, lower=options["lower"], client=small, seed=0).status == "infeasible"
    assert small.run(os.getpid) == processes


@contextmanager
def dask_with(package, folder, *arguments):
    """A Dask process in which this text takes the place of the package."""
    (folder / "grabp_dist.py").write_text(package)
    command = [sys.executable, "-m", "dask", *arguments, "--host", LOOPBACK, "--no-dashboard"]
    command += ["--dashboard-address", f"{LOOPBACK}:0"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


INSTALLATIONS = pytest.mark.parametrize(
    ("package", "finding"),
    [
        ("raise ModuleNotFoundError('no grabp_dist')", "cannot import grabp-dist"),
        ("__version__ = '0.0.1'", "has grabp-dist 0.0.1"),
    ],
    ids=["missing", "other version"],
)


@INSTALLATIONS
def test_a_scheduler_without_this_package(tmp_path, package, finding):
    with (
        dask_with(package, tmp_path, "scheduler", "--port=0", "--scheduler-file=found.json"),
        Client(scheduler_file=tmp_path / "found.json", set_as_default=False) as client,
        pytest.raises(RuntimeError, match=f"the scheduler at .* {finding}.*{gd.__version__}"),
    ):
        gd.solve(lazy(), B, client=client)


@INSTALLATIONS
def test_a_worker_without_this_package(tmp_path, package, finding):
    with Site(0) as site, dask_with(package, tmp_path, "worker", site.address, "--no-nanny"):
        site.client.wait_for_workers(1, PATIENCE)
        for matrix in lazy(), A:
            with pytest.raises(RuntimeError, match=f"the worker at .* {finding}"):
                gd.solve(matrix, B, client=site.client)
        assert site.client.submit(abs, -1).result() == 1
