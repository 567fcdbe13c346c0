"""A system of linear inequalities."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from grabp_dist._core.hessian import Hessian
from grabp_dist._core.rows import RowSource
from grabp_dist._core.types import Floats


@dataclass(frozen=True, eq=False)
class Objective:
    """costs . x + offset, and x'Qx / 2 if it has a `hessian`."""

    costs: Floats
    offset: float = 0.0
    maximise: bool = False
    quadratic: bool = False  # whether a file had such terms, which were not read
    hessian: Hessian | None = field(default=None, repr=False)

    @property
    def to_minimise(self) -> Floats:
        return -self.costs if self.maximise else self.costs

    @property
    def is_constant(self) -> bool:
        return self.hessian is None and not self.costs.any()

    @property
    def unit(self) -> float:
        """What a unit of x costs, or 1 if that is less."""
        curvature = self.hessian.diagonal.max() if self.hessian else 0
        return min(1.0, float(np.linalg.norm(self.costs) or curvature))

    def at(self, x: Floats) -> float:
        return float(self.costs @ x + self.offset + (self.hessian.at(x) if self.hessian else 0))

    def gradient(self, x: Floats) -> Floats:
        """Of what is minimised."""
        return self.to_minimise + self.hessian @ x if self.hessian else self.to_minimise

    def gradient_sizes(self, x: Floats, size: float) -> Floats:
        """Those of its terms, given the objective's own."""
        return np.abs(self.costs) + (self.hessian.gradient_sizes(x, size) if self.hessian else 0)


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The system lower <= A x <= b, with bounds[0] <= x <= bounds[1].

    Attributes:
        A: (m, n) NumPy, SciPy sparse, Dask or Zarr array.
        b: (m,) upper sides; inf where a row has none.
        lower: (m,) lower sides, -inf where a row has none; or None.
        bounds: a pair of (n,) arrays, infinite where x is unbounded; or None for a free x.
        row_names: a name for each of the user's row numbers, or None.
        column_names: a name for each variable, or None.
        row_numbers: (m,) the user's number for each row of A, if a store has shuffled them or
            holds only some.
        notes: what the reader dropped or assumed, a sentence each.
        objective: the file's objective, for `minimize`; or None.
    """

    A: Any
    b: Any
    _: KW_ONLY
    lower: Any = None
    bounds: tuple[Any, Any] | None = None
    row_names: Sequence[str] | None = None
    column_names: Sequence[str] | None = None
    row_numbers: Any = None
    notes: tuple[str, ...] = ()
    objective: Objective | None = None
    # A store's direct reader. It is no argument, so `dataclasses.replace` cannot leave it stale.
    _source: RowSource | None = field(default=None, init=False)

    def __repr__(self) -> str:
        shape = " x ".join(f"{size:,}" for size in getattr(self.A, "shape", ()))
        extras = [name for name in ("lower", "bounds") if getattr(self, name) is not None]
        return f"<Problem {', '.join([f'{shape} {type(self.A).__name__}', *extras])}>"


def with_source(problem: Problem, source: RowSource) -> Problem:
    """Let solvers read the problem's rows straight from `source`."""
    object.__setattr__(problem, "_source", source)
    return problem
