"""How kernels are compiled."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels borrow their arrays and allocate none, so reference counting (_nrt) is pure cost.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from grabp_dist\.([\w.]+) import", re.MULTILINE)
_COMPILES = re.compile(rb"^(import numba|from [\w.]+\.jit import)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile with leave to reorder sums. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


def finite_kernel(function: Function) -> Function:
    """Compile with leave to ignore NaN too, without which a maximum is not vectorised."""
    return _compile(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def inlined(function: Function) -> Function:
    """A small part of other kernels."""
    return cast(Function, numba.njit(forceinline=True, **OPTIONS)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels, given by the LLVM code that it emits."""
    return numba.extending.intrinsic(definition)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    try:
        compiled = numba.njit(cache=True, fastmath=fastmath, **OPTIONS)(function)
        # Numba stamps a cache with the kernel's own file, though it holds the callees' code too.
        index = cast(Any, compiled)._cache._cache_file
        index._source_stamp = _source_digest(Path(inspect.getfile(function)))
    except RuntimeError:  # no writable cache directory, as in a read-only container
        compiled = numba.njit(fastmath=fastmath, **OPTIONS)(function)
    return cast(Function, compiled)


@cache
def _source_digest(file: Path) -> bytes:
    """A hash of a file of kernels, and of the kernel files that it imports, at any depth."""
    source = file.read_bytes()
    digest = hashlib.sha256(source)
    for module in _IMPORT.findall(source):
        imported = _PACKAGE / f"{module.decode().replace('.', '/')}.py"
        if imported.is_file() and _COMPILES.search(imported.read_bytes()):
            digest.update(_source_digest(imported))
    return digest.digest()
