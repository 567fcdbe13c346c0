"""The scheduler's side of one model. The driver has a thread, so the event loop stays free."""

import asyncio
import concurrent.futures
import math
import pickle
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar, cast

from grabp_dist._blocks.left_rows import AboutRows, Addressed
from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core import clock
from grabp_dist._core.clock import Wait
from grabp_dist._core.errors import ClusterError
from grabp_dist._core.sides import Override
from grabp_dist._engines.cluster import dask_internals
from grabp_dist._engines.cluster.messages import (
    Done,
    Key,
    Packet,
    PayloadRequest,
    Poll,
    Rest,
    Setup,
    Start,
    Waiting,
    WorkerQuery,
    WorkerReport,
    dumps,
    picklable_error,
    unpacked_answer,
)
from grabp_dist._engines.cluster.worker_pool import WorkerPool
from grabp_dist._engines.job import Stopped, Watch
from grabp_dist._engines.loading import Fingerprints, Part
from grabp_dist._engines.protocol import Leaves
from grabp_dist._engines.threads import default_threads
from grabp_dist._engines.tree import Tree

Value = TypeVar("Value")
_TICK = 0.1
_MOST_DRIVER_THREADS = 8
_SECONDS_OF_GRACE = 1.0


async def serve(scheduler: Any, channel: dask_internals.Channel) -> None:
    """Between jobs the cluster is free to shrink. All is let go when the channel closes."""
    view, host, client = dask_internals.SchedulerView(scheduler), None, None
    try:
        while message := await _next_message(channel, view, client):
            with view.preventing_scale_down():
                start = await _answer_worker_queries(channel, view, message)
                if isinstance(start, Rest):
                    await channel.send(dumps(start))
                    continue
                host, client = host or ClusterHost(view, start.setup), start.client
                await host.run(start, channel)
    finally:
        if host:
            host.close()


async def _next_message(
    channel: dask_internals.Channel, view: dask_internals.SchedulerView, client: str | None
) -> Packet | None:
    """None once that Dask client has closed, for its process may leave the channel open."""
    receiving = asyncio.create_task(channel.receive())
    try:
        while not (await asyncio.wait([receiving], timeout=_SECONDS_OF_GRACE))[0]:
            if client and not view.has_client(client):
                return None
        return receiving.result()
    finally:
        receiving.cancel()


async def _answer_worker_queries(
    channel: dask_internals.Channel, view: dask_internals.SchedulerView, packet: Packet
) -> Start | Rest:
    """Workers are checked before they get a task, as one that they cannot unpickle kills them."""
    checks: dict[str, asyncio.Task[bool | ClusterError]] = {}

    async def check(address: str, deadline: float) -> bool | ClusterError:
        try:
            async with asyncio.timeout(deadline):
                (await dask_internals.open_channel(view.scheduler, address, "worker")).close()
        except OSError:
            return False
        except ClusterError as refusal:
            return refusal
        return True

    try:
        while isinstance(message := pickle.loads(packet), WorkerQuery):
            alive = [a for a in view.workers() if view.heartbeat_age(a) < message.deadline]
            for address in set(alive) - checks.keys():
                checks[address] = asyncio.create_task(check(address, message.deadline))
            if pending := [checks[a] for a in alive if not checks[a].done()]:
                await asyncio.wait(pending, timeout=_TICK)
            found = {a: checks[a].result() for a in alive if checks[a].done()}
            sound = {address for address, finding in found.items() if finding is True}
            paused = sound & view.paused()
            view.steal_from_paused(sound - paused)
            computing = view.is_computing(message.deadline)
            report = WorkerReport(
                sorted(sound - paused), sorted(paused), len(alive) - len(found), computing
            )
            refusals = (finding for finding in found.values() if isinstance(finding, ClusterError))
            await channel.send(dumps(next(refusals, report)))
            packet = await channel.receive()
        return cast(Start | Rest, message)
    finally:
        for task in checks.values():
            task.cancel()


class _ClientLink:
    """Carries messages to the client and its replies back. It is the driver's `Listener`."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[tuple[bytes, asyncio.Future[Poll] | None]] = asyncio.Queue()
        self._interrupted = self._closed = False

    async def deliver(
        self, channel: dask_internals.Channel, view: dask_internals.SchedulerView
    ) -> None:
        while True:
            try:
                async with asyncio.timeout(_TICK):
                    message, reply = await self._outbox.get()
            except TimeoutError:
                running = len(view.workers()) - len(view.paused())
                is_compiling = clock.is_paused_for(Wait.COMPILING, Wait.COMPILING_ELSEWHERE)
                message, reply = dumps(Waiting(running, is_compiling)), self._loop.create_future()
            await channel.send(message)
            if reply is None:
                return
            poll: Poll = pickle.loads(await channel.receive())
            self._interrupted |= poll.interrupted
            if not reply.cancelled():
                reply.set_result(poll)

    async def finish(self, message: bytes) -> None:
        """The last message gets no reply."""
        self._outbox.put_nowait((message, None))

    def close(self) -> None:
        self._interrupted = self._closed = True

    async def send_payloads(self, destinations: dict[Part, str]) -> dict[Part, Key]:
        return (await self._post(dumps(PayloadRequest(destinations)))).payloads

    def interrupted(self) -> bool:
        return self._interrupted

    def tell(self, news: object) -> None:
        self.wait_for(self._post(dumps(news)))

    def wait_for(
        self, work: Coroutine[Any, Any, Value], poll: Callable[[], None] = lambda: None
    ) -> Value:
        """Run `work` on the event loop, for as long as anyone wants its result."""
        future = asyncio.run_coroutine_threadsafe(self._unless_closed(work), self._loop)
        try:
            while not concurrent.futures.wait([future], _TICK).done:
                if self._closed:
                    raise ConnectionAbortedError("the client has disconnected")
                poll()
            return future.result()
        finally:
            future.cancel()

    async def _unless_closed(self, work: Coroutine[Any, Any, Value]) -> Value:
        if self._closed:
            work.close()
            raise ConnectionAbortedError("the client has disconnected")
        return await work

    async def _post(self, message: bytes) -> Poll:
        reply: asyncio.Future[Poll] = self._loop.create_future()
        self._outbox.put_nowait((message, reply))
        return await reply


class ClusterHost:
    def __init__(self, view: dask_internals.SchedulerView, setup: Setup) -> None:
        self.threads = min(setup.threads or default_threads(), _MOST_DRIVER_THREADS)
        self.memo: dict[str, Any] = {}
        self._view, self._pool = view, WorkerPool(view, setup)
        self._fingerprints, self._edges = Fingerprints(), [0]
        self._link: _ClientLink
        self._watch: Watch
        self._has_left_rows, self._last_call = False, math.inf

    async def run(self, start: Start, channel: dask_internals.Channel) -> None:
        self._link = link = _ClientLink()
        self._has_left_rows, self._last_call = False, math.inf
        for serial, chunk in start.dropped:
            self._fingerprints.forget(serial, self._edges[chunk])
        self._edges = start.edges
        self._pool.begin(start, link.send_payloads)
        threading.Thread(
            target=self._drive, args=(start,), name="grabp-driver", daemon=True
        ).start()
        try:
            await link.deliver(channel, self._view)
        except BaseException:
            link.close()
            raise

    def close(self) -> None:
        self._pool.close()
        self.memo.clear()

    def answer(self, question: Question[Answer], leaves: Leaves, tree: Tree[Answer]) -> None:
        whole = b"" if isinstance(question, Addressed) else dumps(question)

        def wording(share: Leaves) -> bytes:
            if isinstance(question, Addressed):
                return dumps(question.narrowed(chunk for _, chunk in share))
            return whole

        is_patient = self._has_left_rows and not isinstance(question, AboutRows)
        self._has_left_rows |= isinstance(question, AboutRows)
        poll = self._poll_patiently if is_patient else self._watch.poll
        replies = self._link.wait_for(self._pool.exchange(wording, leaves, tree.count), poll)
        while replies:
            nodes, fingerprints = unpacked_answer(replies.pop())
            for span, fingerprint in fingerprints:
                self._fingerprints.check(span, fingerprint)
            for node, answer in nodes.items():
                tree.add(node, answer)

    def whole(self, overrides: tuple[Override, ...]) -> None:
        return None

    def _drive(self, start: Start) -> None:
        try:
            job = pickle.loads(start.job)
            self._watch = Watch(self._link, job.seconds, start.spent)
            outcome = job(self, self._watch)
        except Exception as error:
            outcome = picklable_error(error, "the scheduler")
        # The client may have disconnected, or the scheduler closed.
        with suppress(ConnectionAbortedError, concurrent.futures.CancelledError, RuntimeError):
            self._link.wait_for(self._finish(dumps(Done(outcome)), is_last=not start.client))

    def _poll_patiently(self) -> None:
        """The driver cannot measure its last x on rows of its own, so the workers get a moment."""
        try:
            self._watch.poll()
        except Stopped:
            self._last_call = min(self._last_call, time.monotonic() + _SECONDS_OF_GRACE)
            if time.monotonic() > self._last_call:
                raise

    async def _finish(self, message: bytes, is_last: bool) -> None:
        if is_last:
            self.close()
        await self._pool.rest()
        await self._link.finish(message)
