"""The worker's side of one model."""

import asyncio
import pickle
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import psutil

from grabp_dist._core import clock
from grabp_dist._core.memory import memory_budget, return_freed_memory
from grabp_dist._core.rows import Rows
from grabp_dist._engines.cache import ChunkCache
from grabp_dist._engines.cluster import dask_internals, messages
from grabp_dist._engines.cluster.messages import Ask, ChunkSpec, Key, Packet, Setup, dumps
from grabp_dist._engines.cluster.resources import Resources
from grabp_dist._engines.loading import Part, Span, Supply
from grabp_dist._engines.shard import Shard, plan_streaming
from grabp_dist._engines.tree import Tree
from grabp_dist._inputs.dask.annotations import retried

# Shares of the worker's memory limit. Dask spills at 0.7 and pauses at 0.8, and it cannot free a
# chunk that is held here; so chunks are kept only below the first, and let go above the second.
# The working set's rows go only just before the nanny would restart the worker.
_KEEP_BELOW, _SHED_ABOVE, _SHED_ANYTHING_ABOVE = 0.6, 0.68, 0.88
_LEAST_ROOM = 0.1  # memory that looks taken may only not have been given back yet
_SECONDS_BETWEEN_MEMORY_CHECKS = 0.2
_HEARTBEATS_PER_DEADLINE = 30


class _Unavailable(Exception):
    """A Dask result was not where the scheduler had said."""


async def serve(worker: Any, channel: dask_internals.Channel) -> None:
    setup: Setup = pickle.loads(await channel.receive())
    solve = _WorkerSolve(dask_internals.WorkerView(worker), setup)
    loop, pause = asyncio.get_running_loop(), setup.deadline / _HEARTBEATS_PER_DEADLINE
    requests: SimpleQueue[Packet] = SimpleQueue()
    replies: asyncio.Queue[Packet] = asyncio.Queue()

    def next_request() -> Packet:
        """Even an idle model gives way when others need the memory."""
        while True:
            with suppress(Empty):
                return requests.get(timeout=_SECONDS_BETWEEN_MEMORY_CHECKS)
            solve.relieve_memory()

    def work() -> None:
        with closing(solve), suppress(RuntimeError):  # The loop may have closed.
            while request := next_request():
                loop.call_soon_threadsafe(replies.put_nowait, solve.reply(request))

    async def answer() -> None:
        with suppress(OSError):
            while True:
                await asked.acquire()
                reply: Packet = messages.BUSY
                while reply == messages.BUSY:
                    timer = loop.call_later(pause, replies.put_nowait, messages.BUSY)
                    reply = await replies.get()
                    timer.cancel()
                    await channel.send(_sign_of_life() if reply == messages.BUSY else reply)

    def report_at_once() -> None:
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(replies.put_nowait, messages.BUSY)

    clock.watchers.add(report_at_once)
    threading.Thread(target=work, name="grabp-worker", daemon=True).start()
    asked, answering = asyncio.Semaphore(0), asyncio.create_task(answer())
    try:
        while True:
            request = await channel.receive()
            solve.abandoned = request == messages.STOP
            if not solve.abandoned:
                requests.put(request)
                asked.release()
    finally:
        clock.watchers.discard(report_at_once)
        answering.cancel()
        solve.abandoned = True
        requests.put(b"")


def _sign_of_life() -> bytes:
    return messages.COMPILING if clock.is_paused_for(clock.Wait.COMPILING) else messages.BUSY


class _WorkerSolve:
    def __init__(self, worker: dask_internals.WorkerView, setup: Setup) -> None:
        self._worker, self._deadline = worker, setup.deadline
        self._process = psutil.Process()
        self._resources = Resources(worker.resources)
        return_freed_memory()
        self._limit = worker.memory_limit or self._memory() + memory_budget(None)
        self._threads, self._taken = setup.threads or worker.threads, self._memory()
        self._ceiling = 0.0
        self._fingerprints: list[tuple[Span, int]] = []
        cache = ChunkCache(0, self._has_room)
        self.shard = Shard(setup.columns, self._threads, cache, self._poll, self._record)
        self.abandoned = False
        self._needs: dict[Part, tuple[Key, ...]] = {}
        self._users: Counter[Key] = Counter()
        self._common: dict[Key, Any] = {}  # results that most chunks here need, fetched once
        self._holders: dict[Key, list[str]] = {}
        self._leaves: list[tuple[int, int]] = []
        self._total = 0
        self._next_memory_check = 0.0

    def reply(self, request: Packet) -> Packet:
        try:
            question = request[1:]
            if request[:1] == messages.ASK:
                question = self._take_specs(pickle.loads(question))
            self.relieve_memory()
            tree: Tree[Any] = Tree(self._total, asked := pickle.loads(question))
            self.shard.answer(asked, self._leaves, tree)
            fingerprints, self._fingerprints = self._fingerprints, []
            return messages.packed_answer((tree.nodes, fingerprints))
        except _Unavailable as missing:
            kept = [index for index, chunk in self.shard.cache.chunks.items() if chunk.given]
            return messages.MISSING + dumps((missing.args[0], kept))
        except BaseException as error:  # a user's chunk function may raise anything
            return messages.FAILED + dumps(messages.picklable_error(error, self._worker.address))

    def close(self) -> None:
        """Dask would count what is not given back, and spill or pause for it."""
        self.shard.close()
        return_freed_memory()

    def relieve_memory(self) -> None:
        if time.monotonic() < self._next_memory_check:
            return
        self._next_memory_check = time.monotonic() + _SECONDS_BETWEEN_MEMORY_CHECKS
        cache = self.shard.cache
        for share, shed in (_SHED_ABOVE, cache.shed), (_SHED_ANYTHING_ABOVE, cache.shed_anything):
            if self._memory() > share * self._limit:
                return_freed_memory()
                if (excess := self._memory() - share * self._limit) > 0:
                    shed(excess)

    def _take_specs(self, ask: Ask) -> bytes:
        self._leaves, self._total = ask.leaves, ask.total
        self._holders.update(ask.holders)
        shard, loader = self.shard, self.shard.loader
        shard.chunk_bytes = ask.chunk_bytes
        shard.readers, _ = plan_streaming(self._threads, ask.chunk_bytes, self._limit // 4)
        self._ceiling = _KEEP_BELOW * self._limit - shard.readers * ask.chunk_bytes
        shard.cache.room = max(self._ceiling - self._taken, _LEAST_ROOM * self._limit)
        for part in ask.dropped:
            loader.drop(part)
            self._users.subtract(self._needs.pop(part, ()))
        for part, (spec, start) in ask.specs.items():
            self._users.update(() if part in self._needs else spec.needs)
            self._needs[part] = spec.needs
            loader.supply(part, Supply(partial(self._load, spec), start, False, spec.may_change))
        self._common = {key: value for key, value in self._common.items() if self._users[key] > 0}
        return ask.question

    def _load(self, spec: ChunkSpec) -> Rows:
        fetched = {key: self._fetch(key) for key in spec.needs}
        load = pickle.loads(spec.loader) if spec.loader else self._fetch(spec.payload).load
        with self._resources.holding(spec.restriction.resources), self._worker.as_task():
            rows: Rows = retried(spec.retries, partial(load, fetched) if fetched else load)
        return rows

    def _fetch(self, key: Key) -> Any:
        if key in self._common:
            return self._common[key]
        try:
            value = self._worker.result(key, self._holders.get(key, []), self._deadline)
        except KeyError:
            raise _Unavailable(key) from None
        if self._users[key] > max(1, len(self.shard.loader.supplies) / 2):
            self._common[key] = value
        return value

    def _record(self, span: Span, fingerprint: int) -> None:
        self._fingerprints.append((span, fingerprint))

    def _memory(self) -> int:
        return int(self._process.memory_info().rss)

    def _has_room(self) -> bool:
        return self._memory() < self._ceiling

    def _poll(self) -> None:
        if self.abandoned:
            raise ConnectionAbortedError("the driver no longer wants the answer")
        self.relieve_memory()  # the rows that a long pass offers may outgrow what was reserved
