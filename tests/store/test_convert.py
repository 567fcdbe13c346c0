import tracemalloc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.stats import chisquare

from grabp_dist import load, save
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Rows
from grabp_dist._io.convert import convert
from grabp_dist._store.shuffle import Spool
from tests.store.systems import LAYOUTS, LOWER, A, B, assert_full_problem, assert_rows

TALL = np.random.default_rng(0).standard_normal((3000, 8)).round(2).clip(0)
SIDE = np.arange(3000.0)
MODEL = """NAME demo
ROWS
 N cost
 L first
 G second
COLUMNS
 x cost 1 first 2
 y first 3 second 4
RHS
 rhs first 5 second 1
BOUNDS
 UP bound x 7
ENDATA
"""


@pytest.fixture
def target(tmp_path):
    return tmp_path / "target.zarr"


@pytest.fixture
def market(tmp_path, layout):
    scipy.io.mmwrite(tmp_path / "A.mtx", LAYOUTS[layout](TALL))
    return tmp_path / "A.mtx"


@pytest.mark.parametrize(
    ("options", "edges"),
    [
        ({}, [0, 3000]),
        ({"blocks": 3}, [0, 1000, 2000, 3000]),
        ({"chunk_rows": 2900}, [0, 2900, 3000]),
    ],
)
def test_a_file_becomes_a_store(market, layout, target, options, edges):
    convert(market, target, rhs=SIDE, memory_limit="1MB", **options)
    problem = load(target)
    assert_rows(problem, TALL, SIDE)
    assert problem._source.edges.tolist() == edges
    assert (problem._source.manifest.layout, problem.row_numbers) == (layout, None)
    assert {entry.name for entry in target.parent.iterdir()} == {"A.mtx", target.name}


def test_a_model_keeps_its_sides_bounds_and_names(tmp_path, target):
    (tmp_path / "demo.mps").write_text(MODEL)
    convert(tmp_path / "demo.mps", target, objective_bound=9)
    stored, direct = load(target), load(tmp_path / "demo.mps", objective_bound=9)
    assert_rows(stored, np.array([[2, 3], [0, 4], [1, 0]]), [5, np.inf, 9])
    np.testing.assert_array_equal(stored.lower, [-np.inf, 1, -np.inf])
    np.testing.assert_array_equal(stored.bounds, [[0, 0], [7, np.inf]])
    assert (list(stored.row_names), stored.notes) == (list(direct.row_names), direct.notes)


def test_a_store_is_rechunked(store, layout, target):
    convert(store, target, blocks=2)
    assert load(target)._source.edges.tolist() == [0, 5, 10]
    assert_full_problem(load(target), layout)


def test_a_shuffle_depends_on_the_seed_and_not_on_the_memory(market, target):
    orders = []
    for seed, memory in (1, "500kB"), (1, "1GB"), (2, "500kB"):
        options = {"seed": seed, "memory_limit": memory, "blocks": 7, "overwrite": True}
        convert(market, target, rhs=SIDE, shuffle=True, **options)
        problem = load(target)
        order = problem.row_numbers.compute()
        assert sorted(order) == list(range(3000))
        assert problem.A.numblocks == (7, 1)
        assert_rows(problem, TALL[order], SIDE[order])
        orders.append(order.tolist())
    assert orders[0] == orders[1] != orders[2]


def test_a_second_shuffle_in_place_keeps_the_users_numbers(store):
    convert(store, store, shuffle=True, seed=3, overwrite=True)
    problem = load(store)
    positions = 9 - problem.row_numbers.compute()
    assert positions.tolist() != list(range(10))
    assert_rows(problem, A[positions], B[positions])
    np.testing.assert_array_equal(problem.lower, LOWER[positions])
    assert problem.row_names[3] == "règle 3"
    assert problem.notes == ("A note.", "Shuffled the rows with seed 3.")


def test_every_order_is_equally_likely(tmp_path):
    rows, orders = Rows(np.ones((3, 5000)), np.zeros(3)), Counter()  # two runs
    for seed in range(120):
        spool = Spool(tmp_path, 1, seed)
        spool.fill([rows], 3)
        orders[tuple(np.concatenate([piece.numbers for piece in spool.drain()]))] += 1
    assert len(orders) == 6
    assert chisquare(list(orders.values())).pvalue > 0.01


def test_a_shuffle_stays_within_its_memory(path, target):
    save(path, da.ones((25_000, 200), chunks=(500, 200)), 1)  # 40 MB
    tracemalloc.start()
    try:
        convert(path, target, shuffle=True, seed=0, memory_limit="10MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10_000_000
    assert load(target).A.sum().compute() == 5_000_000


def test_chunks_allow_for_dense_rows_late_in_a_sparse_file(tmp_path, target, monkeypatch):
    monkeypatch.setattr("grabp_dist._store.pieces.CHUNK_BYTES", 200_000)
    matrix = sp.vstack([sp.eye_array(3000, 100), sp.csr_array(np.ones((1000, 100)))])
    scipy.io.mmwrite(tmp_path / "A.mtx", matrix)
    convert(tmp_path / "A.mtx", target, rhs=np.ones(4000), memory_limit="1MB")
    assert load(target)._source.chunk_bytes <= 220_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": 2, "chunk_rows": 2}, "not both"),
        ({"blocks": 0}, "blocks must be"),
        ({"seed": 1}, "only to a shuffle"),
        ({"rhs": SIDE[1:], "shuffle": True}, "2,999 numbers"),
    ],
)
def test_a_failure_leaves_nothing_behind(tmp_path, target, options, message):
    np.save(tmp_path / "A.npy", TALL)
    with pytest.raises(InputError, match=message):
        convert(tmp_path / "A.npy", target, **{"rhs": SIDE, **options})
    assert [entry.name for entry in tmp_path.iterdir()] == ["A.npy"]
