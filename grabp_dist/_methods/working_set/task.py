"""What a call asks for."""

from dataclasses import dataclass

import numpy as np

from grabp_dist._core.hessian import Hessian
from grabp_dist._core.loss import SUM, Loss
from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats
from grabp_dist._methods.solvers.program import Cost


@dataclass(frozen=True)
class Task:
    """The least of an objective plus a loss, the point nearest to an anchor, or any point."""

    objective: Objective
    loss: Loss | None = None
    optimises: bool = False
    anchor: Floats | None = None

    @classmethod
    def any_point(cls, columns: int) -> "Task":
        return cls(Objective(np.zeros(columns)))

    @classmethod
    def nearest_point(cls, anchor: Floats) -> "Task":
        return cls(Objective(-anchor, hessian=Hessian(np.ones(len(anchor)))), anchor=anchor)

    @property
    def wants_any_point(self) -> bool:
        return not self.optimises and self.anchor is None

    @property
    def sums_rows(self) -> bool:
        """Whether every broken row has a part in the objective."""
        return self.loss is not None and not self.loss.is_max

    def value_at(self, x: Floats) -> float:
        """What is minimised, but for the loss."""
        if self.anchor is not None:
            return float(np.linalg.norm(x - self.anchor))
        return self.objective.at(x) * (-1 if self.objective.maximise else 1)

    def cost(self, unit: float, inexact_tol: float) -> Cost:
        objective = self.objective
        if self.anchor is not None:
            return Cost(np.zeros(len(self.anchor)), anchor=self.anchor, inexact_tol=inexact_tol)
        offset = -objective.offset if objective.maximise else objective.offset
        terms = objective.to_minimise, offset, objective.hessian
        return Cost(*terms, loss=self.loss or SUM, unit=unit, inexact_tol=inexact_tol)
