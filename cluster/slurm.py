"""Solve a store with workers in SLURM jobs. Needs dask-jobqueue, and a store that all nodes see."""

import argparse

import numpy as np
from dask_jobqueue.slurm import SLURMCluster
from distributed import Client

import grabp_dist as gd


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--output", default="x.npy")
    parser.add_argument("--checkpoint", help="lets a later run go on where this one stopped")
    parser.add_argument("--interface", default="lo", help="the nodes' network, such as ib0")
    parser.add_argument("--queue")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00")
    options = parser.parse_args()

    problem = gd.load(options.store)
    cluster = SLURMCluster(
        n_workers=options.jobs,
        queue=options.queue,
        cores=options.cores,
        processes=1,  # sweeps release the GIL, and a round costs more with every process
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster) as client:
        client.wait_for_workers(1)  # the others take their share as they arrive
        result = gd.solve(problem, client=client, checkpoint=options.checkpoint, progress=True)
    print(result)
    np.save(options.output, result.x)
    return {"feasible": 0, "infeasible": 3}.get(result.status, 1)


if __name__ == "__main__":
    raise SystemExit(main())
