"""Solve, test the verdict by the problem's own sizes, and solve again where it falls short.

The first attempt is in the user's coordinates, unless a specimen of the rows shows them to be
hopeless. Each later one is centred on the last x, as in iterative refinement.
"""

from dataclasses import replace

import numpy as np

from grabp_dist._blocks.coordinates import Basis, Coordinates
from grabp_dist._blocks.scaling import power_of_two
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.result import Status
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Mask
from grabp_dist._engines.job import Stopped
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.scales import Geometry, Scales
from grabp_dist._methods.refinement.memory import convex_objective, recall, remember
from grabp_dist._methods.refinement.moved_run import MovedRun
from grabp_dist._methods.refinement.review import Attempt, Doubt, Review
from grabp_dist._methods.run import Outcome, Run, stalled
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, quantile
from grabp_dist._methods.verification.invariant import SOLVERS_LEEWAY
from grabp_dist._methods.working_set.loop import solve
from grabp_dist._methods.working_set.state import WorkingSetState
from grabp_dist._methods.working_set.task import Task
from grabp_dist._methods.working_set.warm import WarmStart

_VERDICTS = (Status.FEASIBLE, Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


class Refinement:
    def __init__(self, run: Run, task: Task) -> None:
        self._run, self._task, self._review = run, task, Review(run, task)
        self._tol, self._plans = run.state.rule.tol, 0
        self._margins = list(settings.MARGINS)
        self._margin = 0.0
        self._has_tried_as_given = self._is_coarse = self._is_unsuited = False
        self._working: WorkingSetState | WarmStart | None = None

    def outcome(self) -> Outcome:
        run = self._run
        try:
            if self._task.objective.hessian and self._task.optimises:
                self._make_convex()
            with single_threaded_blas():
                self._recall()
                attempt = self._settled()
                if attempt.end.status in (Status.FEASIBLE, Status.OPTIMAL):
                    remember(run, self._task, attempt, self._review)
                return self._review.conclusion(attempt)
        except Stopped as stop:
            return Outcome.of_stop(stop).extended(**self._review.measures(run.state.best_x))

    def centred_run(self) -> Run:
        """For further work about the point that was found: the run itself, if its rows suit."""
        run, (low, high) = self._run, self._run.bounds
        geometry = self._thorough(np.zeros(len(low), bool))
        if geometry.basis.is_mixing(np.isfinite(low) | np.isfinite(high)):
            geometry = replace(geometry, least_weakness=0.0)  # Bounds must stay bounds.
        scales = geometry.at(x := run.state.best_x, finely=True)
        if not len(geometry.basis.mixed) and scales.rows_ratio(self._tol) <= SOLVERS_LEEWAY:
            return run
        plan = self._coarse(self._plan(scales, x), scales, 1)
        return MovedRun(run, plan, self._run.bounds, self._task)

    def _make_convex(self) -> None:
        objective = convex_objective(self._run, self._task.objective)
        self._task = replace(self._task, objective=objective)
        self._review = Review(self._run, self._task)

    def _recall(self) -> None:
        point, start, self._review.earlier = recall(self._run)
        if self._task.wants_any_point and point is not None:
            self._run.state.x, self._run.is_warm = point.copy(), True
        elif start and start.suits(self._task):
            self._working, self._run.is_warm = start, True

    def _settled(self) -> Attempt:
        review, fallback = self._review, None
        attempt = self._attempt(None)
        if self._is_unsuited:
            attempt = self._attempt(self._first_plan())
        for count in range(1, settings.MOST_ATTEMPTS + 1):
            if attempt.end.status not in (*_VERDICTS, Status.STALLED):
                break
            try:
                if (doubt := review.doubt(attempt)) is None:
                    return attempt
                if doubt is Doubt.COARSE or (doubt is Doubt.LOOSE and self._task.wants_any_point):
                    fallback = attempt
                if doubt is Doubt.FINAL or count == settings.MOST_ATTEMPTS:
                    break
                is_last = count + 1 == settings.MOST_ATTEMPTS and not self._has_tried_as_given
                plan = None if is_last else self._next_plan(attempt, doubt)
            except Stopped as stop:
                return fallback or self._without_verdict(attempt, Outcome.of_stop(stop))
            if self._has_tried_as_given if plan is None else _is_repeated(plan, attempt):
                break
            attempt = self._attempt(plan)
        if fallback or attempt.end.status not in _VERDICTS:
            return fallback or review.explained(attempt)
        return self._without_verdict(attempt, stalled(review.reason))

    def _without_verdict(self, attempt: Attempt, end: Outcome) -> Attempt:
        if not (attempt.moved or self._review.reason):
            end = end.extended(**self._review.measures(self._run.state.best_x))
        return Attempt(end, moved=attempt.moved)

    def _attempt(self, plan: Coordinates | None) -> Attempt:
        """Rows have the same numbers in all coordinates, so it starts from the last one's basis."""
        run, is_first = self._run, self._review.specimen is None
        moved = MovedRun(run, plan, self._run.bounds, self._task) if plan else None
        screen = self._is_suited if is_first and not moved else None
        solved = solve(moved or run, moved.task if moved else self._task, self._working, screen)
        self._working = solved.working
        self._has_tried_as_given |= not (plan or (screen and self._is_unsuited))
        if moved:
            run.stage, run.ends_at_best = moved.stage, True
        return Attempt.of(solved, moved)

    def _is_suited(self, specimen: Rows) -> bool:
        """Only for an optimum is the rows' geometry worth measuring before there is a doubt."""
        self._review.specimen = specimen
        # Rows that have suited the last call most likely do so still, and the review will tell.
        has_suited = isinstance(self._working, WarmStart) and not self._working.is_moved
        if self._task.optimises and not has_suited:
            geometry = self._review.geometry.holding(np.flatnonzero(self._is_bounded))
            self._is_unsuited = geometry.dependence.weakness < settings.VERY_WEAK or (
                geometry.is_tall and self._is_far(geometry.at(geometry.centre, True))
            )
        return not self._is_unsuited

    @property
    def _is_bounded(self) -> Mask:
        low, high = self._run.bounds
        return (low > -NO_LIMIT) | (high < NO_LIMIT)

    def _is_far(self, scales: Scales) -> bool:
        return scales.rows_ratio(self._tol) > settings.FAR_FROM_PLAIN

    def _first_plan(self) -> Coordinates:
        """A run that is resumed goes on from its x."""
        state, (low, high) = self._run.state, self._run.bounds
        geometry = self._thorough(low == high)
        x = state.x if state.calibrated else geometry.centre
        scales = geometry.at(x, finely=True)
        if not (state.calibrated or scales.is_far_out):
            x = state.x
        return self._plan(scales, np.where(low == high, low, x))

    def _next_plan(self, attempt: Attempt, doubt: Doubt) -> Coordinates | None:
        """None for the user's own coordinates, which are the last resort."""
        low, high = self._run.bounds
        x, last = attempt.x, attempt.moved and attempt.moved.coordinates
        if doubt is Doubt.ROUNDED:
            if not self._margins:
                return None
            self._margin = self._margins.pop(0)
        elif last and doubt in (Doubt.STALLED, Doubt.FALSE_PROOF):
            # The rows may meet only to within their own rounding, which a larger unit allows for.
            if self._is_coarse:
                return None
            self._is_coarse = True
        is_held = (low == high) | (bool(last) & attempt.end.has_point & ((x <= low) | (x >= high)))
        is_held[attempt.bound_columns] = bool(last)
        x = np.where(is_held, np.where(np.abs(x - low) <= np.abs(x - high), low, high), x)
        scales = self._thorough(is_held).at(x, self._review.is_fine)
        plan = self._plan(scales, x)
        self._run.state.x = x
        return self._coarse(plan, scales, settings.COARSER) if self._is_coarse else plan

    def _coarse(self, plan: Coordinates, scales: Scales, factor: float) -> Coordinates:
        """With a unit so much larger, and large enough for tol to cover the data's own rounding."""
        noise = ROUNDING * float(scales.terms.max(initial=0)) / max(self._tol, CANCELLED)
        return replace(plan, unit=float(power_of_two(max(factor * plan.unit, noise))))

    def _thorough(self, pinned: Mask) -> Geometry:
        """Once A is copied anyway, even directions that are only rather weak are replaced."""
        given = self._review.geometry
        is_mixing = given.dependence.weakness < 1 or self._plans > 0
        least = settings.INDEPENDENT if is_mixing else settings.WEAK
        if least == given.least_weakness and not pinned.any():
            return given
        return replace(given, least_weakness=least, pinned=pinned if pinned.any() else None)

    def _plan(self, scales: Scales, origin: Floats) -> Coordinates:
        run, geometry, unit = self._run, scales.geometry, scales.unit
        basis = geometry.basis
        if self._task.anchor is not None and not len(basis.mixed):
            basis = Basis.diagonal(np.ones(len(origin)))  # Distances are in the user's units.
            unit /= min(1.0, quantile(geometry.lengths, 0.5) or 1.0)
        self._plans += 1
        where = origin, float(power_of_two(unit)), basis, run.layout.first_bound
        return Coordinates(*where, self._tol, self._margin)


def _is_repeated(plan: Coordinates, last: Attempt) -> bool:
    if not last.moved:
        return False
    earlier = last.moved.coordinates
    is_alike = (plan.unit, plan.margin) == (earlier.unit, earlier.margin)
    return is_alike and np.array_equal(plan.origin, earlier.origin)
