"""The `grabp` command. Nothing heavy is imported until a command needs it."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from grabp_dist._cli.parser import parse
from grabp_dist._cli.signals import sigterm_interrupts
from grabp_dist._cli.terminal import Exit, remark, with_flags
from grabp_dist._errors import ClusterError, InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with sigterm_interrupts(True), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: remark(f"warning: {message}")
            options = parse(sys.argv[1:] if argv is None else argv)
            module, function = options.run
            return int(getattr(import_module(f"{__name__}.{module}"), function)(options))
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
