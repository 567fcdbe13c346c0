"""Cut a worker off in mid-solve. Run in a network namespace of its own; see test_faults."""

import socket
import subprocess
import sys
from contextlib import ExitStack

import dask

from tests.engines.cluster.sites import PATIENCE, Site, kept_chunks
from tests.engines.cluster.systems import assert_as_on_threads, lazy

NEAR, FAR = "192.0.2.1", "192.0.2.2"


def shell(commands, *prefix):
    subprocess.run([*prefix, "sh", "-ec", commands], check=True)


def main(stack):
    assert [name for _, name in socket.if_nameindex() if name.startswith("e")] == []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    host = stack.enter_context(
        subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; cat"], **pipes)
    )
    host.stdout.readline()
    far = ["nsenter", f"--target={host.pid}", "--net"]
    shell(f"ip link add near type veth peer name far netns {host.pid}")
    shell(f"ip link set lo up; ip address add {NEAR}/30 dev near; ip link set near up")
    shell(f"ip link set lo up; ip address add {FAR}/30 dev far; ip link set far up", *far)

    site = stack.enter_context(Site(workers=2, host=NEAR))
    options = ["--host", FAR, "--nthreads=1", "--no-nanny", "--no-dashboard"]
    worker = subprocess.Popen(
        [*far, sys.executable, "-m", "dask", "worker", site.address, *options]
    )
    stack.callback(worker.kill)
    client = site.client
    client.wait_for_workers(3, PATIENCE)
    assert_as_on_threads(client, lazy())

    def callback(progress):
        if progress.iteration == 5:
            shares.append(kept_chunks(client))
            shell("ip address flush dev far", *far)  # packets vanish, and no connection is reset
        if progress.iteration == 7:
            shares.append(kept_chunks(client, site.workers))

    shares = []
    with dask.config.set({"grabp.deadline": "4s"}):
        assert_as_on_threads(client, lazy(), callback=callback)
    assert worker.poll() is None
    print(*(list(map(len, share.values())) for share in shares))


if __name__ == "__main__":
    with ExitStack() as stack:
        main(stack)
