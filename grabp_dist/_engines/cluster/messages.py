"""What travels on the lines. Anything large or foreign stays pickled on the event loops."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from grabp_dist._engine import Layout
from grabp_dist._errors import ClusterError, InputError
from grabp_dist._rows import Rows

Key: TypeAlias = Any  # of a result that Dask holds


class Order(NamedTuple):
    """How a worker gets a chunk: from a pickled loader, or from a parcel that the client sends."""

    loader: bytes | None
    needs: tuple[Key, ...] = ()
    parcel: Key | None = None

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.needs if self.parcel is None else (*self.needs, self.parcel)


@dataclass
class Parcel:
    """A loader that carries its data, and so goes to its worker and not through the scheduler."""

    load: Callable[..., Rows]
    nbytes: int

    def __sizeof__(self) -> int:
        return self.nbytes


class Start(NamedTuple):
    """Client to scheduler, once."""

    job: bytes
    layout: Layout
    orders: list[Order]
    threads: int | None
    deadline: float
    spent: float


class Poll(NamedTuple):
    """Client to scheduler. It also says that the last news has been dealt with."""

    interrupted: bool
    parcels: dict[int, Key]


class Wanted(NamedTuple):
    """Scheduler to client: send these chunks to these workers."""

    destinations: dict[int, str]


class Waiting(NamedTuple):
    """Scheduler to client: no news."""

    workers: int


class Done(NamedTuple):
    outcome: Any


class Setup(NamedTuple):
    """Scheduler to worker, once."""

    columns: int
    chunk_bytes: int
    threads: int | None
    deadline: float


class Ask(NamedTuple):
    """Scheduler to worker."""

    question: bytes
    leaves: list[tuple[int, int]]
    total: int
    orders: dict[int, tuple[Order, int]]  # new chunks, each with its first row
    holders: dict[Key, list[str]]
    dropped: list[int]


# A worker's reply starts with one of these bytes.
BUSY, ANSWER, MISSING, FAILED = b"b", b"a", b"m", b"f"


def dumps(message: Any) -> bytes:
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)


def portable(error: BaseException, place: str) -> BaseException:
    """An error that can be raised in the user's process, and says where it happened."""
    if not isinstance(error, InputError | ClusterError):
        error.add_note(f"On {place}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        copy: BaseException = pickle.loads(dumps(error))
    except Exception:
        return ClusterError(f"{type(error).__name__} on {place}: {error}")
    return copy
