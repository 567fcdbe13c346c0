"""A system that stays loaded, so that it can be solved again without starting again."""

import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self, TypedDict, Unpack

from grabp_dist._api.mapping import solve_cases
from grabp_dist._api.requests import (
    Request,
    checking,
    minimizing,
    projecting,
    reducing,
    relaxing,
    solving,
)
from grabp_dist._api.running import Options, Place, Session
from grabp_dist._core import clock
from grabp_dist._core.result import Progress, Report, Result
from grabp_dist._methods.run import Method


class _Options(TypedDict, total=False):
    tol: float
    max_iter: int | None
    time_limit: float | None
    seed: int | None
    callback: Callable[[Progress], object] | None
    progress: bool
    checkpoint: str | os.PathLike[str] | None


class Model:
    """A system whose chunks stay loaded, and whose calls each start where the last one ended.

    The arguments are those of `solve`. The sides and bounds are copied. A is not, and must not be
    changed while the model is open. Use it in a `with` block, or `close` it.

    Its methods take the keywords of the functions that have their names, except those given here.

    Raises:
        RuntimeError: if it is used after `close`, or while another call is running.
    """

    def __init__(
        self,
        A: Any,
        b: Any = None,
        *,
        lower: Any = None,
        bounds: Any = None,
        client: Any = None,
        threads: int | None = None,
        memory_limit: int | str | None = None,
    ) -> None:
        place = Place(client, threads, memory_limit)
        session = Session((A, b, lower, bounds), place, is_reused=True)
        self._session: Session | None = session
        self._lock, self._release = threading.Lock(), weakref.finalize(self, session.close)

    def solve(
        self,
        *,
        method: Method | str = "auto",
        x0: Any = None,
        stop: str = "rows",
        **options: Unpack[_Options],
    ) -> Result:
        """See `grabp_dist.solve`. Without `x0`, the default method starts from the last point."""
        return self._run(solving(method, x0, stop), options)

    def project(self, *, point: Any = None, **options: Unpack[_Options]) -> Result:
        """See `grabp_dist.project`."""
        return self._run(projecting(point), options)

    def minimize(
        self, *, cost: Any = None, quadratic: Any = None, **options: Unpack[_Options]
    ) -> Result:
        """See `grabp_dist.minimize`."""
        return self._run(minimizing(cost, quadratic), options)

    def relax(
        self,
        *,
        penalty: str = "sum",
        weights: Any = 1.0,
        lower_weights: Any = None,
        cost: Any = None,
        quadratic: Any = None,
        **options: Unpack[_Options],
    ) -> Result:
        """See `grabp_dist.relax`. The weights hold for this call alone."""
        return self._run(relaxing(penalty, weights, lower_weights, cost, quadratic), options)

    def reduce(self, **options: Unpack[_Options]) -> Result:
        """See `grabp_dist.reduce`. The model keeps all of its rows."""
        return self._run(reducing(), options)

    def check(self, **keywords: Any) -> Report:
        """See `grabp_dist.check`."""
        with self._in_use() as session:
            return session.check(checking(**keywords))

    def update(self, *, b: Any = None, lower: Any = None, bounds: Any = None) -> None:
        """Replace those that are given. A side has an entry for every row, added ones included.

        Raises:
            ValueError: for bad values. The model is then as it was.
        """
        with self._in_use() as session:
            session.update(b, lower, bounds)

    def add_rows(self, A: Any, b: Any = None, *, lower: Any = None) -> range:
        """Add the rows lower <= A x <= b after the last, and return their numbers.

        Raises:
            ValueError: for bad values. The model is then as it was.
        """
        with self._in_use() as session:
            return session.add_rows(A, b, lower)

    def map(self, call: str, cases: Iterable[Mapping[str, Any]], **keywords: Any) -> list[Result]:
        """The results of one call for each case. Rows that stream are read once for many cases.

        Args:
            call: "solve", "project", "minimize", "relax" or "reduce".
            cases: dicts of that call's keywords. Each may also have a `b`, `lower` and `bounds`
                of its own, which leave the model as it is.
            keywords: hold for every case that does not give its own. `time_limit` is for all
                cases together, and `progress` shows how many are done.

        Raises:
            ValueError: for a bad case, before any is solved. One that fails later is `stalled`.
        """
        with self._in_use() as session:
            return solve_cases(session, call, cases, keywords)

    def close(self) -> None:
        """Free the chunks, here and on the workers. A second call does nothing."""
        if self._session:
            with self._in_use():
                self._session = None
                self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        if not (session := self._session):
            return "<Model, closed>"
        return f"<Model {session.system.stack.rows:,} x {session.system.stack.columns:,}>"

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a Model cannot be pickled or copied; make another from the same arrays")

    def _run(self, request: Request, options: _Options) -> Result:
        started = clock.now()
        for name in options.keys() - Options._fields:
            raise TypeError(_unknown(name))
        with self._in_use() as session:
            return session.solve(request, Options(**options), started)

    @contextmanager
    def _in_use(self) -> Iterator[Session]:
        if not self._lock.acquire(blocking=False):
            raise RuntimeError(
                "the model is in use by another thread, or by the call whose callback this is; "
                "give each thread a Model of its own, or use `map`"
            )
        try:
            if self._session is None:
                raise RuntimeError("the model is closed")
            yield self._session
        finally:
            self._lock.release()


def _unknown(keyword: str) -> str:
    message = f"a call of a Model has no keyword {keyword!r}"
    if keyword in ("b", "lower", "bounds"):
        return f"{message}; change it with `update`"
    return f"{message}; give it to `Model` itself" if keyword in Place._fields else message
