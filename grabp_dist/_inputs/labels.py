"""The labels of rows and columns: as names, and as evidence of the order that was meant."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.errors import warn
from grabp_dist._inputs.kinds import is_pandas, is_polars, is_xarray

_MODULUS = 2**64


class IndexHash(NamedTuple):
    """Sums over the hashes of an index's labels, which do not depend on how it is partitioned."""

    length: int
    labels: int  # the same in any order
    order: int  # weighted by position

    @classmethod
    def of(cls, index: Any) -> "IndexHash":
        hashes = _hashes(index)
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
        """Whether these are the same labels in another order, whatever their types."""
        in_memory = self._index is not None and other._index is not None
        if len(self) != len(other) or (in_memory and self._index.equals(other._index)):
            return False
        pairs = itertools.product(self._readings(other), other._readings(self))
        return any(a.labels == b.labels and a.order != b.order for a, b in pairs)

    def _readings(self, other: "Labels") -> list[IndexHash]:
        """Names from a file are text, though the labels that they came from may not have been."""
        import pandas as pd

        readings = [self.hash()]
        if self._is_text() and not other._is_text():
            with suppress(ValueError, OverflowError):
                readings.append(IndexHash.of(pd.to_numeric(self._index)))
            with suppress(ValueError):
                readings.append(
                    IndexHash.of(pd.to_datetime(self._index, format="ISO8601", utc=True))
                )
        elif other._is_text() and self._index is not None and self._index.dtype.kind == "O":
            readings += [] if self._is_text() else [IndexHash.of(pd.Index(list(self)))]
        return readings

    def _is_text(self) -> bool:
        return self._index is not None and self._index.inferred_type == "string"


def _hashes(index: Any) -> Any:
    """A hash of each label. Equal numbers and times have equal ones, whatever their type."""
    from pandas.util import hash_array, hash_pandas_object

    if index.nlevels > 1:
        levels = [_hashes(index.get_level_values(k)) for k in range(index.nlevels)]
        return hash_array(sum(np.uint64(2 * k + 1) * level for k, level in enumerate(levels)))
    index = _plain(index)
    if index.dtype.kind in "mM":
        index = index.tz_convert(None) if getattr(index, "tz", None) else index
        return hash_array(index.to_numpy().astype(f"{index.dtype.kind}8[ns]").view(np.int64))
    if index.dtype.kind in "iu" and not index.hasnans:
        return hash_array(np.asarray(index).astype(np.int64, copy=False))
    if index.dtype.kind in "iuf":
        values = index.to_numpy(np.float64, na_value=np.nan)
        is_whole = (np.abs(values) < 2**63) & (values == np.round(values))
        whole = np.where(is_whole, values, 0).astype(np.int64)
        return hash_array(np.where(is_whole, whole, values.view(np.int64)))
    try:
        return hash_pandas_object(index, index=False).to_numpy()
    except TypeError:  # labels of mixed types
        return hash_pandas_object(index.map(str), index=False).to_numpy()


def _plain(index: Any) -> Any:
    """Numbers and times out of categories, Python objects and Arrow arrays."""
    import pandas as pd

    if index.nlevels > 1:
        return index
    if hasattr(index.dtype, "categories"):
        index = pd.Index(np.asarray(index))
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        with suppress(ValueError):
            return pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    return index.infer_objects() if index.dtype == object else index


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


def vector_labels(value: Any) -> Sequence[str] | None:
    """The labels of a series, or along a frame of one column or one row."""
    shape: Sequence[Any] = getattr(value, "shape", ())
    is_row = len(shape) == 2 and isinstance(shape[0], int) and shape[0] == 1
    if is_polars(value):
        return value.columns if is_row else None
    return axis_labels(value, int(is_row))


def warn_if_reordered(
    name: str, labels: Sequence[str] | None, wanted: Sequence[str] | None, owner: str
) -> None:
    if labels is not None and wanted is not None and _is_reordered(labels, wanted):
        warn(
            f"{name} has the labels of {owner} in another order, and is used by position. "
            "Reindex it to match by label, or pass its bare values to keep this order"
        )


def _is_reordered(one: Sequence[str], other: Sequence[str]) -> bool:
    if len(one) != len(other) or len(one) < 2:
        return False
    if not isinstance(one, Labels):
        one, other = other, one
    if not isinstance(one, Labels):  # so pandas may not be installed
        first, second = list(map(str, one)), list(map(str, other))
        return first != second and sorted(first) == sorted(second)
    if not isinstance(other, Labels):
        import pandas as pd

        # Lazy names are not read only to be compared with a default index.
        if one.are_positions and not str(other[0])[:1].isdigit():
            return False
        other = Labels(pd.Index(list(other)))
    return one.is_permutation_of(other)
