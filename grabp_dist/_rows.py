"""Runs of rows, and sources that supply a problem one run at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from grabp_dist._types import Floats, Indices, Matrix


@dataclass(frozen=True)
class Rows:
    """The inequalities lower <= A x <= upper for some of a problem's rows."""

    A: Matrix
    upper: Floats
    lower: Floats | None = None
    # The user's own row numbers, where they are not simply the rows' positions in the source.
    numbers: Indices | None = None

    @property
    def lower_or_infinite(self) -> Floats:
        return np.full(len(self.upper), -np.inf) if self.lower is None else self.lower

    @property
    def known_numbers(self) -> Indices:
        return np.arange(len(self.upper)) if self.numbers is None else self.numbers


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


def take_rows(rows: Rows, picks: Indices, numbers: Indices | None = None) -> Rows:
    """A copy of some rows, under their present numbers unless others are given."""
    if numbers is None and rows.numbers is not None:
        numbers = rows.numbers[picks]
    A = rows.A
    # `take` is much the quicker, but first copies the whole of an array in any other layout.
    plain = isinstance(A, np.ndarray) and A.flags.c_contiguous
    lower = None if rows.lower is None else rows.lower[picks]
    return Rows(A.take(picks, 0) if plain else A[picks], rows.upper[picks], lower, numbers)


def stack_rows(parts: Sequence[Rows]) -> Rows:
    """Numbered rows end to end, in float64; dense if most of them are."""
    from scipy import sparse

    sizes = [len(part.upper) for part in parts]
    dense = [isinstance(part.A, np.ndarray) for part in parts]
    if all(dense) or 2 * np.dot(sizes, dense) > sum(sizes):
        blocks = [part.A.toarray() if sparse.issparse(part.A) else part.A for part in parts]
        A = np.concatenate(blocks, out=np.empty((sum(sizes), parts[0].A.shape[1])))
    else:
        A = sparse.vstack([sparse.csr_array(part.A, dtype=float) for part in parts], "csr")
        A.sum_duplicates()
    one_sided = all(part.lower is None for part in parts)
    return Rows(
        A,
        np.concatenate([part.upper for part in parts]),
        None if one_sided else np.concatenate([part.lower_or_infinite for part in parts]),
        np.concatenate([part.known_numbers for part in parts]),
    )
