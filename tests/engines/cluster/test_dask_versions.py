"""A Dask whose internals are not the expected ones."""

import importlib
import re
import sys

import dask
import pytest

import grabp_dist as gd
from tests.engines.cluster.systems import A, B

VERSION = re.escape(f"Dask {dask.__version__}")


def rename(server, old, new):
    setattr(server, new, vars(server).pop(old))


def test_an_attribute_that_a_worker_lacks(client):
    old, new = "execution_state", "renamed"
    client.run(lambda dask_worker: rename(dask_worker, old, new))
    try:
        with pytest.raises(
            RuntimeError, match=f"the worker at .*{VERSION}: Worker.{old} is missing"
        ):
            gd.solve(A, B, client=client, seed=0)
    finally:
        client.run(lambda dask_worker: rename(dask_worker, new, old))


def test_an_attribute_that_the_scheduler_lacks(client):
    old, new = "connection_args", "renamed"
    client.run_on_scheduler(lambda dask_scheduler: rename(dask_scheduler, old, new))
    try:
        with pytest.raises(RuntimeError, match=f"the scheduler at .*{VERSION}: Scheduler.{old}"):
            gd.solve(A, B, client=client, seed=0)
    finally:
        client.run_on_scheduler(lambda dask_scheduler: rename(dask_scheduler, new, old))


@pytest.mark.parametrize(
    ("name", "user"),
    [
        ("distributed.utils_comm.gather_from_workers", "_engines.cluster.dask_internals"),
        ("dask._task_spec.convert_legacy_graph", "_inputs.dask.internals"),
        ("dask.dataframe.dask_expr._merge.HashJoinP2P", "_inputs.dask.expressions"),
    ],
)
def test_a_name_that_cannot_be_imported(monkeypatch, name, user):
    importlib.import_module(f"grabp_dist.{user}")
    monkeypatch.delattr(name)
    monkeypatch.delitem(sys.modules, f"grabp_dist.{user}")
    with pytest.raises(RuntimeError, match=f"{VERSION}: .*{name.rpartition('.')[2]}"):
        importlib.import_module(f"grabp_dist.{user}")
