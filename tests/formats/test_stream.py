import gzip
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from grabp_dist._formats.text import decoding as text
from tests.formats.samples import CSV, MPS, MTX, B, dense, saved
from tests.formats.streaming import stream_rows

RNG = np.random.default_rng(0)
M = RNG.standard_normal((60, 60)) * (RNG.random((60, 60)) < 0.2)
M[20:45] = 0
SIDE = RNG.standard_normal(60)
MEMORY = 2**15


def shuffled(matrix, rng):
    coo = sp.coo_array(matrix)
    order = rng.permutation(coo.nnz)
    return sp.coo_array((coo.data[order], (coo.row[order], coo.col[order])), shape=coo.shape)


MATRICES = {
    "unsorted.mtx": saved(scipy.io.mmwrite, shuffled(M, RNG)),
    "symmetric.mtx": saved(scipy.io.mmwrite, sp.coo_array(M + M.T), symmetry="symmetric"),
    "array.mtx": saved(scipy.io.mmwrite, M[:, :7]),
    "skew.mtx": saved(scipy.io.mmwrite, M - M.T, symmetry="skew-symmetric"),
    "table.txt": saved(np.savetxt, M),
    "rows.npy": saved(np.save, M.astype(">f4")),
    "columns.npy": saved(np.save, np.asfortranarray(M[:, :7])),
    "sparse.npz": saved(sp.save_npz, sp.csr_array(M)),
}


def drained(path, **options):
    with stream_rows(path, **{"memory": MEMORY, **options}) as stream:
        pieces = list(stream.pieces)
    return stream, pieces


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_pieces_add_up_to_what_load_gives(write, tmp_path, name, compress):
    path, rhs = write(name, compress(MATRICES[name])), write("b", saved(np.savetxt, SIDE))
    stream, pieces = drained(path, rhs=rhs, scratch=tmp_path)
    whole = gd.load(path, rhs=rhs)
    assert len(pieces) > 2
    assert [row for piece in pieces for row in dense(piece.A)] == dense(whole.A)
    assert [side for piece in pieces for side in piece.upper] == SIDE.tolist()
    assert all(piece.A.shape == (len(piece.upper), stream.columns) for piece in pieces)
    assert all(sp.issparse(piece.A) == sp.issparse(whole.A) for piece in pieces)
    assert sorted(tmp_path.iterdir()) == sorted([path, rhs])


@pytest.mark.parametrize("content", [MPS, "name,x,y,b\nr1,1,2,4\nr2,3,4,1.5\nr3,5,6,6\n"])
def test_names_bounds_and_notes(write, content):
    path = write("p", content)
    (stream, pieces), whole = drained(path), gd.load(path)
    assert (stream.row_names, stream.column_names) == (["r1", "r2", "r3"], ["x", "y"])
    assert (stream.notes, dense(stream.bounds)) == (whole.notes, dense(whole.bounds))
    assert (dense(pieces[0].A), pieces[0].upper.tolist()) == (dense(whole.A), B)


def test_names_that_do_not_fit_are_dropped_aloud(write):
    stream, _ = drained(write("p.csv", "".join(f"r{i},1,2\n" for i in range(500))))
    assert stream.row_names is None
    assert "Dropped the rows' names, which would not fit in memory." in stream.notes


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (MTX, {}, "no right-hand side"),
        (MTX, {"rhs": [1, 2]}, "has 2 numbers, but 3 are needed"),
        (CSV, {"rhs": [1, 2, 3, 4]}, "has 4 numbers, but 3 are needed"),
        (CSV, {"objective_bound": 1}, "has no objective"),
        (MTX, {"rhs": B, "memory": 1, "scratch": "absent"}, "cannot keep temporary files"),
        (gzip.compress(MATRICES["rows.npy"][:-4], mtime=0), {"rhs": SIDE}, "cut short"),
    ],
    ids=range(6),
)
def test_errors(write, content, options, cause):
    with pytest.raises(InputError, match=cause):
        drained(write("p", content), **options)


def test_a_file_larger_than_the_limit(write, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 2**13)
    rng, memory = np.random.default_rng(1), 2**20
    matrix = shuffled(sp.random_array((10_000, 50), density=0.4, rng=rng), rng)
    path = write("A.mtx", saved(scipy.io.mmwrite, matrix))
    rhs = write("b.npy", saved(np.save, matrix.tocsr() @ np.arange(50.0)))
    assert 12 * matrix.nnz > 2 * memory
    tracemalloc.start()
    try:
        with stream_rows(path, rhs=rhs, memory=memory) as stream:
            assert all(np.array_equal(p.A @ np.arange(50.0), p.upper) for p in stream.pieces)
        assert tracemalloc.get_traced_memory()[1] < memory
    finally:
        tracemalloc.stop()
