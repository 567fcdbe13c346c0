"""BLAS and LAPACK in place on parts of row-major matrices.

SciPy's wrappers copy such parts and hold the GIL, so its routines are called by address.
"""

import ctypes
from functools import cache
from typing import Any

from numba.extending import get_cython_function_address


def add_product(target: Any, left: Any, right: Any, sign: float, by_rows: bool) -> None:
    """target += sign left right' if `by_rows`, and else sign left' right."""
    flags, inner = ((b"T", b"N"), left.shape[1]) if by_rows else ((b"N", b"T"), left.shape[0])
    _call("blas", "gemm", *flags, *target.shape[::-1], inner, sign, right, left, 1.0, target)


def add_square(target: Any, part: Any, sign: float, by_rows: bool) -> None:
    """The same for a part and itself, in the lower triangle."""
    flag, inner = (b"T", part.shape[1]) if by_rows else (b"N", part.shape[0])
    _call("blas", "syrk", b"U", flag, len(target), inner, sign, part, 1.0, target)


def divide(target: Any, lower: Any) -> None:
    """target = target inverse(lower')."""
    _call("blas", "trsm", b"L", b"U", b"T", b"N", *target.shape[::-1], 1.0, lower, target)


def cholesky(target: Any) -> bool:
    """In the lower triangle. Returns whether the matrix was positive definite."""
    failed = ctypes.c_int64(0)
    _call("lapack", "potrf", b"U", len(target), target, ctypes.byref(failed))
    return not failed.value


def _call(library: str, name: str, *arguments: Any) -> None:
    """Fortran takes numbers by reference, and a matrix as an address and a stride."""
    single = next(value.itemsize for value in arguments if hasattr(value, "itemsize")) == 4
    real, passed = ctypes.c_float if single else ctypes.c_double, []
    for value in arguments:
        if hasattr(value, "strides"):
            passed.append(value.ctypes.data)
            value = max(value.shape[1], value.strides[0] // value.itemsize)
        if isinstance(value, int | float):
            value = ctypes.byref(ctypes.c_int64(value) if isinstance(value, int) else real(value))
        passed.append(value)
    _routine(library, ("s" if single else "d") + name, len(passed))(*passed)


@cache
def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
