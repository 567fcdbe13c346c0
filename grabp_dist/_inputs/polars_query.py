"""Polars LazyFrames, run once as one streaming query, as the order of rows may vary by run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import polars

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.dask.building import from_views
from grabp_dist._inputs.dask.row_order import Shuffles, judge_row_order
from grabp_dist._inputs.frames import frame_values
from grabp_dist._inputs.kinds import is_polars_query
from grabp_dist._inputs.polars_order import shuffles_of_parts
from grabp_dist._inputs.spill import SpillFile

_CHUNK_ENTRIES = 2**21
_ADVICE = "Select A and its sides from one LazyFrame, or collect it or write it to a file first"
_NESTED_SHARING = "POLARS_ALLOW_NESTED_CSPE"


def query_arrays(parts: Mapping[str, Any]) -> dict[str, Any]:
    """Dask arrays of the rows of the queries among A and its vectors, in temporary files."""
    queries = {name: part for name, part in parts.items() if is_polars_query(part)}
    columns = {}
    for name, query in queries.items():
        schema = query.collect_schema()
        frame_values(polars.DataFrame(schema=schema), name)  # refuses columns of other types
        columns[name] = [f"{name}.{label}" for label in schema]
    named = [query.select(polars.all().name.prefix(f"{name}.")) for name, query in queries.items()]
    joint = polars.concat(named, how="horizontal")
    with ExitStack() as stack:
        found = shuffles_of_parts(joint, len(queries))
        if len(queries) > 2 and len({shuffles.barriers for shuffles in found}) > 1:
            stack.enter_context(_sharing_nested_steps())
            found = shuffles_of_parts(joint, len(queries))
        shuffles = dict.fromkeys(parts, Shuffles()) | dict(zip(queries, found, strict=True))
        judge_row_order(parts, shuffles, queries, _ADVICE, "joins or group-bys")
        return _spilled(joint, columns)


@contextmanager
def _sharing_nested_steps() -> Iterator[None]:
    """By default, a step that lies within what two sides share is run again for A."""
    reload = getattr(polars.Config, "reload_env_vars", lambda: None)
    is_set = _NESTED_SHARING in os.environ
    os.environ.setdefault(_NESTED_SHARING, "1")
    reload()
    try:
        yield
    finally:
        if not is_set:
            os.environ[_NESTED_SHARING] = "0"
            reload()
            del os.environ[_NESTED_SHARING]


def _spilled(joint: Any, columns: dict[str, list[str]]) -> dict[str, Any]:
    height = max(1, _CHUNK_ENTRIES // max(1, sum(map(len, columns.values()))))
    files, m = {name: SpillFile() for name in columns}, 0
    try:
        for batch in joint.collect_batches(chunk_size=height):
            m += len(batch)
            for name, file in files.items():
                file.append_rows(frame_values(batch.select(columns[name]), name))
    except polars.exceptions.ShapeError as error:
        names = " and ".join(columns)
        raise InputError(f"{names} differ in their numbers of rows: {error}") from error
    return {
        name: from_views(file.mapped_rows((m, len(columns[name]))), height)
        for name, file in files.items()
    }
