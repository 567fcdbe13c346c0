"""solve, project and check."""

import dataclasses
import math
import os
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from grabp_dist._api.checkpoint import Checkpoint
from grabp_dist._api.executor import Executor
from grabp_dist._api.listener import UserListener
from grabp_dist._api.naming import report_with_names, result_with_names
from grabp_dist._core.arguments import number, one_of, whole_number
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.errors import InputError
from grabp_dist._core.result import Progress, Report, Result
from grabp_dist._methods.checking import CheckCertificate, CheckPoint
from grabp_dist._methods.names import method_from
from grabp_dist._methods.run import Limits, Method, Solve, State
from grabp_dist._methods.stopping import RULES, Rule
from grabp_dist._methods.working_set.rounds import Nearest


def solve(
    A: Any,
    b: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    method: Method | str = "auto",
    x0: Any = None,
    stop: str = "rows",
    tol: float = 1e-8,
    max_iter: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Result:
    """Find x with lower <= A x <= b within the bounds, or prove that there is none.

    Args:
        A: (m, n) NumPy, sparse, Dask, Zarr or xarray array, or a pandas, Dask or Polars frame;
            or, in place of A and the sides, SciPy `LinearConstraint`s; or a `Problem`, alone.
        b: (m,) upper sides, inf where there is none.
        lower: (m,) lower sides, -inf where there is none.
        bounds: (lo, hi) on x, each None, a number or (n,); or n pairs; or a SciPy `Bounds`.
            Without them x is free.
        method: a method object, or one of "auto", "grabp-a", "grabp-c", "rp", "skm", "gskm"
            and "paskm". Only "auto" can prove infeasibility in general.
        x0: (n,) the starting point; by default 0.
        stop: "rows": a_i.x - b_i <= tol (min(1, |a_i|) + |b_i|) in every row; "residual":
            |(Ax - b)_+| <= tol |b|; "gap": max(Ax - b) <= tol max(A x0 - b).
        tol: the tolerance of that rule.
        max_iter: the most iterations, counting those before a checkpoint.
        time_limit: the most seconds for this call.
        seed: fixes every random choice. By default one is drawn, and kept in the result.
        callback: called in this process after each iteration, with an object that has
            `iteration`, `x`, `max_violation`, `passes` and `seconds`. Return True to stop.
        progress: show a live display on standard error.
        checkpoint: a file to save the state in, and to resume from if it exists.
        client: a Dask client. A lazy A or a store uses the active client by default.
        threads: how many threads sweep, here or on each worker; by default all.
        memory_limit: bytes, or text such as "2GB", that this process may spend on rows.

    Raises:
        ValueError: for bad arguments or data, naming the place and the cause.
        RuntimeError: if the cluster cannot run the solve or go on with it.
    """
    started = time.perf_counter()
    driver = method_from(method)
    rule = Rule(one_of("stop", stop, RULES), number("tol", tol, 0, 1, "[)"))
    if max_iter is not None:
        max_iter = whole_number("max_iter", max_iter, 0)
    seconds = math.inf if time_limit is None else number("time_limit", time_limit, 0, ends="[]")
    if seed is not None:
        seed = whole_number("seed", seed, 0)
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")

    with ExitStack() as stack:
        executor = Executor((A, b, lower, bounds), client, threads, memory_limit)
        stack.callback(executor.close)
        if driver._in_memory_only and not executor.in_this_process:
            raise InputError(
                f"{type(driver).__name__} needs a NumPy or SciPy array in memory and no client; "
                "use method='auto' or 'grabp-a'"
            )
        x = executor.per_column("point" if isinstance(driver, Nearest) else "x0", x0)
        file = None if checkpoint is None else Checkpoint(checkpoint, driver, rule, x)
        state = file.read(seed) if file else None
        state = state or State(x, rule, secrets.randbits(32) if seed is None else seed, best_x=x)
        earlier = state.seconds

        show = None
        if progress:
            from grabp_dist._api.display import live_progress

            show = stack.enter_context(live_progress())
        listener = UserListener(callback, show, file.write if file else None)
        limits = Limits(max_iter, seconds, callback is not None, bool(progress), file is not None)
        with listener.catching_signals():
            result = executor.run(Solve(driver, x, state, limits, executor.memory_limit), listener)
        result = result_with_names(result, executor.problem)
    return dataclasses.replace(result, seconds=earlier + time.perf_counter() - started)


def project(
    A: Any,
    b: Any = None,
    *,
    point: Any = None,
    lower: Any = None,
    bounds: Any = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    time_limit: float | None = None,
    seed: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Result:
    """Find the feasible x nearest to `point` (by default 0), or prove that there is none.

    Distance is Euclidean. The status is `feasible` only if x is the nearest point. The other
    arguments are those of `solve`.
    """
    return solve(
        A,
        b,
        lower=lower,
        bounds=bounds,
        method=Nearest(),
        x0=point,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        seed=seed,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        threads=threads,
        memory_limit=memory_limit,
    )


def check(
    A: Any,
    b: Any = None,
    *,
    x: Any = None,
    certificate: Certificate | None = None,
    lower: Any = None,
    bounds: Any = None,
    stop: str = "rows",
    tol: float = 1e-8,
    x0: Any = None,
    client: Any = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Report:
    """Check a point `x`, or a `certificate` of infeasibility, on the problem's own rows.

    The report has `ok`, `message` and, for a point, `max_violation` and `worst_row`. `x0` matters
    only to the "gap" rule. The other arguments are those of `solve`.
    """
    if (x is None) == (certificate is None):
        raise InputError("give either x or certificate to check, and not both")
    rule = Rule(one_of("stop", stop, RULES), number("tol", tol, 0, 1, "[)"))
    with closing(Executor((A, b, lower, bounds), client, threads, memory_limit)) as executor:
        job: CheckPoint | CheckCertificate
        if certificate is None:
            job = CheckPoint(executor.per_column("x", x), executor.per_column("x0", x0), rule)
        else:
            shuffled = executor.problem.row_numbers is not None
            job = CheckCertificate.of(certificate, executor.shape, rule.tol, shuffled)
        return report_with_names(executor.run(job, UserListener()), executor.problem)
