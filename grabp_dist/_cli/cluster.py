"""The Dask client behind --workers and --scheduler."""

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from grabp_dist._cli.signals import interrupts_postponed, sigint_blocked
from grabp_dist._cli.terminal import working
from grabp_dist._core.errors import ClusterError, InputError
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.result import counted

_LOOPBACK = "127.0.0.1"
# Below this, Python and its libraries alone have a worker paused or restarted.
_LEAST_WORKER_BYTES = 400_000_000


def check_memory_limit(options: Namespace) -> None:
    if options.memory_limit is None:
        return
    if memory_budget(options.memory_limit) < _LEAST_WORKER_BYTES and options.workers:
        raise InputError(f"a worker needs a --memory-limit of {_LEAST_WORKER_BYTES // 10**6}MB")


@contextmanager
def client_for(options: Namespace) -> Iterator[Any]:
    """A client, or None for local threads. What it starts ends with the block."""
    if options.workers is None and options.scheduler is None:
        yield None
        return
    with ExitStack() as stack:
        # Whatever matters of a cluster's troubles arrives as an exception.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()
        if options.workers is None:
            with working(f"Connecting to {options.scheduler}"):
                client = stack.enter_context(_connected(options.scheduler))
        else:
            with working(f"Starting {counted(options.workers, 'worker')}"):
                client = _started(options, stack)
        yield client


def dask_setup(worker: Any) -> None:
    """Dask calls this in each process of --workers, which preload this module."""
    logging.disable()
    if hasattr(os, "setpgid"):
        # A signal to the command's group must leave the workers to finish their round.
        os.setpgid(0, 0)


def _connected(address: str) -> Any:
    from distributed import Client

    try:
        # A default client that fails to connect stays the default, and Dask then waits on it.
        Client(address, set_as_default=False).close()
        return Client(address)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: {error}") from error
    except (OSError, RuntimeError) as error:
        raise ClusterError(
            f"cannot connect to the scheduler at {address} ({error}); "
            "check the address, and any TLS settings in Dask's configuration"
        ) from error


def _started(options: Namespace, stack: ExitStack) -> Any:
    from distributed import Client, LocalCluster

    # Nannies write their workers' settings into this process's environment.
    stack.callback(_restore_environment, dict(os.environ))
    limit = options.memory_limit
    with interrupts_postponed(), sigint_blocked():
        try:
            cluster = LocalCluster(
                n_workers=options.workers,
                threads_per_worker=options.threads,
                memory_limit="auto" if limit is None else memory_budget(limit),
                host=_LOOPBACK,
                # Even without a dashboard there is an HTTP server, by default on port 8787.
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.CRITICAL,
                preload=[__name__],
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        except (OSError, RuntimeError) as error:
            raise ClusterError(f"the workers did not start: {error.__cause__ or error}") from error
    return client


def _restore_environment(saved: dict[str, str]) -> None:
    for name in os.environ.keys() - saved.keys():
        del os.environ[name]
    os.environ.update(saved)
