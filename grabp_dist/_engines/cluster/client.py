"""The client's side of a cluster: start a driver for each job, and answer it until it is done."""

import asyncio
import math
import pickle
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar, cast

import dask.config
import distributed
from dask.utils import parse_timedelta

from grabp_dist._core import clock
from grabp_dist._core.errors import ClusterError, InputError
from grabp_dist._core.memory import pickled_size
from grabp_dist._core.rows import Rows, RowSource
from grabp_dist._engines.cluster.dask_internals import (
    Channel,
    as_current,
    check_attributes,
    open_channel,
    pickled,
    scheduler_address,
    scheduler_reaches,
    seceded,
)
from grabp_dist._engines.cluster.messages import (
    NO_WORKERS,
    ChunkSpec,
    Done,
    Key,
    Packet,
    Payload,
    PayloadRequest,
    Poll,
    Rest,
    Setup,
    Start,
    Waiting,
    WorkerQuery,
    WorkerReport,
    as_raised,
    dumps,
    no_progress,
    paused_workers,
)
from grabp_dist._engines.job import Job, Listener, Outcome
from grabp_dist._engines.loading import Part
from grabp_dist._engines.memory_source import MemorySource
from grabp_dist._engines.protocol import Host
from grabp_dist._engines.stack import Stack
from grabp_dist._inputs.dask.annotations import current_annotation

Value = TypeVar("Value")
_LARGEST_SPEC = 2**14  # bytes; a loader that is larger carries data
_BATCH_BYTES = 2**25
_TICK = 0.1
_SECONDS_OF_USE = 2.0  # After so long without a call, a model is idle.


def active_client() -> Any:
    try:
        client = distributed.Client.current()
    except ValueError:
        return None
    return None if client.asynchronous else client


class Connection:
    """A channel to a driver on the scheduler. Opening it checks that the cluster can serve."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        check_attributes("Client", client)
        self._client: Any = client
        self._deadline = _configured_deadline()
        self._address = scheduler_address(client)
        self._channel: Channel | None = None
        self._call(self._connect)
        self._stack: Stack | None = None  # The scheduler knows this one.
        self._loaders: dict[Part, Callable[[], Rows]] = {}
        self._payloads: dict[Part, Any] = {}
        self._is_resting, self._uses = True, 0
        self._scale_up_task: Any = None
        self._direct = client.direct_to_workers is not False

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Dask's own work on an array, such as finding its sizes, goes to this cluster."""
        try:
            with as_current(self._client):
                yield
        except (CancelledError, distributed.KilledWorker) as error:
            raise ClusterError(f"Dask has lost a chunk, and cannot rebuild it: {error}") from error

    def get(self, graph: Any, keys: list[Key], sync: bool = True) -> Any:
        """Like `Client.get`, which however waits for ever on a cluster that cannot compute."""
        usable = self._wait_until(
            lambda report: bool(report.usable) and not report.unchecked
        ).usable
        futures = self._client.get(graph, keys, usable, allow_other_workers=True, sync=False)
        if not sync:
            return futures
        try:
            self._wait_until(lambda _: all(future.done() for future in futures))
            return self._client.gather(futures)
        finally:
            for future in futures:
                future.release()

    def run(
        self,
        job: Job[Host, Outcome],
        stack: Stack,
        threads: int | None,
        listener: Listener,
        started: float,
        is_last: bool,
    ) -> Outcome:
        """Unless it `is_last`, the workers keep their chunks for the next job."""
        dropped, new = stack.changes(self._stack)
        for part in dropped:
            self._loaders.pop(part, None)
            if future := self._payloads.pop(part, None):
                future.release()
        with self.preparing():
            self._loaders |= {part: piece.source.loader(piece.chunk) for part, piece in new.items()}
        specs = {part: _spec(piece.source, self._loaders[part]) for part, piece in new.items()}

        def payload(part: Part) -> Payload:
            source, load = stack.pieces[part].source, self._loaders[part]
            if isinstance(source, MemorySource):
                return Payload(partial(_given, load()), source.chunk_bytes)
            return Payload(load, pickled_size(load, pickled))

        def is_over() -> bool:
            return listener.interrupted() or clock.now() - started > job.seconds

        sizes = stack.edges.tolist(), stack.chunk_bytes
        setup = Setup(stack.columns, threads, self._deadline)
        spent, owner = clock.now() - started, None if is_last else self._client.id
        message = Start(dumps(job), dropped, specs, *sizes, setup, spent, owner)
        self._stack = stack
        try:
            reply = self._ask(message)
            while not isinstance(reply, Done):
                payloads = {}
                if isinstance(reply, PayloadRequest):
                    payloads = self._send(reply.destinations, payload, is_over)
                elif not isinstance(reply, Waiting):
                    listener.tell(reply)
                elif not reply.workers:
                    self._ask_for_workers()
                with clock.paused_if(isinstance(reply, Waiting) and reply.is_compiling):
                    reply = self._ask(Poll(listener.interrupted(), payloads))
        except BaseException:
            self._disconnect()  # That ends the driver. The next job starts from nothing.
            raise
        self._is_resting = True
        if isinstance(reply.outcome, BaseException):
            raise as_raised(reply.outcome)
        return cast(Outcome, reply.outcome)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Afterwards nothing of ours keeps the cluster from shrinking."""
        self._uses += 1
        try:
            with seceded():
                yield
        finally:
            with suppress(ClusterError):
                if self._channel and not self._is_resting:
                    self._ask(Rest())
                    self._is_resting = True
            with suppress(RuntimeError):  # The client's loop may be closed.
                loop, release = self._client.loop, weakref.WeakMethod(self._release_if_idle)
                loop.add_callback(
                    loop.call_later, _SECONDS_OF_USE, _call_weakly, release, self._uses
                )

    def close(self) -> None:
        self._disconnect()
        self._release_if_idle(self._uses)
        self._loaders.clear()

    def _release_if_idle(self, uses: int) -> None:
        """Dask would not retire the last worker that has data. What is missed is sent again."""
        if uses == self._uses:
            futures = [*self._payloads.values(), self._scale_up_task]
            self._payloads, self._scale_up_task = {}, None
            for future in filter(None, futures):
                future.release()

    def _ask(self, message: Any) -> Any:
        self._is_resting = False
        try:
            return pickle.loads(self._call(partial(self._exchange, dumps(message))))
        except BaseException:
            self._disconnect()  # A late reply must not be taken for that to the next message.
            raise

    async def _connect(self) -> Channel:
        if self._channel is None:
            self._channel = await open_channel(self._client, self._address, "scheduler")
        return self._channel

    def _disconnect(self) -> None:
        if self._channel is not None:
            with suppress(RuntimeError):  # the client's loop may be closed
                self._client.loop.add_callback(self._channel.close)
        self._channel = self._stack = None

    async def _exchange(self, message: bytes) -> Packet:
        channel = await self._connect()
        await channel.send(message)
        return await channel.receive()

    def _call(self, work: Callable[[], Coroutine[Any, Any, Value]]) -> Value:
        async def bounded() -> Value:
            async with asyncio.timeout(self._deadline):
                return await work()

        scheduler_address(self._client)
        future = asyncio.run_coroutine_threadsafe(bounded(), self._client.loop.asyncio_loop)
        try:
            return future.result(2 * self._deadline)
        except (OSError, CancelledError) as error:
            reason = str(error) or f"no answer in {self._deadline:g} s"
            raise ClusterError(f"lost the scheduler at {self._address}: {reason}") from error
        finally:
            future.cancel()

    def _wait_until(self, is_ready: Callable[[WorkerReport], bool]) -> WorkerReport:
        pause, last_progress = _TICK / 50, time.monotonic()
        while True:
            reply = self._ask(WorkerQuery(self._deadline))
            if isinstance(reply, ClusterError):
                raise reply
            report: WorkerReport = reply
            if is_ready(report):
                return report
            if report.unchecked or (report.usable and report.computing):
                last_progress = time.monotonic()
            elif time.monotonic() - last_progress > self._deadline:
                raise no_progress(self._deadline, _why_idle(report))
            elif not report.usable:
                self._ask_for_workers()
            time.sleep(pause := min(_TICK, 1.5 * pause))

    def _ask_for_workers(self) -> None:
        """An adaptive cluster starts a worker only when a task is waiting."""
        if self._scale_up_task is None or self._scale_up_task.done():
            self._scale_up_task = self._client.submit(int, pure=False)

    def _send(
        self,
        destinations: dict[Part, str],
        payload: Callable[[Part], Payload],
        is_over: Callable[[], bool],
    ) -> dict[Part, Key]:
        """The keys of the payloads that arrived. The driver asks again for any that did not."""
        shares = defaultdict(list)
        for chunk, worker in destinations.items():
            shares[worker].append(chunk)
        sent: dict[Part, Any] = {}
        for worker, chunks in shares.items():
            batch: dict[Part, Payload] = {}
            for chunk in chunks:
                batch[chunk] = payload(chunk)
                if chunk == chunks[-1] or sum(p.nbytes for p in batch.values()) > _BATCH_BYTES:
                    if is_over() or not (futures := self._scatter(batch, worker)):
                        break
                    sent.update(zip(batch, futures, strict=True))
                    batch = {}
        self._payloads.update(sent)
        return {chunk: future.key for chunk, future in sent.items()}

    def _scatter(self, batch: dict[Part, Payload], worker: str) -> list[Any]:
        # Through the scheduler only if the worker is there, but cannot be reached from here.
        for direct in (True, False)[not self._direct :]:
            scatter = partial(self._client.scatter, list(batch.values()), [worker], direct=direct)
            try:
                futures = self._call(partial(scatter, hash=False, timeout=1, asynchronous=True))
            except (KeyError, ImportError, AttributeError):
                break  # the worker has left, or lacks the package: the driver will find out
            except ClusterError:
                if not self._is_answering(worker):
                    break
            else:
                self._direct = direct
                return list(futures)
        return []

    def _is_answering(self, worker: str) -> bool:
        with suppress(ClusterError):
            return self._call(partial(scheduler_reaches, self._client, worker))
        return False


def _configured_deadline() -> float:
    setting = dask.config.get("grabp.deadline", "30s")
    with suppress(ValueError, KeyError, TypeError, AttributeError, IndexError):
        if 0 < (seconds := float(parse_timedelta(setting))) < math.inf:
            return seconds
    raise InputError(f"grabp.deadline must be a positive time, such as '30s', not {setting!r}")


def _why_idle(report: WorkerReport) -> str:
    if not report.usable:
        return paused_workers(report.paused, are_all=True) if report.paused else NO_WORKERS
    cause = "no worker is computing the array"
    if report.paused:
        cause += f", and {paused_workers(report.paused, are_all=False)}"
    return f"{cause}; is it tied to a lost worker, or to resources that none has?"


def _given(rows: Rows) -> Rows:
    return rows


def _call_weakly(method: "weakref.WeakMethod[Callable[[int], None]]", argument: int) -> None:
    if bound := method():
        bound(argument)


def _spec(source: RowSource, loader: Any) -> ChunkSpec:
    is_here = isinstance(source, MemorySource) or getattr(source, "is_held_here", False)
    is_small = not is_here and pickled_size(loader, pickled) <= _LARGEST_SPEC
    needs, may_change = tuple(getattr(loader, "needs", ())), getattr(source, "may_change", False)
    spec = ChunkSpec(pickled(loader) if is_small else None, needs, None, may_change)
    # A loader made of Dask's tasks knows its restriction, also inside one that wraps it.
    if (own := getattr(getattr(loader, "load", loader), "restriction", None)) is not None:
        return spec._replace(restriction=own)
    restriction, retries = current_annotation()
    return spec._replace(restriction=restriction, retries=retries)
