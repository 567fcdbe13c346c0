"""Runs of rows, and sources that supply a problem one run at a time."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise
from typing import Any, Protocol

import numpy as np

from grabp_dist._core.types import Floats, Indices, Mask, Matrix


def repeated(value: float, count: int) -> Floats:
    """As `np.broadcast_to`, which takes six times as long."""
    return np.ndarray(count, np.float64, struct.pack("d", value), 0, (0,))


@dataclass(frozen=True)
class Rows:
    """The inequalities lower <= A x <= upper for some of a problem's rows."""

    A: Matrix
    upper: Floats
    lower: Floats | None = None
    # The user's own row numbers, where they are not simply the rows' positions in the source.
    numbers: Indices | None = None
    # The price of breaking a side; inf if it is hard, as all are without weights.
    weights: Floats | None = None
    lower_weights: Floats | None = None  # if they differ from `weights`
    positions: Indices | None = None  # in the source, where they may differ from the numbers

    @property
    def lower_or_infinite(self) -> Floats:
        return repeated(-np.inf, len(self.upper)) if self.lower is None else self.lower

    @property
    def known_numbers(self) -> Indices:
        return np.arange(len(self.upper)) if self.numbers is None else self.numbers

    @property
    def known_positions(self) -> Indices:
        return self.known_numbers if self.positions is None else self.positions

    @property
    def side_weights(self) -> tuple[Floats, Floats]:
        upper = repeated(np.inf, len(self.upper)) if self.weights is None else self.weights
        return upper, upper if self.lower_weights is None else self.lower_weights

    @property
    def has_say(self) -> Mask:
        """Whether a row has a side with a weight. The others may hold anything."""
        if self.weights is None and self.lower is None:
            return np.asarray(self.upper != np.inf)
        above, below = self.side_weights
        has_upper = (self.upper != np.inf) & (above != 0)
        return np.asarray(has_upper | (self.lower_or_infinite != -np.inf) & (below != 0))

    def excess(self, values: Floats) -> Floats:
        """By how much each row's value passes its nearer side."""
        over = values - self.upper
        return over if self.lower is None else np.maximum(over, self.lower - values)

    def vectors(self) -> dict[str, Any]:
        """What it has beside A, by name."""
        return {name: v for name, v in vars(self).items() if name != "A" and v is not None}

    def weighted(self, upper: Floats, lower: Floats) -> "Rows":
        return replace(self, weights=upper, lower_weights=lower)

    def without_columns(self) -> "Rows":
        return replace(self, A=np.empty((len(self.upper), 0)))

    def hard(self) -> "Rows":
        """The same rows, with only the sides that may not be broken."""
        if self.weights is None:
            return self
        above, below = (weights == np.inf for weights in self.side_weights)
        lower = None if self.lower is None else np.where(below, self.lower, -np.inf)
        upper = np.where(above, self.upper, np.inf)
        return Rows(self.A, upper, lower, self.numbers, positions=self.positions)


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


def no_rows(columns: int) -> Rows:
    return Rows(np.zeros((0, columns)), np.zeros(0))


def take_rows(rows: Rows, picks: Indices) -> Rows:
    """A copy of some rows."""
    return Rows(rows.A[picks], **{name: v[picks] for name, v in rows.vectors().items()})


@dataclass(frozen=True)
class Picked:
    """Some rows of a larger set, which are not copied until they must be."""

    parent: Rows
    picks: Indices
    numbers: Indices
    parent_is_kept: bool  # in memory anyway, so that holding on to it is free

    @property
    def positions(self) -> Indices:
        known = self.parent.positions
        return self.numbers if known is None else known[self.picks]

    def subset(self, wanted: Mask) -> "Picked":
        kept = self.parent_is_kept
        return Picked(self.parent, self.picks[wanted], self.numbers[wanted], kept).lightened()

    def lightened(self) -> "Picked":
        if self.parent_is_kept or 2 * len(self.picks) > len(self.parent.upper):
            return self
        return Picked(*self._copied())

    def _copied(self) -> tuple[Rows, Indices, Indices, bool]:
        return take_rows(self.parent, self.picks), np.arange(len(self.picks)), self.numbers, False

    def __reduce__(self) -> tuple[type["Picked"], tuple[Rows, Indices, Indices, bool]]:
        return Picked, self._copied()


def every_row(rows: Rows) -> Picked:
    return Picked(rows, np.arange(len(rows.upper)), rows.known_numbers, True)


def subsets(parts: Sequence[Picked], wanted: Mask) -> list[Picked]:
    """`wanted` has an entry for each row of each part."""
    masks = _split(wanted, [len(part.picks) for part in parts])
    return [part.subset(mask) for part, mask in zip(parts, masks, strict=True) if mask.any()]


def _split(array: Any, sizes: list[int]) -> list[Any]:
    return [array[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


def is_among(numbers: Indices, others: Indices) -> Mask:
    """`np.isin` takes ten times as long, for it does not use that both come in sorted runs."""
    if not len(others):
        return np.zeros(len(numbers), bool)
    others = np.sort(others, kind="stable")
    return np.asarray(others.take(others.searchsorted(numbers), mode="clip") == numbers)


def matches(keys: Indices, wanted: Indices) -> tuple[Indices, Indices]:
    """Where those of the wanted keys are that exist: among the keys, and among the wanted."""
    if not (len(keys) and len(wanted)):
        return wanted[:0], wanted[:0]
    order = keys.argsort(kind="stable")
    picks = order.take(keys.searchsorted(wanted, sorter=order), mode="clip")
    places = (keys[picks] == wanted).nonzero()[0]
    return picks[places], places


def gather(parts: Sequence[Picked]) -> Rows:
    """A float64 copy of the picked rows, end to end; dense if most of them are."""
    from scipy import sparse

    sizes = [len(part.picks) for part in parts]
    dense = [isinstance(part.parent.A, np.ndarray) for part in parts]
    if all(dense) or 2 * sum(compress(sizes, dense)) > sum(sizes):
        A = np.empty((sum(sizes), parts[0].parent.A.shape[1]))
        for part, out in zip(parts, _split(A, sizes), strict=True):
            parent = part.parent.A
            if not isinstance(parent, np.ndarray):
                is_all = np.array_equal(part.picks, np.arange(min(len(out) + 1, parent.shape[0])))
                out[:] = (parent if is_all else parent[part.picks]).toarray()
            elif parent.flags.c_contiguous and parent.dtype == out.dtype:
                parent.take(part.picks, 0, out, "clip")  # in this mode it needs no buffer
            else:
                out[:] = parent[part.picks]
    else:
        blocks = [sparse.csr_array(part.parent.A[part.picks], dtype=float) for part in parts]
        A = sparse.vstack(blocks, "csr") if len(blocks) > 1 else blocks[0]
        A.sum_duplicates()
    upper = np.concatenate([part.parent.upper[part.picks] for part in parts])
    lower = None
    if any(part.parent.lower is not None for part in parts):
        lower = np.concatenate([part.parent.lower_or_infinite[part.picks] for part in parts])
    rows = Rows(A, upper, lower, np.concatenate([part.numbers for part in parts]))
    if any(part.parent.positions is not None for part in parts):
        rows = replace(rows, positions=np.concatenate([part.positions for part in parts]))
    if all(part.parent.weights is None for part in parts):
        return rows
    weights = ([part.parent.side_weights[side][part.picks] for part in parts] for side in (0, 1))
    return rows.weighted(*map(np.concatenate, weights))
