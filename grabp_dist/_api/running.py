"""The user's side of a run, which the functions and `Model` share."""

import math
import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

from grabp_dist._api.checkpoint import Checkpoint
from grabp_dist._api.display import live_progress
from grabp_dist._api.executor import Executor
from grabp_dist._api.listener import UserListener
from grabp_dist._api.naming import named_result, report_with_names
from grabp_dist._api.objectives import per_column
from grabp_dist._api.requests import CheckRequest, Request
from grabp_dist._api.system import System
from grabp_dist._core import clock
from grabp_dist._core.arguments import number, whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.result import Progress, Report, Result
from grabp_dist._engines.case import OnCase
from grabp_dist._inputs.kinds import is_dask
from grabp_dist._inputs.stacked import needs_every_row
from grabp_dist._methods.run import Limits, Solve, State
from grabp_dist._methods.sequence import Validate, WarmSolve
from grabp_dist._methods.stopping import Rule


class Place(NamedTuple):
    client: Any = None
    threads: int | None = None
    memory_limit: int | str | None = None


class Options(NamedTuple):
    """As the user gave them."""

    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    seed: int | None = None
    callback: Callable[[Progress], object] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None

    def checked(self) -> tuple[float, Limits, int | None]:
        """The tolerance, the limits and the seed."""
        max_iter, seconds, callback = self.max_iter, self.time_limit, self.callback
        tol = number("tol", self.tol, 0, 1, "[)")
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        limits = Limits(
            None if max_iter is None else whole_number("max_iter", max_iter, 0),
            math.inf if seconds is None else number("time_limit", seconds, 0, ends="[]"),
            report_all=callback is not None,
            report_some=bool(self.progress),
            save=self.checkpoint is not None,
        )
        return tol, limits, None if self.seed is None else whole_number("seed", self.seed, 0)


class Prepared(NamedTuple):
    """A call whose arguments have all been checked."""

    solve: Solve
    vectors: dict[str, Any]  # These sides and weights hold for this call alone.
    remembers: bool
    callback: Callable[[Progress], object] | None
    checkpoint: Checkpoint | None


class Session:
    """A system, and the place that holds its chunks. It must be closed."""

    def __init__(
        self,
        given: tuple[Any, ...],
        place: Place,
        weights: Mapping[str, Any] | None = None,
        has_expensive_rows: bool = False,
        is_reused: bool = False,
    ) -> None:
        """`given` is A, b, lower and bounds. A session for one call loads its `weights` with A."""
        self.executor = executor = Executor(given[0], *place, is_reused)
        self._is_reused = is_reused
        try:
            with executor.in_use(), executor.preparing():
                self.system = System.of(
                    given, executor.cluster, weights, has_expensive_rows, is_reused
                )
        except BaseException:
            executor.close()
            raise

    def solve(self, request: Request, options: Options, started: float) -> Result:
        with self.executor.in_use(), live_progress() if options.progress else nullcontext() as show:
            call = self.prepare(request, options)
            listener = UserListener(show)
            with listener.catching_signals():
                return self.run(call, self.system, listener, started)

    def prepare(
        self, request: Request, options: Options, sides: Mapping[str, Any] | None = None
    ) -> Prepared:
        system, executor, (tol, limits, seed) = self.system, self.executor, options.checked()
        vectors = self._checked({**(sides or {}), **request.weights})
        method, rule = request.method(system), Rule(request.stop, tol)
        if system.stack.formed_row_bytes and not method._takes_operators:
            name = type(method).__name__
            raise needs_every_row("reduce" if request.has_expensive_rows else f"the method {name}")
        if method._in_memory_only and (executor.cluster or not system.stack.in_memory):
            raise InputError(
                f"{type(method).__name__} needs a NumPy or SciPy array in memory and no client; "
                "use method='auto' or 'grabp-a'"
            )
        x, path = per_column(system, *request.start), options.checkpoint
        file = None if path is None else Checkpoint(path, method, rule, x)
        state = file.read(seed) if file else None
        state = state or State(x, rule, secrets.randbits(32) if seed is None else seed, best_x=x)
        has_own_start = request.start[0] == "x0" and request.start[1] is not None
        remembers = self._is_reused and not has_own_start
        solve = Solve(method, x, state, limits, executor.memory_limit)
        return Prepared(solve, vectors, remembers, options.callback, file)

    def run(self, call: Prepared, system: System, listener: UserListener, started: float) -> Result:
        system, earlier = self.with_vectors(system, call.vectors), call.solve.state.seconds
        listener.callback = call.callback
        listener.save = call.checkpoint.write if call.checkpoint else None
        job = WarmSolve(call.solve, system.case, call.remembers)
        result = named_result(self.executor.run(job, system.stack, listener, started), system)
        return replace(result, seconds=earlier + clock.now() - started)

    def check(self, request: CheckRequest) -> Report:
        with self.executor.in_use():
            system = self.with_vectors(self.system, self._checked(request.weights))
            job = OnCase(request.job(system, self.executor.memory_limit), system.case)
            report = self.executor.run(job, system.stack, UserListener(), clock.now())
            return report_with_names(report, system.problem)

    def update(self, b: Any, lower: Any, bounds: Any) -> None:
        with self.executor.in_use():
            vectors = self._checked({"b": b, "lower": lower})
            system = self.with_vectors(self.system, vectors)
            if bounds is not None:
                system = replace(system, bounds=system.checked_bounds(bounds))
            if any(map(is_dask, vectors.values())):
                self._validate(system, 0)
            self.system = system

    def add_rows(self, A: Any, b: Any, lower: Any) -> range:
        before = self.system
        with self.executor.in_use():
            with self.executor.preparing():
                system = before.with_rows(A, b, lower, self.executor.cluster)
            if system.stack.is_lazy_from(first := len(before.stack.edges) - 1):
                self._validate(system, first)
        self.system = system
        return range(before.first_bound, system.first_bound)

    def with_vectors(self, system: System, vectors: Mapping[str, Any]) -> System:
        if not vectors:
            return system
        with self.executor.preparing():
            return system.with_vectors(vectors, self.executor.cluster)

    def close(self) -> None:
        self.executor.close()

    def _checked(self, vectors: Mapping[str, Any]) -> dict[str, Any]:
        with self.executor.preparing():
            return self.system.checked_vectors(vectors, self.executor.cluster)

    def _validate(self, system: System, first_chunk: int) -> None:
        """Lazy data is read once before it is accepted."""
        job = OnCase(Validate(first_chunk), system.case)
        self.executor.run(job, system.stack, UserListener(), clock.now())


def run(given: tuple[Any, ...], request: Request, options: Options, place: Place) -> Result:
    """One call, in a session of its own."""
    started = clock.now()
    options.checked()
    with closing(Session(given, place, request.weights, request.has_expensive_rows)) as session:
        return session.solve(request._replace(weights={}), options, started)


def options_and_place(keywords: Mapping[str, Any]) -> tuple[Options, Place]:
    own = {name: value for name, value in keywords.items() if name not in Place._fields}
    return Options(**own), Place(*map(keywords.get, Place._fields))
