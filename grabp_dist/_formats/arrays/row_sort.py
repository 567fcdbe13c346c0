"""A counting sort of entries by row, on threads. SciPy's has one, and waits on memory."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from grabp_dist._blocks.jit import kernel
from grabp_dist._core.cgroups import usable_cpus

# Each thread passes over all the entries, so more would gain little.
_MOST_THREADS = 4


def sort_by_row(rows: Any, columns: Any, values: Any, m: int) -> tuple[Any, Any, Any]:
    """The data, indices and pointers of a CSR array. Within a row, entries keep their order."""
    data, indices = np.empty_like(values), np.empty_like(columns)
    pointers = np.zeros(m + 2, columns.dtype)
    threads = min(usable_cpus(), _MOST_THREADS)
    bands = [(m * i // threads, m * (i + 1) // threads) for i in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda band: _count(rows, band, pointers[2:]), bands))
        np.cumsum(pointers, out=pointers)
        # Placing moves each row's start on to its end, which is the next row's start.
        starts = pointers[1:]
        list(
            pool.map(lambda band: _place(rows, columns, values, band, starts, indices, data), bands)
        )
    return data, indices, pointers[:-1]


@kernel
def _count(rows: Any, band: tuple[int, int], counts: Any) -> None:
    for row in rows:
        if band[0] <= row < band[1]:
            counts[row] += 1


@kernel
def _place(
    rows: Any,
    columns: Any,
    values: Any,
    band: tuple[int, int],
    starts: Any,
    indices: Any,
    data: Any,
) -> None:
    for entry in range(len(rows)):
        row = rows[entry]
        if band[0] <= row < band[1]:
            target = starts[row]
            starts[row] = target + 1
            indices[target] = columns[entry]
            data[target] = values[entry]
