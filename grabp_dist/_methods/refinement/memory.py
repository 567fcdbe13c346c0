"""What the calls of a `Model` read from their host's memo, and what they leave there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.problem import Objective
from grabp_dist._core.rows import Picked, is_among
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.scales import Geometry
from grabp_dist._methods.placement.matrix import is_on_driver
from grabp_dist._methods.refinement.review import Attempt, Review
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.forecast import Forecast
from grabp_dist._methods.working_set.state import WorkingSetState
from grabp_dist._methods.working_set.task import Task
from grabp_dist._methods.working_set.warm import WarmStart

_KEY, _HESSIANS = "solved", "hessians"


class Memory(NamedTuple):
    point: Floats | None = None
    start: WarmStart | None = None
    geometry: Geometry | None = None


def recall(run: Run) -> Memory:
    """A run that is resumed, or whose rule or limit refers to its own start, keeps that."""
    state = run.state
    if not run.memo or state.calibrated or state.rule.name != "rows" or run.limits.max_iter == 0:
        return Memory()
    memory: Memory = run.memo.get(_KEY, Memory())
    return memory


def convex_objective(run: Run, objective: Objective) -> Objective:
    """See `made_convex`. A Q that the last call had too is not tested again."""
    from grabp_dist._methods.solvers.convexity import made_convex

    memo = {} if run.memo is None else run.memo
    given, convex = memo.get(_HESSIANS, (None, None))
    if given and given.equals(objective.hessian):
        return objective if convex is objective.hessian else replace(objective, hessian=convex)
    mended = made_convex(objective, run.poll, run.memory_limit)
    memo[_HESSIANS] = objective.hessian, mended.hessian
    return mended


def remember(run: Run, task: Task, attempt: Attempt, review: Review) -> None:
    """The attempt has found a point. One that has not leaves the memo as it was."""
    if run.memo is None:
        return
    old: Memory = run.memo.get(_KEY, Memory())
    x, start = attempt.x.copy(), old.start
    if not task.wants_any_point and attempt.solved and attempt.solved.working:
        start = _start(run, task, attempt.solved.working, x, old.start, bool(attempt.moved))
        is_old = old.start and old.start.specimen is review.specimen
        drawn_from = old.start.drawn_from if old.start and is_old else run.layout.rows
        start = start._replace(specimen=review.specimen, drawn_from=drawn_from)
        if not attempt.moved:
            start = start._replace(column_scale=attempt.solved.column_scale)
    run.memo[_KEY] = Memory(x, start, review.measured or old.geometry)


def _start(
    run: Run, task: Task, working: WorkingSetState, x: Floats, old: WarmStart | None, is_moved: bool
) -> WarmStart:
    rows, layout = working.held.rows, run.layout
    is_row = rows.known_numbers < layout.first_bound
    is_basic = is_among(rows.known_numbers, working.basis.numbers) & is_row
    basic = rows.known_positions[is_basic]
    overlap = int(is_among(basic, old.positions).sum()) if old else 0
    foresight = overlap / len(basic) if len(basic) else 1.0
    is_dual = run.stage in ("dual", "highs") and not working.model
    size = _dual_size(working, layout, old, foresight) if is_dual else working.size
    picks: Indices = is_row.nonzero()[0]
    is_here = is_on_driver(rows.A)
    if len(picks) > settings.CARRIED_SLACK * size or not is_here:
        nearness = np.where(
            is_row, working.held.distances(working.x) if is_here else -np.inf, -np.inf
        )
        picks = largest_keys(np.where(is_basic, np.inf, nearness), max(size, len(basic)))
    copy = Picked(rows, picks, rows.known_numbers[picks], False)
    forecast = None
    if working.model:  # In other coordinates, its rows tell nothing of how x has moved.
        earlier = old.forecast if old and not is_moved else None
        forecast = Forecast.after(working.model, x, working.trend, earlier)
    return WarmStart(
        x=x,
        push=task.objective.gradient(x),
        basis=working.basis,
        positions=rows.known_positions[picks],
        copy=copy.lightened() if is_here and not is_moved else None,
        is_moved=is_moved,
        layout=layout,
        loss=task.loss,
        size=size,
        is_dual=is_dual,
        foresight=foresight,
        forecast=forecast,
    )


def _dual_size(
    working: WorkingSetState, layout: Layout, old: WarmStart | None, foresight: float
) -> int:
    """A dual method needs few rows beside its basis, and more if those were nearly enough."""
    n = layout.columns
    least = max(settings.FEWEST_CARRIED_ROWS, settings.CARRIED_ROWS_PER_COLUMN * n)
    if not (old and old.is_dual):
        return least
    wants_more = working.rounds > 0 and foresight >= settings.PROMISING_SHARE
    most = min(settings.MOST_CARRIED_ROWS_PER_COLUMN * n, settings.DUAL_SHARE * layout.rows)
    return int(max(least, min(old.size * settings.CARRIED_CHANGES[wants_more], most)))
