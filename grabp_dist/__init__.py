"""Find x with Ax <= b, or prove that none exists, on one machine or a Dask cluster."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from grabp_dist._version import __version__

if _TYPE_CHECKING:
    from grabp_dist._api import check, project, solve
    from grabp_dist._certificate import Certificate
    from grabp_dist._io.load import load, read_matrix
    from grabp_dist._io.save import save
    from grabp_dist._methods.baselines import GSKM, PASKM, RP, SKM
    from grabp_dist._methods.grabp import GRABP
    from grabp_dist._methods.working_set import WorkingSet
    from grabp_dist._problem import Problem
    from grabp_dist._result import Result, Status

__all__ = [
    "GRABP",
    "GSKM",
    "PASKM",
    "RP",
    "SKM",
    "Certificate",
    "Problem",
    "Result",
    "Status",
    "WorkingSet",
    "__version__",
    "check",
    "load",
    "project",
    "read_matrix",
    "save",
    "solve",
]

# Names load on first use, so that the import and `grabp --help` pay for neither Numba nor Dask.
_HOMES = {
    "_api": ("check", "project", "solve"),
    "_certificate": ("Certificate",),
    "_io.load": ("load", "read_matrix"),
    "_io.save": ("save",),
    "_methods.baselines": ("GSKM", "PASKM", "RP", "SKM"),
    "_methods.grabp": ("GRABP",),
    "_methods.working_set": ("WorkingSet",),
    "_problem": ("Problem",),
    "_result": ("Result", "Status"),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
