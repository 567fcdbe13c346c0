import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import LocalCluster


def test_workers_stay_on_loopback_outlast_signals_and_end_with_the_command(system):
    A, b = system
    np.savez("endless.npz", A=np.vstack([A, -A]), b=np.append(b, -b - 1))
    line = "solve endless.npz --method grabp-a --workers 2 --checkpoint run.ckpt -o x.npy --json"
    command = psutil.Popen(
        [sys.executable, "-m", "grabp_dist", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    try:
        while not Path("run.ckpt").exists():
            assert command.poll() is None, command.stderr.read()
            time.sleep(0.02)
        children = command.children(recursive=True)
        sockets = [one for each in (command, *children) for one in each.net_connections()]
        grouped = [child for child in children if os.getpgid(child.pid) == command.pid]
        os.killpg(command.pid, signal.SIGINT)  # as a terminal does
        out, err = command.communicate()
    finally:
        if command.poll() is None:
            command.kill()
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
    assert len(children) - len(grouped) == 2
    assert (command.returncode, json.loads(out)["status"]) == (1, "interrupted")
    assert np.load("x.npy").tolist() == json.loads(out)["x"]
    assert all(line.startswith(b"note: ") for line in err.splitlines()), err
    while any(map(_alive, children)):
        time.sleep(0.02)


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_running_scheduler_is_used_and_left_running(grabp):
    grabp("convert table.csv p.zarr --chunk-rows 50")
    solve = "solve p.zarr --method grabp-a --seed 0 --json"
    with LocalCluster(
        n_workers=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        where = f"--scheduler {cluster.scheduler_address}"
        there = grabp(f"{solve} {where} -o x.npy")
        assert grabp(f"check p.zarr x.npy {where}").status == 0
    assert there.json["x"] == grabp(solve).json["x"]


def test_an_absent_scheduler_is_no_verdict(grabp):
    with socket.socket() as unheard, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        run = grabp(f"solve table.csv --scheduler {address}")
    assert run.status == 1
    assert f"cannot connect to the scheduler at {address}" in run.err
    assert dask.config.get("scheduler", None) is None


@pytest.mark.parametrize("address", ["pigeon://127.0.0.1:1", "tcp://127.0.0.1:port"])
def test_a_malformed_address_is_bad_input(grabp, address):
    assert grabp(f"solve table.csv --scheduler {address}").status == 2
