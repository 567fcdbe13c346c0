"""The user's part in a solve on a cluster: start the driver, and answer it until it is done."""

import asyncio
import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar, cast

import cloudpickle
import dask.config
import distributed
from dask.utils import parse_timedelta

from grabp_dist._engines.cluster.dask_internals import Line, dial, scheduler_address
from grabp_dist._engines.cluster.messages import (
    Done,
    Key,
    Order,
    Parcel,
    Poll,
    Start,
    Waiting,
    Wanted,
    dumps,
)
from grabp_dist._engines.memory_source import MemorySource, layout_of
from grabp_dist._errors import ClusterError, InputError
from grabp_dist._methods.run import Job, Listener, Outcome
from grabp_dist._rows import Rows, RowSource

Value = TypeVar("Value")
_LARGEST_ORDER = 2**14  # bytes; a loader that is larger carries data
_BATCH_BYTES = 2**27


def active_client() -> Any:
    try:
        client = distributed.Client.current()
    except ValueError:
        return None
    return None if client.asynchronous else client


class Connection:
    """A line to a driver on the scheduler. Opening it checks that the cluster can serve."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise InputError(f"client must be a synchronous distributed.Client, not {client!r}")
        self._client: Any = client
        self._deadline = float(parse_timedelta(dask.config.get("grabp.deadline", "30s")))
        self._address = scheduler_address(client)
        self._line: Line = self._call(partial(dial, client, self._address, "scheduler"))
        self._parcels: dict[int, Any] = {}
        self._demand: Any = None

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Dask's own work on an array, such as finding its sizes, goes to this cluster."""
        if not self._call(self._client.scheduler.ncores):
            self._ask_for_workers()
            with suppress(TimeoutError):
                self._demand.result(self._deadline)
            if not self._demand.done():
                raise ClusterError(
                    f"the cluster has had no workers for {self._deadline:g} s; if some are on "
                    "their way, call client.wait_for_workers first"
                )
        try:
            with self._client.as_current():
                yield
        except (CancelledError, distributed.KilledWorker) as error:
            raise ClusterError(f"Dask has lost a chunk, and cannot rebuild it: {error}") from error

    def run(
        self,
        job: Job[Outcome],
        source: RowSource,
        bounds: Rows | None,
        threads: int | None,
        listener: Listener,
        started: float,
    ) -> Outcome:
        with self.preparing():
            layout = layout_of(source, bounds)
            loaders = [source.loader(chunk) for chunk in range(len(source.edges) - 1)]
        loaders = loaders if layout.rows else []
        held = isinstance(source, MemorySource)
        orders = [Order(None) if held else _order(loader) for loader in loaders]
        if bounds is not None:
            loaders.append(partial(_given, bounds))
            orders.append(_order(loaders[-1]))

        def parcel(chunk: int) -> Parcel:
            load = partial(_given, loaders[chunk]()) if held else loaders[chunk]
            return Parcel(load, layout.chunk_bytes if held else _pickled(load)[1])

        spent = time.perf_counter() - started
        message: Start | Poll = Start(dumps(job), layout, orders, threads, self._deadline, spent)
        while True:
            news = pickle.loads(self._call(partial(self._trade, dumps(message))))
            parcels = {}
            if isinstance(news, Done):
                if isinstance(news.outcome, BaseException):
                    raise news.outcome
                return cast(Outcome, news.outcome)
            if isinstance(news, Wanted):
                parcels = self._send(news.destinations, parcel, listener)
            elif not isinstance(news, Waiting):
                listener.tell(news)
            elif not news.workers:
                self._ask_for_workers()
            message = Poll(listener.interrupted(), parcels)

    def close(self) -> None:
        with suppress(RuntimeError):  # the client's loop may be closed
            self._client.loop.add_callback(self._line.close)
        for future in filter(None, [*self._parcels.values(), self._demand]):
            future.release()

    async def _trade(self, message: bytes) -> bytes:
        await self._line.send(message)
        return await self._line.receive()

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

    def _ask_for_workers(self) -> None:
        """An adaptive cluster starts a worker only when a task is waiting."""
        if self._demand is None or self._demand.done():
            self._demand = self._client.submit(int, pure=False)

    def _send(
        self, destinations: dict[int, str], parcel: Callable[[int], Parcel], listener: Listener
    ) -> dict[int, Key]:
        """The keys of the parcels that arrived. The driver asks again for any that did not."""
        shares = defaultdict(list)
        for chunk, worker in destinations.items():
            shares[worker].append(chunk)
        sent: dict[int, Any] = {}
        for worker, chunks in shares.items():
            batch: dict[int, Parcel] = {}
            for chunk in chunks:
                batch[chunk] = parcel(chunk)
                if chunk == chunks[-1] or sum(p.nbytes for p in batch.values()) > _BATCH_BYTES:
                    futures = [] if listener.interrupted() else self._scatter(batch, worker)
                    sent.update(zip(batch, futures, strict=False))
                    batch = {}
        self._parcels.update(sent)
        return {chunk: future.key for chunk, future in sent.items()}

    def _scatter(self, batch: dict[int, Parcel], worker: str) -> list[Any]:
        # Through the scheduler only if the worker cannot be reached from here.
        for direct in (self._client.direct_to_workers is not False, False):
            scatter = partial(self._client.scatter, list(batch.values()), [worker], direct=direct)
            with suppress(ClusterError):
                return list(self._call(partial(scatter, hash=False, timeout=1, asynchronous=True)))
        return []


def _given(rows: Rows) -> Rows:
    return rows


def _pickled(loader: Callable[[], Rows]) -> tuple[bytes, int]:
    """The pickle without its arrays, which are not copied, and the size with them."""
    buffers: list[pickle.PickleBuffer] = []
    frame = cloudpickle.dumps(loader, pickle.HIGHEST_PROTOCOL, buffers.append)
    return frame, len(frame) + sum(buffer.raw().nbytes for buffer in buffers)


def _order(loader: Callable[[], Rows]) -> Order:
    frame, size = _pickled(loader)
    needs = tuple(getattr(loader, "needs", ()))
    if size > _LARGEST_ORDER:
        return Order(None, needs)
    return Order(frame if size == len(frame) else cloudpickle.dumps(loader), needs)
