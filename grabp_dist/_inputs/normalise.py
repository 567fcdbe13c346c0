"""Check the shapes and types of a user's system, without reading or copying A."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Problem, with_source
from grabp_dist._core.types import Floats
from grabp_dist._inputs.arrays import (
    as_dense,
    as_matrix,
    is_dask,
    is_lazy,
    is_zarr_array,
    kernel_dtype,
)


def as_problem(A: Any, b: Any = None, lower: Any = None, bounds: Any = None) -> Problem:
    """A problem whose parts agree in shape.

    If A is in memory it becomes an ndarray or a csr_array, and the sides contiguous float64
    vectors. If A is a Dask or Zarr array it stays one, with known chunk sizes, and each side is
    an (m,) NumPy or Dask array.
    """
    if not isinstance(A, Problem):
        given = Problem(A, b, lower=lower, bounds=bounds)
    elif b is None and lower is None and bounds is None:
        given = A
    else:
        raise InputError(
            "a Problem carries its own b, lower and bounds; change them with dataclasses.replace"
        )
    if isinstance(given.A, str | os.PathLike):
        raise InputError(f"A is a path, not an array; read it with load({os.fspath(given.A)!r})")
    if given.b is None and given.lower is None:
        raise InputError("b is missing: give b, lower or both")

    matrix = _matrix(given.A)
    m, n = matrix.shape
    lazy = is_lazy(matrix)

    def per_row(value: Any, name: str, dtype: type = np.float64) -> Any:
        return None if value is None else _per_row(value, name, m, dtype, lazy)

    if given.column_names is not None and len(given.column_names) != n:
        raise InputError(f"there are {len(given.column_names)} column names for {n} columns")
    if given.row_names is not None and given.row_numbers is None and len(given.row_names) != m:
        raise InputError(f"there are {len(given.row_names)} row names for {m} rows")
    problem = replace(
        given,
        A=matrix,
        b=per_row(np.inf if given.b is None else given.b, "b"),
        lower=per_row(given.lower, "lower"),
        bounds=as_bounds(given.bounds, n),
        row_numbers=per_row(given.row_numbers, "row_numbers", np.int64),
    )
    return problem if given._source is None else with_source(problem, given._source)


def as_bounds(bounds: Any, n: int) -> tuple[Floats, Floats] | None:
    """A pair of (n,) float64 arrays, or None if no variable has a bound."""
    if bounds is None:
        return None
    try:
        low, high = bounds
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a pair (lo, hi), each None, a number or one number for each column"
        ) from None
    low, high = _bound(low, "lower", n, -np.inf), _bound(high, "upper", n, np.inf)
    return (low, high) if np.isfinite(low).any() or np.isfinite(high).any() else None


def _bound(value: Any, side: str, n: int, absent: float) -> Floats:
    name = f"the {side} bound"
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    given = _vector(absent if value is None else value, name, n, "columns")
    bound = np.array(np.broadcast_to(np.asarray(given), n), dtype=np.float64)
    wrong = np.flatnonzero(np.isnan(bound) | (bound == -absent))
    if wrong.size:
        raise InputError(f"{name} of column {wrong[0]} is {bound[wrong[0]]}")
    return bound


def _matrix(value: Any) -> Any:
    value = _unwrapped(value)
    if not is_lazy(value):
        return as_matrix(value)
    if value.ndim != 2:
        raise InputError(f"A must have two dimensions, but its shape is {value.shape}")
    kernel_dtype(value.dtype, "A")
    return _with_known_sizes(value)


def _per_row(value: Any, name: str, m: int, dtype: type, stay_lazy: bool) -> Any:
    vector = _vector(value, name, m, "rows")
    if vector.ndim == 0:
        vector = np.broadcast_to(np.asarray(vector).astype(dtype), m)
    if stay_lazy:
        return vector
    return np.ascontiguousarray(as_dense(vector, name), dtype=dtype)


def _vector(value: Any, name: str, length: int, counted: str) -> Any:
    """A NumPy or Dask array of shape () or (length,)."""
    value = _unwrapped(value)
    if is_lazy(value):
        kernel_dtype(value.dtype, name)
        value = _with_known_sizes(value)
    else:
        value = as_dense(value, name)
    if value.shape not in ((), (length,), (length, 1)):
        raise InputError(f"{name} has shape {value.shape}, but A has {length} {counted}")
    if is_zarr_array(value):
        from grabp_dist._inputs.dask.zarr_array import lazy_zarr

        value = lazy_zarr(value)
    return value[:, 0] if value.ndim == 2 else value


def _unwrapped(value: Any) -> Any:
    """The Dask array in a Dask table or an xarray, which NumPy would gather whole."""
    if hasattr(type(value), "to_dask_array"):
        return value.to_dask_array(lengths=True)
    if hasattr(type(value), "__dask_graph__") and is_dask(getattr(value, "data", None)):
        return value.data
    return value


def _with_known_sizes(array: Any) -> Any:
    if any(map(math.isnan, array.shape)):
        # Dask records the sizes in place, hence the (shallow) copy.
        return array.copy().compute_chunk_sizes()
    return array
