"""`Model.map`: one call for many cases, in turn or in groups that share their passes."""

import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._api.display import live_count
from grabp_dist._api.listener import UserListener
from grabp_dist._api.naming import named_result
from grabp_dist._api.requests import REQUESTS
from grabp_dist._api.running import Options, Prepared, Session
from grabp_dist._api.system import System
from grabp_dist._core import clock
from grabp_dist._core.arguments import one_of
from grabp_dist._core.errors import ClusterError, InputError, warn
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.result import HISTORY_FIELDS, CaseDone, Result, Status
from grabp_dist._core.rows import Rows
from grabp_dist._engines.case import OnCase
from grabp_dist._engines.job import Stopped, Watch
from grabp_dist._methods import settings
from grabp_dist._methods.sequence import GroupSize, SolveGroup, WarmSolve

_SYSTEM_KEYWORDS = ("b", "lower", "bounds")
_SHARE_FOR_SIDES = settings.GROUP_SHARE / 2  # Of the memory, a group's own sides may take so much.


class _Case(NamedTuple):
    call: Prepared
    bounds: Rows | None


def solve_cases(
    session: Session, call: str, cases: Iterable[Mapping[str, Any]], keywords: dict[str, Any]
) -> list[Result]:
    started, call = clock.now(), one_of("call", call, REQUESTS)
    seconds = Options(time_limit=keywords.pop("time_limit", None)).checked()[1].seconds
    is_shown = keywords.pop("progress", False)
    if isinstance(cases, Mapping):
        raise InputError("cases must be a list of dicts, and not one dict")
    if keywords.get("checkpoint") is not None:
        raise InputError("cases cannot share a checkpoint; give each case its own")
    with session.executor.in_use():
        prepared = [_prepared(session, call, k, case, keywords) for k, case in enumerate(cases)]
        with live_count(len(prepared)) if is_shown else nullcontext() as show:
            listener = UserListener(show)
            watch = Watch(listener, seconds, clock.now() - started)
            with listener.catching_signals():
                return _Cases(session, prepared, listener, watch).results()


def _prepared(
    session: Session, call: str, place: int, case: Mapping[str, Any], common: Mapping[str, Any]
) -> _Case:
    """A case is refused before any is solved, so that no work is lost."""
    try:
        if not isinstance(case, Mapping):
            raise InputError(f"a case must be a dict of keywords, not {type(case).__name__}")
        given = {**common, **case}
        b, lower, bounds = (given.pop(name, None) for name in _SYSTEM_KEYWORDS)
        options = {name: given.pop(name) for name in Options._fields if name in given}
        if unknown := given.keys() - _KEYWORDS[call]:
            raise InputError(f"{call} has no keyword {unknown.pop()!r}")
        request, sides = REQUESTS[call](**given), {"b": b, "lower": lower}
        prepared = session.prepare(request, Options(**options)._replace(progress=False), sides)
        return _Case(prepared, session.system.checked_bounds(bounds))
    except InputError as error:
        raise InputError(f"case {place}: {error}") from None


_KEYWORDS = {call: set(inspect.signature(make).parameters) for call, make in REQUESTS.items()}


class _Cases:
    def __init__(
        self, session: Session, cases: list[_Case], listener: UserListener, watch: Watch
    ) -> None:
        self._session, self._cases, self._listener, self._watch = session, cases, listener, watch
        self._results: list[Result] = []
        self._errors: list[Exception] = []

    def results(self) -> list[Result]:
        """If no case has a result, the fault is the model's, and its error is raised."""
        cases, results = self._cases, self._results
        size = self._group_size()
        while rest := cases[len(results) :]:
            try:
                self._watch.poll()
            except Stopped as stop:
                results += [_unsolved(case, stop.status, stop.message) for case in rest]
                break
            group = rest[: math.ceil(len(rest) / math.ceil(len(rest) / size))]
            try:
                self._solve(group)
            except Exception as error:
                for case in rest if isinstance(error, ClusterError) else group:
                    self._note_failure(case, error)
        if len(self._errors) == len(cases) > 0:
            raise self._errors[0]
        if self._errors:
            warn(f"{len(self._errors)} of the cases failed, and are `stalled`: {self._errors[0]}")
        return results

    def _group_size(self) -> int:
        session, cases = self._session, self._cases
        system, first = session.system, cases[0].call if cases else None
        if not first or len(cases) == 1 or system.stack.in_memory or not system.stack.rows:
            return 1
        if any(c.call.checkpoint or c.call.callback is not first.callback for c in cases):
            return 1
        job = OnCase(GroupSize(first.solve), system.case)
        size = session.executor.run(job, system.stack, UserListener(), clock.now())
        copied = max(
            sum(v.nbytes for name, v in case.call.vectors.items() if _is_copied(name, v))
            for case in cases
        )
        room = _SHARE_FOR_SIDES * memory_budget(session.executor.memory_limit)
        return max(1, min(size, int(room / max(1, copied))))

    def _solve(self, group: list[_Case]) -> None:
        session, started = self._session, clock.now()
        calls = [self._within_the_limit(case.call, started) for case in group]
        if len(group) == 1:
            system = _with_bounds(session.system, group[0])
            self._results.append(session.run(calls[0], system, self._listener, started))
            self._listener.tell(CaseDone())
            return
        systems = [
            session.with_vectors(_with_bounds(session.system, case), case.call.vectors)
            for case in group
        ]
        pieces = {part: piece for own in systems for part, piece in own.stack.pieces.items()}
        stack = replace(session.system.stack, pieces=session.system.stack.pieces | pieces)
        pairs = zip(calls, systems, strict=True)
        job = SolveGroup([WarmSolve(call.solve, own.case, call.remembers) for call, own in pairs])
        self._listener.callback, self._listener.save = calls[0].callback, None
        results = session.executor.run(job, stack, self._listener, started)
        for case, system, result in zip(group, systems, results, strict=True):
            if isinstance(result, Result):
                self._results.append(named_result(result, system))
            else:
                self._note_failure(case, result)

    def _within_the_limit(self, call: Prepared, now: float) -> Prepared:
        limits, left = call.solve.limits, self._watch.deadline - now
        if limits.seconds <= left:
            return call
        return call._replace(solve=replace(call.solve, limits=replace(limits, seconds=left)))

    def _note_failure(self, case: _Case, error: Exception) -> None:
        self._errors.append(error)
        message = f"No verdict: this case failed with {type(error).__name__}: {error}"
        self._results.append(_unsolved(case, Status.STALLED, message))


def _is_copied(name: str, vector: Any) -> bool:
    return name in _SYSTEM_KEYWORDS and isinstance(vector, np.ndarray)


def _with_bounds(system: System, case: _Case) -> System:
    return system if case.bounds is system.bounds else replace(system, bounds=case.bounds)


def _unsolved(case: _Case, status: Status, message: str) -> Result:
    solve = case.call.solve
    return Result(
        x=solve.x0, status=status, message=message, stage="grabp", iterations=0, passes=0.0,
        seconds=0.0, max_violation=math.nan, history=np.zeros(0, HISTORY_FIELDS), certificate=None,
        seed=solve.state.seed,
    )  # fmt: skip
