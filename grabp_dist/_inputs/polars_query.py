"""Polars LazyFrames, run once as one streaming query, as the order of rows may vary by run."""

import re
from collections.abc import Mapping
from typing import Any

import polars

from grabp_dist._core.errors import InputError
from grabp_dist._inputs.dask.building import from_views
from grabp_dist._inputs.frames import frame_values
from grabp_dist._inputs.spill import SpillFile

_CHUNK_ENTRIES = 2**21
_UNORDERED = re.compile(r"\w+ JOIN|(AGGREGATE|UNIQUE)(?!\[maintain_order: true)")


def query_arrays(queries: Mapping[str, Any]) -> dict[str, Any]:
    """Dask arrays of the queries' rows, which lie in temporary files."""
    columns = {}
    for name, query in queries.items():
        schema = query.collect_schema()
        frame_values(polars.DataFrame(schema=schema), name)  # refuses columns of other types
        columns[name] = [f"{name}.{label}" for label in schema]
    parts = [query.select(polars.all().name.prefix(f"{name}.")) for name, query in queries.items()]
    joint = polars.concat(parts, how="horizontal")
    names = " and ".join(queries)
    if len(parts) > 1 and _is_ordered_apart(joint.explain()):
        raise InputError(
            f"Polars would compute {names} with separate joins or group-bys, whose rows come in "
            "no fixed order. Select them from one LazyFrame, or write that to a file first"
        )
    height = max(1, _CHUNK_ENTRIES // max(1, sum(map(len, columns.values()))))
    files, m = {name: SpillFile() for name in queries}, 0
    try:
        for batch in joint.collect_batches(chunk_size=height):
            m += len(batch)
            for name, file in files.items():
                file.append_rows(frame_values(batch.select(columns[name]), name))
    except polars.exceptions.ShapeError as error:
        raise InputError(f"{names} differ in their numbers of rows: {error}") from error
    return {
        name: from_views(file.mapped_rows((m, len(columns[name]))), height)
        for name, file in files.items()
    }


def _is_ordered_apart(plan: str) -> bool:
    """Whether the plan has a step of undefined order outside the subplans that it shares."""
    cache_depth = None
    for line in plan.splitlines():
        step = line.lstrip()
        depth = len(line) - len(step)
        if cache_depth is None or depth <= cache_depth:
            if _UNORDERED.match(step):
                return True
            cache_depth = depth if step.startswith("CACHE") else None
    return False
