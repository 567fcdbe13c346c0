"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels borrow their arrays and allocate none, so reference counting (_nrt) is pure cost.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile with leave to reorder sums. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels, given by the LLVM code that it emits."""
    return numba.extending.intrinsic(definition)


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    try:
        compiled = numba.njit(cache=True, fastmath=fastmath, **OPTIONS)(function)
    except RuntimeError:  # no writable cache directory, as in a read-only container
        compiled = numba.njit(fastmath=fastmath, **OPTIONS)(function)
    return cast(Function, compiled)
