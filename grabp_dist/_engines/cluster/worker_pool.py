"""The workers of one solve, as the scheduler's event loop sees them: exchanges and recovery."""

import asyncio
import pickle
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import numpy as np

from grabp_dist._core.errors import ClusterError
from grabp_dist._engines.cluster import messages
from grabp_dist._engines.cluster.dask_internals import Channel, SchedulerView, open_channel
from grabp_dist._engines.cluster.messages import Ask, Key, Setup, Start, dumps
from grabp_dist._engines.cluster.placement import place

Leaves = list[tuple[int, int]]
_TICK = 0.1
_SECONDS_FOR_KEYS_TO_ARRIVE = 3.0  # a graph that was just submitted may still be on its way


@dataclass
class _WorkerState:
    channel: Channel | None = None
    chunks: set[int] = field(default_factory=set)  # those that it has specs for
    stale: set[int] = field(default_factory=set)  # those whose specs must be given again
    dropped: list[int] = field(default_factory=list)
    leaves: Leaves | None = None  # of the last question
    heard: float = 0.0
    failures: int = 0
    rested: float = 0.0  # when it may be tried again

    def disconnect(self) -> None:
        if self.channel:
            self.channel.close()
        self.channel, self.leaves, self.chunks, self.dropped = None, None, set(), []


class WorkerPool:
    def __init__(
        self,
        view: SchedulerView,
        start: Start,
        send_payloads: Callable[[dict[int, str]], Awaitable[dict[int, Key]]],
    ) -> None:
        self._view, self._send_payloads = view, send_payloads
        self._specs, self._deadline = start.specs, start.deadline
        self._starts: list[int] = start.layout.edges.tolist()
        layout = start.layout
        self._setup = dumps(
            Setup(layout.columns, layout.chunk_bytes, start.threads, start.deadline)
        )
        self._members: dict[str, _WorkerState] = defaultdict(_WorkerState)
        self._threads: dict[str, int] = {}
        self._owners = [""] * len(self._specs)
        self._shared: tuple[Leaves, dict[str, Leaves]] = ([], {})
        self._next_look = 0.0
        self._trouble = messages.NO_WORKERS
        self._trouble_since: float | None = None

    async def exchange(self, question: bytes, leaves: Leaves) -> list[bytes]:
        """Pickled tree nodes that cover all the leaves, whatever happens to workers on the way."""
        total, answers = len(leaves), []
        self._trouble_since = None
        while True:
            shares: dict[str, Leaves] = {}
            if time.monotonic() < self._next_look or await self._arrange():
                shares, leaves = self._share(leaves), []
            for address, reply in (await self._ask_all(question, shares, total)).items():
                if reply[:1] == messages.ANSWER:
                    answers.append(reply)
                    self._trouble_since = None
                    continue
                if reply[:1] == messages.FAILED:
                    raise pickle.loads(reply[1:])
                if reply[:1] == messages.MISSING:
                    await self._recover(address, pickle.loads(reply[1:]))
                leaves += shares[address]
            if not leaves:
                return answers
            self._next_look = 0.0
            self._trouble_since = self._trouble_since or time.monotonic()
            if time.monotonic() - self._trouble_since > self._deadline:
                raise messages.no_progress(self._deadline, self._trouble)
            await asyncio.sleep(_TICK)

    def close(self) -> None:
        for member in self._members.values():
            member.disconnect()

    def _share(self, leaves: Leaves) -> dict[str, Leaves]:
        """The very same lists as last time if nothing has changed, so that none is sent again."""
        if leaves is self._shared[0]:
            return self._shared[1]
        shares = defaultdict(list)
        for leaf in leaves:
            shares[self._owners[leaf[1]]].append(leaf)
        if len(leaves) == len(self._owners):
            self._shared = leaves, shares
        return shares

    async def _arrange(self) -> bool:
        """Give every chunk an owner who can get it. Returns False if that must wait."""
        threads = {a: n for a, n in self._view.workers().items() if self._is_fit(a)}
        if not threads:
            self._trouble = "no worker answers" if self._view.workers() else messages.NO_WORKERS
            return False
        if threads == self._threads:
            self._next_look = time.monotonic() + _TICK
            return True
        for spec, owner in zip(self._specs, self._owners, strict=True):
            # Placing a chunk before Dask has made it would forfeit its locality.
            for key in filter(self._view.is_coming, () if owner in threads else spec.needs):
                await self._wait_for_dask(key)
                return False
        preferred = [
            [owner, *self._view.holders(max(spec.keys, key=self._view.size, default=None))]
            for owner, spec in zip(self._owners, self._specs, strict=True)
        ]
        owners = place(np.diff(self._starts).tolist(), threads, preferred)
        wanted = {
            chunk: owner
            for chunk, (spec, owner) in enumerate(zip(self._specs, owners, strict=True))
            if spec.loader is None and owner not in self._view.holders(spec.payload)
        }
        self._owners, self._threads, self._shared = owners, threads, ([], {})
        for address, member in list(self._members.items()):
            member.dropped += [chunk for chunk in member.chunks if owners[chunk] != address]
            member.chunks.difference_update(member.dropped)
            if not member.chunks:
                member.disconnect()
            if not self._view.knows(address):
                del self._members[address]
        if wanted:
            for chunk, key in (await self._send_payloads(wanted)).items():
                if self._specs[chunk].payload is None:
                    self._trouble_since = None
                self._specs[chunk] = self._specs[chunk]._replace(payload=key)
                self._members[owners[chunk]].stale.add(chunk)
        return True

    def _is_fit(self, address: str) -> bool:
        member = self._members.get(address)
        if member and member.channel:
            return True
        rested = member is None or time.monotonic() > member.rested
        return rested and self._view.silence(address) < self._deadline

    async def _ask_all(
        self, question: bytes, shares: dict[str, Leaves], total: int
    ) -> dict[str, bytes]:
        """Each worker's reply; an empty one if it has died, left or been silent too long."""
        calls = {
            asyncio.create_task(self._ask(address, question, leaves, total)): address
            for address, leaves in shares.items()
        }
        replies = {}
        try:
            while calls:
                await asyncio.wait(calls, timeout=_TICK)
                for call, address in list(calls.items()):
                    silence = time.monotonic() - self._members[address].heard
                    if call.done():
                        replies[address] = call.result()
                    elif silence > self._deadline or not self._view.knows(address):
                        call.cancel()
                        replies[address] = self._rest(address, "does not answer", silence)
                    else:
                        continue
                    del calls[call]
                    if replies[address][:1] == messages.FAILED:
                        return {address: replies[address]}
        finally:
            for call in calls:
                if not call.cancel() and not call.cancelled():
                    call.exception()  # or asyncio logs that nobody looked
        return replies

    async def _ask(self, address: str, question: bytes, leaves: Leaves, total: int) -> bytes:
        member = self._members[address]
        member.heard = time.monotonic()
        request = self._request(member, question, leaves, total)
        try:
            if member.channel is None:
                member.channel = await open_channel(self._view.scheduler, address, "worker")
                await member.channel.send(self._setup)
            await member.channel.send(request)
            while (reply := await member.channel.receive()) == messages.BUSY:
                member.heard = time.monotonic()
        except OSError as error:
            return self._rest(address, f"was lost ({error})", 0)
        member.failures = 0
        return reply

    def _request(self, member: _WorkerState, question: bytes, leaves: Leaves, total: int) -> bytes:
        if leaves is member.leaves:
            return messages.AGAIN + question
        new = [chunk for _, chunk in leaves if chunk not in member.chunks or chunk in member.stale]
        specs = {chunk: (self._specs[chunk], self._starts[chunk]) for chunk in new}
        holders = {key: self._view.holders(key) for o, _ in specs.values() for key in o.keys}
        ask = Ask(question, leaves, total, specs, holders, member.dropped)
        member.chunks.update(new)
        member.stale.difference_update(new)
        member.leaves, member.dropped = leaves, []
        return messages.ASK + dumps(ask)

    def _rest(self, address: str, reason: str, cost: float) -> bytes:
        """Do without a worker for a while: longer if it cost much, or has failed before."""
        member = self._members[address]
        member.disconnect()
        member.failures += 1
        member.rested = time.monotonic() + max(_TICK, cost / 4) * 2**member.failures
        self._trouble = f"the worker at {address} {reason}"
        return b""

    async def _wait_for_dask(self, key: Key) -> None:
        """Waiting for a result counts as progress only while some task is running."""
        view = self._view
        self._trouble = f"no worker is computing the chunk {key!r}; is it tied to a lost worker?"
        for address, member in list(self._members.items()):
            if member.failures and view.knows(address) and view.silence(address) > self._deadline:
                await view.give_up_on(address)
        if view.is_computing(self._deadline):
            self._trouble_since = None

    async def _recover(self, address: str, key: Key) -> None:
        """A worker could not get a result. It may have moved, or be on its way, or be gone."""
        view, member = self._view, self._members[address]
        member.stale |= member.chunks  # so that it is told anew who holds what
        self._trouble = f"the worker at {address} cannot get the chunk {key!r}"
        holders = view.holders(key)
        if any(spec.loader is None and spec.payload == key for spec in self._specs):
            self._threads = {}  # arranging again has the client send it again
        elif view.is_coming(key):
            await self._wait_for_dask(key)
        elif holders:
            for silent in [holder for holder in holders if view.silence(holder) > self._deadline]:
                await view.give_up_on(silent)
                self._trouble_since = None
        elif failure := view.failure(key):
            raise ClusterError(f"Dask could not make the chunk {key!r}: {failure}")
        elif time.monotonic() - (self._trouble_since or np.inf) > min(
            _SECONDS_FOR_KEYS_TO_ARRIVE, self._deadline / 2
        ):
            raise ClusterError(
                f"the chunk {key!r} is lost, and Dask cannot rebuild it: scattered data dies with "
                "its worker. Use a store, or a Dask array that can be recomputed"
            )
