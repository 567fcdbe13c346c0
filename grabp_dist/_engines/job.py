"""Work for a driver, and the ways in which it is stopped."""

from typing import Any, Protocol, TypeVar

from grabp_dist._core import clock
from grabp_dist._core.result import Status

Outcome = TypeVar("Outcome", covariant=True)
Place = TypeVar("Place", contravariant=True)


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
        self.started = clock.now() - spent
        self.deadline = self.started + seconds

    def limited(self, seconds: float) -> "Watch":
        """The same clock, with another limit."""
        return Watch(self.listener, seconds, clock.now() - self.started)

    def poll(self) -> None:
        if self.listener.interrupted():
            raise Stopped(Status.INTERRUPTED, "Interrupted.")
        if clock.now() >= self.deadline:
            raise Stopped(Status.TIME_LIMIT, "Out of time, with no verdict. Raise time_limit.")


class Job(Protocol[Place, Outcome]):
    """Work for a driver, given a `Host` or an `Engine`. A cluster's scheduler runs it."""

    @property
    def seconds(self) -> float: ...

    def __call__(self, place: Place, watch: Watch, /) -> Outcome: ...
