"""What every method needs around its mathematics: limits, history, verdicts and saved state."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.questions import Answer, Digest, Measure, Question, Residual, Survey
from grabp_dist._core import clock
from grabp_dist._core.cached import cached_property
from grabp_dist._core.certificate import Certificate, certificate_of, flaw
from grabp_dist._core.errors import InputError
from grabp_dist._core.loss import Loss
from grabp_dist._core.result import HISTORY_FIELDS, Progress, Result, StageProgress, Status, counted
from grabp_dist._core.rows import Picked, Rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Stopped, Watch
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.stopping import Rule

TRY_AUTO = "Try method='auto', which finishes exactly and can prove infeasibility."
NEAREST_FOUND = "x is the nearest point that meets every row."
RAISE_MEMORY = "Raise memory_limit."
_PROVED = (Status.FEASIBLE, Status.OPTIMAL, Status.INFEASIBLE)
_MOST_HISTORY = 4096
_SECONDS_BETWEEN_REPORTS = 0.1
_SECONDS_BETWEEN_SAVES = 1.0
_LONGEST_SHARE_SAVING = 0.05


@dataclass
class State:
    """Everything that a checkpoint keeps."""

    x: Floats
    rule: Rule
    seed: int
    best_x: Floats
    best_error: float = math.inf
    best_violation: float = math.nan
    iteration: int = 0
    calibrated: bool = False
    # The error and the iteration at the last real improvement, by which a stall is judged.
    milestone: tuple[float, int] = (math.inf, 0)
    passes: float = 0.0
    seconds: float = 0.0
    history: list[tuple[int, float, float, float]] = field(default_factory=list)
    history_stride: int = 1
    momentum: Floats = field(default_factory=lambda: np.zeros(0))  # a method's second vector
    problem: str = ""  # a digest of the rows
    arrays: dict[str, Any] = field(default_factory=dict)  # whatever else a method needs to go on


@dataclass(frozen=True)
class Limits:
    max_iter: int | None = None
    seconds: float = math.inf
    report_all: bool = False
    report_some: bool = False
    save: bool = False


@dataclass(frozen=True)
class Outcome:
    """How a method has ended. Its x is the best one in the run's state."""

    status: Status
    message: str
    certificate: Certificate | None = None
    fields: dict[str, Any] = field(default_factory=dict)  # These are further ones of the result.

    @classmethod
    def of_stop(cls, stop: Stopped) -> "Outcome":
        return cls(stop.status, stop.message)

    @property
    def has_point(self) -> bool:
        return self.status in (Status.FEASIBLE, Status.OPTIMAL, Status.UNBOUNDED)

    def extended(self, remark: str = "", **fields: Any) -> "Outcome":
        message = f"{self.message} {remark}" if remark else self.message
        return Outcome(self.status, message, self.certificate, self.fields | fields)


class Method:
    """The base of the public method classes."""

    _in_memory_only = _starts_warm = _takes_operators = False
    _if_cut_short = "Pass x as x0 to go on from it."
    _if_infeasible = "There may be others; `relax` finds the best compromise."

    @property
    def _loss(self) -> Loss | None:
        return None

    def _drive(self, run: "Run") -> Outcome:
        raise NotImplementedError

    def _unconstrained(self, run: "Run") -> Outcome:
        return Outcome(Status.FEASIBLE, "There are no constraints.")

    def _keep(self, **checked: object) -> None:
        """Store checked values, as plain Python numbers, in the frozen fields."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Solve:
    method: Method
    x0: Floats
    state: State
    limits: Limits
    memory_limit: int | None

    @property
    def seconds(self) -> float:
        return self.limits.seconds

    def __call__(self, engine: Engine, watch: Watch, memo: dict[str, Any] | None = None) -> Result:
        """With a `memo`, the method may start from an earlier solve, and leaves its own end.

        A start is never to cost a verdict, so a stall is tried again without it.
        """
        run, fresh = Run(self, engine, watch), copy.copy(self.state)
        run.memo, fresh.history = memo if self.method._starts_warm else None, []
        end = self._outcome(run)
        if not (run.is_warm and end.status is Status.STALLED):
            return run.result(end)
        assert memo
        memo.clear()
        fresh.passes = run.state.passes
        return replace(self, state=fresh)(engine, watch, memo)

    def _outcome(self, run: "Run") -> Outcome:
        try:
            with np.errstate(all="ignore"):  # overflow is looked for where it matters
                run.identify()
                if run.layout.chunks:
                    end = self.method._drive(run)
                else:
                    run.state.best_violation = 0.0
                    end = self.method._unconstrained(run)
        except Stopped as stop:
            end = Outcome.of_stop(stop)
        if end.status in (Status.INTERRUPTED, Status.TIME_LIMIT, Status.ITERATION_LIMIT):
            return end.extended(self.method._if_cut_short)
        return end


class Run:
    def __init__(self, job: Solve, engine: Engine, watch: Watch) -> None:
        self.engine, self.layout, self.state = engine, engine.layout, job.state
        self.limits, self.watch, self.poll = job.limits, watch, watch.poll
        self.job, self.memory_limit = job, job.memory_limit
        self.x0, self.stage = job.x0, "grabp"
        self._if_infeasible = job.method._if_infeasible
        self._seconds_before = self.state.seconds
        self._resumed_at = self.state.iteration
        self._next_report = self._next_save = 0.0
        self._last: tuple[int, float, float, float] | None = None
        self._identified = False
        self._steps = 0
        self.memo: dict[str, Any] | None = None
        self.is_warm = False  # It has started from an earlier call's end.
        self.best_value = math.inf  # the objective at the best x, if that is feasible
        self._noise_rows: Sequence[int] = ()
        self.ends_at_best = False  # even when the iterations run out

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        return self.engine.ask(question, chunks)

    @contextmanager
    def winding_up(self, rows: Rows | None) -> Iterator[None]:
        """After the end: no callback is told, and questions go to these rows, if any."""
        engine, self.limits = self.engine, replace(self.limits, report_all=False)
        with nullcontext(engine) if rows is None else engine.local(rows) as self.engine:
            try:
                yield
            finally:
                self.engine = engine

    @cached_property
    def bound_rows(self) -> list[Picked]:
        chunks = range(self.layout.chunks_of_a, self.layout.chunks)
        return self.ask(Sample(1, (0,), self.layout.rows), chunks) if chunks else []

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        low, high = np.full(self.layout.columns, -np.inf), np.full(self.layout.columns, np.inf)
        for part in self.bound_rows:
            columns = part.numbers - self.layout.first_bound
            low[columns] = part.parent.lower_or_infinite[part.picks]
            high[columns] = part.parent.upper[part.picks]
        return low, high

    def count(self, rows_read: int) -> None:
        self.state.passes += rows_read / self.layout.all_rows

    def identify(self) -> None:
        """Tie the saved state to this problem, and refuse that of another."""
        if not self.limits.save:
            return
        layout = self.layout
        # A store knows the digest of its rows, which leaves only the chunk of the bounds.
        unknown = range(layout.chunks_of_a if layout.digest else 0, layout.chunks)
        digest = (layout.digest or "") + (self.ask(Digest(), unknown).hex() if unknown else "")
        digest += f":{layout.rows}x{layout.columns}"
        if self.state.problem not in ("", digest):
            raise InputError(
                "the checkpoint belongs to another problem, or to other chunks of this one; "
                "delete it or choose another path"
            )
        self.state.problem, self._identified = digest, True

    def observe(self, x: Floats, residual: Residual, iteration: int) -> Outcome | None:
        """Take note of an iterate that was measured on all rows. Returns the run's end, if due."""
        if self.note(x, residual, iteration):
            return self.point_found()
        return self.contradiction(residual.survey) or self.limit_reached()

    def point_found(self) -> Outcome:
        rule = self.state.rule
        return Outcome(Status.FEASIBLE, f"x meets the {rule.name!r} rule at tol={rule.tol:g}.")

    def note(self, x: Floats, residual: Residual, iteration: int, value: float = 0.0) -> bool:
        """Whether x is feasible. `value` is its objective, if there is one."""
        state = self.state
        if not state.calibrated:
            state.rule, state.calibrated = state.rule.calibrated(residual), True
        error = state.rule.error(residual)
        self.offer(x, error, residual.largest, value)
        self.advance(x, residual.largest, iteration)
        return error <= state.rule.tol

    def offer(self, x: Floats, error: float, violation: float, value: float) -> None:
        """The best point is the feasible one of least value, or else the one of least error."""
        state = self.state
        if error <= state.rule.tol:
            if not (state.best_error > state.rule.tol or value <= self.best_value):
                return
            self.best_value = value
        elif not error <= state.best_error:
            return
        state.best_x, state.best_error, state.best_violation = x, error, violation

    def advance(self, x: Floats, violation: float, iteration: int) -> None:
        self.state.x, self.state.iteration = x, iteration
        self._record(x, violation)

    def settle_on(self, x: Floats, violation: float) -> None:
        """A point that has been proved is the answer, though another may be a shade cheaper."""
        self.state.best_x, self.state.best_violation = x, violation

    def note_noise(self, rows: Indices) -> None:
        """Take note of the rows of rounding noise on which the latest weights rest."""
        self._noise_rows = rows.tolist()

    def note_round(self, remark: str) -> None:
        """Take note of an iteration that has left x as it was."""
        self.state.iteration += 1
        self._record(self.state.x, self.state.best_violation, remark)

    def calibrate_at(self, x: Floats) -> Outcome | None:
        """Take the rule's reference from a point that is no iterate. A row may end the run."""
        if (state := self.state).calibrated:
            return None
        residual = self.ask(Measure(x, state.rule.tol, survey=True))
        self.count(residual.read)
        state.rule, state.calibrated = state.rule.calibrated(residual), True
        return self.contradiction(residual.survey)

    def note_step(self, stage: str, violation: float) -> None:
        """Take note of a step within an iteration, which was measured on the working set only."""
        self._steps = self._steps + 1 if stage == self.stage else 0
        self.stage, now = stage, self._elapsed()
        if self._steps % self.state.history_stride == 0:
            self._remember((self.state.iteration, self.state.passes, now, violation))
        if self.limits.report_some and now >= self._next_report:
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
            self.watch.listener.tell(StageProgress(stage, self._steps, now, violation))
        self.poll()

    def limit_reached(self) -> Outcome | None:
        if self.limits.max_iter is not None and self.state.iteration >= self.limits.max_iter:
            message = "Out of iterations, with no verdict. Raise max_iter."
            return Outcome(Status.ITERATION_LIMIT, message)
        self.poll()
        return None

    def stall(self, residual: Residual, patience: int) -> Outcome | None:
        """With no limit set, a method that proves nothing would run for ever if no x exists."""
        state = self.state
        best, reached = state.milestone
        idle = state.iteration - reached
        unlimited = self.limits.max_iter is None and self.limits.seconds == math.inf
        if residual.largest < 0.99 * best:
            state.milestone = residual.largest, state.iteration
        elif unlimited and idle > max(patience, reached):
            return stalled(f"the violation has not fallen in {idle:,} iterations. {TRY_AUTO}")
        return None

    def proof(self, numbers: Indices, weights: Floats, irreducible: bool = True) -> Outcome:
        """The end of the run, given weights that have passed `flaw` on the user's rows."""
        certificate = certificate_of(numbers, weights, self.layout.first_bound)
        parts = [(len(set(certificate.rows)), "row"), (len(certificate.bound_columns), "bound")]
        counts = " and ".join(counted(n, noun) for n, noun in parts if n)
        message = f"No x exists: the certificate names a conflict in {counts}."
        if not irreducible:
            message += " It was not pruned to a single conflict, and may hold many."
        message += f" {self._if_infeasible}"
        return Outcome(Status.INFEASIBLE, message, certificate)

    def result(self, end: Outcome) -> Result:
        state = self.state
        # A proof may come from a sample, but no verdict is given on rows that nobody has checked.
        if math.isnan(state.best_violation) and (end.certificate or self.layout.in_memory):
            with suppress(Stopped):
                residual = self.ask(Measure(state.best_x, state.rule.tol))
                self.count(residual.read)
                state.best_violation = residual.largest
                self._last = state.iteration, state.passes, self._elapsed(), residual.largest
        state.seconds = self._elapsed()
        history = state.history[:]
        if self._last is not None and not (history and history[-1][::3] == self._last[::3]):
            history.append((self._last[0], state.passes, state.seconds, self._last[3]))
        if self._identified:
            self.watch.listener.tell(state)
        x, violation = state.best_x, state.best_violation
        if end.status is Status.ITERATION_LIMIT and not self.ends_at_best:
            x, violation = state.x, history[-1][3]
        return Result(
            x=x,
            status=end.status,
            message=end.message,
            stage=self.stage,
            iterations=state.iteration,
            passes=state.passes,
            seconds=state.seconds,
            max_violation=violation,
            history=np.array(history, HISTORY_FIELDS),
            certificate=end.certificate,
            seed=state.seed,
            _noise_rows=self._noise_rows if end.status in _PROVED else (),
            **end.fields,
        )

    def _elapsed(self) -> float:
        return self._seconds_before + clock.now() - self.watch.started

    def _remember(self, entry: tuple[int, float, float, float]) -> None:
        history = self.state.history
        history.append(entry)
        if len(history) > _MOST_HISTORY:
            self.state.history_stride *= 2
            del history[1::2]

    def _record(self, x: Floats, violation: float, remark: str = "") -> None:
        state, limits = self.state, self.limits
        state.seconds = now = self._elapsed()
        self._last = entry = (state.iteration, state.passes, now, violation)
        repeated = bool(state.history) and state.history[-1][::3] == entry[::3]
        if not state.history or (state.iteration % state.history_stride == 0 and not repeated):
            self._remember(entry)
        if limits.save and now >= self._next_save:
            self.watch.listener.tell(replace(state, history=state.history[:]))
            cost = self._elapsed() - now
            self._next_save = now + max(_SECONDS_BETWEEN_SAVES, cost / _LONGEST_SHARE_SAVING)
        due = limits.report_all or (limits.report_some and now >= self._next_report)
        if due and state.iteration > self._resumed_at:
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
            self.watch.listener.tell(Progress(*entry, x.copy(), remark))

    def contradiction(self, survey: Survey | None) -> Outcome | None:
        """The end of the run, if one row is a proof by itself."""
        row = survey.contradiction if survey else None
        if row is None:
            return None
        for signs in ([1.0], [-1.0], [1.0, -1.0]):
            rows: Rows = take_rows(row, np.zeros(len(signs), np.int64))
            if flaw(rows, np.array(signs), min(self.state.rule.tol, 1e-8), 0.0) is None:
                self.stage = "scan"
                return self.proof(rows.known_numbers, np.array(signs))
        return None


def stalled(reason: str) -> Outcome:
    return Outcome(Status.STALLED, f"No verdict: {reason}")
