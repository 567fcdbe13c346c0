"""An attempt's outcome, in the user's coordinates, and whether it holds there."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from grabp_dist._blocks.inspection import SlopeChanges
from grabp_dist._blocks.penalty_kernel import CODES, Terms
from grabp_dist._blocks.pricing import Price
from grabp_dist._blocks.questions import Answer, Measure, Question
from grabp_dist._core.certificate import Certificate, added_up, certificate_of
from grabp_dist._core.result import Status
from grabp_dist._core.rounding import CLEANING
from grabp_dist._core.rows import Rows, no_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Finished
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.scales import Geometry
from grabp_dist._methods.geometry.specimen import ask_with_specimen, specimen_from
from grabp_dist._methods.refinement.call import Call
from grabp_dist._methods.refinement.moved_run import MovedRun
from grabp_dist._methods.run import NEAREST_FOUND, RAISE_MEMORY, Run, stalled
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
from grabp_dist._methods.working_set.held_rows import HeldRows


class Doubt(Enum):
    LOOSE = auto()  # x passes by the sizes of its terms, and not by the problem's own
    COARSE = auto()  # x passes, unless differences far below the user's units are meant
    ROUNDED = auto()  # x breaks hard rows once it is rounded to the user's coordinates
    FALSE_PROOF = auto()  # a conflict or a ray does not hold on the user's rows
    STALLED = auto()
    FINAL = auto()  # no other coordinates would help


@dataclass
class Outcome:
    end: Finished
    x: Floats = field(default_factory=lambda: np.zeros(0))
    moved: MovedRun | None = None
    violation: float = np.nan
    fields: dict[str, Any] = field(default_factory=dict)  # of the result

    @classmethod
    def of(cls, end: Finished, run: Run, moved: MovedRun | None) -> "Outcome":
        state = (moved or run).state
        outcome = cls(end, state.best_x, moved, state.best_violation)
        if moved:
            outcome.x = moved.point(state.best_x)
        if outcome.is_point:
            outcome.fields = (moved or run).findings(state.best_x, end)
        return outcome

    @property
    def is_point(self) -> bool:
        return self.end.status in (Status.FEASIBLE, Status.OPTIMAL, Status.UNBOUNDED)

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
    def __init__(self, run: Run, call: Call) -> None:
        self._run, self._call, self._engine = run, call, _CountedEngine(run)
        self._tol = run.state.rule.tol
        self.specimen: Rows | None = None  # from the first sample, unless the run ended before
        self._last_priced: tuple[Floats, float, dict[str, Any]] | None = None
        self.reason = ""  # for the last doubt
        self.is_fine = False  # whether the least differences between rows are taken at their word

    @cached_property
    def geometry(self) -> Geometry:
        call, layout, rows = self._call, self._run.layout, self.specimen
        if rows is None:
            rows = ask_with_specimen(self._engine, Measure(self._run.state.best_x, self._tol))[1]
        return Geometry(rows, layout.rows, call.objective, call.penalty)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        return HeldRows(self._run).bounds

    def doubt(self, outcome: Outcome) -> Doubt | None:
        """None if the outcome stands."""
        status = outcome.end.status
        if status is Status.STALLED:
            return self._of_stall(outcome)
        if status is Status.INFEASIBLE:
            return self._of_conflict(outcome)
        if outcome.moved and (doubt := self._bring_back(outcome, outcome.moved)):
            return doubt
        if status is Status.UNBOUNDED:
            return self._of_ray(outcome)
        if status is Status.OPTIMAL and self._call.optimises and self._call.penalty != "count":
            return self._of_optimum(outcome)
        return self._of_point(outcome)

    def explained(self, outcome: Outcome) -> Outcome:
        """A stall names the columns, if they are its cause."""
        if outcome.end.status is not Status.STALLED:
            return outcome
        if reason := undecidable(self.geometry.at(self._run.state.best_x)):
            return replace(outcome, end=stalled(f"{reason}."))
        if self.geometry.has_noise and RAISE_MEMORY not in outcome.end.message:
            outcome.end.message += f" Some entries of A look like rounding noise. {CLEANING}"
        return outcome

    def conclude(self, outcome: Outcome) -> None:
        """Leave the run with the x and the fields of its result."""
        run, end = self._run, outcome.end
        if outcome.is_point:
            run.settle_on(outcome.x, outcome.violation)
            run.state.x, run.findings = outcome.x, lambda x, end: outcome.fields
        elif outcome.moved or self.reason:
            run.state.x = run.state.best_x
            run.findings = lambda x, end: {} if end.certificate else self.measures(x)
            with suppress(Finished):
                run.state.best_violation = self._violation_at(run.state.best_x)
        if end.status is Status.OPTIMAL and not self._call.optimises:
            outcome.fields.clear()
            end.status, end.message = Status.FEASIBLE, NEAREST_FOUND

    def _of_stall(self, outcome: Outcome) -> Doubt:
        scales = self.geometry.at(outcome.x, self._call.optimises)
        value = self._call.objective.at(outcome.x)
        is_far = max(scales.rows_ratio(self._tol), scales.objective_ratio(value)) > SOLVERS_LEEWAY
        strictly = replace(self.geometry, least_weakness=settings.INDEPENDENT)
        # With Q there is no sure last resort, so a path from the best point is worth a try.
        may_help = is_far or strictly.dependence.weakness < 1 or self._call.objective.hessian
        has_room = RAISE_MEMORY not in outcome.end.message
        return Doubt.STALLED if (may_help or outcome.moved) and has_room else Doubt.FINAL

    def _of_conflict(self, outcome: Outcome) -> Doubt | None:
        proof = outcome.end.certificate
        assert proof is not None
        # The columns of a single row cancel exactly, against its other side or the bounds.
        is_exact = len(set(proof.rows[:3].tolist())) <= 1
        if not outcome.moved and (is_exact or not len(self.geometry.basis.mixed)):
            return None
        if reason := CheckCertificate(self._weights(proof), self._tol).flaw(self._engine):
            self.reason = lost_columns(self.geometry) or (
                f"the rows seem to conflict, but too slightly for a proof in float64: {reason}"
            )
            self.reason += "."
            return Doubt.FALSE_PROOF
        return None

    def _of_ray(self, outcome: Outcome) -> Doubt | None:
        if not (outcome.moved or len(self.geometry.basis.mixed)):
            return self._of_point(outcome)
        call, ray = self._call, outcome.fields["ray"]
        check = CheckRay(self._point(outcome.x), call.objective, ray, call.penalty or "sum")
        if reason := check.flaw(self._engine):
            self.reason = f"the objective seems to fall without end, but {reason}."
            return Doubt.FALSE_PROOF
        return self._of_point(outcome)

    def _of_point(self, outcome: Outcome) -> Doubt | None:
        run, call, x = self._run, self._call, outcome.x
        is_start = np.array_equal(x, run.x0)
        if is_start and x.any() and call.anchor is None:
            return None  # `solve` leaves a start that meets the rule as it is
        if run.state.rule.name != "rows" or call.penalty == "count":
            return None
        # A nearest point has no weights by which to test it.
        is_untested = call.anchor is not None and not (outcome.moved or is_start)
        if not (outcome.violation > 0 or is_untested):
            return None
        test = InvariantTest(self.geometry.at(x), self._tol, SOLVERS_LEEWAY)
        if is_untested and test.scales.rows_ratio(self._tol) > settings.FAR_FROM_PLAIN:
            return self._loose(test, "the rows are far from the origin, beside their slacks")
        is_needed = test.is_needed_for_point(outcome.violation)
        return self._loose(test, test.point_flaw(self._engine) if is_needed else None)

    def _of_optimum(self, outcome: Outcome) -> Doubt | None:
        run, call, x = self._run, self._call, outcome.x
        duals = self._weights(outcome.fields["duals"])
        support, weights, violation = run.support or (no_rows(len(x)), np.zeros(0), 0.0)
        if not (outcome.moved or self.geometry.is_complete):
            self.geometry = self.geometry.with_rows(specimen_from(support, run.layout.first_bound))

        def flaw(test: InvariantTest) -> str | None:
            if test.is_needed(outcome.fields["objective"], violation, support, weights):
                return test.optimum_flaw(self._engine, *duals.in_order(call.penalty))
            return None

        geometry = self.geometry.holding(outcome.bound_columns)
        test = InvariantTest(geometry.at(x), self._tol, SOLVERS_LEEWAY)
        check = CheckOptimum(self._point(x), call.objective, duals, call.penalty, test.leeway)
        doubt = self._loose(test, check.findings(self._engine)[1] if outcome.moved else flaw(test))
        if doubt or self.geometry.is_centre_exact or self.is_fine:
            return doubt
        # Without the rows' centre, the look ahead could not see that they lie close together.
        test = replace(test, scales=geometry.at(x, finely=True))
        if test.scales.rows_ratio(self._tol) > settings.FAR_FROM_PLAIN:
            self.is_fine = bool(test.optimum_flaw(self._engine, *duals.in_order(call.penalty)))
        return Doubt.COARSE if self.is_fine else None

    def _loose(self, test: InvariantTest, reason: str | None) -> Doubt | None:
        if reason is None:
            return None
        if cause := lost_columns(test.scales.geometry):
            self.reason = f"{cause}."
            return Doubt.FINAL
        self.reason = undecidable(test.scales) or f"the proof falls short: {reason}"
        self.reason += "."
        return Doubt.LOOSE

    def _bring_back(self, outcome: Outcome, moved: MovedRun) -> Doubt | None:
        """Rewrite the fields for the user's rows, which x must meet."""
        fields, x, penalty = outcome.fields, outcome.x, self._call.penalty
        report = self._point(x).report(self._engine)
        outcome.violation = self._violation_at(x) if penalty else report.max_violation or 0.0
        if (ray := fields.get("ray")) is not None:
            ray = moved.coordinates.basis @ ray
            fields["ray"] = ray / np.abs(ray).max()
        if (duals := fields.get("duals")) is not None:
            fields["duals"] = self._duals(duals, outcome, moved)
        fields |= self.measures(x)
        if report:
            return None
        self.reason = f"{rounding_advice(self.geometry.at(x))}."
        return Doubt.ROUNDED

    def _duals(self, duals: Certificate, outcome: Outcome, moved: MovedRun) -> Certificate:
        first, penalty = self._run.layout.first_bound, self._call.penalty
        numbers = np.append(duals.rows, first + duals.bound_columns)
        weights = moved.weights(numbers, np.append(duals.weights, duals.bound_weights))
        if penalty in ("sum", "squares"):
            z, factor = moved.state.best_x, moved.cost_unit / moved.coordinates.unit
            question = SlopeChanges(outcome.x, z, moved.coordinates, self._terms, factor)
            parts = zip((numbers, weights), *self._engine.ask(question), strict=True)
            numbers, weights = added_up(*map(np.concatenate, parts))
        return certificate_of(numbers[weights != 0], weights[weights != 0], first)

    def measures(self, x: Floats) -> dict[str, Any]:
        """The fields of a result that any x has."""
        call = self._call
        if not call.penalty:
            return {"objective": call.objective.at(x)} if call.optimises else {}
        with suppress(Finished):  # a pass over rows that stream would take too long now
            return self._priced(x)[1]
        return {"objective": np.nan}

    def _violation_at(self, x: Floats) -> float:
        if self._call.penalty:
            return self._priced(x)[0]
        return self._engine.ask(Measure(x, self._tol)).largest

    def _priced(self, x: Floats) -> tuple[float, dict[str, Any]]:
        if self._last_priced is None or self._last_priced[0] is not x:
            prices = self._engine.ask(Price(Measure(x, self._tol), self._terms, listing=True))
            tally, is_count = prices.tally, self._call.penalty == "count"
            value = tally.broken_weight if is_count else self._call.objective.at(x) + tally.penalty
            fields = {"objective": value, "violated": tally.violated(), "_worst": tally.worst}
            self._last_priced = x, max(prices.residual.largest, tally.largest), fields
        return self._last_priced[1:]

    @property
    def _terms(self) -> Terms:
        return Terms(CODES[self._call.penalty or "sum"], self._tol, np.zeros(0))

    def _point(self, x: Floats) -> CheckPoint:
        return CheckPoint(x, self._run.x0, self._run.state.rule)

    def _weights(self, given: Certificate) -> Weights:
        first = self._run.layout.first_bound
        numbers = np.append(given.rows, first + given.bound_columns)
        return Weights(numbers, np.append(given.weights, given.bound_weights), shuffled=True)
