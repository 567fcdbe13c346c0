"""Time the readers beside SciPy's and NumPy's on the same files.

Usage: python -m benchmarks.reading [--entries N]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

import grabp_dist as gd

COLUMNS = 500
ENTRIES_PER_ROW = 10


def best_seconds(readers, path, repeats):
    """The readers take turns, so that a busy spell slows them alike."""
    times = np.empty((repeats, len(readers)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        readers[index](path)
        times[repeat, index] = time.perf_counter() - start
    return times.min(axis=0)


def random_matrix(entries, rng):
    m, band = entries // ENTRIES_PER_ROW, COLUMNS // ENTRIES_PER_ROW
    columns = rng.integers(band, size=(m, ENTRIES_PER_ROW)) + np.arange(0, COLUMNS, band)
    parts = rng.standard_normal(columns.size), columns.ravel(), np.arange(m + 1) * ENTRIES_PER_ROW
    return scipy.sparse.csr_array(parts, shape=(m, COLUMNS))


def time_matrix_market(path, A, label, repeats):
    scipy.io.mmwrite(path, A.tocoo())
    assert (gd.read_matrix(path) != A).nnz == 0
    readers = gd.read_matrix, scipy.io.mmread, lambda path: scipy.io.mmread(path).tocsr()
    ours, coo, csr = best_seconds(readers, path, repeats)
    print(
        f"{A.nnz:>10,} entries {label:<10} {ours:5.2f} s:"
        f" {ours / coo:.2f} x mmread, {ours / csr:.2f} x mmread and tocsr"
    )
    return ours


def time_table(path, table, repeats):
    np.savetxt(path, table, delimiter=",", fmt="%.17g")
    assert np.array_equal(gd.read_matrix(path), table)
    readers = gd.read_matrix, lambda path: np.loadtxt(path, delimiter=",")
    ours, theirs = best_seconds(readers, path, repeats)
    print(f"{table.size:>10,} cells of a table   {ours:5.2f} s: {ours / theirs:.2f} x loadtxt")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    large, small = (random_matrix(options.entries // share, rng) for share in (1, 10))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.mtx")
        tenth = time_matrix_market(path, small, "by row", options.repeats)
        whole = time_matrix_market(path, large, "by row", options.repeats)
        time_matrix_market(path, large.tocsc(), "by column", options.repeats)
        table = rng.standard_normal((options.entries // 500, 100))
        time_table(Path(folder, "A.csv"), table, options.repeats)
    print(f"Ten times the entries took {whole / tenth:.1f} times as long.")


if __name__ == "__main__":
    main()
