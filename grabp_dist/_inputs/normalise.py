"""Check the shapes and types of a user's system, without reading or copying A."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Problem, with_source
from grabp_dist._core.types import Floats
from grabp_dist._inputs.align import align
from grabp_dist._inputs.arrays import as_dense, as_matrix_or_lazy, kernel_dtype
from grabp_dist._inputs.bounds import low_and_high
from grabp_dist._inputs.frames import collected, frame_values
from grabp_dist._inputs.kinds import is_constant, is_lazy, is_zarr_array
from grabp_dist._inputs.labels import vector_labels, warn_if_reordered
from grabp_dist._inputs.scipy_forms import constraint_parts, is_constraint
from grabp_dist._inputs.stacked import Stacked, has_operator, needs_every_row


class Normalised(NamedTuple):
    problem: Problem
    extra: dict[str, Any]  # further per-row vectors, in the same form as the problem's b
    column_labels: Sequence[str] | None
    row_labels: Sequence[str] | None
    lazy_input: Any  # This is A as it was given, if it is lazy.


def as_problem(A: Any, b: Any = None, lower: Any = None, bounds: Any = None) -> Problem:
    """A problem whose parts agree in shape.

    If A is in memory it becomes an ndarray or a csr_array, and the sides contiguous float64
    vectors. A lazy A becomes a Dask or Zarr array with known chunk sizes, and each side an (m,)
    NumPy or Dask array.
    """
    return as_system(A, b, lower, bounds).problem


def as_system(
    A: Any,
    b: Any = None,
    lower: Any = None,
    bounds: Any = None,
    *,
    extra: Mapping[str, Any] | None = None,
    client: Any = None,
    takes_operators: bool = False,
) -> Normalised:
    """Like `as_problem`, with further named per-row vectors, of which None ones are left out."""
    given = _given(A, b, lower, bounds)
    upper = np.inf if given.b is None else given.b
    vectors = {"b": upper, "lower": given.lower, "row_numbers": given.row_numbers, **(extra or {})}
    vectors = {name: vector for name, vector in vectors.items() if vector is not None}
    stacked = _stacked(given, client, takes_operators) if has_operator(given.A) else None
    aligned = align(stacked or given.A, vectors, client, given.row_names)
    matrix = stacked or as_matrix_or_lazy(aligned.A)
    (m, n), stay_lazy = matrix.shape, bool(stacked) or is_lazy(matrix)
    vectors = {
        name: _per_row(vector, name, m, stay_lazy) for name, vector in aligned.vectors.items()
    }

    if given.row_numbers is not None:
        for name in vectors.keys() & (extra or {}).keys():
            if np.ndim(aligned.vectors[name]):
                vectors[name] = _in_stored_order(vectors[name], vectors["row_numbers"], name)

    row_names, column_names, labels = given.row_names, given.column_names, aligned.row_labels
    if column_names is not None and len(column_names) != n:
        raise InputError(f"there are {len(column_names)} column names for {n} columns")
    if given.row_numbers is None:
        if row_names is not None and len(row_names) != m:
            raise InputError(f"there are {len(row_names)} row names for {m} rows")
        if row_names is None and labels is not None and not labels.are_positions:
            row_names = labels
    columns = aligned.column_labels if column_names is None else column_names
    problem = replace(
        given,
        A=matrix,
        b=vectors.pop("b"),
        lower=vectors.pop("lower", None),
        row_numbers=vectors.pop("row_numbers", None),
        bounds=as_bounds(given.bounds, n, columns),
        row_names=row_names,
        column_names=aligned.column_names if column_names is None else column_names,
    )
    if given._source is not None:
        with_source(problem, given._source)
    labels_of_rows = labels if given.row_names is None else given.row_names
    return Normalised(
        problem, vectors, columns, labels_of_rows, given.A if is_lazy(matrix) else None
    )


def further_vector(
    system: Normalised, name: str, value: Any, m: int, stay_lazy: bool, client: Any
) -> Any:
    """A per-row vector that comes later, when the system has m rows, in the order of storage."""
    problem = system.problem
    if not isinstance(value, Real) and type(value) is not np.ndarray:
        # A lazy frame must be seen beside A, for their rows may come in different orders.
        is_joint = is_lazy(value) and system.lazy_input is not None and m == problem.A.shape[0]
        A = system.lazy_input if is_joint else np.empty((m, 0))
        labels = system.row_labels if problem.row_numbers is None else None
        value = align(A, {name: value}, client, labels).vectors[name]
    vector = _per_row(value, name, m, stay_lazy=True)
    if problem.row_numbers is not None and not is_constant(vector):
        if is_lazy(vector) and name in ("b", "lower"):
            raise InputError(
                f"the store's rows are shuffled, so the order of a lazy {name} is not clear; give "
                "it as a NumPy array, in the order in which the rows were saved"
            )
        first, vector = len(problem.row_numbers), np.asarray(vector)
        vector = np.append(
            _in_stored_order(vector[:first], problem.row_numbers, name), vector[first:]
        )
    if is_constant(vector) or (stay_lazy and is_lazy(vector)):
        return vector
    return np.ascontiguousarray(as_dense(vector, name), dtype=np.float64)


def as_bounds(
    bounds: Any, n: int, columns: Sequence[str] | None = None
) -> tuple[Floats, Floats] | None:
    """A pair of (n,) float64 arrays, or None if no variable has a bound."""
    if bounds is None:
        return None
    low, high = map(collected, low_and_high(bounds, n, columns))
    if columns is None:
        warn_if_reordered(
            "the upper bound", vector_labels(high), vector_labels(low), "the lower bound"
        )
    warn_if_reordered("the lower bound", vector_labels(low), columns, "A's columns")
    warn_if_reordered("the upper bound", vector_labels(high), columns, "A's columns")
    low, high = _bound(low, "lower", n, -np.inf), _bound(high, "upper", n, np.inf)
    return (low, high) if np.isfinite(low).any() or np.isfinite(high).any() else None


def _given(A: Any, b: Any, lower: Any, bounds: Any) -> Problem:
    if is_constraint(A):
        if b is not None or lower is not None:
            raise InputError("a LinearConstraint carries its own sides, so it takes no b or lower")
        A, b, lower = constraint_parts(A)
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
    return given


def _stacked(given: Problem, client: Any, takes_operators: bool) -> Stacked:
    if not takes_operators:
        raise needs_every_row("this call")
    if given.row_numbers is not None:
        raise InputError("the rows of a RowOperator cannot have row_numbers")
    return Stacked.of(given.A, client)


def _bound(value: Any, side: str, n: int, absent: float) -> Floats:
    name = f"the {side} bound"
    if isinstance(value, list | tuple):
        value = [absent if entry is None else entry for entry in value]
    elif is_lazy(value):
        value = np.asarray(value)
    value = frame_values(value, name)
    if getattr(value, "shape", None) == (1, n):
        value = value.T
    given = _vector(absent if value is None else value, name, n, "columns")
    bound = np.array(np.broadcast_to(np.asarray(given), n), dtype=np.float64)
    wrong = np.flatnonzero(np.isnan(bound) | (bound == -absent))
    if wrong.size:
        raise InputError(f"{name} of column {wrong[0]} is {bound[wrong[0]]}")
    return bound


def _per_row(value: Any, name: str, m: int, stay_lazy: bool) -> Any:
    dtype = np.int64 if name == "row_numbers" else np.float64
    vector = _vector(value, name, m, "rows")
    if vector.ndim == 0:
        vector = np.broadcast_to(np.asarray(vector).astype(dtype), m)
    if stay_lazy:
        return vector
    return np.ascontiguousarray(as_dense(vector, name), dtype=dtype)


def _in_stored_order(vector: Any, row_numbers: Any, name: str) -> Any:
    """Users give a vector in their own order of rows, which a store may have shuffled."""
    if is_constant(vector):
        return vector
    numbers = np.asarray(row_numbers)
    if numbers.max(initial=-1) >= len(vector):
        raise InputError(f"the rows are numbered up to {numbers.max()}, so {name} must be a number")
    return np.asarray(vector)[numbers]


def _vector(value: Any, name: str, length: int, counted: str) -> Any:
    """A NumPy or Dask array of shape () or (length,)."""
    if is_lazy(value):
        kernel_dtype(value.dtype, name)
    else:
        value = as_dense(value, name)
    if value.shape not in ((), (length,), (length, 1)):
        raise InputError(f"{name} has shape {value.shape}, but A has {length} {counted}")
    if is_zarr_array(value):
        from grabp_dist._inputs.dask.zarr_array import lazy_zarr

        value = lazy_zarr(value)
    return value[:, 0] if value.ndim == 2 else value
