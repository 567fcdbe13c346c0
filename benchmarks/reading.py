"""Time the readers beside SciPy's, NumPy's and HiGHS's on the same files.

Usage: python -m benchmarks.reading [--entries N] [--only arrays|models] [MODEL ...]

A MODEL is an LP or MPS file. It is timed without its compression, and in both formats.
"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import highspy
import numpy as np
import scipy.io
import scipy.sparse

import grabp_dist as gd
from grabp_dist._formats.input_file import InputFile, read_up_to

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


def time_arrays(folder, entries, repeats, rng):
    large, small = (random_matrix(entries // share, rng) for share in (1, 10))
    path = folder / "A.mtx"
    tenth = time_matrix_market(path, small, "by row", repeats)
    whole = time_matrix_market(path, large, "by row", repeats)
    time_matrix_market(path, large.tocsc(), "by column", repeats)
    time_table(folder / "A.csv", rng.standard_normal((entries // 500, 100)), repeats)
    print(f"Ten times the entries took {whole / tenth:.1f} times as long.")


def read_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    return highs


def time_model(path, repeats):
    """Also the most memory that Python and NumPy held at once, over that of the CSR matrix."""
    ours, theirs = best_seconds((gd.load, read_by_highs), path, repeats)
    tracemalloc.start()
    A = gd.load(path).A
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert A.shape[0] == read_by_highs(path).getNumRow()
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    print(
        f"{path.name:<22} {path.stat().st_size / 1e6:5.1f} MB, {A.nnz:>9,} entries {ours:5.2f} s:"
        f" {ours / theirs:.2f} x HiGHS; peak {peak / 1e6:.0f} MB, {peak / size:.1f} x the matrix"
    )


def time_both_formats(path, repeats):
    other = path.with_suffix(".mps" if path.suffix == ".lp" else ".lp")
    read_by_highs(path).writeModel(str(other))
    for written in path, other:
        time_model(written, repeats)
        written.unlink()


def write_schedule(path, m, rng):
    """Two entries a row and long names, so that rows and bounds cost more than entries do."""
    n = m // 5
    first = rng.integers(n, size=m)
    second = (first + rng.integers(1, n, size=m)) % n
    with path.open("w") as file:
        file.write("Minimize\nOBJ: start_of_job_0\nSubject To\n")
        for row, (i, j, gap) in enumerate(zip(first, second, rng.random(m), strict=True)):
            file.write(f"order_{row}: start_of_job_{i} - start_of_job_{j} >= {gap:.12g}\n")
        file.write("Bounds\n")
        file.writelines(f" 1 <= start_of_job_{j} <= 1000\n" for j in range(n))
        file.write("End\n")


def time_models(folder, given, entries, repeats, rng):
    warnings.simplefilter("ignore")
    write_schedule(folder / "schedule.lp", entries // 50, rng)
    time_both_formats(folder / "schedule.lp", repeats)
    for infile in map(InputFile, given):
        path = folder / (infile.path.name.partition(".")[0] + infile.suffix)
        with infile.reading() as read:
            path.write_bytes(read_up_to(read, None))
        time_both_formats(path, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL")
    parser.add_argument("--only", choices=("arrays", "models"))
    parser.add_argument("--entries", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        if options.only != "models":
            time_arrays(Path(folder), options.entries, options.repeats, rng)
        if options.only != "arrays":
            time_models(Path(folder), options.models, options.entries, options.repeats, rng)


if __name__ == "__main__":
    main()
