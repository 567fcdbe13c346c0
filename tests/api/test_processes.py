"""A solve inside a pool's process, and inside a control group."""

import multiprocessing
import os
import signal

import pytest

import grabp_dist as gd
from grabp_dist._core.cgroups import usable_cpus


def solve_again_and_again(pipe):
    while True:
        options = {"method": "grabp-a", "max_iter": 10**9, "seed": 0}
        gd.solve([[1.0], [-1.0]], [-1, -1], callback=lambda seen: pipe.send(None), **options)


def test_a_child_ends_at_the_one_sigterm_that_a_pool_sends():
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    child = context.Process(target=solve_again_and_again, args=[there])
    child.start()
    try:
        assert here.poll(120)
        child.terminate()
        child.join(30)
        assert child.exitcode == -signal.SIGTERM
    finally:
        child.kill()
        child.join()


@pytest.mark.parametrize(
    ("line", "files", "cpus"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        (
            "3:cpu,cpuacct:/a",
            {"cpu/a/cpu.cfs_quota_us": "200", "cpu/a/cpu.cfs_period_us": "100"},
            2,
        ),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
    ],
)
def test_a_cpu_quota_limits_the_threads(tmp_path, monkeypatch, line, files, cpus):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in {"cgroup": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cpus(tmp_path / "cgroup", tmp_path) == cpus
