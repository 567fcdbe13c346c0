import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import grabp_dist as gd
from benchmarks import systems
from tests.methods.planted import assert_verdict, feasible

SLOW = {"method": gd.GRABP("constant", 0.5), "seed": 3}
ROOT = Path(__file__).parents[2]


def test_after_kill_9_the_same_call_ends_as_if_it_had_never_stopped(tmp_path):
    path = tmp_path / "run.ckpt"
    script = f"""
import os, time, grabp_dist as gd
from tests.methods.planted import feasible
def die(progress):
    if progress.iteration == 20:
        time.sleep(3)  # long enough for the next save to fall due
    if progress.iteration == 30:
        os.kill(os.getpid(), 9)
gd.solve(*feasible(), method=gd.GRABP("constant", 0.5), checkpoint={str(path)!r}, callback=die)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == -signal.SIGKILL
    seen, method = [], SLOW["method"]
    resumed = gd.solve(*feasible(), method=method, checkpoint=path, callback=seen.append)
    straight = gd.solve(*feasible(), method=method, seed=resumed.seed)
    assert 20 < seen[0].iteration <= 31
    assert (resumed.status, resumed.iterations) == ("feasible", straight.iterations)
    np.testing.assert_array_equal(resumed.x, straight.x)
    fields = ["iteration", "max_violation"]
    assert resumed.history[fields].tolist() == straight.history[fields].tolist()
    assert [file.name for file in tmp_path.iterdir()] == ["run.ckpt"]


@pytest.mark.parametrize("stop", ["rows", "residual", "gap"])
def test_a_run_goes_on_after_a_limit(tmp_path, stop):
    options = {**SLOW, "stop": stop, "tol": 1e-4}
    for limit in (0, 7, 7, 19, None, None):
        resumed = gd.solve(*feasible(), max_iter=limit, checkpoint=tmp_path / "c", **options)
    np.testing.assert_array_equal(resumed.x, gd.solve(*feasible(), **options).x)


@pytest.mark.parametrize("function", [gd.solve, gd.project])
def test_the_working_set_resumes(tmp_path, function):
    A, b = systems.thin(40_000, 20)
    assert not function(A, b, max_iter=1, seed=0, checkpoint=tmp_path / "c").success
    resumed = function(A, b, checkpoint=tmp_path / "c")
    assert_verdict(resumed, "feasible", A, b)
    assert 1 in resumed.history["iteration"]
    assert resumed.iterations > 1
    if function is gd.project:
        np.testing.assert_allclose(resumed.x, gd.project(A, b, seed=0).x, atol=1e-6)


@pytest.mark.parametrize("penalty", [None, "sum", "squares", "max"])
def test_an_objective_resumes_and_may_not_change(tmp_path, penalty):
    (A, b), path = feasible(60_000, 10, slack=(-1 if penalty else 0.1, 1)), tmp_path / "c"

    def call(cost=(1,) * 10, **options):
        if penalty is None:
            return gd.minimize(A, b, cost=cost, seed=0, **options)
        return gd.relax(A, b, penalty=penalty, cost=np.divide(cost, 100), seed=0, **options)

    assert call(max_iter=1, checkpoint=path).status == "iteration_limit"
    with pytest.raises(ValueError, match="another method"):
        call((2,) * 10, checkpoint=path)
    resumed = call(checkpoint=path)
    assert (resumed.status, resumed.objective) == ("optimal", pytest.approx(call().objective, 1e-7))


def test_other_weights_are_another_problem(tmp_path):
    A, b = feasible(slack=(-1, 1))
    gd.relax(A, b, max_iter=0, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="another problem"):
        gd.relax(A, b, weights=2, checkpoint=tmp_path / "c")


def changed(array, index):
    array = array.copy()
    array[index] = np.nextafter(array[index], 9)
    return array


A, B = feasible()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": changed(A, (201, 3))}, "another problem"),
        ({"b": changed(B, 17)}, "another problem"),
        ({"A": A[:, :5]}, "another problem"),
        ({"lower": B - 9}, "another problem"),
        ({"bounds": (-9, 9)}, "another problem"),
        ({"method": "grabp-a"}, "another method"),
        ({"seed": 4}, "another seed"),
        ({"tol": 1e-3}, "another tol"),
        ({"x0": np.ones(12)}, "another x0"),
    ],
)
def test_another_problem_or_call_is_refused(tmp_path, change, words):
    call = {"A": A, "b": B, **SLOW, "max_iter": 5, "checkpoint": tmp_path / "c"}
    gd.solve(**call)
    saved = (tmp_path / "c").read_bytes()
    with pytest.raises(ValueError, match=words):
        gd.solve(**call | change)
    assert (tmp_path / "c").read_bytes() == saved


def test_a_rewritten_store_is_another_problem(tmp_path):
    store, options = tmp_path / "s.zarr", {**SLOW, "checkpoint": tmp_path / "c"}
    gd.save(store, A, B, chunk_rows=50)
    gd.solve(gd.load(store), max_iter=5, **options)
    assert gd.solve(gd.load(store), max_iter=9, **options).iterations == 9
    gd.save(store, A, B + 1, chunk_rows=50, overwrite=True)
    with pytest.raises(ValueError, match="another problem"):
        gd.solve(gd.load(store), **options)


def test_a_damaged_or_foreign_file_is_refused_and_kept(tmp_path):
    path = tmp_path / "c"
    gd.solve(A, B, max_iter=5, checkpoint=path, **SLOW)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 3] ^= 1
    np.save(tmp_path / "x.npy", B)
    for content in (b"", b"my thesis", whole[:-40], flipped, (tmp_path / "x.npy").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a checkpoint"):
            gd.solve(A, B, checkpoint=path, **SLOW)
        assert path.read_bytes() == content


def test_no_altered_byte_changes_the_run_or_escapes_as_another_error(tmp_path):
    path = tmp_path / "c"
    # With so many columns an array's header is parsed before its checksum has been reached.
    A, b = np.ones((1, 3000)), -np.ones(1)
    call = {"method": gd.GRABP(relaxation=0.5), "max_iter": 3, "checkpoint": path}
    x = gd.solve(A, b, **call).x
    whole, messages = path.read_bytes(), []
    start = whole.index(b"x.npy") - 30
    for at in [*range(start, start + 200), *range(len(whole) - 80, len(whole))]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x21]) + whole[at + 1 :])
        try:
            np.testing.assert_array_equal(gd.solve(A, b, **call).x, x)
        except ValueError as error:
            messages.append(str(error))
    assert messages
    assert all(message.startswith(f"checkpoint {path} is damaged") for message in messages)
    path.write_bytes(whole.replace(b"<f8", b"<f4", 1))
    with pytest.raises(ValueError, match="is damaged"):
        gd.solve(A, b, **call)


def test_a_newer_format_is_refused(tmp_path):
    header = json.dumps({"format": "grabp-checkpoint", "version": 3}).encode()
    np.savez(tmp_path / "c.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="format version 3"):
        gd.solve(A, B, checkpoint=tmp_path / "c.npz")


SAMPLE_SYSTEM = np.array([[1.0, 2], [-3, 1], [0.5, -1], [1, 1]]), np.array([-1.0, -2, 4, 1])
SAMPLE_CALL = {"method": gd.GRABP("adaptive", 0.5, 2), "seed": 5}


def test_the_version_1_sample_resumes(tmp_path):
    path = shutil.copy(Path(__file__).with_name("version-1.ckpt"), tmp_path)
    seen = []
    resumed = gd.solve(*SAMPLE_SYSTEM, checkpoint=path, callback=seen.append, **SAMPLE_CALL)
    assert seen[0].iteration == 4
    assert resumed.history["iteration"].tolist() == list(range(resumed.iterations + 1))
    np.testing.assert_allclose(resumed.x, gd.solve(*SAMPLE_SYSTEM, **SAMPLE_CALL).x, rtol=1e-12)
