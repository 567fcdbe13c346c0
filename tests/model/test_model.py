"""The surface of `Model`: its inputs, its changes and its lifetime."""

import gc
import pickle
import threading
import weakref

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.model.test_never_stale import tall


def counting(A, height):
    """A lazy A, and a list that gets a chunk's place each time that it is computed."""
    loads = []

    def load(block, block_id=None):
        loads.append(block_id)
        return block + 0

    return da.from_array(A, (height, -1)).map_blocks(load, meta=A[:0]), loads


def stored(A, b, folder):
    gd.save(folder / "rows.zarr", A, b, chunk_rows=9000)
    return (gd.load(folder / "rows.zarr"),)


def shuffled(A, b):
    order = np.random.default_rng(0).permutation(len(b))
    return gd.Problem(A[order], b[order], row_numbers=order)


KINDS = {
    "float32": lambda A, b, _: (A.astype(np.float32), b),
    "Fortran": lambda A, b, _: (np.asfortranarray(A), b),
    "CSC": lambda A, b, _: (sparse.csc_matrix(A), b),
    "pandas": lambda A, b, _: (pd.DataFrame(A), pd.Series(b)),
    "Dask": lambda A, b, _: (da.from_array(A, (7000, 3)), da.from_array(b, 9000)),
    "store": stored,
    "shuffled store": lambda A, b, folder: stored(shuffled(A, b), None, folder),
    "shuffled": lambda A, b, _: (shuffled(A, b),),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input(kind, tmp_path):
    A, b, cost = tall(n=4)
    A, weights = A.astype(np.float32).astype(float), np.linspace(0.01, 1, len(b) + 1)
    with gd.Model(*KINDS[kind](A, b, tmp_path)) as model:
        first = model.minimize(cost=cost)
        assert first.objective == pytest.approx(gd.minimize(A, b, cost=cost).objective)
        model.update(b=b[::-1])
        assert model.add_rows(-cost[None], -first.objective / 2) == range(len(b), len(b) + 1)
        system = {"A": np.vstack([A, -cost]), "b": np.append(b[::-1], -first.objective / 2)}
        assert len(b) in model.minimize(cost=cost).duals.rows
        result = model.relax(cost=-cost, weights=da.from_array(weights))
        assert model.check(x=result.x, duals=result.duals, cost=-cost, weights=weights)
        fresh = gd.relax(**system, cost=-cost, weights=weights)
        assert result.objective == pytest.approx(fresh.objective)
        np.testing.assert_array_equal(result.violated, fresh.violated)
        np.testing.assert_array_equal(model.reduce().kept, gd.reduce(**system).kept)


def test_chunks_are_computed_once():
    A, b, cost = tall()
    lazy, loads = counting(A * [1, 1, 1, 1, 1, 1e7] + [0, 0, 0, 0, 0, 1e13], 5000)
    with gd.Model(lazy, b) as model:
        model.solve()
        before = len(loads)
        model.update(b=2 * b, lower=-2 * b, bounds=(-5, 5))
        model.add_rows(A[:3], 1)
        results = model.minimize(cost=cost), model.relax(cost=cost), model.project(point=cost)
        assert all(result.success for result in results)
    assert len(loads) == before


def test_single_rows_gather_in_few_chunks_and_are_copied():
    A, b, cost = tall(2000, 100)
    buffer = np.empty((1, 100))
    with gd.Model(np.zeros((0, 100)), np.zeros(0)) as model:
        for row, side in zip(A, b, strict=True):
            buffer[0] = row
            model.add_rows(buffer, side)
        assert len(model._session.system.stack.edges) < 5
        assert model.minimize(cost=cost).objective == pytest.approx(
            gd.minimize(A, b, cost=cost).objective
        )


def test_sides_and_bounds_can_be_taken_away():
    with gd.Model([[1.0]], 3, lower=1, bounds=(2, None)) as model:
        assert model.minimize(cost=[1]).objective == 2
        model.update(bounds=(None, None))
        assert model.minimize(cost=[1]).objective == pytest.approx(1)
        model.update(lower=-np.inf)
        assert model.minimize(cost=[1]).status == "unbounded"


def test_labels_in_another_order_are_warned_of():
    A = pd.DataFrame(np.eye(3), list("pqr"), list("xyz"))
    with gd.Model(A, 1) as model:
        with pytest.warns(UserWarning, match="another order"):
            model.update(b=pd.Series([1, 2, 3], list("rqp")))
        with pytest.warns(UserWarning, match="another order"):
            model.add_rows(A[list("zyx")], 1)


@pytest.mark.parametrize("method", ["grabp-a", "skm"])
def test_the_papers_methods_take_their_usual_steps(method):
    A, b, centre = tall(2000)
    with gd.Model(A[:1500], b[:1500]) as model:
        model.minimize(cost=centre)
        model.add_rows(A[1500:], b[1500:])
        model.update(b=b + A @ centre)
        found, fresh = (
            model.solve(method=method, seed=0),
            gd.solve(A, b + A @ centre, method=method, seed=0),
        )
    np.testing.assert_array_equal(found.x, fresh.x)


def test_a_checkpoint_belongs_to_the_sides_of_its_call(tmp_path):
    A, b, cost = tall()
    with gd.Model(*stored(A, b, tmp_path)) as model:
        model.minimize(cost=cost, max_iter=1, checkpoint=tmp_path / "state")
        model.update(b=2 * b)
        with pytest.raises(ValueError, match="another problem"):
            model.minimize(cost=cost, checkpoint=tmp_path / "state")


def test_misuse_is_a_clear_error():
    A, b, cost = tall()
    model, errors = gd.Model(A, b), []

    def meddle():
        try:
            model.update(b=0)
        except RuntimeError as error:
            errors.append(str(error))

    def callback(_):
        (thread := threading.Thread(target=meddle)).start()
        thread.join()

    assert model.minimize(cost=cost, callback=callback).success
    assert "in use" in errors[0]
    with pytest.raises(TypeError, match="update"):
        model.solve(b=b)
    with pytest.raises(TypeError, match="pickled"):
        pickle.dumps(model)
    model.close()
    model.close()
    with pytest.raises(RuntimeError, match="closed"):
        model.solve()


@pytest.mark.parametrize("closes", [True, False])
def test_the_rows_are_let_go(closes):
    A, b, cost = tall()
    model, alive = gd.Model(A, b), weakref.ref(A)
    model.minimize(cost=cost)
    model = model.close() or model if closes else None
    del A
    gc.collect()
    assert alive() is None


def test_short_sparse_rows_keep_their_numbers_when_more_are_added():
    m = 120_000
    rows = sparse.csr_array((np.ones(m), np.arange(m) % 2, np.arange(m + 1)))
    with gd.Model(np.zeros((0, 2)), np.zeros(0)) as model:
        model.update(b=1)
        assert model.add_rows(rows, 5) == range(m)
        assert model.add_rows([[1, 0]], 2) == range(m, m + 1)
        assert model.check(x=[3, 0]).worst_row == m
        assert model.minimize(cost=[-1, -1]).objective == pytest.approx(-7)
