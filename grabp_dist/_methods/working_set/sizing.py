"""How many rows the working set has at first, and the one rule by which it grows."""

from grabp_dist._core.loss import Loss
from grabp_dist._engines.protocol import Layout
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.specimen import specimen_size
from grabp_dist._methods.solvers.interior.work import rows_worth_holding
from grabp_dist._methods.solvers.subsystem import Subsystem, stops_at_bounds
from grabp_dist._methods.working_set.search import Search
from grabp_dist._methods.working_set.state import Solution, WorkingSetState


def first_size(search: Search) -> int:
    """A dual method that starts from the bounds needs a sample only to tell the rows' scale."""
    task, m, n = search.task, search.run.layout.rows, search.run.layout.columns
    if _is_small_for_dual(search) and search.placement.allow(m) == m:
        return m
    wanted = usual_size(search)
    if starts_from_bounds(search):
        wanted = min(wanted, specimen_size(n))
    elif not (task.wants_any_point or task.loss) and n <= settings.MOST_DUAL_COLUMNS:
        # Each round costs the dense dual method about as many steps, however many rows it has.
        affordable = min(settings.CHEAP_BYTES / 8 / n, settings.DUAL_SHARE * m)
        wanted = max(wanted, int(min(_ample_size(search), affordable)))
    wanted = max(settings.FEWEST_ROWS, wanted)
    size = search.placement.allow(m if m <= settings.NEARLY_ALL[0] * wanted else wanted)
    if not task.wants_any_point and n > settings.MOST_COLUMNS:
        return enlarged(search, size, m)  # A round would cost far more than holding rows does.
    return size


def _is_small_for_dual(search: Search) -> bool:
    """The dense dual method prices so few rows sooner than a round could pick some of them."""
    layout, task = search.run.layout, search.task
    if task.wants_any_point or task.loss or layout.columns > settings.FEW_COLUMNS:
        return False
    row_bytes = layout.row_bytes + settings.VECTOR_BYTES
    return layout.in_memory and layout.rows * row_bytes <= settings.SMALL_BYTES


def next_size(search: Search, working: WorkingSetState, solution: Solution) -> int:
    """It grows after a round that has gained too little, or to what the solver can use for free."""
    layout, size = search.run.layout, working.size
    wanted = solution.wanted_rows
    if working.is_provisional and needs_full_size(solution):
        wanted = max(wanted, size_for_interior(search, working.held, solution.wants_sample))
    if solution.is_setback or working.progress.is_setback:
        wanted = max(wanted, settings.GROWTH * size)
    if not (layout.in_memory or search.task.wants_any_point or solution.wants_sample):
        loading = layout.rows * layout.read_row_bytes / layout.row_bytes / settings.LOADING
        wanted = max(wanted, min(int(loading), settings.GROWTH * size))
    return enlarged(search, size, wanted)


def needs_full_size(solution: Solution) -> bool:
    """A warm dual method can do with few rows. A cold start or a sampled loss cannot."""
    return solution.wanted_rows > 0 or solution.wants_sample


def is_slow(earlier: float, error: float) -> bool:
    """Whether a round has gained too little. So the rounds cannot be many."""
    return not error < earlier / settings.GAIN_PER_ROUND


def enlarged(search: Search, size: int, wanted: int) -> int:
    """About so many rows as far as they fit, or all if that is not many more."""
    m, allow = search.run.layout.rows, search.placement.allow
    if size == m or wanted <= size:
        return size
    return m if m <= settings.NEARLY_ALL[1] * wanted and allow(m) == m else max(size, allow(wanted))


def quota(search: Search, size: int) -> int:
    """A scan offers up to so many rows of each of its three kinds."""
    return max(1, int(settings.OFFERED_SHARE * min(size, search.placement.capacity // 2)))


def few_rows(search: Search, size: int) -> int:
    """If no more soft rows are broken, they are all held. Otherwise a sample stands for them."""
    return min(max(size, usual_size(search)), search.placement.capacity) // settings.FEW_BROKEN


def starts_from_bounds(search: Search) -> bool:
    if not search.run.bound_rows:
        return False
    task = search.task
    is_linear = not (task.objective.hessian or (task.loss and task.loss.is_squared))
    return is_linear and stops_at_bounds(task.objective.to_minimise, *search.run.bounds)


def size_for_interior(search: Search, held: Subsystem, is_sample: bool = True) -> int:
    """The usual size; or all rows, if those cost no more than the usual rounds on these would."""
    layout, sums_rows = search.run.layout, search.task.sums_rows
    size = sample_size(search)
    if sums_rows and not is_sample:  # Few rows are broken, so a large set would be idle.
        cheap = int(settings.CHEAP_BYTES / search.placement.row_bytes)
        size = min(size, max(cheap, settings.ROWS_PER_COLUMN * layout.columns))
    size = search.placement.allow(size)
    if search.task.wants_any_point or not (layout.in_memory or sums_rows):
        return size
    worth = rows_worth_holding(held.rows.A, max(size, held.size), sums_rows, search.effort)
    is_whole = layout.rows <= worth and search.placement.allow(layout.rows) == layout.rows
    return layout.rows if is_whole else size


def _ample_size(search: Search) -> int:
    task, n = search.task, search.run.layout.columns
    is_halved = task.optimises and not task.loss and n > settings.MANY_COLUMNS
    return settings.AMPLE_ROWS_PER_COLUMN * n // (2 if is_halved else 1)


def sample_size(search: Search) -> int:
    return max(settings.FEWEST_ROWS, usual_size(search))


def least_size(layout: Layout, loss: Loss | None) -> int:
    """With fewer rows, a solve takes many more passes."""
    m, n = layout.rows, layout.columns
    if loss is None or loss.is_max:
        return settings.ROWS_PER_COLUMN * n
    # This is Portnoy and Koenker's size. A smooth loss needs only its curvature sampled.
    wanted = (m * n) ** (2 / 3) / 10
    if loss.is_squared:
        wanted = min(settings.CURVATURE_ROWS_PER_COLUMN * n, settings.CURVATURE_SHARE * m)
    return max(settings.SOFT_ROWS_PER_COLUMN * n, int(wanted))


def usual_size(search: Search) -> int:
    layout, task, row_bytes = search.run.layout, search.task, search.placement.row_bytes
    m, n = layout.rows, layout.columns
    if task.sums_rows:
        return least_size(layout, task.loss)
    if n > settings.MOST_COLUMNS:
        return settings.FEWEST_ROWS_PER_COLUMN * n
    ample = _ample_size(search)
    if ample <= settings.AMPLE_SHARE * m and ample * row_bytes <= settings.CHEAP_BYTES:
        return ample
    is_small = settings.ROWS_PER_COLUMN * n * row_bytes <= settings.CHEAP_BYTES
    is_short = layout.in_memory and layout.row_bytes <= min(settings.SHORT_ROW_BYTES, n)
    return n * (
        settings.SHORT_ROWS_PER_COLUMN if is_small and is_short else settings.ROWS_PER_COLUMN
    )
