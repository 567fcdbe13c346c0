"""The numbers in a pandas or Polars frame or series."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.kinds import is_dask_frame, is_pandas, is_polars, is_polars_query


def frame_values(value: Any, name: str) -> Any:
    """An array, in which a null is NaN. Any other value is returned as it is."""
    if is_pandas(value):
        return _pandas_values(value, name)
    return _polars_values(value, name) if is_polars(value) else value


def collected(value: Any) -> Any:
    """A small lazy frame in memory, with its labels. Any other value is returned as it is."""
    if is_dask_frame(value):
        return value.compute()
    return value.collect() if is_polars_query(value) else value


def _pandas_values(frame: Any, name: str) -> Any:
    if frame.ndim == 1:
        return _pandas_column(frame, name)
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return frame.to_numpy(np.result_type(*dtypes) if dtypes else np.float64)
    if all(getattr(dtype, "fill_value", None) == 0 and dtype.kind in "biuf" for dtype in dtypes):
        return frame.sparse.to_coo()
    values = np.empty(frame.shape, order="F")
    for j, (label, column) in enumerate(frame.items()):
        values[:, j] = _pandas_column(column, f"column {label!r} of {name}", real=True)
    return values


def _pandas_column(column: Any, place: str, real: bool = False) -> Any:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in ("biuf" if real else "biufc"):
        return column.to_numpy()
    # Dates and durations would turn into counts of a unit that pandas chooses.
    if getattr(dtype, "categories", column).dtype.kind in "mMc":
        raise _not_numbers(place, dtype)
    try:
        if dtype.kind in "biuf":
            return column.to_numpy(np.float64, na_value=np.nan)
        return np.where(column.isna(), np.nan, column.to_numpy(object)).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise _not_numbers(place, f"{dtype} ({error})") from None


def _polars_values(frame: Any, name: str) -> Any:
    import polars

    is_series = isinstance(frame, polars.Series)
    for column in [frame] if is_series else frame.get_columns():
        dtype = column.dtype
        if is_series and isinstance(dtype, polars.Array):  # a matrix in one column
            return frame.to_numpy()
        if not (dtype.is_numeric() or dtype == polars.Boolean):
            raise _not_numbers(name if is_series else f"column {column.name!r} of {name}", dtype)
    dtypes = [frame.dtype] if is_series else frame.dtypes
    if any(dtype == polars.Boolean or dtype.is_decimal() for dtype in dtypes):
        frame = frame.cast(polars.Float64)
    return frame.to_numpy()


def _not_numbers(place: str, held: object) -> InputError:
    return InputError(f"{place} must hold real numbers, not {held}; convert it or leave it out")
