"""Run a command, and turn whatever goes wrong into one line and an exit status."""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module

from grabp_dist._cli.parser import parse
from grabp_dist._cli.signals import sigterm_interrupts
from grabp_dist._cli.terminal import Exit, remark, with_flags
from grabp_dist._core.errors import ClusterError, InputError


def run(words: Sequence[str]) -> int:
    try:
        with sigterm_interrupts(True), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: remark(f"warning: {message}")
            options = parse(words)
            module, function = options.run
            return int(getattr(import_module(f"grabp_dist._cli.{module}"), function)(options))
    except SystemExit as ending:  # --help and --version
        return int(ending.code or 0)
    except InputError as error:
        remark(f"error: {with_flags(str(error))}")
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        remark("interrupted")
    except ClusterError as error:
        remark(f"error: no verdict from the cluster: {error}")
    except MemoryError:
        remark("error: out of memory; solve a store (see `grabp convert`) with --memory-limit")
    except OSError as error:
        remark(f"error: {error}")
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        remark(f"error: unexpected {error!r}; PYTHONDEVMODE=1 shows where it arose")
    return Exit.NO_VERDICT


def prepare_exit(status: int) -> None:
    """Make Python's shutdown quiet and quick."""
    warnings.simplefilter("ignore")  # a closed cluster leaves coroutines unawaited
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.freeze()  # collecting Numba's objects would add a third to a small solve
    for thread in threading.enumerate():
        if thread.name.startswith("grabp-solver"):
            thread.join(0.2)
            if thread.is_alive():  # Python would wait for HiGHS, which a limit has left behind
                sys.stdout.flush()
                os._exit(status)
