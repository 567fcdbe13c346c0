"""What one call of a `Model` leaves to the next, and the working set that is made from it.

It is only a start: the rounds scan all rows and test their verdict as those of a fresh call do.
"""

from dataclasses import dataclass

import numpy as np

from grabp_dist._blocks.candidates import Sample, largest_keys
from grabp_dist._blocks.left_rows import Take, parcels_of
from grabp_dist._blocks.questions import Both
from grabp_dist._core.loss import Loss
from grabp_dist._core.rows import Picked, Rows, gather, is_among
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import specimen_from, specimen_size
from grabp_dist._methods.placement.matrix import is_on_driver
from grabp_dist._methods.solvers.program import Basis
from grabp_dist._methods.solvers.schedule import NO_SCALE, ColumnScale
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Trend, WorkingSetState
from grabp_dist._methods.working_set.task import Task


@dataclass(frozen=True)
class WarmStart:
    x: Floats
    basis: Basis
    positions: Indices  # These rows are in the basis or nearest to x. No bound is among them.
    copy: Picked | None  # It has the same rows, if the driver has them in the user's coordinates.
    layout: Layout
    loss: Loss | None
    size: int
    trend: Trend | None  # It is given if a sample stood for the soft rows.
    is_moved: bool  # The rows did not suit the user's coordinates.
    is_dual: bool = False  # A dual method found the basis.
    column_scale: ColumnScale = NO_SCALE
    specimen: Rows | None = None
    drawn_from: int = 0  # There were so many rows when the specimen was drawn.

    @classmethod
    def of(
        cls, working: WorkingSetState, task: Task, layout: Layout, size: int, is_moved: bool
    ) -> "WarmStart":
        """With about so many rows."""
        held, numbers = working.held, working.held.rows.known_numbers
        is_row, is_here = numbers < layout.first_bound, is_on_driver(held.rows.A)
        picks = is_row.nonzero()[0]
        if len(picks) > settings.CARRIED_SLACK * size or not is_here:
            is_basic = is_among(numbers, working.basis.numbers)
            nearness = held.distances(working.x) if is_here else -np.inf
            nearness = np.where(is_row, np.where(is_basic, np.inf, nearness), -np.inf)
            picks = largest_keys(nearness, max(size, int(is_basic.sum())))
        copy = None
        if is_here and not is_moved:
            copy = Picked(held.rows, picks, numbers[picks], False).lightened()
        positions, trend = (
            held.rows.known_positions[picks],
            working.trend if working.model else None,
        )
        return cls(
            working.x, working.basis, positions, copy, layout, task.loss, size, trend, is_moved
        )

    def suits(self, task: Task) -> bool:
        """Rows that were near under one loss may mean nothing under another."""
        if task.wants_any_point or (task.loss and task.loss.is_count):
            return False
        return task.loss == self.loss

    def basis_in(self, layout: Layout) -> Basis:
        """Bounds are numbered after the rows, and so move up when rows are added."""
        first, shift = 2 * self.layout.first_bound, layout.first_bound - self.layout.first_bound
        if not shift:
            return self.basis
        active, at_limit = (keys + 2 * shift * (keys >= first) for keys in self.basis[:2])
        return self.basis._replace(active=active, at_limit=at_limit)

    def fetch(self, search: Search) -> tuple[list[Picked], Rows]:
        """The rows with their present sides and weights, and a specimen of all rows."""
        run, layout = search.run, search.run.layout
        is_same, first = self.layout.overrides == layout.overrides, self.layout.rows
        is_typical = is_same and layout.rows <= settings.SPECIMEN_GROWTH * self.drawn_from
        # A few added rows are likely to be cuts, which are meant to bind.
        wanted = np.arange(first, layout.rows if layout.rows - first <= self.size else first)
        parts = [self.copy] if is_same and self.copy else []
        wanted = wanted if parts else np.append(np.sort(self.positions), wanted)
        places = parcels_of(wanted, layout.edges) if len(wanted) else {}
        take = Take({chunk: (picks,) for chunk, (_, picks) in places.items()})
        if is_typical and self.specimen:
            run.count(len(wanted))
            return parts + (run.ask(take, list(places)) if places else []), self.specimen
        sample = Sample(2 * specimen_size(layout.columns) / layout.rows, (0,), layout.rows)
        taken, sampled = run.ask(Both(take, sample), range(layout.chunks_of_a))
        run.count(len(wanted) if layout.in_memory else layout.rows)
        return parts + taken, specimen_from(gather(sampled), layout.first_bound)


def carried_size(working: WorkingSetState, layout: Layout, earlier: WarmStart | None) -> int:
    """A dual method needs few rows beside its basis, and more if those have not been enough."""
    n = layout.columns
    least = max(settings.FEWEST_CARRIED_ROWS, settings.CARRIED_ROWS_PER_COLUMN * n)
    if not (earlier and earlier.is_dual):
        return least
    size = earlier.size * settings.CARRIED_CHANGES[working.rounds > 0]
    most = min(settings.MOST_CARRIED_ROWS_PER_COLUMN * n, settings.DUAL_SHARE * layout.rows)
    return int(max(least, min(size, most)))
