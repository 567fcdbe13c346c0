"""The public calls. Each has a session of its own, as a `Model` has for all of its calls."""

import os
from collections.abc import Callable
from contextlib import closing
from typing import Any

from grabp_dist._api.requests import checking, minimizing, projecting, reducing, relaxing, solving
from grabp_dist._api.running import Options, Place, Session, run
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.result import Progress, Report, Result
from grabp_dist._methods.run import Method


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
            or a `RowOperator`, or a list of those and of arrays, which are stacked;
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
    options = Options(tol, max_iter, time_limit, seed, callback, progress, checkpoint)
    place = Place(client, threads, memory_limit)
    return run((A, b, lower, bounds), solving(method, x0, stop), options, place)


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
    options = Options(tol, max_iter, time_limit, seed, callback, progress, checkpoint)
    place = Place(client, threads, memory_limit)
    return run((A, b, lower, bounds), projecting(point), options, place)


def minimize(
    A: Any,
    b: Any = None,
    *,
    cost: Any = None,
    quadratic: Any = None,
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
    """Find the feasible x of least `cost` . x + x'Qx / 2, or prove that there is no such x.

    Q is `quadratic`: symmetric and positive semidefinite, (n, n) or (n,) for a diagonal.
    Without `cost`, a `Problem`'s own objective is taken, whose sense and constant are kept.
    The status `optimal` comes with `duals`, and `unbounded` with a `ray`; `check` tests either
    again. The other arguments are those of `solve`.
    """
    options = Options(tol, max_iter, time_limit, seed, callback, progress, checkpoint)
    place = Place(client, threads, memory_limit)
    return run((A, b, lower, bounds), minimizing(cost, quadratic), options, place)


def relax(
    A: Any,
    b: Any = None,
    *,
    lower: Any = None,
    bounds: Any = None,
    penalty: str = "sum",
    weights: Any = 1.0,
    lower_weights: Any = None,
    cost: Any = None,
    quadratic: Any = None,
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
    """Find the x within the bounds that breaks the rows least. `violated` lists those it breaks.

    Args:
        penalty: with v the amount by which a row is broken and w its weight: the "sum" of w v, the
            sum of w v^2 ("squares"), the "max" of w v, or the sum of w over broken rows ("count",
            which is a heuristic).
        weights: a number or (m,). inf makes a row hard, and 0 drops it.
        lower_weights: the same for the lower sides; by default `weights`.
        cost: (n,) adds cost . x to the penalty. It does not go with "count".
        quadratic: Q adds x'Qx / 2 likewise. It is as for `minimize`.

    The other arguments are those of `solve`.
    """
    options = Options(tol, max_iter, time_limit, seed, callback, progress, checkpoint)
    place = Place(client, threads, memory_limit)
    request = relaxing(penalty, weights, lower_weights, cost, quadratic)
    return run((A, b, lower, bounds), request, options, place)


def reduce(
    A: Any,
    b: Any = None,
    *,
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
    """Find the sides that matter: those that, with the bounds, imply all the others.

    `kept` and `lower_kept` list the rows whose upper side, and whose lower side, stays. They always
    describe the same region, and with the status `feasible` none of them can be left out. An empty
    region is `infeasible`. The other arguments are those of `solve`.
    """
    options = Options(tol, max_iter, time_limit, seed, callback, progress, checkpoint)
    place = Place(client, threads, memory_limit)
    return run((A, b, lower, bounds), reducing(), options, place)


def check(
    A: Any,
    b: Any = None,
    *,
    x: Any = None,
    certificate: Certificate | None = None,
    cost: Any = None,
    quadratic: Any = None,
    duals: Certificate | None = None,
    ray: Any = None,
    penalty: str | None = None,
    weights: Any = None,
    lower_weights: Any = None,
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

    Beside `x`, `duals` must also prove it optimal, or a `ray` must prove the problem unbounded, for
    `cost` or the problem's own objective, and any `quadratic`.

    With a `penalty` ("sum", "squares" or "max") or weights, the problem is the one that `relax`
    solves, with the same defaults. Only its hard rows must then be met.

    The report has `ok`, `message` and, for a point, `max_violation` and `worst_row`. `x0` matters
    only to the "gap" rule. The other arguments are those of `solve`.
    """
    request = checking(
        x=x, certificate=certificate, cost=cost, quadratic=quadratic, duals=duals, ray=ray,
        penalty=penalty, weights=weights, lower_weights=lower_weights, stop=stop, tol=tol, x0=x0,
    )  # fmt: skip
    place = Place(client, threads, memory_limit)
    with closing(Session((A, b, lower, bounds), place, request.weights)) as session:
        return session.check(request._replace(weights={}))
