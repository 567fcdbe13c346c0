"""The errors and warnings that the command prints without a traceback."""

import sys
import warnings

from grabp_dist._version import __version__

OF_THE_USER = "It was raised by the function"  # So begins the note on an operator's own exception.


class InputError(ValueError):
    """Bad arguments or bad data. The message names the place and the cause."""


class ClusterError(RuntimeError):
    """The cluster cannot run the solve, or cannot go on with it."""


class InputWarning(UserWarning):
    """The system that was read may not be the one that was meant."""


def warn(message: str) -> None:
    """Issue an `InputWarning` at the line that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("grabp_dist."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, level)


def missing_extra(module: str, extra: str) -> ImportError:
    return ImportError(f"{module} needs a recent {extra}: pip install 'grabp-dist[{extra}]'")


def unsupported_dask(finding: object) -> ClusterError:
    """For a name that this package takes from inside Dask, and that this Dask lacks."""
    return ClusterError(
        f"grabp-dist {__version__} does not work with Dask {sys.modules['dask'].__version__}: "
        f"{finding}. Upgrade grabp-dist, or install an earlier dask and distributed"
    )
