"""How kernels are compiled."""

import hashlib
import inspect
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels borrow their arrays and allocate none, so reference counting (_nrt) is pure cost.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}

IS_ON = not cast(Any, numba.config).DISABLE_JIT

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
    if not IS_ON:
        return _refusing(function)
    compiled: Any = numba.njit(fastmath=fastmath, **OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no writable directory, as in a read-only container
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def _refusing(function: Function) -> Function:
    """Kernels are built on vector instructions, which Python cannot run."""

    @wraps(function)
    def refuse(*_: Any) -> None:
        from grabp_dist._core.errors import InputError

        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the solver's kernels run only when compiled; unset it"
        )

    return cast(Function, refuse)


class _Cache(cast(Any, caching).FunctionCache):  # type: ignore[misc]
    """A cache that is full, damaged or another user's costs a compilation, and no more."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Numba stamps a cache with the kernel's own file, though it holds the callees' code too.
        self._cache_file._source_stamp = _source_digest(Path(inspect.getfile(function)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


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
