"""What refinement must know of a call."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from grabp_dist._core.hessian import Hessian
from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats
from grabp_dist._methods.refinement.moved_run import MovedRun
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.feasibility import Feasibility


@dataclass(frozen=True)
class Call:
    """With no more than an objective of 0, it is the search for any point."""

    objective: Objective
    penalty: str | None = None
    optimises: bool = False
    anchor: Floats | None = None  # to which x is to be nearest

    @classmethod
    def any_point(cls, columns: int) -> "Call":
        return cls(Objective(np.zeros(columns)))

    @classmethod
    def nearest_point(cls, anchor: Floats) -> "Call":
        return cls(Objective(-anchor, hessian=Hessian(np.ones(len(anchor)))), anchor=anchor)

    @property
    def looks_ahead(self) -> bool:
        """Whether the rows' geometry is worth measuring before there is a doubt."""
        return self.optimises

    @property
    def settles_for_the_rule(self) -> bool:
        """Whether any x that meets the stopping rule is a true answer."""
        return not self.optimises and self.anchor is None

    def pursue(self, run: Run) -> NoReturn:
        """Each goal loads only what it needs."""
        moved = run if isinstance(run, MovedRun) else None
        objective = moved.objective if moved else self.objective
        if self.settles_for_the_rule:
            Feasibility(run).pursue()
        if self.penalty:
            from grabp_dist._methods.working_set.relaxation.fewest import FewestBroken
            from grabp_dist._methods.working_set.relaxation.largest import LeastLargest
            from grabp_dist._methods.working_set.relaxation.total import LeastTotal

            goal = {"max": LeastLargest, "count": FewestBroken}.get(self.penalty, LeastTotal)
            goal(run, objective, self.penalty).pursue()
        from grabp_dist._methods.working_set.best_points import CheapestPoint, NearestPoint

        if self.anchor is None or (moved and not moved.coordinates.basis.is_identity):
            CheapestPoint(run, objective).pursue()
        if moved:
            run.x0 = (self.anchor - moved.coordinates.origin) / moved.coordinates.unit
        NearestPoint(run).pursue()
