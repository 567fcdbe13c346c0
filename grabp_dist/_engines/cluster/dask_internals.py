"""All that the engine takes from inside Dask's scheduler, workers and comms.

A task graph for each round would cost tens of milliseconds, so rounds run over Dask's comms, with
its addresses and its TLS, as its own peer-to-peer shuffle does.
"""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import cloudpickle
import distributed.worker
from distributed import SchedulerPlugin
from distributed.client import _current_client
from distributed.comm.core import connect
from distributed.comm.tcp import TCP
from distributed.protocol.serialize import to_serialize
from distributed.utils import set_thread_state
from distributed.utils_comm import gather_from_workers

from grabp_dist._core.errors import ClusterError
from grabp_dist._engines.cluster.messages import Key
from grabp_dist._version import __version__

_HANDLER = "grabp"
_SHORT_BYTES = 2**20


class Channel:
    """A connection that carries bytes. When it is broken, its methods raise OSError.

    Dask's framing costs more than a short message does, so over TCP and TLS those are written
    straight to the stream, after their length. A length of 0 announces one of Dask's messages.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._stream: Any = comm.stream if isinstance(comm, TCP) else None

    async def send(self, payload: bytes) -> None:
        if self._stream and len(payload) < _SHORT_BYTES:
            self._stream.write(len(payload).to_bytes(4) + payload)
            return
        if self._stream:
            self._stream.write(bytes(4))
        await self._comm.write({"payload": to_serialize(payload)})

    async def receive(self) -> bytes:
        if self._stream and (length := int.from_bytes(await self._stream.read_bytes(4))):
            payload = await self._stream.read_bytes(length)
        else:
            payload = (await self._comm.read())["payload"]
        return cast(bytes, payload)

    def close(self) -> None:
        self._comm.abort()


async def open_channel(caller: Any, address: str, role: str) -> Channel:
    """A channel to the `serve` function of the module named `role`, on a scheduler or a worker."""

    # Being nested, this is pickled by value, and so it runs where the package is missing.
    async def answer_next_call(module: str, wanted: str, dask_worker: Any = None) -> str:
        import asyncio
        from importlib import import_module

        try:
            found = import_module("grabp_dist").__version__
            if found != wanted:
                return f"has grabp-dist {found}"
            served = await asyncio.to_thread(import_module, module)
        except ImportError as error:
            return f"cannot import grabp-dist ({error})"
        served.dask_internals.expect_call(dask_worker, served.serve)
        return ""

    comm = await connect(address, **caller.connection_args)
    try:
        await comm.write(
            {
                "op": "run" if role == "worker" else "run_function",
                "function": cloudpickle.dumps(answer_next_call),
                "args": cloudpickle.dumps((f"{__package__}.{role}", __version__)),
            }
        )
        reply = await comm.read()
        if reply["status"] != "OK":
            raise ClusterError(f"the {role} at {address} refused: {reply['exception_text']}")
        if reply["result"]:
            raise ClusterError(
                f"the {role} at {address} {reply['result']}; install grabp-dist {__version__}, "
                "as on the client, on the scheduler and on every worker"
            )
        await comm.write({"op": _HANDLER, "reply": False})
    except BaseException:
        comm.abort()
        raise
    return Channel(comm)


def expect_call(server: Any, serve: Callable[[Any, Channel], Awaitable[None]]) -> None:
    """Hand the next call's connection to `serve`. The handler goes once no call is expected."""

    async def handler(comm: Any) -> None:
        installed.expected -= 1
        if not installed.expected:
            del server.handlers[_HANDLER]
        comm.deserialize = True  # a scheduler's comms leave frames alone; ours hold only bytes
        try:
            with suppress(OSError):
                await serve(server, Channel(comm))
        finally:
            comm.abort()

    installed = server.handlers.setdefault(_HANDLER, handler)
    installed.expected = getattr(installed, "expected", 0) + 1


def scheduler_address(client: Any) -> str:
    if client.status != "running" or client.scheduler is None:
        raise ClusterError(f"the Dask client has no scheduler: its status is {client.status}")
    return str(client.scheduler.address)


async def scheduler_reaches(client: Any, worker: str) -> bool:
    if worker not in await client.scheduler.ncores_running():
        return False
    ping = {"op": "ping"}
    return bool(await client.scheduler.broadcast(msg=ping, workers=[worker], on_error="ignore"))


@contextmanager
def as_current(client: Any) -> Iterator[None]:
    """`Client.as_current` also sets Dask's configuration, which two threads would leave changed."""
    token = _current_client.set(client)
    try:
        yield
    finally:
        _current_client.reset(token)


class _KeepWorkers(SchedulerPlugin):
    def valid_workers_downscaling(self, scheduler: Any, workers: Any) -> Any:
        return []


class SchedulerView:
    """To be used on the scheduler's event loop only."""

    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def workers(self) -> dict[str, int]:
        """The threads of each worker that is not on its way out."""
        return {
            address: worker.nthreads
            for address, worker in self.scheduler.workers.items()
            if worker.status.name in ("running", "paused")
        }

    def knows(self, address: str) -> bool:
        return address in self.scheduler.workers

    def silence(self, address: str) -> float:
        """Seconds since the worker's last heartbeat."""
        return float(time.time() - self.scheduler.workers[address].last_seen)

    def holders(self, key: Key) -> list[str]:
        task = self.scheduler.tasks.get(key)
        return sorted(worker.address for worker in (task and task.who_has) or ())

    def size(self, key: Key) -> int:
        task = self.scheduler.tasks.get(key)
        return int(task.nbytes) if task else 0

    def is_coming(self, key: Key) -> bool:
        task = self.scheduler.tasks.get(key)
        return task is not None and task.state in ("waiting", "queued", "processing", "no-worker")

    def is_computing(self, deadline: float) -> bool:
        """Whether any worker that still shows signs of life has a task to run."""
        workers = self.scheduler.workers.items()
        return any(w.processing and self.silence(address) < deadline for address, w in workers)

    def failure(self, key: Key) -> str | None:
        task = self.scheduler.tasks.get(key)
        if task is None or task.state != "erred":
            return None
        return str((task.exception_blame or task).exception_text or "a task failed")

    async def give_up_on(self, address: str) -> None:
        """Have Dask rebuild a silent worker's results now, not after its own long time-out."""
        await self.scheduler.remove_worker(address, stimulus_id=f"grabp-{time.time()}")

    @contextmanager
    def looking_busy(self) -> Iterator[None]:
        """Work outside tasks looks idle, both to adaptive scaling and to the idle time-out."""

        async def stay_awake() -> None:
            while True:
                self.scheduler.idle_since = None
                await asyncio.sleep(0.1)

        name = f"grabp-{uuid.uuid4().hex}"
        self.scheduler.add_plugin(_KeepWorkers(), name=name)
        ticker = asyncio.create_task(stay_awake())
        try:
            yield
        finally:
            ticker.cancel()
            self.scheduler.plugins.pop(name, None)


class WorkerView:
    """Made on the worker's event loop, and used from other threads."""

    def __init__(self, worker: Any) -> None:
        self._worker, self._loop = worker, asyncio.get_running_loop()
        self.address = str(worker.address)
        self.threads = int(worker.state.nthreads)
        self.memory_limit: int | None = worker.memory_manager.memory_limit

    def result(self, key: Key, holders: list[str], deadline: float) -> Any:
        """A Dask result, from this worker or from a peer. KeyError if it is to be had nowhere."""
        # Reading a spilled result the usual way brings it back, faster than Dask spills others.
        for results in getattr(self._worker.data, "slow", {}), self._worker.data:
            with suppress(KeyError, FileNotFoundError):
                return results[key]
        peers = [address for address in holders if address != self.address]
        fetch = gather_from_workers({key: peers}, self._worker.rpc, who=self.address)
        bounded = asyncio.run_coroutine_threadsafe(asyncio.wait_for(fetch, deadline), self._loop)
        try:
            return bounded.result(2 * deadline)[0][key]
        except OSError as error:
            raise KeyError(key) from error

    @contextmanager
    def as_task(self) -> Iterator[None]:
        """A context in which `get_worker` works, as a user's chunk function may expect."""
        with ExitStack() as stack:
            stack.enter_context(set_thread_state(execution_state=self._worker.execution_state))
            if current := getattr(distributed.worker, "_worker_cvar", None):  # newer releases
                stack.callback(current.reset, current.set(self._worker))
            yield
