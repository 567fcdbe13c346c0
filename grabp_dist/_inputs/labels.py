"""The labels of rows and columns: as names, and as evidence of the order that was meant."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.errors import warn
from grabp_dist._inputs.kinds import is_pandas, is_xarray

_MODULUS = 2**64


class IndexHash(NamedTuple):
    """Sums over the hashes of an index's labels, which do not depend on how it is partitioned."""

    length: int
    labels: int  # the same in any order
    order: int  # weighted by position

    @classmethod
    def of(cls, index: Any) -> "IndexHash":
        from pandas.util import hash_pandas_object

        try:
            hashes = hash_pandas_object(index, index=False).to_numpy()
        except TypeError:  # labels of mixed types
            hashes = hash_pandas_object(index.map(str), index=False).to_numpy()
        positions = np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int(hashes @ positions))

    @classmethod
    def joined(cls, parts: Iterable["IndexHash"]) -> "IndexHash":
        length = labels = order = 0
        for part in parts:
            order += part.order + length * part.labels
            length, labels = length + part.length, labels + part.labels
        return cls(length, labels % _MODULUS, order % _MODULUS)


class Labels(Sequence[str]):
    """A pandas index as names. A label is turned into text only when it is asked for."""

    def __init__(self, index: Any) -> None:
        self._index = index

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        return self.take([range(len(self))[position]])[0]

    def __iter__(self) -> Iterator[str]:
        return map(str, self._index)

    def take(self, positions: Sequence[int]) -> list[str]:
        return [str(label) for label in self._index[list(positions)]]

    @property
    def are_positions(self) -> bool:
        """Whether they are only the default 0, 1, 2, ..., and so name nothing."""
        return counts_from(self._index) == 0

    def hash(self) -> IndexHash:
        return IndexHash.of(self._index)

    def is_permutation_of(self, other: "Labels") -> bool:
        """Whether these are the same labels in another order."""
        in_memory = self._index is not None and other._index is not None
        if len(self) != len(other) or (in_memory and self._index.equals(other._index)):
            return False
        mine, theirs = self.hash(), other.hash()
        return mine.labels == theirs.labels and mine.order != theirs.order


def counts_from(index: Any) -> int | None:
    """The first label, if the index is a run of consecutive integers; 0 if it is empty."""
    if not len(index):
        return 0
    if index.dtype.kind not in "iu" or index.hasnans:
        return None
    run = index[-1] - index[0] == len(index) - 1 and index.is_monotonic_increasing
    return int(index[0]) if run and index.is_unique else None


def axis_labels(value: Any, axis: int) -> Labels | None:
    """The labels that a pandas or xarray object has along an axis."""
    index = None
    if is_pandas(value) and axis < value.ndim:
        index = value.axes[axis]
    elif is_xarray(value) and axis < getattr(value, "ndim", 0):
        index = getattr(value, "indexes", {}).get(value.dims[axis])
    return None if index is None else Labels(index)


def warn_if_reordered(name: str, labels: Labels | None, of_a: Labels | None, axis: str) -> None:
    if labels is not None and of_a is not None and labels.is_permutation_of(of_a):
        warn(
            f"{name} has the labels of A's {axis} in another order, and is used by position. "
            "Reindex it to match by label, or pass its bare values to keep this order"
        )
