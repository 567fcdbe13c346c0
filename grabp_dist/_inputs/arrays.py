"""Bring arrays in memory to a form that the kernels read."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Matrix
from grabp_dist._inputs.kinds import is_instance
from grabp_dist._inputs.kinds import is_lazy as is_lazy
from grabp_dist._inputs.kinds import is_sparse as is_sparse
from grabp_dist._inputs.kinds import is_zarr_array as is_zarr_array

_SCAN_ENTRIES = 1 << 20


def kernel_dtype(dtype: np.dtype[Any], name: str) -> np.dtype[Any]:
    """The nearest type to `dtype` that the kernels read."""
    if dtype.kind == "c":
        raise InputError(f"{name} is complex ({dtype}); inequalities need real numbers")
    if dtype.kind not in "biuf":
        held = {"O": "Python objects", "U": "text", "S": "text", "T": "text"}.get(dtype.kind)
        raise InputError(f"{name} must hold real numbers, not {held or dtype}")
    if dtype.kind == "f":
        return np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return dtype.newbyteorder("=")


def as_matrix(value: Any, name: str = "A", first_row: int = 0) -> Matrix:
    """A 2-d ndarray or a csr_array, sharing the caller's memory where its type allows."""
    if not is_sparse(value):
        value = as_dense(value, name, first_row)
    if value.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but its shape is {value.shape}")
    if not is_sparse(value):
        return value

    from scipy.sparse import csr_array

    if is_instance(value, "sparse", "SparseArray"):
        if value.fill_value != 0:
            raise InputError(f"{name} is sparse with the fill value {value.fill_value}, and not 0")
        value = value.asformat("coo")
    matrix = csr_array(value.tocsr())
    if matrix.dtype.kind == "c" and matrix.data.imag.any():
        row = row_of_entry(matrix, int(np.argmax(matrix.data.imag != 0)))
        raise _imaginary(name, first_row + row)
    matrix.data = matrix.data.astype(kernel_dtype(matrix.dtype, name), copy=False)
    return matrix


def as_dense(value: Any, name: str, first_row: int = 0) -> Any:
    """A real ndarray with any number of dimensions."""
    if is_instance(value, "numpy.ma", "MaskedArray") and np.ma.is_masked(value):
        row = first_row + first_true_row(np.ma.getmaskarray(value))
        raise InputError(f"{name} has a masked entry in row {row}; fill it or drop the row")
    if is_sparse(value):
        value = value.todense()
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "to_numpy"):
            # A table whose columns have different numeric types.
            array = value.to_numpy(dtype=np.float64)
    except (TypeError, ValueError) as error:
        cause = _ragged_row(value) or error
        raise InputError(f"{name} is not a rectangular array of numbers: {cause}") from error
    if array.dtype.kind == "c":
        rows = np.atleast_1d(array)
        step = max(1, _SCAN_ENTRIES // max(1, rows[:1].size))
        for start in range(0, len(rows), step):
            imaginary = rows[start : start + step].imag != 0
            if imaginary.any():
                raise _imaginary(name, first_row + start + first_true_row(imaginary))
    return array.astype(kernel_dtype(array.dtype, name), copy=False)


def first_true_row(mask: Any) -> int:
    mask = np.atleast_1d(mask)
    return int(np.argmax(mask.reshape(len(mask), -1).any(axis=1)))


def row_of_entry(matrix: Matrix, entry: int) -> int:
    """The row of a CSR matrix that holds `matrix.data[entry]`."""
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1


def _imaginary(name: str, row: int) -> InputError:
    return InputError(f"{name} has a complex entry in row {row}; inequalities need real numbers")


def _ragged_row(value: Any) -> str | None:
    if not isinstance(value, list | tuple):
        return None
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in value]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            return f"row {row} has length {length}, but row 0 has length {lengths[0]}"
    return None


def as_matrix_or_lazy(value: Any, name: str = "A") -> Any:
    if not is_lazy(value):
        return as_matrix(value, name)
    if value.ndim != 2:
        raise InputError(f"{name} must have two dimensions, but its shape is {value.shape}")
    kernel_dtype(value.dtype, name)
    return value
