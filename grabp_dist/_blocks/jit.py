"""How kernels are compiled."""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from enum import Enum, EnumType
from functools import cache, partial, wraps
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

from grabp_dist._blocks.compiler.pipeline import Pipeline, collector_paused
from grabp_dist._core import clock
from grabp_dist._core.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels borrow their arrays and allocate none, so reference counting (_nrt) is pure cost.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_OPTIONS["pipeline_class"] = Pipeline
_OPTIONS["no_cfunc_wrapper"] = True  # No kernel is passed as a value, and wrappers compile slowly.
_OPTIONS["fastmath"] = False  # Else a callee takes the flags of whichever kernel first calls it.
_WITHOUT_ENTRY: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
INLINED: Any = _WITHOUT_ENTRY | {"forceinline": True}
_FINITE, _REORDERED = {"nnan", "nsz"}, {"reassoc", "contract"}

_LONGEST_COMPILATION = 60  # After so many seconds, the process that has the turn may be frozen.

CACHE_ADVICE = "set NUMBA_CACHE_DIR to a folder that has room"
saving_errors: list[Exception] = []  # A solve goes on without its cache, but `grabp compile` fails.

IS_ON = not numba.config.DISABLE_JIT

_PACKAGE = f"{__name__.partition('.')[0]}."
_COMPILES = re.compile(rb"^(import numba|from numba\b|from .*\bjit\b)", re.MULTILINE)
_SCALARS = (int, float, complex, str, bytes, type(None), np.generic, np.dtype)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """Compile with leave to reorder sums. NaN and infinity keep their meaning.

    No other kernel may call it. Each would optimise a copy of its own, and the order of the sums
    would depend on which copy a process had loaded first.
    """
    return _compile(function, fastmath=_REORDERED)


def finite_kernel(function: Function) -> Function:
    """The same, with leave to ignore NaN too, without which a maximum is not vectorised."""
    return _compile(function, fastmath=_FINITE | _REORDERED)


def subroutine(function: Function) -> Function:
    """Only kernels can call it. It is not inlined, and so is compiled once in each of them."""
    return cast(Function, numba.njit(**_WITHOUT_ENTRY)(function))


def finite_subroutine(function: Function) -> Function:
    """The same, with leave to ignore NaN. Its sums keep their order."""
    return cast(Function, _njit(_WITHOUT_ENTRY, _FINITE)(function))


def inlined(function: Function) -> Function:
    """A small part of other kernels."""
    return cast(Function, numba.njit(**INLINED)(function))


def shared_with_kernels(function: Function) -> Function:
    """A plain function, which kernels can inline too."""
    return cast(Function, numba.extending.register_jitable(**INLINED)(function))


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels, given by the LLVM code that it emits."""
    return cast(Callable[..., Any], numba.extending.intrinsic(definition))


def cache_folder(kernel: Any) -> Path:
    """The folder under which the kernels of all modules are kept."""
    if not IS_ON:
        kernel()
    if not isinstance(kernel._cache, _Cache):
        raise InputError(f"no folder for the kernels can be written; {CACHE_ADVICE}")
    folder = Path(kernel._cache.cache_path)
    return folder.parents[1] if folder.name == "__pycache__" else folder.parent


def _njit(options: dict[str, Any], fastmath: Any) -> Any:
    return numba.njit(**options | {"fastmath": fastmath})


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    if not IS_ON:
        return _refusing(function)
    compiled: Any = _njit(_OPTIONS, fastmath)(function)
    with suppress(RuntimeError, OSError):  # no writable directory, as in a read-only container
        compiled._cache = _Cache(function)
        compiled.compile = partial(compiled._cache.in_turn, compiled.compile)
    return cast(Function, compiled)


def _refusing(function: Function) -> Function:
    """Kernels are built on vector instructions, which Python cannot run."""

    @wraps(function)
    def refuse(*_: Any) -> None:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the solver's kernels run only when compiled; unset it"
        )

    return cast(Function, refuse)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that is full, damaged or another user's costs a compilation, and no more."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Numba stamps a cache with the kernel's own file, though it holds the callees' code and
        # the values of imported constants too.
        self._cache_file._source_stamp = _stamp(function.__module__)
        self._turns: list[ExitStack] = []

    def in_turn(self, compile: Callable[[Any], Any], sig: Any) -> Any:
        """Of the processes that lack a kernel, one compiles it, and the others then load it."""
        with clock.paused(clock.Wait.LOADING), global_compiler_lock, ExitStack() as turn:
            self._turns.append(turn)
            turn.callback(self._turns.pop)
            turn.enter_context(collector_paused())
            return compile(sig)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := self._loaded(sig, target_context)) or not self._turns:
            return found
        self._turns[-1].enter_context(clock.paused(clock.Wait.COMPILING))
        self._lock(self._turns[-1], hashlib.sha256(str(sig).encode()).hexdigest()[:8])
        return self._loaded(sig, target_context)

    def _lock(self, stack: ExitStack, name: str) -> None:
        from filelock import FileLock

        with suppress(OSError, NotImplementedError):  # Without a lock, work is only done twice.
            self._impl.locator.ensure_cache_path()
            path = f"{self._cache_file._index_path}.{name}.lock"
            stack.enter_context(FileLock(path, _LONGEST_COMPILATION))

    def _loaded(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with ExitStack() as stack:
            self._lock(stack, "index")  # All of a kernel's signatures share that file.
            try:
                super().save_overload(sig, data)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                saving_errors.append(error.with_traceback(None))


def _stamp(module: str) -> bytes:
    """A hash of a module of kernels, and of those whose functions it uses, at any depth."""
    digests: dict[str, bytes] = {}
    digests[module], used = _survey(module)
    while used := used - digests.keys():
        name = min(used)
        digests[name], more = _survey_once(name)
        used |= more
    return hashlib.sha256(b"".join(digests.values())).digest()


def _survey(module: str) -> tuple[bytes, frozenset[str]]:
    """A hash of a module's source and its constants so far, and the kernel modules that it uses.

    Constants count by value, so it does not matter where or how they were made.
    """
    source = _source(module)
    digest, used = hashlib.sha256(source), set()
    for name, value in _globals(module):
        if constant := _constant(value):
            digest.update(name.encode() + b"=" + constant)
        elif callable(value) and _has_kernels(home := getattr(value, "__module__", None)):
            used.add(str(home))
    return digest.digest(), frozenset(used)


_survey_once = cache(_survey)  # for a module that has been imported to its end


def _globals(module: str) -> Iterator[tuple[str, Any]]:
    """Its global names, and those that it spells as attributes of our other modules."""
    pending = [item for item in vars(sys.modules[module]).items() if not item[0].startswith("__")]
    while pending:
        name, value = pending.pop()
        if not isinstance(value, ModuleType):
            yield name, value
        elif f"{value.__name__}.".startswith(_PACKAGE):
            spelt = re.findall(rf"\b{re.escape(name)}\.(\w+)", _source(module).decode())
            pending += [(f"{name}.{a}", getattr(value, a, None)) for a in dict.fromkeys(spelt)]


def _constant(value: Any) -> bytes:
    """The value as bytes, if it is of a kind that Numba builds into a kernel. Else none."""
    if isinstance(value, Enum):
        return _constant(value.value)
    if isinstance(value, tuple | EnumType):
        return b"(%b)" % b",".join(map(_constant, value))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    return pickle.dumps(value) if isinstance(value, _SCALARS) else b""


@cache
def _has_kernels(module: str | None) -> bool:
    return bool(module and module.startswith(_PACKAGE) and _COMPILES.search(_source(module)))


@cache
def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()
