"""The errors that the command prints without a traceback."""


class InputError(ValueError):
    """Bad arguments or bad data. The message names the place and the cause."""


class ClusterError(RuntimeError):
    """The cluster cannot run the solve, or cannot go on with it."""


class InputWarning(UserWarning):
    """The system that was read may not be the one that was meant."""
