"""Runs of rows, and sources that supply a problem one run at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from grabp_dist._types import Floats, Indices, Matrix


@dataclass(frozen=True)
class Rows:
    """The inequalities lower <= A x <= upper for some of a problem's rows."""

    A: Matrix
    upper: Floats
    lower: Floats | None = None
    # The user's own row numbers, where they are not simply the rows' positions in the source.
    numbers: Indices | None = None


class RowSource(Protocol):
    """A problem cut into chunks of whole rows, each of which can be loaded anywhere."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def edges(self) -> Indices:
        """Chunk i holds the rows at positions edges[i]:edges[i + 1]."""

    @property
    def chunk_bytes(self) -> int:
        """The memory that the largest chunk takes once loaded."""

    @property
    def digest(self) -> str | None:
        """Identifies the content, where that is known without reading it."""

    def loader(self, chunk: int) -> Callable[[], Rows]:
        """A small, picklable, thread-safe function that loads one chunk."""
