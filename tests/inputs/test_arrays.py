import pickle
import subprocess
import sys
from collections import Counter
from dataclasses import replace

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from distributed import Client, LocalCluster

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Problem, with_source
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.normalise import as_problem

A = np.random.default_rng(0).standard_normal((60, 6))
B = np.arange(60.0)
CALLS = Counter()


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def source_of(*args, **kwargs):
    return row_source(as_problem(*args, **kwargs))


def loaded(source):
    return [source.loader(i)() for i in range(len(source.edges) - 1)]


def assert_holds(source, matrix, upper, lower=None):
    """The loaders give these rows, also after they have been pickled."""
    count = len(source.edges) - 1
    unpickled = [pickle.loads(cloudpickle.dumps(source.loader(i)))() for i in range(count)]
    for chunks in loaded(source), unpickled:
        assert [len(rows.upper) for rows in chunks] == np.diff(source.edges).tolist()
        assert all(rows.upper.dtype == np.float64 for rows in chunks)
        np.testing.assert_allclose(np.vstack([dense(r.A) for r in chunks]), matrix, atol=1e-14)
        np.testing.assert_allclose(np.concatenate([r.upper for r in chunks]), upper, atol=1e-14)
        if lower is not None:
            np.testing.assert_array_equal(np.concatenate([r.lower for r in chunks]), lower)


def counted_block(i):
    CALLS[i] += 1
    return A[5 * i : 5 * i + 5]


def counted_array():
    CALLS.clear()
    blocks = [dask.delayed(counted_block)(i) for i in range(12)]
    return da.concatenate([da.from_delayed(block, (5, 6), float) for block in blocks])


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u8", "?"])
@pytest.mark.parametrize("order", "CF")
def test_dense_input_is_not_copied(dtype, order):
    given = np.asarray(np.abs(A), dtype=dtype, order=order)
    problem = as_problem(given, B)
    assert problem.A is given
    assert row_source(problem) is None


@pytest.mark.parametrize(
    ("given", "kept"), [("f2", "f4"), ("g", "f8"), (">f8", "f8"), (">i4", "i4")]
)
def test_types_that_kernels_cannot_read_are_converted(given, kept):
    matrix = as_problem(A.astype(given), B).A
    assert matrix.dtype == np.dtype(kept)
    np.testing.assert_array_equal(matrix, A.astype(given))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_array_likes_become_plain_arrays(tmp_path):
    class Table:
        def __array__(self, dtype=None, copy=None):
            return A.astype(object)

        def to_numpy(self, dtype):
            return A.astype(dtype)

    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for given in A.tolist(), np.matrix(A), np.ma.array(A), Table(), mapped:
        matrix = as_problem(given, B).A
        assert type(matrix) is np.ndarray
        np.testing.assert_array_equal(matrix, A)
    assert np.shares_memory(as_problem(mapped, B).A, mapped)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_sparse_formats_become_csr(kind, layout):
    matrix = as_problem(kind(A).asformat(layout), B).A
    assert type(matrix) is sp.csr_array
    np.testing.assert_array_equal(matrix.toarray(), A)


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_csr_shares_the_callers_buffers(index):
    given = sp.csr_matrix(A)
    given.indices, given.indptr = given.indices.astype(index), given.indptr.astype(index)
    matrix = as_problem(given, B).A
    for part in "data", "indices", "indptr":
        assert np.shares_memory(getattr(matrix, part), getattr(given, part))


def test_sides_take_many_forms():
    forms = B.tolist(), B[:, None], B.astype(int), da.from_array(B[:, None], 7), zarr.array(B)
    for given in forms:
        side = as_problem(A, given).b
        assert (type(side), side.dtype) == (np.ndarray, np.float64)
        np.testing.assert_array_equal(side, B)
    problem = as_problem(A, lower=2)
    assert (problem.b.tolist(), problem.lower.tolist()) == ([np.inf] * 60, [2] * 60)


def test_bounds():
    low, high = as_problem(A, B, bounds=(0, [1, None, -3, 4, 5, 6])).bounds
    assert (low.tolist(), high.tolist()) == ([0] * 6, [1, np.inf, -3, 4, 5, 6])
    assert as_problem(A, B, bounds=(None, np.inf)).bounds is None


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_empty_systems(shape):
    assert as_problem(np.empty(shape), 1, bounds=(0, 1)).b.shape == shape[:1]
    source = source_of(da.empty(shape), 1)
    assert [rows.A.shape for rows in loaded(source)] == [shape] * (shape[0] > 0)
    assert source.chunk_bytes == 8 * shape[0]


IMAGINARY = A + 1j * (B == 41)[:, None]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((IMAGINARY, B), "A has a complex entry in row 41"),
        ((sp.coo_array(IMAGINARY), B), "A has a complex entry in row 41"),
        ((da.from_array(IMAGINARY), B), "A is complex"),
        ((A, IMAGINARY[:, 0]), "b has a complex entry in row 41"),
        ((A.astype(str), B), "A must hold real numbers, not text"),
        (([[1, None]], 1), "A must hold real numbers, not Python objects"),
        ((np.ma.array(A, mask=IMAGINARY.imag), B), "masked entry in row 41"),
        (([[1, 2], [3, 4], [5]], 1), "row 2 has length 1, but row 0 has length 2"),
        ((B, B), r"two dimensions, but its shape is \(60,\)"),
        ((sp.coo_array(B), B), "two dimensions"),
        ((da.ones((2, 2, 2)), 1), "two dimensions"),
        ((A, B[1:]), r"b has shape \(59,\), but A has 60 rows"),
        ((A, B, [1]), r"lower has shape \(1,\), but A has 60 rows"),
        ((A,), "b is missing"),
        (("model.mps",), "read it with load"),
        ((Problem(A, B), B), "carries its own"),
        ((Problem(A, B, column_names=["x"]),), "1 column names for 6 columns"),
        ((A, B, None, 3), "must be a pair"),
        ((A, B, None, (np.zeros(5), None)), "but A has 6 columns"),
        ((A, B, None, (np.inf, None)), "lower bound of column 0 is inf"),
        ((A, B, None, (0, [1, 1, np.nan, 1, 1, 1])), "upper bound of column 2 is nan"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        as_problem(*arguments)


def test_a_problem_keeps_its_source_until_it_is_changed():
    marker = object()
    problem = with_source(Problem(A, B), marker)
    assert row_source(as_problem(problem)) is marker
    assert row_source(as_problem(replace(problem, b=B + 1))) is None


def test_numpy_input_imports_nothing_heavy():
    code = """
import sys
from grabp_dist._inputs import normalise
from grabp_dist._inputs.chunking import row_source
assert row_source(normalise.as_problem([[1.0]], 1, bounds=(0, 1))) is None
assert not {"dask", "zarr", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("chunks", [(20, 6), (25, 4), ((0, 7, 0, 53, 0), (2, 0, 4)), -1])
@pytest.mark.parametrize("side", [B, da.from_array(B, ((11, 0, 40, 9),)), zarr.array(B, chunks=9)])
def test_any_chunking(chunks, side):
    source = source_of(da.from_array(A, chunks), side, lower=-1)
    assert np.diff(source.edges).min() > 0
    assert_holds(source, A, B, np.full(60, -1))


def test_unknown_sizes_are_found_without_changing_the_callers_array():
    keep = da.from_array(B, 10) >= 25
    matrix = da.from_array(A, (10, 3))[keep]
    source = source_of(matrix, da.from_array(B, 10)[keep])
    assert source.edges.tolist() == [0, 5, 15, 25, 35]
    assert np.isnan(matrix.shape[0])
    assert_holds(source, A[25:], B[25:])


class OtherSparse:
    """Has what matters here of pydata/sparse's interface."""

    ndim = 2

    def __init__(self, block):
        self.block = block

    def tocsr(self):
        return sp.csr_matrix(self.block)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.coo_matrix, OtherSparse])
def test_sparse_chunks_that_claim_to_be_dense(kind):
    matrix = da.from_array(A, (25, 4)).map_blocks(kind, meta=np.empty((0, 0)))
    source = source_of(matrix, B)
    assert type(source.loader(0)().A) is sp.csr_array
    assert_holds(source, A, B)


def test_chunk_bytes():
    assert source_of(da.from_array(A.astype("f4"), (25, 3)), B).chunk_bytes == 25 * (24 + 8)
    identity = da.eye(2000, chunks=500).map_blocks(sp.csr_array, meta=np.empty((0, 0)))
    assert 500 * 24 <= source_of(identity, 1).chunk_bytes <= 500 * 40


def test_a_chunk_of_another_shape_than_declared_is_an_error():
    def shorten(array):
        return da.from_array(array, 20).map_blocks(lambda block: block[1:], dtype=float)

    with pytest.raises(InputError, match=r"A that starts at row 20 has shape \(19, 6\)"):
        source_of(shorten(A), B).loader(1)()
    with pytest.raises(InputError, match=r"b that starts at row 40 has shape \(19,\)"):
        source_of(da.from_array(A, 20), shorten(B)).loader(2)()


def test_row_numbers_reach_the_chunks():
    problem = Problem(da.from_array(A, 25), B, row_numbers=np.arange(60)[::-1])
    assert source_of(problem).loader(2)().numbers.tolist() == list(range(9, -1, -1))


@pytest.mark.parametrize(
    "chunked",
    [
        lambda matrix: da.from_array(matrix, (100, 10)),
        lambda matrix: da.from_array(matrix, -1).rechunk((100, 10)),
        lambda matrix: da.from_array(sp.csr_array(matrix), (100, 10), asarray=False),
    ],
)
def test_a_loader_carries_only_its_own_rows(chunked):
    matrix, side = np.ones((10_000, 10)), np.arange(10_000.0)
    source = source_of(chunked(matrix), side, lower=da.from_array(side, -1))
    packed = cloudpickle.dumps(source.loader(7))
    assert len(packed) < 20_000
    assert pickle.loads(packed)().lower.tolist() == list(range(700, 800))


def test_a_shared_reduction_is_computed_once():
    matrix = counted_array()
    chunks = loaded(source_of(matrix - matrix.mean(axis=0), B))
    np.testing.assert_allclose(np.vstack([rows.A for rows in chunks]), A - A.mean(axis=0))
    assert list(CALLS.values()) == [2] * 12


def test_a_side_in_one_chunk_is_computed_once():
    matrix = counted_array()
    chunks = loaded(source_of(matrix, matrix.sum(axis=1).rechunk(-1)))
    np.testing.assert_allclose(np.concatenate([rows.upper for rows in chunks]), A.sum(axis=1))
    assert list(CALLS.values()) == [2] * 12


@pytest.mark.parametrize("reuse", [lambda M: da.vstack([M, -M]), lambda M: M.rechunk((1, 6))])
def test_shared_blocks_of_A_are_not_gathered(reuse):
    source_of(reuse(counted_array()), 0).loader(0)()
    assert CALLS == {0: 1}


def test_a_side_that_is_cheap_to_read_again_is_not_gathered():
    def read(block_id=None):
        CALLS[block_id] += 1
        return np.ones(50)

    side = da.map_blocks(read, chunks=((50,) * 100,), meta=np.empty(0))
    CALLS.clear()
    assert source_of(da.ones((5000, 6), chunks=(10, 6)), side).loader(7)().upper.sum() == 10
    assert CALLS == {(1,): 1}


def test_a_random_array_is_the_same_each_time_it_is_recomputed():
    matrix = da.random.default_rng(0).standard_normal((60, 6), chunks=(20, 3))
    assert_holds(source_of(matrix, B), matrix.compute(), B)


@pytest.fixture(scope="class")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        LocalCluster(n_workers=2, processes=False, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


class TestOnACluster:
    def test_persisted_chunks(self, client):
        matrix = da.from_array(A, (20, 6)).persist()
        source = source_of(2 * matrix - matrix.mean(axis=0), B)
        loader = source.loader(1)
        assert loader.needs == ((matrix.name, 1, 0),)
        supplied = loader({loader.needs[0]: np.zeros((20, 6))})
        np.testing.assert_allclose(supplied.A[0], -A.mean(axis=0))
        assert_holds(source, 2 * A - A.mean(axis=0), B)

    def test_scattered_chunks(self, client):
        futures = client.scatter([A[:30], A[30:]])
        blocks = [da.from_delayed(dask.delayed(np.negative)(f), (30, 6), float) for f in futures]
        source = source_of(da.concatenate(blocks), B)
        assert source.loader(1).needs == (futures[1].key,)
        assert_holds(source, -A, B)

    def test_a_peer_to_peer_rechunk(self, client):
        source = source_of(da.from_array(A, (60, 1)).rechunk((20, 6), method="p2p"), B)
        assert source.loader(0).needs
        assert_holds(source, A, B)
