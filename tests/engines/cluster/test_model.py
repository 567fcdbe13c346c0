"""A `Model` on real workers."""

import gc
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import grabp_dist as gd
from tests.engines.cluster.sites import (
    QUIET_PORTS,
    Site,
    assert_nothing_is_left,
    kept_chunks,
    until,
)
from tests.model.sequences import Mirror, play
from tests.model.test_never_stale import tall


def logged(A, log, height=5000):
    """A lazy A that adds a byte to a file for each chunk that is computed."""

    def load(block):
        with open(log, "ab") as file:
            file.write(b".")
        return block + 0

    return da.from_array(A, (height, -1)).map_blocks(load, meta=A[:0])


@pytest.mark.parametrize("seed", range(4))
def test_random_sequences_give_the_same_bits_as_on_threads(client, seed):
    mirror = Mirror(100 + seed, rows=(30_000,))
    A = mirror.matrix(mirror.A)
    A = da.from_array(A, (7000, -1), asarray=False) if seed % 2 else A
    with gd.Model(A, mirror.b, client=client) as there, gd.Model(A, mirror.b) as here:
        assert "optimal" in play(mirror, [there, here], 12)
    assert_nothing_is_left(client)


def test_two_models_keep_their_chunks_until_they_are_collected(client, tmp_path):
    A, b, cost = tall()
    models = [gd.Model(logged(sign * A, tmp_path / "log"), b, client=client) for sign in (1, -1)]
    assert all(model.solve().success for model in models)
    loads = (tmp_path / "log").stat().st_size
    for factor in 2, 3:
        for sign, model in zip((1, -1), models, strict=True):
            model.update(b=factor * (b if sign > 0 else da.from_array(b)))
            fresh = gd.minimize(sign * A, factor * b, cost=cost)
            assert model.minimize(cost=cost).objective == pytest.approx(fresh.objective)
    assert (tmp_path / "log").stat().st_size == loads
    del models, model
    gc.collect()
    assert_nothing_is_left(client)


def test_a_callback_that_raises_leaves_the_model_usable(client):
    A, b, cost = tall()
    with gd.Model(A, b, client=client) as model:
        model.update(b=2 * b)
        with pytest.raises(ZeroDivisionError):
            model.minimize(cost=cost, callback=lambda _: 1 / 0)
        assert model.minimize(cost=cost, time_limit=0).status == "time_limit"
        fresh = gd.minimize(A, 2 * b, cost=cost)
        assert model.minimize(cost=cost).objective == pytest.approx(fresh.objective)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_an_idle_model_survives_lost_and_added_workers(is_lazy, tmp_path):
    A, b, cost = tall(400_000)
    A = logged(A, tmp_path / "log", 50_000) if is_lazy else A
    with (
        Site(workers=2) as site,
        gd.Model(A, b, client=site.client) as there,
        gd.Model(A, b) as here,
    ):

        def agree(cost):
            ours, theirs = (model.minimize(cost=cost, seed=0) for model in (there, here))
            assert ours.status == "optimal"
            np.testing.assert_array_equal(ours.x, theirs.x)

        for model in there, here:
            model.update(b=2 * b)
        agree(cost)
        until(
            lambda: (
                not site.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )
        )
        site.kill(site.workers[0])
        agree(cost + 0.1)
        [added] = site.add()
        agree(-cost)
        assert kept_chunks(site.client)[added]


def test_cases_share_their_passes_on_workers(tmp_path):
    def rows(block_id=None):
        with open(tmp_path / "log", "ab") as file:
            file.write(b".")
        return np.random.default_rng(block_id[0]).standard_normal((100_000, 10))

    A, counts = da.map_blocks(rows, chunks=((100_000,) * 40, (10,)), meta=np.zeros((0, 0))), []
    cases = [{"cost": cost} for cost in np.random.default_rng(0).standard_normal((12, 10))]
    with Site(workers=0) as site:
        site.add(memory_limit="600MB")
        for some in cases[:1], cases:
            (tmp_path / "log").write_bytes(b"")
            with gd.Model(A, 1, client=site.client) as model:
                results = model.map("minimize", some, seed=0)
            counts.append((tmp_path / "log").stat().st_size)
    assert counts[1] <= 2 * counts[0]
    assert gd.check(A, 1, x=results[-1].x, duals=results[-1].duals, **cases[-1])


def test_an_adaptive_cluster_shrinks_around_an_idle_model():
    A, b, cost = tall()
    options = {"threads_per_worker": 1, "scheduler_port": 0, **QUIET_PORTS}
    with (
        LocalCluster(n_workers=0, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=3)
        with gd.Model(A, b, client=client) as model:
            first = model.minimize(cost=cost)
            until(lambda: not client.nthreads())
            assert model.minimize(cost=cost).objective == pytest.approx(first.objective)


@pytest.mark.parametrize("ending", ["os.kill(os.getpid(), 9)", "client.close(); input()"])
def test_a_client_that_ends_frees_everything(site, ending):
    script = f"""
import os, numpy as np, distributed, grabp_dist as gd
client = distributed.Client({site.address!r})
model = gd.Model(np.eye(3), 1, client=client)
print(model.solve().status, flush=True)
{ending}
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline() == "feasible\n"
        try:
            assert_nothing_is_left(site.client)
        finally:
            process.kill()
