"""The user's side of a run, which all the solving calls share."""

import math
import os
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

from grabp_dist._api.checkpoint import Checkpoint
from grabp_dist._api.executor import Executor
from grabp_dist._api.listener import UserListener
from grabp_dist._api.naming import result_with_names, result_with_numbers, warn_of_noise
from grabp_dist._core.arguments import number, one_of, whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.result import Progress, Result
from grabp_dist._methods.run import Limits, Method, Solve, State
from grabp_dist._methods.stopping import RULES, Rule


class Options(NamedTuple):
    """As the user gave them."""

    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    seed: int | None = None
    callback: Callable[[Progress], object] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    client: Any = None
    threads: int | None = None
    memory_limit: int | str | None = None

    def limits(self) -> Limits:
        max_iter, seconds, callback = self.max_iter, self.time_limit, self.callback
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        return Limits(
            None if max_iter is None else whole_number("max_iter", max_iter, 0),
            math.inf if seconds is None else number("time_limit", seconds, 0, ends="[]"),
            report_all=callback is not None,
            report_some=bool(self.progress),
            save=self.checkpoint is not None,
        )


def run(
    system: tuple[Any, ...],
    method_for: Callable[[Executor], Method],
    options: Options,
    stop: str = "rows",
    start: tuple[str, Any] = ("x0", None),
    extra: Mapping[str, Any] | None = None,
    has_expensive_rows: bool = False,
) -> Result:
    """`start` is a name and a value. `system` and the last two are as `Executor` takes them."""
    started = time.perf_counter()
    rule = Rule(one_of("stop", stop, RULES), number("tol", options.tol, 0, 1, "[)"))
    limits = options.limits()
    seed = None if options.seed is None else whole_number("seed", options.seed, 0)

    with ExitStack() as stack:
        place = options.client, options.threads, options.memory_limit
        executor = Executor(system, *place, extra, has_expensive_rows)
        stack.callback(executor.close)
        method = method_for(executor)
        if method._in_memory_only and not executor.in_this_process:
            raise InputError(
                f"{type(method).__name__} needs a NumPy or SciPy array in memory and no client; "
                "use method='auto' or 'grabp-a'"
            )
        x, path = executor.per_column(*start), options.checkpoint
        file = None if path is None else Checkpoint(path, method, rule, x)
        state = file.read(seed) if file else None
        state = state or State(x, rule, secrets.randbits(32) if seed is None else seed, best_x=x)
        earlier = state.seconds

        show = None
        if options.progress:
            from grabp_dist._api.display import live_progress

            show = stack.enter_context(live_progress())
        listener = UserListener(options.callback, show, file.write if file else None)
        with listener.catching_signals():
            result = executor.run(Solve(method, x, state, limits, executor.memory_limit), listener)
        result = result_with_numbers(result_with_names(result, executor.problem), executor.problem)
        warn_of_noise(result, executor.problem)
    return replace(result, seconds=earlier + time.perf_counter() - started)
