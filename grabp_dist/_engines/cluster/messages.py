"""What travels on the channels. Event loops never unpickle what is large or holds users' code."""

import pickle
import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import cloudpickle

from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import OF_THE_USER, ClusterError, InputError
from grabp_dist._core.rows import Rows
from grabp_dist._engines.loading import Part
from grabp_dist._inputs.dask.annotations import ANYWHERE, Restriction

Key: TypeAlias = Any  # of a result that Dask holds
Packet: TypeAlias = bytes | memoryview

LONG_BYTES = 2**20  # from which copies of a message cost more than handling it does
_ALIGNMENT = 64
_ORIGINAL = "original"


class ChunkSpec(NamedTuple):
    """How a worker gets a chunk: from a pickled loader, or from a payload that the client sends."""

    loader: bytes | None
    needs: tuple[Key, ...] = ()
    payload: Key | None = None
    may_change: bool = False
    restriction: Restriction = ANYWHERE
    retries: int = 0  # of the whole loader, where it has no tasks with their own

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.needs if self.payload is None else (*self.needs, self.payload)


@dataclass
class Payload:
    """A loader that carries its data, and so goes to its worker and not through the scheduler."""

    load: Callable[..., Rows]
    nbytes: int

    def __sizeof__(self) -> int:
        return self.nbytes


class WorkerQuery(NamedTuple):
    """Client to scheduler, before the start, while Dask's own tasks prepare an array."""

    deadline: float


class WorkerReport(NamedTuple):
    """The answer to a `WorkerQuery`."""

    usable: list[str]  # the workers that have this version of the package, and are not paused
    paused: list[str]
    unchecked: int
    computing: bool


class Start(NamedTuple):
    """Client to scheduler, for each job. It lists what has changed since the last."""

    job: bytes
    dropped: list[Part]
    specs: dict[Part, ChunkSpec]
    edges: list[int]
    chunk_bytes: int
    setup: "Setup"
    spent: float
    client: str | None  # The chunks stay for as long as this client does; if None, for this job.


class Rest(NamedTuple):
    """Client to scheduler, and back: no job follows for now, so the cluster may shrink."""


class Poll(NamedTuple):
    """Client to scheduler. It also says that the last message has been handled."""

    interrupted: bool
    payloads: dict[Part, Key]


class PayloadRequest(NamedTuple):
    """Scheduler to client: send these chunks to these workers."""

    destinations: dict[Part, str]


class Waiting(NamedTuple):
    """Scheduler to client: nothing to report."""

    workers: int  # that are not paused
    is_compiling: bool


class Done(NamedTuple):
    outcome: Any


class Setup(NamedTuple):
    """Scheduler to worker, once."""

    columns: int
    threads: int | None
    deadline: float


class Ask(NamedTuple):
    """Scheduler to worker."""

    question: bytes
    leaves: list[tuple[int, int]]
    total: int
    chunk_bytes: int
    specs: dict[Part, tuple[ChunkSpec, int]]  # new chunks, each with its first row
    holders: dict[Key, list[str]]
    dropped: list[Part]


# A request starts with one of these bytes. Then comes an Ask, or a question for the same leaves.
ASK, AGAIN = b"q", b"r"
STOP = b"s"  # the only one that may come before the last has its reply, which it hastens
# A worker's reply starts with one of these bytes. An answer is tree nodes and new fingerprints.
# A key that is missing comes with the chunks that the worker has kept, and needs no more.
BUSY, COMPILING, ANSWER, MISSING, FAILED = b"b", b"c", b"a", b"m", b"f"


NO_WORKERS = "the cluster has no workers"


def paused_workers(addresses: Collection[str], are_all: bool) -> str:
    which = "all workers are" if are_all else f"{', '.join(sorted(addresses))} is"
    if len(addresses) > 1 and not are_all:
        which = f"{len(addresses)} workers are"
    return f"{which} paused, as happens when memory is short"


def dumps(message: Any) -> bytes:
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)


def packed_answer(answer: Any) -> Packet:
    """Its large arrays follow the pickle, so that the driver can use them where they arrive."""
    arrays: list[memoryview] = []

    def is_inline(buffer: pickle.PickleBuffer) -> bool:
        if is_large := buffer.raw().nbytes >= LONG_BYTES:
            arrays.append(buffer.raw())
        return not is_large

    body = pickle.dumps(answer, pickle.HIGHEST_PROTOCOL, buffer_callback=is_inline)
    sizes = [len(body), *map(len, arrays)]
    head = ANSWER + dumps(sizes)
    packet = byte_buffer(_padded(len(head)) + sum(map(_padded, sizes))).data
    start = 0
    for part in memoryview(head), memoryview(body), *arrays:
        stop, end = start + len(part), start + _padded(len(part))
        packet[start:stop], packet[stop:end] = part, bytes(end - stop)
        start = end
    return packet


def unpacked_answer(packet: Packet) -> Any:
    view = memoryview(bytearray(packet)) if isinstance(packet, bytes) else packet
    body, *arrays = _places(view, pickle.loads(view[1:]))
    return pickle.loads(body, buffers=arrays)


def _places(packet: memoryview, sizes: list[int]) -> Iterator[memoryview]:
    start = len(packet) - sum(map(_padded, sizes))
    for size in sizes:
        yield packet[start : start + size]
        start += _padded(size)


def _padded(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def no_progress(deadline: float, cause: str) -> ClusterError:
    stop = "" if cause.endswith("?") else "."
    return ClusterError(
        f"no progress for {deadline:g} s: {cause}{stop} To wait longer, raise grabp.deadline in "
        "Dask's configuration"
    )


def picklable_error(error: BaseException, place: str) -> BaseException:
    """An error that can be raised in the user's process, and says where it happened."""
    if not isinstance(error, InputError | ClusterError):
        error.add_note(f"On {place}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    error.__cause__ = error.__context__ = error.__traceback__ = None  # they may not pickle
    # Others may be unknown to the scheduler, or mean something of their own to its event loop.
    known = type(error).__module__.partition(".")[0] in ("builtins", "grabp_dist")
    if known and isinstance(error, Exception) and not isinstance(error, StopIteration):
        with suppress(Exception):
            return cast(Exception, pickle.loads(dumps(error)))
    stand_in = ClusterError(f"{type(error).__name__} on {place}: {error}")
    stand_in.__notes__ = getattr(error, "__notes__", [])
    if any(note.startswith(OF_THE_USER) for note in stand_in.__notes__):
        with suppress(Exception):
            vars(stand_in)[_ORIGINAL] = cloudpickle.dumps(error)
    return stand_in


def as_raised(error: BaseException) -> BaseException:
    """In the user's process, an operator's exception has its own class again if that pickles."""
    with suppress(Exception):
        return cast(Exception, pickle.loads(vars(error).pop(_ORIGINAL)))
    return error
