"""Frames and other Dask collections on a cluster."""

import os

import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import polars as pl
import pytest
import xarray as xr
from distributed import Client, get_client

import grabp_dist as gd
from tests.engines.cluster import systems
from tests.engines.cluster.sites import PATIENCE, kept_chunks, until
from tests.inputs.frames import (
    CLASH,
    COLUMNS,
    FRAME,
    REORDERINGS,
    A,
    B,
    assert_names_the_clash,
    assert_solves,
)

pytestmark = pytest.mark.filterwarnings("error::grabp_dist._core.errors.InputWarning")


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(FRAME, 4).to_parquet(folder, write_index=False)
    return dd.read_parquet(folder)


@pytest.mark.parametrize("how", ["shuffle", "merge", "sort"])
def test_columns_of_one_frame_stay_together(client, frame, how):
    rows = REORDERINGS[how](frame)
    assert_solves(gd.solve(rows[COLUMNS], rows.b, client=client, seed=0))


def test_a_persisted_frame(client, frame):
    rows = client.persist(frame)
    assert_solves(gd.solve(rows[COLUMNS], rows.b, client=client, seed=0))
    assert_solves(gd.solve(rows[COLUMNS], rows.b, seed=0))


def test_a_conflict_is_named_by_labels(client):
    whole = dd.from_pandas(CLASH, 4)
    for rows in whole, whole.shuffle("id"):
        assert_names_the_clash(gd.solve(rows[COLUMNS], rows.b, client=client, seed=0))


def test_the_active_client_serves_whatever_is_lazy(site, frame, tmp_path):
    def look():
        held.extend(kept_chunks(active).values())

    labelled = xr.DataArray(A).chunk(dim_0=150)
    with Client(site.address) as active:
        for system in (frame[COLUMNS], frame.b), (labelled, B), (pl.LazyFrame(A), B):
            until(lambda: not any(kept_chunks(active).values()))
            held = []
            gd.solve(*system, callback=systems.at(1, look), **systems.THIRTY_STEPS)
            assert any(held)
        rows = frame.shuffle("id")
        gd.save(tmp_path / "a.zarr", rows[COLUMNS], rows.b)
    assert_solves(gd.solve(gd.load(tmp_path / "a.zarr"), seed=0))


def test_an_h5py_data_set(client, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"] = A
    with h5py.File(tmp_path / "a.h5") as file:
        assert_solves(gd.solve(da.from_array(file["A"], (200, 3)), B, client=client, seed=0))


def solve_in_a_task(seed):
    return gd.solve(systems.lazy(), systems.B, client=get_client(), seed=seed).status


def test_solves_in_tasks_that_take_every_thread(client):
    futures = client.map(solve_in_a_task, range(3))
    assert [future.result(PATIENCE) for future in futures] == ["feasible"] * 3


def test_a_chunk_that_another_worker_computes_differently(site, client):
    def drawn(i):
        return systems.rows_of_a(i) * np.random.default_rng(os.getpid()).uniform(1, 2)

    [leaving] = site.add()
    kill = systems.at(5, lambda: site.kill(leaving))
    with pytest.raises(ValueError, match=r"the chunk of rows \d+ to \d+ changed"):
        gd.solve(
            systems.lazy(drawn), systems.B, client=client, callback=kill, **systems.THIRTY_STEPS
        )
    until(lambda: leaving not in client.nthreads())
