"""What one call of a `Model` leaves to the next, and the working set that is made from it.

It is only a start: the rounds scan all rows and test their verdict as those of a fresh call do.
"""

from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import Sample
from grabp_dist._blocks.left_rows import Take, parcels_of
from grabp_dist._blocks.questions import Both
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.loss import Loss
from grabp_dist._core.rows import Picked, Rows, gather
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import specimen_from, specimen_size
from grabp_dist._methods.solvers.program import Basis
from grabp_dist._methods.solvers.schedule import NO_SCALE, ColumnScale
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._methods.working_set.forecast import Forecast
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.task import Task


class WarmStart(NamedTuple):
    x: Floats
    push: Floats  # This was the gradient of the cost at x.
    basis: Basis
    positions: Indices  # These rows are in the basis or nearest to x. No bound is among them.
    copy: Picked | None  # It has the same rows, if the driver has them in the user's coordinates.
    layout: Layout
    loss: Loss | None
    size: int
    is_dual: bool  # A dual method found the basis.
    foresight: float  # This share of the basis was among the rows that the call before had left.
    forecast: Forecast | None  # It is given if a sample stood for the soft rows.
    is_moved: bool = False  # The rows did not suit the user's coordinates.
    column_scale: ColumnScale = NO_SCALE
    specimen: Rows | None = None
    drawn_from: int = 0  # There were so many rows when the specimen was drawn.

    def suits(self, task: Task) -> bool:
        """Rows that were near under one loss may mean nothing under another."""
        if task.wants_any_point or (task.loss and task.loss.is_count):
            return False
        return task.loss == self.loss

    def pushes_alike(self, task: Task) -> bool:
        """Whether the new cost pushes x against much the same rows."""
        columns = self.column_scale.columns  # Under `max` it has one more, for the level.
        scale = 1.0 if columns is None else columns[: len(self.x)]
        old, new = scale * self.push, scale * task.objective.gradient(self.x)
        return bool(old @ new >= settings.ALIKE * np.sqrt((old @ old) * (new @ new)))

    def still_fits(self, specimen: Rows, task: Task) -> bool:
        """Whether x lies about as it did among these rows, which have their new sides."""
        if 2 * len(specimen.upper) < specimen_size(len(self.x)) or self.specimen is None:
            return False
        if specimen is self.specimen:
            return True
        old, new = (_typical_slack(rows, self.x) for rows in (self.specimen, specimen))
        return new <= settings.SLACK_GROWTH * old and not (
            task.loss is None and breaks_some(specimen, self.x, settings.BROKEN_SHARE)
        )

    def rows_at_hand(self, layout: Layout) -> list[Picked]:
        return [self.copy] if self.copy and self.layout.overrides == layout.overrides else []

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
        parts = self.rows_at_hand(layout)
        wanted = wanted if parts else np.append(np.sort(self.positions), wanted)
        places = parcels_of(wanted, layout.edges) if len(wanted) else {}
        take = Take({chunk: (picks,) for chunk, (_, picks) in places.items()})
        if is_typical and self.specimen:
            run.count(len(wanted))
            return parts + (run.ask(take, list(places)) if places else []), self.specimen
        sample = Sample(2 * specimen_size(layout.columns) / layout.rows, (0,), layout.rows)
        taken, sampled = run.ask(Both(take, sample), range(layout.chunks_of_a))
        run.count(len(wanted) if layout.in_memory else layout.rows)
        rows = gather(sampled)  # All entries have been checked by now.
        return parts + taken, specimen_from(rows, layout.first_bound, row_norms(rows.A))


def breaks_some(specimen: Rows, x: Floats, share: float = 0.0) -> bool:
    """One of a few random rows stands for more than a scan could bring."""
    excess = specimen.excess(values := specimen.A @ x)
    return bool(np.count_nonzero(excess > settings.TIGHT * np.abs(values)) > share * len(values))


def _typical_slack(rows: Rows, x: Floats) -> float:
    return quantile(np.abs(rows.excess(rows.A @ x)), 0.5)
