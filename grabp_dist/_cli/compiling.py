"""The command compile."""

import signal
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context

from grabp_dist._api import rehearsal
from grabp_dist._blocks import jit, kernels
from grabp_dist._cli.terminal import Exit, say, working
from grabp_dist._core import notice
from grabp_dist._core.cgroups import usable_cpus
from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import report

_LABEL = "Compiling kernels"
_MOST_PROCESSES = 16  # Each takes some 360 MB, and more would mostly wait for one another.


def compile(options: Namespace) -> Exit:
    folder, steps = jit.cache_folder(kernels.sweep), list(rehearsal.steps())
    count, started = options.processes or min(usable_cpus(), _MOST_PROCESSES), time.monotonic()
    pool = ProcessPoolExecutor(count, get_context("spawn"), _leave_the_terminal_to_the_parent)
    try:
        with working(_LABEL):
            futures = [pool.submit(_run, step) for step in steps]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                report(_LABEL, done, len(steps))
    finally:
        pool.shutdown(cancel_futures=True)
    say(f"The kernels are ready, after {time.monotonic() - started:.0f} s. They are in {folder}")
    return Exit.SUCCESS


def _leave_the_terminal_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    notice.is_announced = True


def _run(step: Callable[[], None]) -> None:
    step()
    if jit.saving_errors:
        raise InputError(f"cannot save the kernels ({jit.saving_errors[0]}); {jit.CACHE_ADVICE}")
