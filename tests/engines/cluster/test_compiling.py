"""A worker that compiles stops the clocks of the driver and of the client."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import grabp_dist as gd
from grabp_dist._core import clock
from tests.engines.cluster.sites import until


def test_time_limits_wait_for_a_worker_that_compiles(client, tmp_path):
    def matvec(x, done=tmp_path / "done"):
        with clock.paused(clock.Wait.COMPILING):
            while not done.exists():
                time.sleep(0.01)
        return np.full(100, x.sum())

    def stands_still(read):
        first = read()
        time.sleep(0.3)
        return read() - first < 0.1

    def on_the_scheduler():
        return client.run_on_scheduler(clock.now)

    A = gd.RowOperator((100, 2), matvec=matvec, rows=lambda numbers: np.ones((len(numbers), 2)))
    with ThreadPoolExecutor(1) as pool:
        solve = pool.submit(gd.solve, A, -np.ones(100), client=client, time_limit=100)
        try:
            until(lambda: solve.done() or all(map(stands_still, (on_the_scheduler, clock.now))))
            assert not solve.done(), solve.result()
        finally:
            (tmp_path / "done").touch()
        assert solve.result().success
    assert not stands_still(on_the_scheduler)
    assert not stands_still(clock.now)
