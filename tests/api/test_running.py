"""Limits, callbacks, signals, history and memory, on local threads."""

import os
import signal
import threading
import tracemalloc

import dask.array as da
import numpy as np
import psutil
import pytest
from scipy import sparse

import grabp_dist as gd
from benchmarks import systems
from grabp_dist._core.memory import cgroup_limits
from grabp_dist._methods.run import Run
from tests.methods.planted import assert_verdict, feasible, with_conflict

ENDLESS = with_conflict(*feasible())


def test_the_seed_repeats_a_run():
    A, b = feasible(3000)
    for method in ("auto", "grabp-a"):
        first = gd.solve(A, b, method=method)
        np.testing.assert_array_equal(gd.solve(A, b, method=method, seed=first.seed).x, first.x)
        assert not np.array_equal(gd.solve(A, b, method=method, seed=first.seed + 1).x, first.x)


@pytest.mark.parametrize("method", ["auto", "grabp-a"])
@pytest.mark.parametrize("limit", [0, 1])
def test_max_iter(method, limit):
    A, b = systems.thin(20_000, 20)
    result = gd.solve(A, b, method=method, max_iter=limit, seed=0)
    assert (result.status, result.iterations) == ("iteration_limit", limit)
    assert result.max_violation == pytest.approx(np.max(A @ result.x - b))
    assert "max_iter" in result.message


def test_time_limit_returns_the_best_point():
    seen = []
    result = gd.solve(*ENDLESS, method="grabp-a", time_limit=0.3, callback=seen.append, seed=0)
    assert result.status == "time_limit"
    assert result.max_violation == pytest.approx(np.max(ENDLESS[0] @ result.x - ENDLESS[1]))


def test_history_is_thinned_but_keeps_both_ends():
    result = gd.solve(*ENDLESS, method="grabp-a", max_iter=10_001, seed=0)
    iterations = result.history["iteration"]
    assert (iterations[0], iterations[-1]) == (0, 10_001)
    assert 1000 < len(iterations) < 5000
    assert (np.diff(iterations) > 0).all()
    assert result.history["max_violation"][-1] == result.max_violation
    assert result.history["passes"][-1] == result.passes


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "stop",
    [
        lambda: True,
        raise_interrupt,
        lambda: os.kill(os.getpid(), signal.SIGINT),
        lambda: os.kill(os.getpid(), signal.SIGTERM),
    ],
    ids=["returns True", "KeyboardInterrupt", "SIGINT", "SIGTERM"],
)
def test_an_interrupt_returns_the_best_point(stop):
    (A, b), seen = ENDLESS, []
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    def callback(progress):
        seen.append(progress.x)
        return stop() if progress.iteration == 50 else 1

    result = gd.solve(A, b, method="grabp-a", callback=callback, seed=0)
    assert (result.status, result.iterations) == ("interrupted", 50)
    best = min(seen, key=lambda x: np.max((A @ x - b) / (1 + np.abs(b))))
    np.testing.assert_array_equal(result.x, best)
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == handlers


def test_a_callback_cannot_change_the_run_and_its_error_is_not_swallowed():
    A, b = feasible()
    meddled = gd.solve(A, b, method="grabp-a", seed=0, callback=lambda p: p.x.fill(0))
    np.testing.assert_array_equal(meddled.x, gd.solve(A, b, method="grabp-a", seed=0).x)
    with pytest.raises(ZeroDivisionError):
        gd.solve(A, b, callback=lambda p: 1 / 0)


@pytest.mark.parametrize("stage", ["highs", "interior"])
def test_ctrl_c_holds_inside_the_exact_finish(stage, monkeypatch):
    A, b = systems.wide_sparse(*{"highs": (4000, 5000), "interior": (200_000, 15_000)}[stage])
    b -= 1.5
    sides = {"lower": b, "bounds": (-99, 99)} if stage == "highs" else {}
    note_step, timer = Run.note_step, threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))

    def note_and_interrupt(run, name, violation):
        if name == stage and timer.ident is None:
            timer.start()
        note_step(run, name, violation)

    monkeypatch.setattr(Run, "note_step", note_and_interrupt)
    result = gd.solve(A, b, seed=0, **sides)
    assert (result.status, result.stage) == ("interrupted", stage)
    assert result.max_violation == pytest.approx(gd.check(A, b, x=result.x, **sides).max_violation)


def test_the_history_shows_the_steps_of_the_finish():
    result = gd.solve(*systems.thin(20_000, 40), seed=0)
    assert len(result.history) > result.iterations + 5
    assert (np.diff(result.history["seconds"]) >= 0).all()
    assert result.history["max_violation"][-1] == result.max_violation


def test_threads_open_no_port():
    before, during = psutil.Process().net_connections(), []
    gd.solve(*feasible(), callback=lambda p: during.extend(psutil.Process().net_connections()))
    assert {c.laddr for c in during} <= {c.laddr for c in before}


def peak_bytes(work):
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", ["auto", "grabp-a", "grabp-c"])
@pytest.mark.parametrize("form", [np.asfortranarray, np.float32, sparse.csr_array])
def test_a_is_never_copied(method, form):
    A, b = feasible(200_000, 40)
    A, options = form(A), {"lower": b - 9, "bounds": (-9, 9), "max_iter": 3, "threads": 2}
    assert (
        peak_bytes(lambda: gd.solve(A, b, method=method, **options)) < 200_000 * 40 * 4 / 2
    )  # half of the smallest form


def test_an_iteration_allocates_nothing_of_size_m():
    """On a worker, whose nanny has malloc return freed memory at once, that would be slow."""
    peaks = []

    def watch(progress):
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        tracemalloc.start()

    A, b = feasible(400_000, 5, slack=(-1, 1))
    try:
        gd.solve(A, b, method="grabp-a", max_iter=6, callback=watch)
    finally:
        tracemalloc.stop()
    assert 0 < max(peaks[2:]) < 100_000


def lazy_system(loads):
    def chunk(block_id):
        loads.append(block_id[0])
        return np.random.default_rng(block_id[0]).standard_normal((5000, 25))

    A = da.map_blocks(chunk, chunks=((5000,) * 60, (25,)), meta=np.zeros((0, 0)))
    return A, A.map_blocks(lambda rows: rows.sum(axis=1) + 0.1, drop_axis=1, dtype=float)


@pytest.mark.parametrize("method", ["auto", "grabp-a"])
def test_what_does_not_fit_is_streamed_to_the_same_answer(method):
    roomy_loads, tight_loads = [], []
    options = {"method": method, "seed": 0, "threads": 2, "max_iter": 4}
    roomy = gd.solve(*lazy_system(roomy_loads), **options)
    tight = gd.solve(*lazy_system(tight_loads), memory_limit="24MB", **options)
    assert roomy.success == (method == "auto")
    np.testing.assert_array_equal(tight.x, roomy.x)
    assert set(np.bincount(roomy_loads)[1:]) == {1}
    assert min(np.bincount(tight_loads)) <= 2
    assert method == "auto" or max(np.bincount(tight_loads)) > tight.iterations
    assert peak_bytes(lambda: gd.solve(*lazy_system([]), memory_limit="24MB", **options)) < 24e6


def test_a_shuffled_store_names_the_users_rows(tmp_path):
    from grabp_dist._io.convert import convert

    A, b = with_conflict(*feasible(3000))
    gd.save(tmp_path / "plain.zarr", A, b, bounds=(-9, 9))
    convert(tmp_path / "plain.zarr", tmp_path / "mixed.zarr", shuffle=True, seed=0, chunk_rows=200)
    problem = gd.load(tmp_path / "mixed.zarr")
    result = gd.solve(problem, seed=0)
    assert_verdict(result, "infeasible", A, b, bounds=(-9, 9))
    assert gd.check(problem, certificate=result.certificate).ok
    assert gd.check(problem, x=np.ones(12)).worst_row == gd.check(A, b, x=np.ones(12)).worst_row


@pytest.mark.parametrize(
    ("line", "files", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}, [5000]),
        ("4:cpu,memory:/job", {"memory/job/memory.limit_in_bytes": "700\n"}, [700]),
        ("0::/", {}, []),
    ],
)
def test_cgroup_limits_of_ancestors_count(tmp_path, line, files, limits):
    for name, text in {"cgroup": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_limits(tmp_path / "cgroup", tmp_path) == limits
