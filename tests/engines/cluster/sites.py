"""Clusters of real processes on loopback, and ways to look inside them."""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
import tempfile
import threading
import time

from distributed import Client, Scheduler, Worker, futures_of

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._engines.cluster.worker_pool import WorkerPool
from grabp_dist._engines.shard import Shard

LOOPBACK = "127.0.0.1"
QUIET_PORTS = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
PATIENCE = 90

# Forking from a process that has done the imports saves seconds for each worker.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "dask.array",
        "distributed",
        "scipy.linalg",
        "scipy.sparse",
        "grabp_dist._api.calls",
        "grabp_dist._engines.cluster.scheduler",
        "grabp_dist._engines.cluster.worker",
        "grabp_dist._inputs.dask.frames",
        "grabp_dist._inputs.dask.source",
        "numba.np.arraymath",
    ]
)


def _serve(kind, pipe, environment, options):
    async def main():
        async with kind(**options) as server:
            pipe.send((server.address, server.listener.get_host_port()[1]))
            asyncio.get_running_loop().add_reader(pipe, os._exit, 1)  # never outlive the test
            await server.finished()

    os.environ.update(environment)
    logging.disable(logging.WARNING)
    gc.freeze()
    asyncio.run(main())


class Site:
    """A scheduler and workers that a test may kill, and a client that is not the default one."""

    def __init__(self, workers: int, host: str = LOOPBACK) -> None:
        self._processes, self._host, self._pipes = {}, host, []
        self.ports = {}
        self._folder = tempfile.TemporaryDirectory()
        [self.address] = self._start(Scheduler, 1, port=0, dashboard=False)
        self.client = Client(self.address, set_as_default=False, timeout=PATIENCE)
        self.workers = []
        self.add(workers)

    def add(self, count: int = 1, **options: object) -> list[str]:
        options = {"nthreads": 1, "memory_limit": 0, "local_directory": self._folder.name} | options
        added = self._start(Worker, count, scheduler_ip=self.address, **options)
        self.workers += added
        until(lambda: set(added) <= set(self.client.sync(self.client.scheduler.ncores_running)))
        return added

    def signal(self, address, number):
        process = self._processes[address]
        if process.is_alive():
            os.kill(process.pid, number)
        if number == signal.SIGKILL:
            process.join()

    def kill(self, *addresses):
        for address in addresses:
            self.signal(address, signal.SIGKILL)

    def __enter__(self) -> "Site":
        return self

    def __exit__(self, *_):
        self.signal(self.address, signal.SIGCONT)
        self.client.close()
        for process in reversed(self._processes.values()):
            process.kill()
            process.join()
        self._folder.cleanup()

    def _start(self, kind, count, **options):
        options, started = QUIET_PORTS | {"host": self._host} | options, []
        for _ in range(count):
            here, there = _CONTEXT.Pipe()
            process = _CONTEXT.Process(target=_serve, args=(kind, there, dict(os.environ), options))
            process.start()
            there.close()
            self._pipes.append(here)
            started.append((here, process))
        addresses = []
        for pipe, process in started:
            address, port = pipe.recv()
            self._processes[address], self.ports[address] = process, port
            addresses.append(address)
        return addresses


def until(condition):
    give_up = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return value


def finish(arrays):
    until(lambda: all(future.done() for future in futures_of(arrays)))


def _instances(kind):
    return [thing for thing in gc.get_objects() if type(thing) is kind]


def _kept_chunks():
    return sorted(index for shard in _instances(Shard) for index in shard.cache.chunks)


def kept_chunks(client, workers=None):
    """The chunks that each worker holds for a running solve."""
    return client.run(_kept_chunks, workers=workers)


def _remains(server):
    gc.collect()
    names = [*server.handlers, *server.plugins, *map(str, server._comms.values())]
    names += [thread.name for thread in threading.enumerate()]
    held = [kind.__name__ for kind in (Chunk, Shard, WorkerPool) if _instances(kind)]
    return held + [name for name in names if name.startswith("grabp")]


def _remains_on_worker(dask_worker):
    return _remains(dask_worker) + [str(key) for key in dask_worker.data]


def _remains_on_scheduler(dask_scheduler):
    return _remains(dask_scheduler) + [str(key) for key in dask_scheduler.tasks]


def assert_nothing_is_left(client):
    give_up = time.monotonic() + PATIENCE / 3
    while True:
        remains = client.run_on_scheduler(_remains_on_scheduler)
        remains += [name for names in client.run(_remains_on_worker).values() for name in names]
        if not remains:
            return
        assert time.monotonic() < give_up, remains
        time.sleep(0.05)


def bytes_received():
    """What this process has read from Dask's connections since this was first called."""
    from tornado.iostream import IOStream

    if not hasattr(IOStream.read_from_fd, "total"):
        read = IOStream.read_from_fd

        def counting(stream, buffer):
            count = read(stream, buffer)
            counting.total += count or 0
            return count

        counting.total, IOStream.read_from_fd = 0, counting
    return IOStream.read_from_fd.total
