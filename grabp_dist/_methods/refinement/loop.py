"""Solve, test the verdict by the problem's own sizes, and solve again where it falls short.

The first attempt is in the user's coordinates, unless a specimen of the rows shows them to be
hopeless. Each later one is centred on the last x, as in iterative refinement.
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from grabp_dist._blocks.coordinates import Basis, Coordinates, power_of_two
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.result import Status
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._engines.job import Finished
from grabp_dist._methods import settings
from grabp_dist._methods.blas import single_threaded_blas
from grabp_dist._methods.exact.subsystem import quantile
from grabp_dist._methods.geometry.scales import Geometry, Scales
from grabp_dist._methods.refinement.call import Call
from grabp_dist._methods.refinement.moved_run import MovedRun
from grabp_dist._methods.refinement.review import Doubt, Outcome, Review
from grabp_dist._methods.run import Run, stalled

_VERDICTS = (Status.FEASIBLE, Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


class _Unsuited(Exception):
    """The user's coordinates are not worth an attempt."""


class Refinement:
    def __init__(self, run: Run, call: Call) -> None:
        self._run, self._call, self._review = run, call, Review(run, call)
        self._plans = 0
        self._margins = list(settings.MARGINS)
        self._margin = 0.0
        self._has_tried_as_given = self._is_coarse = self._is_fine = False

    def pursue(self) -> NoReturn:
        if self._call.objective.hessian and self._call.optimises:
            self._make_convex()
        with single_threaded_blas():
            outcome = self._settled()
            self._review.conclude(outcome)
        raise outcome.end

    def _make_convex(self) -> None:
        from grabp_dist._methods.exact.convexity import made_convex

        run, given = self._run, self._review
        run.findings = lambda x, end: given.measures(x)  # in case a limit comes first
        objective = made_convex(self._call.objective, run.poll, run.memory_limit)
        self._call = replace(self._call, objective=objective)
        self._review = Review(run, self._call)

    def _settled(self) -> Outcome:
        run, review = self._run, self._review
        run.on_first_specimen, fallback = self._look_ahead, None
        try:
            outcome = self._attempt(None)
        except _Unsuited:
            outcome = self._attempt(self._first_plan())
        for attempt in range(settings.MOST_ATTEMPTS):
            if outcome.end.status not in (*_VERDICTS, Status.STALLED):
                break
            try:
                if (doubt := review.doubt(outcome)) is None:
                    return outcome
                if doubt is Doubt.COARSE or (doubt is Doubt.LOOSE and self._call.settles_for_the_rule):
                    fallback = outcome
                if doubt is Doubt.FINAL or attempt + 1 == settings.MOST_ATTEMPTS:
                    break
                plan = self._next_plan(outcome, doubt)
            except Finished as end:
                return fallback or Outcome(end, moved=outcome.moved)
            if plan is None and self._has_tried_as_given:
                break
            outcome = self._attempt(plan)
        if fallback or outcome.end.status not in _VERDICTS:
            return fallback or review.explained(outcome)
        return Outcome(stalled(review.reason), moved=outcome.moved)

    def _attempt(self, plan: Coordinates | None) -> Outcome:
        run, call = self._run, self._call
        moved = plan and MovedRun(run, plan, self._review.bounds, call.objective, call.penalty, call.anchor)
        try:
            call.pursue(moved or run)
        except Finished as end:
            self._has_tried_as_given |= plan is None
            if moved:
                run.stage, run.ends_at_best = moved.stage, True
            return Outcome.of(end, run, moved)

    def _look_ahead(self, specimen: Rows) -> None:
        self._review.specimen = specimen
        if not self._call.looks_ahead:
            return
        geometry = self._review.geometry
        is_weak = geometry.dependence.weakness < settings.VERY_WEAK
        if is_weak or (geometry.is_tall and self._is_far(geometry.at(geometry.centre, True))):
            raise _Unsuited

    def _is_far(self, scales: Scales) -> bool:
        return scales.rows_ratio(self._run.state.rule.tol) > settings.FAR_FROM_PLAIN

    def _first_plan(self) -> Coordinates:
        """A run that is resumed goes on from its x."""
        state, (low, high) = self._run.state, self._review.bounds
        geometry = self._thorough(low == high)
        x = state.x if state.calibrated else geometry.centre
        scales = geometry.at(x, finely=True)
        if not (state.calibrated or scales.is_far_out):
            x = state.x
        return self._plan(scales, np.where(low == high, low, x))

    def _next_plan(self, outcome: Outcome, doubt: Doubt) -> Coordinates | None:
        """None for the user's own coordinates, which are the last resort."""
        (low, high), state, tol = self._review.bounds, self._run.state, self._run.state.rule.tol
        x, last = outcome.x, outcome.moved and outcome.moved.coordinates
        if doubt is Doubt.ROUNDED:
            if not self._margins:
                return None
            self._margin = self._margins.pop(0)
        elif last and doubt in (Doubt.STALLED, Doubt.FALSE_PROOF):
            # The rows may meet only to within their own rounding, which a larger unit allows for.
            if self._is_coarse:
                return None
            self._is_coarse = True
        is_held = (low == high) | (bool(last) & outcome.is_point & ((x <= low) | (x >= high)))
        is_held[outcome.bound_columns] = bool(last)
        x = np.where(is_held, np.where(np.abs(x - low) <= np.abs(x - high), low, high), x)
        self._is_fine |= doubt is Doubt.COARSE
        scales = self._thorough(is_held).at(x, self._is_fine)
        plan = self._plan(scales, x)
        if self._is_coarse:
            noise = ROUNDING * float(scales.terms.max(initial=0)) / max(tol, CANCELLED)
            plan = replace(plan, unit=float(power_of_two(max(64 * plan.unit, noise))))
        state.x = x
        return plan

    def _thorough(self, pinned: Floats) -> Geometry:
        """Once A is copied anyway, even directions that are only rather weak are replaced."""
        given = self._review.geometry
        is_mixing = given.dependence.weakness < 1 or self._plans > 0
        least = settings.INDEPENDENT if is_mixing else settings.WEAK
        return replace(given, least_weakness=least, pinned=pinned if pinned.any() else None)

    def _plan(self, scales: Scales, origin: Floats) -> Coordinates:
        run, geometry, unit = self._run, scales.geometry, scales.unit
        basis = geometry.basis
        if self._call.anchor is not None and not len(basis.mixed):
            basis = Basis.diagonal(np.ones(len(origin)))  # distances are in the user's units
            unit /= min(1.0, quantile(geometry.lengths, 0.5) or 1.0)
        self._plans += 1
        where = origin, float(power_of_two(unit)), basis, run.layout.first_bound
        return Coordinates(*where, run.state.rule.tol, self._margin, serial=self._plans)
