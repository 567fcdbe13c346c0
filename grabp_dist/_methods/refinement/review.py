"""An attempt's outcome, in the user's coordinates, and whether it holds there."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from grabp_dist._blocks.inspection import SlopeChanges
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.pricing import Price
from grabp_dist._blocks.questions import Answer, Measure, Question
from grabp_dist._core.cached import cached_property
from grabp_dist._core.certificate import Certificate, added_up, certificate_of
from grabp_dist._core.loss import SUM
from grabp_dist._core.result import Status
from grabp_dist._core.rounding import CLEANING
from grabp_dist._core.rows import Rows, no_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Stopped
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.scales import Geometry, Scales
from grabp_dist._methods.geometry.specimen import ask_with_specimen, specimen_from
from grabp_dist._methods.refinement.moved_run import MovedRun
from grabp_dist._methods.run import NEAREST_FOUND, RAISE_MEMORY, Outcome, Run, stalled
from grabp_dist._methods.verification.checks import (
    CheckCertificate,
    CheckOptimum,
    CheckPoint,
    CheckRay,
    Weights,
)
from grabp_dist._methods.verification.invariant import (
    SOLVERS_LEEWAY,
    InvariantTest,
    lost_columns,
    rounding_advice,
    undecidable,
)
from grabp_dist._methods.working_set.loop import Solved
from grabp_dist._methods.working_set.task import Task


class Doubt(Enum):
    LOOSE = auto()  # x passes by the sizes of its terms, and not by the problem's own.
    COARSE = auto()  # x passes, unless differences far below the user's units are meant.
    ROUNDED = auto()  # x breaks hard rows once it is rounded to the user's coordinates.
    FALSE_PROOF = auto()  # A conflict or a ray does not hold on the user's rows.
    STALLED = auto()
    FINAL = auto()  # No other coordinates would help.


@dataclass
class Attempt:
    end: Outcome
    x: Floats = field(default_factory=lambda: np.zeros(0))
    moved: MovedRun | None = None
    solved: Solved | None = None  # This is the attempt in its own coordinates.
    violation: float = np.nan

    @classmethod
    def of(cls, solved: Solved, moved: MovedRun | None) -> "Attempt":
        x = moved.point(solved.x) if moved else solved.x
        return cls(solved.outcome, x, moved, solved, solved.violation)

    @property
    def fields(self) -> dict[str, Any]:
        return self.end.fields

    @property
    def bound_columns(self) -> Indices:
        duals: Certificate | None = self.fields.get("duals")
        return np.zeros(0, np.int64) if duals is None else duals.bound_columns


class _CountedEngine:
    """The user's rows, with each pass counted in the run."""

    def __init__(self, run: Run) -> None:
        self._run, self.layout, self.threads = run, run.layout, run.engine.threads

    def ask(self, question: Question[Answer], chunks: Sequence[int] | None = None) -> Answer:
        sizes = np.diff(self.layout.edges)
        self._run.count(int(sizes.sum() if chunks is None else sizes[list(chunks)].sum()))
        return self._run.ask(question, chunks)

    def held_rows(self) -> None:
        return None

    def local(self, rows: Rows) -> AbstractContextManager[Engine]:
        return self._run.engine.local(rows)


class Review:
    def __init__(self, run: Run, task: Task) -> None:
        self._run, self._task, self._engine = run, task, _CountedEngine(run)
        self._tol, self._loss = run.state.rule.tol, task.loss or SUM
        self.specimen: Rows | None = None  # The first sample gives it, unless the run ends before.
        self.earlier: Geometry | None = None  # An earlier call on the same A has measured it.
        self.measured: Geometry | None = None  # This is that of the specimen alone.
        self._last_priced: tuple[Floats, float, dict[str, Any]] | None = None
        self.reason = ""  # It explains the last doubt.
        self.is_fine = False  # If true, the least differences between rows are taken at their word.

    @cached_property
    def geometry(self) -> Geometry:
        task, layout, rows = self._task, self._run.layout, self.specimen
        if rows is None:
            rows = ask_with_specimen(self._engine, Measure(self._run.state.best_x, self._tol))[1]
        geometry = Geometry(rows, layout.rows, task.objective, task.loss)
        self.measured = geometry.after(self.earlier) if self.earlier else geometry
        return self.measured

    def doubt(self, attempt: Attempt) -> Doubt | None:
        """None if the outcome stands."""
        status = attempt.end.status
        if status is Status.STALLED:
            return self._of_stall(attempt)
        if status is Status.INFEASIBLE:
            return self._of_conflict(attempt)
        if attempt.moved and (doubt := self._bring_back(attempt, attempt.moved)):
            return doubt
        if status is Status.UNBOUNDED:
            return self._of_ray(attempt)
        if status is Status.OPTIMAL and self._task.optimises and not self._loss.is_count:
            return self._of_optimum(attempt)
        return self._of_point(attempt)

    def explained(self, attempt: Attempt) -> Attempt:
        """A stall names the columns, if they are its cause."""
        if attempt.end.status is not Status.STALLED:
            return attempt
        if reason := undecidable(self.geometry.at(self._run.state.best_x)):
            return replace(attempt, end=stalled(f"{reason}.").extended(**attempt.fields))
        if self.geometry.has_noise and RAISE_MEMORY not in attempt.end.message:
            remark = f"Some entries of A look like rounding noise. {CLEANING}"
            return replace(attempt, end=attempt.end.extended(remark))
        return attempt

    def conclusion(self, attempt: Attempt) -> Outcome:
        """The run's outcome. Its state is left with the x that goes with that."""
        run, end = self._run, attempt.end
        if end.has_point:
            run.settle_on(attempt.x, attempt.violation)
            run.state.x = attempt.x
        elif attempt.moved or self.reason:
            x = run.state.x = run.state.best_x
            with suppress(Stopped):
                run.state.best_violation = self._violation_at(x)
            end = replace(end, fields={} if end.certificate else self.measures(x))
        if end.status is Status.OPTIMAL and not self._task.optimises:
            return Outcome(Status.FEASIBLE, NEAREST_FOUND)
        return end

    def _of_stall(self, attempt: Attempt) -> Doubt:
        scales = self.geometry.at(attempt.x, self._task.optimises)
        value = self._task.objective.at(attempt.x)
        is_far = max(scales.rows_ratio(self._tol), scales.objective_ratio(value)) > SOLVERS_LEEWAY
        strictly = replace(self.geometry, least_weakness=settings.INDEPENDENT)
        # With Q there is no sure last resort, so a path from the best point is worth a try.
        may_help = is_far or strictly.dependence.weakness < 1 or self._task.objective.hessian
        has_room = RAISE_MEMORY not in attempt.end.message
        return Doubt.STALLED if (may_help or attempt.moved) and has_room else Doubt.FINAL

    def _of_conflict(self, attempt: Attempt) -> Doubt | None:
        proof = attempt.end.certificate
        assert proof is not None
        # The columns of a single row cancel exactly, against its other side or the bounds.
        is_exact = len(set(proof.rows[:3].tolist())) <= 1
        if not attempt.moved and (is_exact or not len(self.geometry.basis.mixed)):
            return None
        if reason := CheckCertificate(self._weights(proof), self._tol).flaw(self._engine):
            self.reason = lost_columns(self.geometry) or (
                f"the rows seem to conflict, but too slightly for a proof in float64: {reason}"
            )
            self.reason += "."
            return Doubt.FALSE_PROOF
        return None

    def _of_ray(self, attempt: Attempt) -> Doubt | None:
        if not (attempt.moved or len(self.geometry.basis.mixed)):
            return self._of_point(attempt)
        task, ray = self._task, attempt.fields["ray"]
        check = CheckRay(self._point(attempt.x), task.objective, ray, self._loss)
        if reason := check.flaw(self._engine):
            self.reason = f"the objective seems to fall without end, but {reason}."
            return Doubt.FALSE_PROOF
        return self._of_point(attempt)

    def _of_point(self, attempt: Attempt) -> Doubt | None:
        run, task, x = self._run, self._task, attempt.x
        is_start = np.array_equal(x, run.x0)
        if is_start and x.any() and task.anchor is None:
            return None  # `solve` leaves a start that meets the rule as it is.
        if run.state.rule.name != "rows" or self._loss.is_count:
            return None
        # A nearest point has no weights by which to test it.
        is_untested = task.anchor is not None and not (attempt.moved or is_start)
        if not (attempt.violation > 0 or is_untested):
            return None
        test = self._test(self.geometry.at(x))
        if is_untested and test.scales.rows_ratio(self._tol) > settings.FAR_FROM_PLAIN:
            return self._loose(test, "the rows are far from the origin, beside their slacks")
        is_needed = test.is_needed_for_point(attempt.violation)
        doubt = self._loose(test, test.point_flaw(self._engine) if is_needed else None)
        if doubt or not is_untested or not self.geometry.has_fine_differences:
            return doubt
        ratio = self.geometry.at(x, finely=True).rows_ratio(self._tol)
        self.is_fine = ratio > settings.FAR_FROM_PLAIN
        return Doubt.COARSE if self.is_fine else None

    def _of_optimum(self, attempt: Attempt) -> Doubt | None:
        run, task, x = self._run, self._task, attempt.x
        found = attempt.solved and attempt.solved.support
        support, weights, violation = found or (no_rows(len(x)), np.zeros(0), 0.0)
        if not (attempt.moved or self.geometry.is_complete):
            self.geometry = self.geometry.with_rows(specimen_from(support, run.layout.first_bound))
        geometry = self.geometry.holding(attempt.bound_columns)
        facts = attempt.fields["objective"], violation, support, weights
        # Smaller sizes only make the test more needed, and the least take no fit.
        is_plain = not (attempt.moved or task.loss) and geometry.is_centre_exact
        if is_plain and not self._test(geometry.least_at(x)).is_needed(*facts):
            return None
        duals = self._weights(attempt.fields["duals"])

        def flaw(test: InvariantTest) -> str | None:
            if test.is_needed(*facts):
                return test.optimum_flaw(self._engine, *duals.in_order(task.loss))
            return None

        test = self._test(geometry.at(x))
        check = CheckOptimum(self._point(x), task.objective, duals, task.loss, test.leeway)
        doubt = self._loose(test, check.findings(self._engine)[1] if attempt.moved else flaw(test))
        if doubt or self.geometry.is_centre_exact or self.is_fine:
            return doubt
        # Without the rows' centre, the look ahead could not see that they lie close together.
        test = replace(test, scales=geometry.at(x, finely=True))
        if test.scales.rows_ratio(self._tol) > settings.FAR_FROM_PLAIN:
            self.is_fine = bool(test.optimum_flaw(self._engine, *duals.in_order(task.loss)))
        return Doubt.COARSE if self.is_fine else None

    def _test(self, scales: Scales) -> InvariantTest:
        return InvariantTest(scales, self._tol, SOLVERS_LEEWAY)

    def _loose(self, test: InvariantTest, reason: str | None) -> Doubt | None:
        if reason is None:
            return None
        if cause := lost_columns(test.scales.geometry):
            self.reason = f"{cause}."
            return Doubt.FINAL
        self.reason = undecidable(test.scales) or f"the proof falls short: {reason}"
        self.reason += "."
        return Doubt.LOOSE

    def _bring_back(self, attempt: Attempt, moved: MovedRun) -> Doubt | None:
        """Rewrite the fields for the user's rows, which x must meet."""
        fields, x, loss = attempt.fields, attempt.x, self._task.loss
        report = self._point(x).report(self._engine)
        attempt.violation = self._violation_at(x) if loss else report.max_violation or 0.0
        if (ray := fields.get("ray")) is not None:
            ray = moved.coordinates.basis @ ray
            fields["ray"] = ray / np.abs(ray).max()
        if (duals := fields.get("duals")) is not None:
            fields["duals"] = self._duals(duals, attempt, moved)
        fields.update(self.measures(x))
        if report:
            return None
        self.reason = f"{rounding_advice(self.geometry.at(x))}."
        return Doubt.ROUNDED

    def _duals(self, duals: Certificate, attempt: Attempt, moved: MovedRun) -> Certificate:
        first, loss = self._run.layout.first_bound, self._task.loss
        numbers = np.append(duals.rows, first + duals.bound_columns)
        weights = moved.weights(numbers, np.append(duals.weights, duals.bound_weights))
        if loss and loss.has_slopes:
            assert attempt.solved
            z, factor = attempt.solved.x, moved.cost_unit / moved.coordinates.unit
            question = SlopeChanges(attempt.x, z, moved.coordinates, self._terms, factor)
            parts = zip((numbers, weights), *self._engine.ask(question), strict=True)
            numbers, weights = added_up(*map(np.concatenate, parts))
        return certificate_of(numbers[weights != 0], weights[weights != 0], first)

    def measures(self, x: Floats) -> dict[str, Any]:
        """The fields of a result that any x has."""
        task = self._task
        if not task.loss:
            return {"objective": task.objective.at(x)} if task.optimises else {}
        with suppress(Stopped):  # A pass over rows that stream would take too long now.
            return self._priced(x)[1]
        return {"objective": np.nan}

    def _violation_at(self, x: Floats) -> float:
        if self._task.loss:
            return self._priced(x)[0]
        return self._engine.ask(Measure(x, self._tol)).largest

    def _priced(self, x: Floats) -> tuple[float, dict[str, Any]]:
        if self._last_priced is None or self._last_priced[0] is not x:
            prices = self._engine.ask(Price(Measure(x, self._tol), self._terms, listing=True))
            tally, is_count = prices.tally, self._loss.is_count
            value = tally.broken_weight if is_count else self._task.objective.at(x) + tally.penalty
            fields = {"objective": value, "violated": tally.violated(), "_worst": tally.worst}
            self._last_priced = x, max(prices.residual.largest, tally.largest), fields
        return self._last_priced[1:]

    @property
    def _terms(self) -> Terms:
        return Terms(self._loss, self._tol)

    def _point(self, x: Floats) -> CheckPoint:
        return CheckPoint(x, self._run.x0, self._run.state.rule)

    def _weights(self, given: Certificate) -> Weights:
        first = self._run.layout.first_bound
        numbers = np.append(given.rows, first + given.bound_columns)
        return Weights(numbers, np.append(given.weights, given.bound_weights), shuffled=True)
