"""The one line which tells a person at a terminal or a notebook that kernels are being compiled."""

import multiprocessing
import sys
import threading
from contextlib import suppress

_NOTICE = (
    "grabp-dist is compiling kernels for this machine, which takes a few seconds. "
    "Later runs reuse them, and `grabp compile` makes them all in advance."
)

_lock = threading.Lock()
is_announced = False


def announce() -> None:
    global is_announced
    with _lock:
        is_first, is_announced = not is_announced, True
    # Workers may share the client's terminal, and the client speaks for them.
    is_worker = multiprocessing.parent_process() and "distributed.worker" in sys.modules
    with suppress(OSError, ValueError, AttributeError):  # Standard error may be closed, or None.
        stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
        is_notebook = type(stream).__module__.startswith(("ipykernel", "marimo"))
        if is_first and not is_worker and (is_notebook or stream.isatty()):
            print(_NOTICE, file=sys.stderr, flush=True)
