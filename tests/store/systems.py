"""A small system with every part that a store can hold."""

import numpy as np
import scipy.sparse as sp

from grabp_dist._core.problem import Problem
from grabp_dist._inputs.chunking import row_source

# Exact in binary and free of any random generator, since the committed samples hold them too.
A = (np.arange(50.0).reshape(10, 5) % 7 - 3) / 4
A[4:8] = 0  # a whole chunk of four rows, which Zarr's own writer would leave out
B = np.append(np.arange(9.0), np.inf)
LOWER = np.append(-np.inf, -np.arange(9.0))
BOUNDS = (np.array([0, -np.inf, -1, 0, 0]), np.array([np.inf, 1, 2, 3, 4]))
LAYOUTS = {"dense": np.asarray, "csr": sp.csr_array}


def full_problem(layout):
    return Problem(
        LAYOUTS[layout](A),
        B,
        lower=LOWER,
        bounds=BOUNDS,
        row_names=[f"règle {i}" for i in range(10)],
        column_names=["x", "", "größe", "y", "z"],
        row_numbers=np.arange(10)[::-1],
        notes=("A note.",),
    )


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def chunks_of(problem):
    source = row_source(problem)
    return [source.loader(i)() for i in range(len(source.edges) - 1)]


def assert_rows(problem, matrix, upper):
    """The solver's reader and the lazy arrays both give these rows."""
    chunks = chunks_of(problem)
    np.testing.assert_array_equal(np.vstack([dense(rows.A) for rows in chunks]), dense(matrix))
    np.testing.assert_array_equal(np.concatenate([rows.upper for rows in chunks]), upper)
    np.testing.assert_array_equal(dense(problem.A.compute()), dense(matrix))
    np.testing.assert_array_equal(np.asarray(problem.b), upper)


def assert_full_problem(problem, layout):
    expected = full_problem(layout)
    assert_rows(problem, A, B)
    chunks = chunks_of(problem)
    assert type(chunks[0].A) is type(expected.A)
    np.testing.assert_array_equal(np.concatenate([rows.lower for rows in chunks]), LOWER)
    np.testing.assert_array_equal(np.concatenate([r.numbers for r in chunks]), expected.row_numbers)
    np.testing.assert_array_equal(problem.lower, LOWER)
    np.testing.assert_array_equal(problem.row_numbers, expected.row_numbers)
    np.testing.assert_array_equal(problem.bounds, BOUNDS)
    assert list(problem.row_names) == expected.row_names
    assert list(problem.column_names) == expected.column_names
    assert problem.notes == expected.notes


def files_in(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}
