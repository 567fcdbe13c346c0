"""What a reader found in a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import RowSource
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._inputs.arrays import is_sparse


@dataclass
class Contents:
    """A matrix, and as much of a problem around it as the file holds."""

    A: Matrix
    b: Floats | None = None
    lower: Floats | None = None
    bounds: tuple[Floats, Floats] | None = None
    objective: Objective | None = None
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None
    notes: list[str] = field(default_factory=list)
    # Notes that change the meaning, which the user must not miss.
    warnings: list[str] = field(default_factory=list)
    # The direct reader of a file that is read lazily, whose arrays are then Dask's.
    source: RowSource | None = None


def check_real(place: object, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{place}: holds {kind}, but only real numbers can be compared")


def as_matrix(place: object, array: Any) -> Matrix:
    """A real 2-d array in this machine's byte order, or a CSR array. A vector is a column."""
    check_real(place, array.dtype)
    if array.ndim > 2:
        raise InputError(f"{place}: has {array.ndim} dimensions, but a matrix has 2")
    if array.ndim < 2:
        array = array.reshape((-1, 1))
    if is_sparse(array):
        from scipy.sparse import csr_array

        return csr_array(array)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_vector(place: object, array: Any, length: int | None = None) -> Floats:
    """A row or a column as a 1-d float64 array."""
    check_real(place, array.dtype)
    if sum(size != 1 for size in array.shape) > 1:
        size = " x ".join(f"{size:,}" for size in array.shape)
        hint = " (if its commas are decimal commas, write points)" * (array.shape[1] == 2)
        raise InputError(f"{place}: is {size}, but one row or one column is needed{hint}")
    vector = np.array(array.toarray() if is_sparse(array) else array, np.float64).reshape(-1)
    if length is not None and len(vector) != length:
        raise InputError(f"{place}: has {len(vector):,} numbers, but {length:,} are needed")
    return vector


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
