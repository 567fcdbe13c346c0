"""Take A and its per-row vectors out of their frames, so that their rows stay together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.frames import frame_values
from grabp_dist._inputs.kinds import (
    is_dask,
    is_dask_frame,
    is_instance,
    is_lazy,
    is_polars,
    is_polars_query,
    is_xarray,
)
from grabp_dist._inputs.labels import Labels, axis_labels, warn_if_reordered


@dataclass(frozen=True)
class Aligned:
    A: Any
    vectors: dict[str, Any]
    row_labels: Labels | None
    column_labels: Sequence[str] | None
    column_names: list[str] | None


def align(
    A: Any, vectors: Mapping[str, Any], client: Any = None, row_names: Sequence[str] | None = None
) -> Aligned:
    """Arrays in place of frames. A lazy one becomes a Dask array with known chunk sizes.

    `client` runs what must be computed for that; by default Dask's active client or threads do.
    """
    given = {name: _stacked(value, name) for name, value in {"A": A, **vectors}.items()}
    labels = {name: axis_labels(value, 0) for name, value in given.items()}
    column_labels, column_names = _columns(given["A"])
    parts = {name: _unwrapped(value, name) for name, value in given.items()}

    if any(map(is_polars_query, parts.values())):
        from grabp_dist._inputs.polars_query import query_arrays

        parts |= query_arrays(parts)
    if any(is_dask(part) or is_dask_frame(part) for part in parts.values()):
        from grabp_dist._inputs.dask.building import with_sizes
        from grabp_dist._inputs.dask.row_order import check_row_order

        if frames := {name: part for name, part in parts.items() if is_dask_frame(part)}:
            from grabp_dist._inputs.dask.frames import FrameGraph

            joint = FrameGraph(frames, client)
            check_row_order(parts, joint.shuffles())
            for name, (array, index) in joint.arrays().items():
                parts[name], labels[name] = array, index
        else:
            check_row_order(parts, {})
        parts = {name: with_sizes(part, client) for name, part in parts.items()}

    owner, wanted = "A's rows", labels["A"] if row_names is None else row_names
    for name in vectors:
        warn_if_reordered(name, labels[name], wanted, owner)
        if wanted is None:
            owner, wanted = name, labels[name]
    return Aligned(parts.pop("A"), parts, labels["A"], column_labels, column_names)


def _stacked(value: Any, name: str) -> Any:
    """An xarray Dataset as a matrix, with a column for each variable."""
    if not is_instance(value, "xarray", "Dataset"):
        return value
    for label, column in value.data_vars.items():
        if column.dtype.kind not in "biuf" or column.ndim != 1 or len(value.sizes) != 1:
            raise InputError(
                f"variable {label!r} of {name} must hold real numbers along the Dataset's only "
                f"dimension, not {column.dtype} along {column.dims} of {tuple(value.sizes)}"
            )
    return (value.chunk("auto") if _is_on_disk(value) else value).to_dataarray().T


def _is_on_disk(value: Any) -> bool:
    return is_lazy(value) and not value.chunks


def _unwrapped(value: Any, name: str) -> Any:
    if is_xarray(value):
        return (value.chunk("auto") if _is_on_disk(value) else value).data
    if is_instance(value, "dask.dataframe", "Index"):
        return value.to_series()
    if is_instance(value, "dask.dataframe.dask_expr._collection", "Scalar"):
        return value.compute()
    return frame_values(value, name)


def _columns(A: Any) -> tuple[Sequence[str] | None, list[str] | None]:
    if is_polars_query(A) or (is_polars(A) and hasattr(A, "columns")):
        names = A.collect_schema().names()
        default = names == [f"column_{j}" for j in range(len(names))]
        return names, None if default else names
    labels = axis_labels(A._meta if is_dask_frame(A) else A, 1)
    return labels, None if labels is None or labels.are_positions else list(labels)
