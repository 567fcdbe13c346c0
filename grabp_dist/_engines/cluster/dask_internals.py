"""All that the engine takes from inside Dask's scheduler, workers and comms.

A task graph for each round would cost tens of milliseconds, so rounds run over Dask's comms, with
its addresses and its TLS, as its own peer-to-peer shuffle does.
"""

import asyncio
import operator
import time
import uuid
from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import cloudpickle
import distributed.worker
from distributed import SchedulerPlugin

from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import ClusterError, unsupported_dask
from grabp_dist._engines.cluster.messages import LONG_BYTES, Key, Packet
from grabp_dist._inputs.dask.annotations import Restriction
from grabp_dist._version import __version__

try:
    from distributed.client import _current_client
    from distributed.comm.core import connect
    from distributed.comm.tcp import TCP
    from distributed.protocol import pickle as dask_pickle
    from distributed.protocol.serialize import to_serialize
    from distributed.scheduler import TaskState, WorkerState
    from distributed.utils import set_thread_state, thread_state  # type: ignore[attr-defined]
    from distributed.utils_comm import gather_from_workers
except ImportError as error:
    raise unsupported_dask(error) from error

# The attributes that this file uses. They are looked for before a solve starts, since a failure
# inside a handler would only close the connection, and look like a lost process.
_ATTRIBUTES = {
    "Client": "connection_args direct_to_workers id loop.asyncio_loop scheduler status",
    "Scheduler": "add_plugin clients coerce_address connection_args extensions handlers idle_since "
    "plugins remove_worker tasks valid_workers workers",
    "SchedulerPlugin": "valid_workers_downscaling",
    "TaskState": "exception_blame exception_text loose_restrictions nbytes state who_has",
    "WorkerState": "address executing host last_seen nthreads processing resources status",
    "Worker": "address data execution_state handlers memory_manager.memory_limit rpc "
    "state.nthreads state.total_resources",
}
_HANDLER = "grabp"
_MOST_BYTES_AT_ONCE = 2**30  # OpenSSL counts in 32 bits


def check_attributes(kind: str, instance: Any) -> None:
    """Raise unless this client, scheduler or worker has all that is used of it here."""
    owners = {kind: instance}
    if kind == "Scheduler":
        owners |= {known.__name__: known for known in (SchedulerPlugin, TaskState, WorkerState)}
    for owner, value in owners.items():
        for name in _ATTRIBUTES[owner].split():
            try:
                operator.attrgetter(name)(value)
            except AttributeError:
                raise unsupported_dask(f"{owner}.{name} is missing") from None


class Channel:
    """A connection that carries bytes. When it is broken, its methods raise OSError.

    Dask's framing costs more than a short message does, and copies a long one. So over TCP and TLS
    messages are written straight to the stream, after their length.
    """

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self._stream: Any = comm.stream if isinstance(comm, TCP) else None

    async def send(self, packet: Packet) -> None:
        if not self._stream:
            await self._comm.write({"payload": to_serialize(bytes(packet))})
        elif len(packet) < LONG_BYTES:
            self._stream.write(len(packet).to_bytes(8) + packet)
        else:
            self._stream.write(len(packet).to_bytes(8))
            for piece in _pieces(memoryview(packet)):
                self._stream.write(piece)

    async def receive(self) -> Packet:
        if not self._stream:
            return cast(bytes, (await self._comm.read())["payload"])
        if (length := int.from_bytes(await self._stream.read_bytes(8))) < LONG_BYTES:
            return cast(bytes, await self._stream.read_bytes(length))
        packet = byte_buffer(length).data
        for piece in _pieces(packet):
            await self._stream.read_into(piece)
        return packet

    def close(self) -> None:
        self._comm.abort()


def _pieces(packet: memoryview) -> Iterator[memoryview]:
    for start in range(0, len(packet), _MOST_BYTES_AT_ONCE):
        yield packet[start : start + _MOST_BYTES_AT_ONCE]


async def open_channel(caller: Any, address: str, role: str) -> Channel:
    """A channel to the `serve` function of the module named `role`, on a scheduler or a worker."""

    # Being nested, this is pickled by value, and so it runs where the package is missing.
    async def install_handler(module: str, wanted: str, dask_worker: Any = None) -> str:
        import asyncio
        from importlib import import_module

        advice = f"install grabp-dist {wanted}, as on the client, on the scheduler and every worker"
        try:
            found = import_module("grabp_dist").__version__
            if found != wanted:
                return f"has grabp-dist {found}; {advice}"
            served = await asyncio.to_thread(import_module, module)
            kind = module.rpartition(".")[2].title()
            served.dask_internals.check_attributes(kind, dask_worker)
        except ImportError as error:
            return f"cannot import grabp-dist ({error}); {advice}"
        except RuntimeError as error:
            return f"cannot serve: {error}"
        served.dask_internals.add_handler(dask_worker, served.serve)
        return ""

    comm = await connect(address, **caller.connection_args)
    try:
        await comm.write(
            {
                "op": "run" if role == "worker" else "run_function",
                "function": cloudpickle.dumps(install_handler),
                "args": cloudpickle.dumps((f"{__package__}.{role}", __version__)),
            }
        )
        reply = await comm.read()
        if reply["status"] != "OK":
            raise ClusterError(f"the {role} at {address} refused: {reply['exception_text']}")
        if reply["result"]:
            raise ClusterError(f"the {role} at {address} {reply['result']}")
        await comm.write({"op": _HANDLER, "reply": False})
    except BaseException:
        comm.abort()
        raise
    return Channel(comm)


def add_handler(server: Any, serve: Callable[[Any, Channel], Awaitable[None]]) -> None:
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


@contextmanager
def seceded() -> Iterator[None]:
    """Inside a task, give up the worker's thread, which the tasks that we wait for may need."""
    with ExitStack() as stack:
        if getattr(thread_state, "key", None) is not None:
            with suppress(KeyError, AttributeError):  # it has seceded already, or is asynchronous
                distributed.secede()
                stack.callback(distributed.rejoin)
        yield


def pickled(value: Any, buffer_callback: Callable[[Any], None] | None = None) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value, 5, buffer_callback))
    except TypeError:  # Dask has serialisers of its own, as for an h5py data set
        return bytes(dask_pickle.dumps(value, buffer_callback=buffer_callback))


class _KeepWorkers(SchedulerPlugin):
    def valid_workers_downscaling(self, scheduler: Any, workers: Any) -> Any:
        return []


class SchedulerView:
    """To be used on the scheduler's event loop only."""

    def __init__(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def workers(self) -> dict[str, int]:
        """The threads of each worker that is not closing or retiring."""
        return {
            address: worker.nthreads
            for address, worker in self.scheduler.workers.items()
            if worker.status.name in ("running", "paused")
        }

    def paused(self) -> set[str]:
        """Dask gives these workers no tasks and no data, but they still answer questions."""
        return {a for a, w in self.scheduler.workers.items() if w.status.name == "paused"}

    def suitable(self, restriction: Restriction) -> set[str]:
        """The workers that meet it. As in Dask, what is no address or name is a host."""
        places = set(restriction.workers)
        for name in restriction.workers:
            with suppress(ValueError, TypeError, OSError):
                places.add(self.scheduler.coerce_address(name))
        return {
            address
            for address, worker in self.scheduler.workers.items()
            if (not places or address in places or worker.host in places)
            and all(worker.resources.get(r, 0) >= amount for r, amount in restriction.resources)
        }

    def steal_from_paused(self, thieves: Collection[str]) -> None:
        """Move the tasks that wait on a paused worker. Dask itself moves only a long queue."""
        workers, stealing = self.scheduler.workers, self.scheduler.extensions.get("stealing")
        if not hasattr(stealing, "move_task_request"):  # it can be turned off
            return
        for victim in [workers[address] for address in self.paused()]:
            for task in [task for task in victim.processing if task not in victim.executing]:
                takers, valid = [workers[a] for a in thieves], self.scheduler.valid_workers(task)
                suited = [taker for taker in takers if valid is None or taker in valid]
                if takers := suited or (takers if task.loose_restrictions else []):
                    thief = min(takers, key=lambda taker: len(taker.processing) / taker.nthreads)
                    stealing.move_task_request(task, victim, thief)

    def has_client(self, name: str) -> bool:
        return name in self.scheduler.clients

    def knows(self, address: str) -> bool:
        return address in self.scheduler.workers

    def heartbeat_age(self, address: str) -> float:
        """Seconds since the worker's last heartbeat."""
        return float(time.time() - self.scheduler.workers[address].last_seen)

    def holders(self, key: Key) -> list[str]:
        task = self.scheduler.tasks.get(key)
        return sorted(worker.address for worker in (task and task.who_has) or ())

    def size(self, key: Key) -> int:
        task = self.scheduler.tasks.get(key)
        return int(task.nbytes) if task else 0

    def is_pending(self, key: Key) -> bool:
        task = self.scheduler.tasks.get(key)
        return task is not None and task.state in ("waiting", "queued", "processing", "no-worker")

    def is_computing(self, deadline: float) -> bool:
        """Whether any worker with a recent heartbeat has a task that it will run."""
        paused = self.paused()
        return any(
            (worker.executing if address in paused else worker.processing)
            and self.heartbeat_age(address) < deadline
            for address, worker in self.scheduler.workers.items()
        )

    def failure(self, key: Key) -> str | None:
        task = self.scheduler.tasks.get(key)
        if task is None or task.state != "erred":
            return None
        return str((task.exception_blame or task).exception_text or "a task failed")

    async def remove_worker(self, address: str) -> None:
        """Have Dask rebuild a silent worker's results now, not after its own long time-out."""
        await self.scheduler.remove_worker(address, stimulus_id=f"grabp-{time.time()}")

    @contextmanager
    def preventing_scale_down(self) -> Iterator[None]:
        """Work outside tasks looks idle, both to adaptive scaling and to the idle time-out."""

        async def reset_idle_timer() -> None:
            while True:
                self.scheduler.idle_since = None
                await asyncio.sleep(0.1)

        name = f"grabp-{uuid.uuid4().hex}"
        self.scheduler.add_plugin(_KeepWorkers(), name=name)
        ticker = asyncio.create_task(reset_idle_timer())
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
        self.resources: dict[str, float] = dict(worker.state.total_resources)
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
