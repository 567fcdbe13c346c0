"""Find x with Ax <= b, or prove that none exists, on one machine or a Dask cluster."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from grabp_dist._version import __version__

if _TYPE_CHECKING:
    from grabp_dist._api.calls import check, minimize, project, reduce, relax, solve
    from grabp_dist._api.model import Model
    from grabp_dist._core.certificate import Certificate
    from grabp_dist._core.operator import RowOperator
    from grabp_dist._core.problem import Problem
    from grabp_dist._core.result import Result, Status
    from grabp_dist._io.load import load, read_matrix
    from grabp_dist._methods.default import WorkingSet
    from grabp_dist._methods.paper.baselines import GSKM, PASKM, RP, SKM
    from grabp_dist._methods.paper.grabp import GRABP
    from grabp_dist._store.save import save

__all__ = [
    "GRABP",
    "GSKM",
    "PASKM",
    "RP",
    "SKM",
    "Certificate",
    "Model",
    "Problem",
    "Result",
    "RowOperator",
    "Status",
    "WorkingSet",
    "__version__",
    "check",
    "load",
    "minimize",
    "project",
    "read_matrix",
    "reduce",
    "relax",
    "save",
    "solve",
]

# Names load on first use, so that the import and `grabp --help` pay for neither Numba nor Dask.
_HOMES = {
    "_api.calls": ("check", "minimize", "project", "reduce", "relax", "solve"),
    "_api.model": ("Model",),
    "_core.certificate": ("Certificate",),
    "_io.load": ("load", "read_matrix"),
    "_store.save": ("save",),
    "_methods.paper.baselines": ("GSKM", "PASKM", "RP", "SKM"),
    "_methods.paper.grabp": ("GRABP",),
    "_methods.default": ("WorkingSet",),
    "_core.operator": ("RowOperator",),
    "_core.problem": ("Problem",),
    "_core.result": ("Result", "Status"),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
