"""Recognise the types of other libraries without importing them."""

import sys
from typing import Any

import numpy as np


def is_instance(value: Any, module: str, *names: str) -> bool:
    # A library that is not imported yet cannot have made the value.
    if type(value) is np.ndarray or (library := sys.modules.get(module)) is None:
        return False
    return isinstance(value, tuple(getattr(library, name, ()) for name in names))


def is_dask(value: Any) -> bool:
    return is_instance(value, "dask.array", "Array")


def is_dask_frame(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def is_pandas(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame", "Series")


def is_polars(value: Any) -> bool:
    return is_instance(value, "polars", "DataFrame", "Series")


def is_polars_query(value: Any) -> bool:
    return is_instance(value, "polars", "LazyFrame")


def is_xarray(value: Any) -> bool:
    return is_instance(value, "xarray", "DataArray", "Dataset", "Variable")


def is_zarr_array(value: Any) -> bool:
    return is_instance(value, "zarr", "Array")


def is_lazy(value: Any) -> bool:
    """Whether its rows are read or computed a chunk at a time."""
    if type(value) is np.ndarray:
        return False
    if is_xarray(value):
        parts = value.data_vars.values() if hasattr(value, "data_vars") else [value]
        # An array that was opened from a file without `chunks` is read only when it is indexed.
        return any(part.chunks or not getattr(part, "_in_memory", True) for part in parts)
    return is_dask(value) or is_zarr_array(value) or is_dask_frame(value) or is_polars_query(value)


def is_sparse(value: Any) -> bool:
    """True for SciPy's sparse types and for pydata/sparse's."""
    return hasattr(type(value), "tocsr") or is_instance(value, "sparse", "SparseArray")


def is_constant(vector: Any) -> bool:
    """Whether it is one number, broadcast to some rows."""
    return getattr(vector, "strides", None) == (0,) and len(vector) > 0
