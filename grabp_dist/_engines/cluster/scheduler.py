"""The scheduler's side of one solve. The driver has a thread, so the event loop stays free."""

import asyncio
import concurrent.futures
import math
import pickle
import threading
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

from grabp_dist._blocks.left_rows import AboutRows, Addressed
from grabp_dist._blocks.questions import Answer, Question
from grabp_dist._core.errors import ClusterError
from grabp_dist._core.rows import Rows
from grabp_dist._engines.cluster import dask_internals
from grabp_dist._engines.cluster.messages import (
    Done,
    Key,
    PayloadRequest,
    Poll,
    Start,
    Waiting,
    WorkerQuery,
    WorkerReport,
    dumps,
    picklable_error,
    unpacked_answer,
)
from grabp_dist._engines.cluster.worker_pool import Leaves, WorkerPool
from grabp_dist._engines.job import Stopped, Watch
from grabp_dist._engines.protocol import Engine
from grabp_dist._engines.shard import Fingerprints
from grabp_dist._engines.threads import default_threads, local_engine
from grabp_dist._engines.tree import Tree

Value = TypeVar("Value")
_TICK = 0.1
_MOST_DRIVER_THREADS = 8
_SECONDS_OF_GRACE = 1.0


async def serve(scheduler: Any, channel: dask_internals.Channel) -> None:
    view, link = dask_internals.SchedulerView(scheduler), _ClientLink()
    with view.preventing_scale_down():
        start = await _answer_worker_queries(channel, view)
        pool = WorkerPool(view, start, link.send_payloads)
        engine = ClusterEngine(start, pool, link)
        threading.Thread(target=engine.drive, name="grabp-driver", daemon=True).start()
        try:
            await link.deliver(channel, view)
        finally:
            link.close()
            pool.close()


async def _answer_worker_queries(
    channel: dask_internals.Channel, view: dask_internals.SchedulerView
) -> Start:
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
        while isinstance(message := pickle.loads(await channel.receive()), WorkerQuery):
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
        return cast(Start, message)
    finally:
        for task in checks.values():
            task.cancel()


class _ClientLink:
    """Carries messages to the client and its replies back. It is the driver's `Listener`."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[tuple[bytes, asyncio.Future[Poll]]] = asyncio.Queue()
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
                message, reply = dumps(Waiting(running)), self._loop.create_future()
            await channel.send(message)
            poll: Poll = pickle.loads(await channel.receive())
            self._interrupted |= poll.interrupted
            if not reply.cancelled():
                reply.set_result(poll)

    def close(self) -> None:
        self._interrupted = self._closed = True

    async def send_payloads(self, destinations: dict[int, str]) -> dict[int, Key]:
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


class ClusterEngine:
    def __init__(self, start: Start, pool: WorkerPool, link: _ClientLink) -> None:
        self.layout = start.layout
        self.threads = min(start.threads or default_threads(), _MOST_DRIVER_THREADS)
        self._start, self._pool, self._link = start, pool, link
        self._every_leaf = list(enumerate(range(self.layout.chunks)))
        self._fingerprints = Fingerprints()
        self._watch: Watch
        self._has_left_rows, self._last_call = False, math.inf

    def drive(self) -> None:
        try:
            job = pickle.loads(self._start.job)
            self._watch = Watch(self._link, job.seconds, self._start.spent)
            outcome = job(self, self._watch)
        except Exception as error:
            outcome = picklable_error(error, "the scheduler")
        try:
            self._link.wait_for(self._release_workers())
            self._link.tell(Done(outcome))
        except (ConnectionAbortedError, concurrent.futures.CancelledError, RuntimeError):
            return  # the client disconnects once it has the outcome; or the scheduler has closed

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        leaves = self._every_leaf if chunks is None else list(enumerate(chunks))
        tree = Tree(len(leaves), question)
        whole = b"" if isinstance(question, Addressed) else dumps(question)

        def wording(share: Leaves) -> bytes:
            if isinstance(question, Addressed):
                return dumps(question.narrowed(chunk for _, chunk in share))
            return whole

        is_patient = self._has_left_rows and not isinstance(question, AboutRows)
        self._has_left_rows |= isinstance(question, AboutRows)
        poll = self._poll_patiently if is_patient else self._watch.poll
        replies = self._link.wait_for(self._pool.exchange(wording, leaves), poll)
        while replies:
            nodes, fingerprints = unpacked_answer(replies.pop())
            for span, fingerprint in fingerprints:
                self._fingerprints.check(span, fingerprint)
            for node, answer in nodes.items():
                tree.add(node, answer)
        return tree.root()

    def held_rows(self) -> None:
        return None

    def local(self, rows: Rows) -> AbstractContextManager[Engine]:
        return local_engine(rows, self.threads, self._watch.poll)

    def _poll_patiently(self) -> None:
        """The driver cannot measure its last x on rows of its own, so the workers get a moment."""
        try:
            self._watch.poll()
        except Stopped:
            self._last_call = min(self._last_call, time.monotonic() + _SECONDS_OF_GRACE)
            if time.monotonic() > self._last_call:
                raise

    async def _release_workers(self) -> None:
        self._pool.close()
