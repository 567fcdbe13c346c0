"""Work for a driver, and the ways in which it is stopped."""

import time
from typing import Any, Protocol, TypeVar

from grabp_dist._core.result import Status
from grabp_dist._engines.protocol import Engine

Outcome = TypeVar("Outcome", covariant=True)


class Listener(Protocol):
    """The user's process, as a driver sees it."""

    def interrupted(self) -> bool: ...

    def tell(self, news: Any) -> None:
        """Returns once the news has been dealt with."""


class Stopped(Exception):
    """Ctrl-C or the time limit ends a run from any depth. Every other outcome is returned."""

    def __init__(self, status: Status, message: str):
        self.status, self.message = status, message


class Watch:
    """The clock and the interrupt flag, which engines poll too."""

    def __init__(self, listener: Listener, seconds: float, spent: float) -> None:
        self.listener = listener
        self.started = time.perf_counter() - spent
        self.deadline = self.started + seconds

    def poll(self) -> None:
        if self.listener.interrupted():
            raise Stopped(Status.INTERRUPTED, "Interrupted.")
        if time.perf_counter() >= self.deadline:
            raise Stopped(Status.TIME_LIMIT, "Out of time, with no verdict. Raise time_limit.")


class Job(Protocol[Outcome]):
    """Work for a driver. On a cluster it is sent to the scheduler."""

    @property
    def seconds(self) -> float: ...

    def __call__(self, engine: Engine, watch: Watch) -> Outcome: ...
