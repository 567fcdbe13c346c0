"""The `grabp` command. Nothing heavy is imported until a command needs it."""

import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Without `argv`, the process is about to end."""
    try:
        from grabp_dist._cli import dispatch  # here, so that an early Ctrl-C is caught too

        status = dispatch.run(sys.argv[1:] if argv is None else argv)
        if argv is None:
            dispatch.prepare_exit(status)
    except KeyboardInterrupt:
        return 1
    return status
