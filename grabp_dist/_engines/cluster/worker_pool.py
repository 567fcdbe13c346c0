"""The workers of one model, as the scheduler's event loop sees them: exchanges and recovery."""

import asyncio
import pickle
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from grabp_dist._core import clock
from grabp_dist._core.errors import ClusterError
from grabp_dist._engines.cluster import messages
from grabp_dist._engines.cluster.dask_internals import Channel, SchedulerView, open_channel
from grabp_dist._engines.cluster.messages import Ask, ChunkSpec, Key, Packet, Setup, Start, dumps
from grabp_dist._engines.cluster.placement import place_among
from grabp_dist._engines.loading import Part
from grabp_dist._engines.protocol import Leaves
from grabp_dist._inputs.dask.annotations import Restriction

Wording = Callable[[Leaves], bytes]  # a pickled question, for the worker that has these leaves
Sender = Callable[[dict[Part, str]], Awaitable[dict[Part, Key]]]  # It has the client send payloads.
_TICK = 0.1
_SECONDS_FOR_KEYS_TO_ARRIVE = 3.0  # a graph that was just submitted may still be on its way


@dataclass
class _WorkerState:
    channel: Channel | None = None
    parts: set[Part] = field(default_factory=set)  # It has specs for these.
    stale: set[Part] = field(default_factory=set)  # Their specs must be given again.
    dropped: list[Part] = field(default_factory=list)
    leaves: Leaves | None = None  # of the last question
    is_sending: bool = False
    unwanted: asyncio.Task[Packet] | None = None  # the reply to a question that was given up
    last_seen: float = 0.0
    failures: int = 0
    retry_at: float = 0.0

    def disconnect(self) -> None:
        if self.channel:
            self.channel.close()
        if self.unwanted:
            self.unwanted.cancel()
        self.unwanted, self.is_sending = None, False
        self.channel, self.leaves, self.parts, self.dropped = None, None, set(), []


class WorkerPool:
    def __init__(self, view: SchedulerView, setup: Setup) -> None:
        self._view, self._setup, self._deadline = view, dumps(setup), setup.deadline
        self._send_payloads: Sender
        self._specs: dict[Part, ChunkSpec] = {}
        self._starts, self._chunk_bytes = [0], 0
        self._states: dict[str, _WorkerState] = defaultdict(_WorkerState)
        self._threads: dict[str, int] = {}
        self._paused: set[str] = set()
        self._owners: list[str] = []
        self._last_split: tuple[Leaves, dict[str, Leaves]] = ([], {})
        self._next_assignment = 0.0
        self._blocked_by = messages.NO_WORKERS
        self._blocked_since: float | None = None
        self._is_closed = False

    def begin(self, start: Start, send_payloads: Sender) -> None:
        """Take note of what has changed since the last job."""
        self._send_payloads, self._chunk_bytes = send_payloads, start.chunk_bytes
        self._starts, chunks = start.edges, len(start.edges) - 1
        for part in start.dropped:
            del self._specs[part]
        self._specs |= start.specs
        self._owners = (self._owners + [""] * chunks)[:chunks]
        for state in self._states.values():
            state.dropped += state.parts.intersection(start.dropped)
            state.parts.difference_update(start.dropped)
            state.leaves = None
        self._next_assignment, self._last_split = 0.0, ([], {})
        if start.specs:
            self._threads = {}  # Assigning again has the client send what is new.

    async def rest(self) -> None:
        """No worker is to go on with a question that was given up."""
        for state in list(self._states.values()):
            if state.channel and state.unwanted:
                with suppress(OSError):
                    await state.channel.send(messages.STOP)

    async def exchange(self, question: Wording, leaves: Leaves, total: int) -> list[Packet]:
        """Pickled answers that cover all the leaves, whatever happens to workers on the way."""
        answers, self._blocked_since = [], None
        while True:
            shares: dict[str, Leaves] = {}
            if time.monotonic() < self._next_assignment or await self._assign_chunks():
                shares, leaves = self._by_owner(leaves), []
            for address, reply in (await self._ask_all(question, shares, total)).items():
                if reply[:1] == messages.ANSWER:
                    answers.append(reply)
                    self._blocked_since = None
                    continue
                if reply[:1] == messages.FAILED:
                    raise pickle.loads(reply[1:])
                if reply[:1] == messages.MISSING:
                    await self._recover(address, *pickle.loads(reply[1:]))
                leaves = [*leaves, *shares[address]]
            if not leaves:
                return answers
            self._next_assignment = 0.0
            self._blocked_since = self._blocked_since or time.monotonic()
            if time.monotonic() - self._blocked_since > self._deadline:
                raise messages.no_progress(self._deadline, self._blocked_by)
            await asyncio.sleep(_TICK)

    def close(self) -> None:
        self._is_closed = True
        for state in self._states.values():
            state.disconnect()

    def _by_owner(self, leaves: Leaves) -> dict[str, Leaves]:
        """The very same lists as last time if nothing has changed, so that none is sent again."""
        if leaves is self._last_split[0]:
            return self._last_split[1]
        lists = defaultdict(list)
        for leaf in leaves:
            lists[self._owners[leaf[1]]].append(leaf)
        shares: dict[str, Leaves] = dict(lists)
        if len(leaves) == len(self._owners):
            self._last_split = leaves, shares
        return shares

    async def _assign_chunks(self) -> bool:
        """Give every chunk an owner who can get it. Returns False if that must wait."""
        threads = {a: n for a, n in self._view.workers().items() if self._is_usable(a)}
        if not threads:
            self._blocked_by = "no worker answers" if self._view.workers() else messages.NO_WORKERS
            return False
        paused = self._view.paused() & threads.keys()
        if (threads, paused) == (self._threads, self._paused):
            self._next_assignment = time.monotonic() + _TICK
            return True
        for spec, owner in zip(self._row_specs, self._owners, strict=True):
            # Placing a chunk before Dask has made it would forfeit its locality.
            for key in filter(self._view.is_pending, () if owner in threads else spec.needs):
                await self._wait_for_dask(key)
                return False
        if (allowed := self._allowed_owners(frozenset(threads), paused)) is None:
            return False
        preferred = [
            [owner, *self._view.holders(max(spec.keys, key=self._view.size, default=None))]
            for owner, spec in zip(self._owners, self._row_specs, strict=True)
        ]
        owners = place_among(allowed, np.diff(self._starts).tolist(), threads, preferred)
        wanted = {
            part: owners[part[1]] for part in self._specs if self._lacks(owners[part[1]], part)
        }
        self._owners, self._threads, self._last_split = owners, threads, ([], {})
        self._paused = paused
        for address, state in list(self._states.items()):
            moved = [part for part in state.parts if owners[part[1]] != address]
            state.dropped += moved
            state.parts.difference_update(moved)
            if address not in owners:
                state.disconnect()
            if not self._view.knows(address):
                del self._states[address]
        if wanted:
            for part, key in (await self._send_payloads(wanted)).items():
                if self._specs[part].payload is None:
                    self._blocked_since = None
                self._specs[part] = self._specs[part]._replace(payload=key)
                self._states[owners[part[1]]].stale.add(part)
        return True

    @property
    def _row_specs(self) -> list[ChunkSpec]:
        return [self._specs[0, chunk] for chunk in range(len(self._owners))]

    def _lacks(self, owner: str, part: Part) -> bool:
        """A worker that was sent a payload is taken to need no other, until it says so."""
        spec, state = self._specs[part], self._states[owner]
        if spec.loader is not None or (part in state.parts and part not in state.stale):
            return False
        return owner not in self._view.holders(spec.payload)

    def _allowed_owners(
        self, usable: frozenset[str], paused: set[str]
    ) -> list[frozenset[str]] | None:
        """The workers that may own each chunk, or None if a chunk has none.

        A paused worker keeps its chunks, or the others might pause in turn. It gets more only if
        no other may load them, and it can be sent no data.
        """

        @cache
        def candidates(restriction: Restriction) -> tuple[frozenset[str], frozenset[str]]:
            suitable = usable & self._view.suitable(restriction)
            if restriction.is_loose and suitable <= paused:
                suitable = usable
            return suitable, suitable - paused

        allowed = []
        for chunk, (spec, owner) in enumerate(zip(self._row_specs, self._owners, strict=True)):
            suitable, running = candidates(spec.restriction)
            able = suitable
            if paused and spec.loader is None:
                able = suitable.intersection(self._view.holders(spec.payload))
            stays = owner in paused and owner in able
            allowed.append(frozenset([owner]) if stays else running or able)
            if not allowed[-1]:
                self._blocked_by = (
                    messages.paused_workers(suitable, are_all=suitable == usable)
                    if suitable
                    else f"the chunk that starts at row {self._starts[chunk]} is tied to "
                    f"{spec.restriction}, and no such worker answers"
                )
                return None
        return allowed

    def _is_usable(self, address: str) -> bool:
        state = self._states.get(address)
        if state and state.channel:
            return True
        may_retry = state is None or time.monotonic() > state.retry_at
        return may_retry and self._view.heartbeat_age(address) < self._deadline

    async def _ask_all(
        self, question: Wording, shares: dict[str, Leaves], total: int
    ) -> dict[str, Packet]:
        """Each worker's reply; an empty one if it has died, left or been silent too long."""
        calls = {
            asyncio.create_task(self._ask(address, question(leaves), leaves, total)): address
            for address, leaves in shares.items()
        }
        replies = {}
        try:
            while calls:
                await asyncio.wait(calls, timeout=_TICK)
                for call, address in list(calls.items()):
                    silence = time.monotonic() - self._states[address].last_seen
                    if call.done():
                        replies[address] = call.result()
                    elif silence > self._deadline or not self._view.knows(address):
                        call.cancel()
                        replies[address] = self._back_off(address, "does not answer", silence)
                    else:
                        continue
                    del calls[call]
                    if replies[address][:1] == messages.FAILED:
                        return {address: replies[address]}
        finally:
            for call, address in calls.items():
                # Or asyncio logs that nobody looked.
                call.add_done_callback(lambda done: done.cancelled() or done.exception())
                state = self._states[address]
                if state.channel and not (state.is_sending or self._is_closed):
                    state.unwanted = call
                else:
                    call.cancel()
                    state.disconnect()
        return replies

    async def _ask(self, address: str, question: bytes, leaves: Leaves, total: int) -> Packet:
        state = self._states[address]
        state.last_seen = time.monotonic()
        try:
            state.is_sending = True
            if state.channel and state.unwanted:
                await state.channel.send(messages.STOP)
                await state.unwanted
                state.unwanted, state.is_sending = None, True
            request = self._request(state, question, leaves, total)
            if state.channel is None:
                state.channel = await open_channel(self._view.scheduler, address, "worker")
                await state.channel.send(self._setup)
            channel = state.channel
            await channel.send(request)
            state.is_sending = False
            reply = await channel.receive()
            while reply in (messages.BUSY, messages.COMPILING):
                state.last_seen = time.monotonic()
                with clock.paused_if(reply == messages.COMPILING):
                    reply = await channel.receive()
        except OSError as error:
            state.unwanted = None
            return self._back_off(address, f"was lost ({error})", 0)
        state.failures = 0
        return reply

    def _request(self, state: _WorkerState, question: bytes, leaves: Leaves, total: int) -> bytes:
        if leaves is state.leaves:
            return messages.AGAIN + question
        chunks, known = {chunk for _, chunk in leaves}, state.parts - state.stale
        new = [part for part in self._specs if part[1] in chunks and part not in known]
        specs = {part: (self._specs[part], self._starts[part[1]]) for part in new}
        holders = {key: self._view.holders(key) for o, _ in specs.values() for key in o.keys}
        ask = Ask(question, list(leaves), total, self._chunk_bytes, specs, holders, state.dropped)
        state.parts.update(new)
        state.stale.difference_update(new)
        state.leaves, state.dropped = leaves, []
        return messages.ASK + dumps(ask)

    def _back_off(self, address: str, reason: str, cost: float) -> bytes:
        """Skip a worker for a while: longer if it cost much time, or has failed before."""
        state = self._states[address]
        state.disconnect()
        state.failures += 1
        state.retry_at = time.monotonic() + max(_TICK, cost / 4) * 2**state.failures
        self._blocked_by = f"the worker at {address} {reason}"
        return b""

    async def _wait_for_dask(self, key: Key) -> None:
        """Waiting for a result counts as progress only while some task is running."""
        view = self._view
        self._blocked_by = f"no worker is computing the chunk {key!r}; is it tied to a lost worker?"
        running = [a for a in view.workers().keys() - view.paused() if self._is_usable(a)]
        if paused := view.paused():
            cause = messages.paused_workers(paused, are_all=not running)
            self._blocked_by = f"no worker is computing the chunk {key!r}, and {cause}"
            view.steal_from_paused(running)
        for address, state in list(self._states.items()):
            if (
                state.failures
                and view.knows(address)
                and view.heartbeat_age(address) > self._deadline
            ):
                await view.remove_worker(address)
        if view.is_computing(self._deadline):
            self._blocked_since = None

    async def _recover(self, address: str, key: Key, kept: list[int]) -> None:
        """A worker could not get a result. It may have moved, or be on its way, or be gone."""
        view, state = self._view, self._states[address]
        # It is told anew who holds what.
        state.stale |= state.parts - {(0, chunk) for chunk in kept}
        self._blocked_by = f"the worker at {address} cannot get the chunk {key!r}"
        holders = view.holders(key)
        if any(spec.loader is None and spec.payload == key for spec in self._specs.values()):
            self._threads = {}  # assigning again has the client send it again
        elif view.is_pending(key):
            await self._wait_for_dask(key)
        elif holders:
            for silent in [
                holder for holder in holders if view.heartbeat_age(holder) > self._deadline
            ]:
                await view.remove_worker(silent)
                self._blocked_since = None
        elif failure := view.failure(key):
            raise ClusterError(f"Dask could not make the chunk {key!r}: {failure}")
        elif time.monotonic() - (self._blocked_since or np.inf) > min(
            _SECONDS_FOR_KEYS_TO_ARRIVE, self._deadline / 2
        ):
            raise ClusterError(
                f"the chunk {key!r} is lost, and Dask cannot rebuild it: scattered data dies with "
                "its worker. Use a store, or a Dask array that can be recomputed"
            )
