"""The recipes in cluster/ that need no site."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, Security

import grabp_dist as gd
from tests.engines.cluster.sites import LOOPBACK, PATIENCE, until
from tests.engines.cluster.systems import HEIGHT, A, B, assert_as_on_threads

RECIPES = Path(__file__).parents[3] / "cluster"


@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_separate_processes(tmp_path, scheme):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    settings = os.environ | {"PATH": search, "PORT": "0", "WORKERS": "1"}
    here, security = {"cwd": tmp_path, "env": settings}, None
    if scheme == "tls":
        keys = tmp_path / "keys"
        subprocess.run(["bash", RECIPES / "tls.sh", keys], check=True, **here)
        settings["DASK_CONFIG"] = str(keys / "dask.yaml")
        security = Security(
            tls_ca_file=str(keys / "authority.pem"),
            tls_client_cert=str(keys / "client.pem"),
            tls_client_key=str(keys / "client.key"),
        )
    gd.save(tmp_path / "a.zarr", A, B, chunk_rows=HEIGHT)
    file = tmp_path / "scheduler.json"
    recipe = psutil.Popen(["bash", RECIPES / "local.sh"], **here)
    try:
        until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        assert address.startswith(f"{scheme}://{LOOPBACK}:")
        with Client(address, security=security, set_as_default=False) as client:
            client.wait_for_workers(1, PATIENCE)
            assert all(worker.startswith(scheme) for worker in client.nthreads())
            assert_as_on_threads(client, A)
        if scheme == "tls":
            command = ["grabp", "solve", "a.zarr", "--scheduler", address, "-o", "x.npy"]
            subprocess.run(command, check=True, **here)
            assert (A @ np.load(tmp_path / "x.npy") - B).max() < 1e-7
        processes = recipe.children(recursive=True)
        sockets = [socket for process in processes for socket in process.net_connections()]
        assert {socket.laddr.ip for socket in sockets} == {LOOPBACK}
    finally:
        recipe.terminate()
        recipe.wait(PATIENCE)
    until(lambda: all(map(has_ended, processes)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
