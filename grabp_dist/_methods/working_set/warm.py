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
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Trend, WorkingSetState
from grabp_dist._methods.working_set.task import Task


@dataclass(frozen=True)
class WarmStart:
    x: Floats
    basis: Basis
    positions: Indices  # These rows are in the basis or nearest to x. No bound is among them.
    copy: Picked | None  # It has the same rows, if the driver has them in the user's coordinates.
    specimen: Rows | None
    drawn_from: int  # There were so many rows when the specimen was drawn.
    layout: Layout
    loss: Loss | None
    size: int
    is_dual: bool  # A dual method found the basis.
    trend: Trend | None  # It is given if a sample stood for the soft rows.

    @classmethod
    def of(
        cls,
        working: WorkingSetState,
        task: Task,
        layout: Layout,
        specimen: tuple[Rows | None, int],
        x: Floats | None,
        is_dual: bool,
    ) -> "WarmStart":
        """`x` is given if the working set is in other coordinates than the user's."""
        held, numbers = working.held, working.held.rows.known_numbers
        is_row = numbers < layout.first_bound
        picks, size = is_row.nonzero()[0], _dual_size(layout) if is_dual else working.size
        if len(picks) > settings.CARRIED_SLACK * size:
            is_basic = is_among(numbers, working.basis.numbers)
            nearness = held.distances(working.x) if is_on_driver(held.rows.A) else -np.inf
            nearness = np.where(is_row, np.where(is_basic, np.inf, nearness), -np.inf)
            picks = largest_keys(nearness, max(size, int(is_basic.sum())))
        is_usable = x is None and is_on_driver(held.rows.A)
        copy = Picked(held.rows, picks, numbers[picks], False).lightened() if is_usable else None
        x, positions = working.x.copy() if x is None else x, held.rows.known_positions[picks]
        kind = task.loss, size, is_dual, working.trend if working.model else None
        return cls(x, working.basis, positions, copy, specimen[0], specimen[1], layout, *kind)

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
        is_same = self.layout.overrides == layout.overrides
        is_typical = is_same and layout.rows <= settings.SPECIMEN_GROWTH * self.drawn_from
        if is_typical and self.copy and self.specimen:
            return [self.copy], self.specimen
        places = parcels_of(np.sort(self.positions), layout.edges)
        take = Take({chunk: (picks,) for chunk, (_, picks) in places.items()})
        sample = Sample(2 * specimen_size(layout.columns) / layout.rows, (0,), layout.rows)
        parts, sampled = run.ask(Both(take, sample), range(layout.chunks_of_a))
        run.count(len(self.positions) if layout.in_memory else layout.rows)
        return parts, specimen_from(gather(sampled), layout.first_bound)


def _dual_size(layout: Layout) -> int:
    """A dual method needs few rows beside its basis, where other solvers need all that they had."""
    return max(settings.FEWEST_CARRIED_ROWS, settings.CARRIED_ROWS_PER_COLUMN * layout.columns)
