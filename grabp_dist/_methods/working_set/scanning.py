"""The pass over all rows, which measures x and offers the rows that matter there."""

import math

import numpy as np

from grabp_dist._blocks import candidates
from grabp_dist._blocks.candidates import NO_CANDIDATES, Shortlist, largest_keys
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.pricing import Price, PriceFew, Prices
from grabp_dist._blocks.questions import Answer, Measure, Question, Residual
from grabp_dist._blocks.rays import RayScan
from grabp_dist._core.duality import RAY_TOL, ray_flaw
from grabp_dist._core.loss import SUM
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.working_set import selection, sizing
from grabp_dist._methods.working_set.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Point, Scan, Solution, WorkingSetState

_SCAN_STREAM = 4


def scan(search: Search, working: WorkingSetState, solution: Solution) -> Scan | Outcome:
    """A row that no x can meet ends the run."""
    run, x = search.run, solution.x
    if solution.ray is not None:
        along = _along_ray(search, working, solution, solution.ray)
        # If no hard row stops the ray, then a model has missed soft rows, and is drawn again.
        if along.ray is not None or len(along.offered.violated()) or not solution.wants_sample:
            return along
    elif part := _of_some_chunks(search, working, solution):
        return part
    if solution.is_last or (working.size == run.layout.rows and not solution.wants_sample):
        residual, point = measure(search, x, working.cutoff, listing=True)
        found = Scan(NO_CANDIDATES, point)
    else:
        residual, point, found = _with_offers(search, working, solution)
    iteration = run.state.iteration + (not np.array_equal(x, run.state.x))
    residual = residual._replace(largest=point.violation)
    point = point._replace(is_feasible=run.note(x, residual, iteration, point.objective))
    if run.state.best_x is x:
        search.incumbent.point = point
    end = None if point.is_feasible else run.contradiction(residual.survey)
    return end or found._replace(point=point)


def measure(
    search: Search, x: Floats, cutoff: float = math.inf, listing: bool = False
) -> tuple[Residual, Point]:
    """A pass that brings no rows, and has no effect on the rounds."""
    run, loss, question = search.run, search.task.loss, _measure(search, x)
    if loss is None:
        return _unpriced(search, x, run.ask(question))
    price = Price(question, Terms(loss, question.tol, cutoff=cutoff), listing=listing)
    return _priced(search, price, run.ask(price))


def worst_rows(search: Search, x: Floats, quota: int) -> list[Picked]:
    question = candidates.Scan(_measure(search, x), _shortlist(search, 0, quota))
    residual, offered = search.placement.ask(question, None, ())
    search.run.count(residual.read)
    return offered.best(quota).parts + search.run.bound_rows


def worst_added_rows(search: Search, working: WorkingSetState, first: int) -> list[Picked]:
    """Of the chunks that have rows from this position on, as a scan at x would offer them."""
    layout, x, quota = search.run.layout, working.x, sizing.quota(search, working.size)
    chunks = range(int(layout.edges.searchsorted(first, "right")) - 1, layout.chunks_of_a)
    shortlist = _shortlist(
        search, 0, quota, _depth(working.held.distances(x), x, quota), len(chunks)
    )
    residual, offered = search.run.ask(candidates.Scan(Measure(x, 0.0), shortlist), chunks)
    search.run.count(residual.read)
    return offered.best(quota).parts


def _with_offers(
    search: Search, working: WorkingSetState, solution: Solution
) -> tuple[Residual, Point, Scan]:
    x, loss, quota = solution.x, search.task.loss, sizing.quota(search, working.size)
    is_few = search.task.sums_rows and not solution.wants_sample
    depth, distances = math.inf, np.zeros(0)
    if working.rounds or working.is_provisional or is_few:
        distances = solution.held.distances(x)
        # Only a dual method's rounds are so quick that choosing among all rows would slow them.
        share = working.size / search.run.layout.rows if working.is_provisional else 1
        nearest = int(settings.DEPTH_MARGIN * quota * share) + settings.DEPTH_ROWS
        nearest = int(settings.CARRIED_DEPTH * quota) if working.is_carried else nearest
        depth = _depth(distances, x, min(quota, nearest))
    shortlist = _shortlist(search, working.rounds, quota, depth)
    question = _measure(search, x)
    if loss is None:
        residual, offered = _ask(search, working, solution, candidates.Scan(question, shortlist))
        return *_unpriced(search, x, residual), Scan(offered.best(quota))
    terms = Terms(loss, question.tol, level=solution.level, cutoff=working.cutoff)
    may_be_last = bool(solution.duals) or solution.trend.is_near
    if solution.wants_sample:
        trend, size = solution.trend, max(working.size, solution.sample_size)
        terms = terms._replace(column_weights=trend.column_weights, least_weight=trend.least_weight)
        price = Price(question, terms, shortlist, size, may_be_last)
    elif is_few:
        near = solution.held.rows.known_numbers[distances >= -_tight(x)]
        price = PriceFew(question, terms, shortlist, 0, True, np.sort(near), working.usual_pull)
    else:
        price = Price(question, terms, shortlist, 0, may_be_last)
    prices, model = _ask(search, working, solution, price), None
    if solution.wants_sample:
        model = PenaltyModel.of_scan(prices, search.placement, loss)
    return *_priced(search, price, prices), Scan(prices.candidates.best(quota), model=model)


def _along_ray(search: Search, working: WorkingSetState, solution: Solution, ray: Floats) -> Scan:
    run, task, quota = search.run, search.task, sizing.quota(search, working.size)
    shortlist = _shortlist(search, working.rounds, quota)
    question = RayScan(ray, RAY_TOL, task.loss or SUM, shortlist, None, not solution.wants_sample)
    slope, offered = _ask(search, working, solution, question)
    run.count(run.layout.all_rows)
    flaw = ray_flaw(task.objective, ray, slope, run.state.rule.tol, run.layout.first_bound, RAY_TOL)
    model = working.model if solution.wants_sample else None
    return Scan(offered.best(quota), model=model, ray=None if flaw else ray)


def _of_some_chunks(search: Search, working: WorkingSetState, solution: Solution) -> Scan | None:
    """After GRABP on a small sample, as many rows as an ample one has. It often saves a pass."""
    run, ample = search.run, settings.AMPLE_ROWS_PER_COLUMN * search.run.layout.columns
    has_moved = search.schedule.has_projected and solution.x is not working.x
    if working.rounds or working.size >= min(ample, run.layout.rows) or not has_moved:
        return None
    chunks, rows = selection.chunks_all_over(run.layout, ample, 2)
    if rows > settings.PARTIAL_SCAN_SHARE * run.layout.rows:
        return None
    quota = 2 * sizing.quota(search, working.size)
    shortlist = _shortlist(search, 0, quota, chunks=len(chunks))
    question = candidates.Scan(Measure(solution.x, 0.0), shortlist)
    residual, offered = _ask(search, working, solution, question, chunks)
    run.count(residual.read)
    return Scan(offered.best(quota), stands_for=rows)


def _ask(
    search: Search,
    working: WorkingSetState,
    solution: Solution,
    question: Question[Answer],
    chunks: list[int] | None = None,
) -> Answer:
    """The question brings rows, while those that will be read after it must stay where they are."""
    held, m = solution.held, search.run.layout.rows
    if not (search.task.wants_any_point or working.size == m):
        search.placement.allow(min(held.size + sizing.quota(search, working.size), m - 1))
    others = [rows for rows, _ in solution.duals] + [solution.recruits]
    if solution.ray is not None and working.model:
        others.append(working.model.sample)
    in_use = [held.rows.known_positions[selection.may_matter(held) | held.whole]]
    in_use += [rows.known_positions for rows in others if rows]
    return search.placement.ask(question, chunks, in_use)


def _shortlist(
    search: Search, rounds: int, quota: int, depth: float = math.inf, chunks: int | None = None
) -> Shortlist:
    layout, state = search.run.layout, search.run.state
    seed = (state.seed, _SCAN_STREAM, state.iteration, rounds)
    is_cheap = layout.in_memory or layout.rows * layout.row_bytes <= settings.CHEAP_TO_OFFER_BYTES
    return Shortlist(quota, max(1, layout.rows), seed, chunks or layout.chunks, is_cheap, depth)


def _depth(distances: Floats, x: Floats, quota: int) -> float:
    """The nearest rows of all lie no deeper than the nearest held ones. The rest are skipped.

    Tight rows do not count, for they were not drawn for their nearness.
    """
    distances = distances[distances < -_tight(x)]
    if len(nearest := largest_keys(distances, quota)) < quota:
        return math.inf
    return max(0.0, -float(distances[nearest].min()))


def _tight(x: Floats) -> float:
    return settings.TIGHT * float(np.abs(x).max())


def _measure(search: Search, x: Floats) -> Measure:
    rule, is_first = search.run.state.rule, not search.run.state.calibrated
    return Measure(x, rule.tol, survey=is_first, suspects_only=rule.name == "rows")


def _unpriced(search: Search, x: Floats, residual: Residual) -> tuple[Residual, Point]:
    search.run.count(residual.read)
    violations = residual.largest, residual.largest
    return residual, Point(x, search.task.value_at(x), *violations, residual.relative)


def _priced(search: Search, price: Price, prices: Prices) -> tuple[Residual, Point]:
    x, residual, tally = price.x, prices.residual, prices.tally
    search.run.count(residual.read)
    is_count = price.terms.loss.is_count
    value = tally.broken_weight if is_count else search.task.value_at(x) + tally.penalty
    violations = max(residual.largest, tally.largest), residual.largest
    is_listed = price.listing or not tally.broken_weight
    point = Point(x, value, *violations, residual.relative, tally=tally, is_listed=is_listed)
    return residual, point
