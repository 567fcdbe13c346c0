"""Solves of a folder of Parquet files, against the time that pyarrow takes to read it once.

It writes float64 rows of 100 columns as pyarrow does by default, 0.8 to 1 GB for each million,
and deletes them afterwards.
"""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import grabp_dist as gd
from benchmarks.out_of_core import (
    COLUMNS,
    files_of,
    in_fresh_process,
    on_threads,
    on_workers,
    read_once,
)
from benchmarks.timing import heading, row

FILE_ROWS = 1_000_000


def write(folder: Path, rows: int, group_rows: int) -> None:
    rng = np.random.default_rng(0)
    point = rng.standard_normal(COLUMNS)
    for part, start in enumerate(range(0, rows, FILE_ROWS)):
        columns = rng.standard_normal((COLUMNS, min(FILE_ROWS, rows - start)))
        b = point @ columns + rng.uniform(0.1, 1, columns.shape[1])
        table = pa.table({**{f"x{j}": column for j, column in enumerate(columns)}, "rhs": b})
        pq.write_table(table, folder / f"part.{part}.parquet", row_group_size=group_rows)


def read_with_pyarrow(folder: Path) -> float:
    """The quicker of all at once and a row group at a time, both on all cores."""

    def by_groups() -> None:
        for file in map(pq.ParquetFile, files_of(folder)):
            for group in range(file.num_row_groups):
                file.read_row_group(group)

    return min(timed(by_groups), timed(lambda: pq.read_table(folder)))


def timed(function) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--group-rows", type=int, nargs="+", default=[50_000, FILE_ROWS])
    parser.add_argument("--repeats", type=int, default=3, help="of the read and of threads")
    parser.add_argument("--folder", help="where to write the files")
    arguments = parser.parse_args()
    heading("files", "group rows", "engine", "read, s", "solve, s", "ratio", "passes", "peak MB")
    for group_rows in arguments.group_rows:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
            if shutil.disk_usage(scratch).free < 12 * COLUMNS * arguments.rows:
                raise SystemExit(f"{scratch} has no room for the files")
            folder = Path(scratch)
            in_fresh_process(write, folder, arguments.rows, group_rows)
            size = f"{sum(path.stat().st_size for path in files_of(folder)) / 1e9:.1f} GB"
            os.sync()
            read_once(folder)
            readings, solves = [], []
            for _ in range(arguments.repeats):
                readings.append(in_fresh_process(read_with_pyarrow, folder))
                solves.append(in_fresh_process(on_threads, folder, warm_up))
            reading, cluster = min(readings), in_fresh_process(on_workers, folder, warm_up)
            for engine, (seconds, *rest) in ("threads", min(solves)), ("2 workers", cluster):
                row(size, f"{group_rows:,}", engine, reading, seconds, seconds / reading, *rest)


def warm_up(client=None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), 50_000, 10_000)
        gd.solve(gd.load(folder), client=client)


if __name__ == "__main__":
    main()
