"""The three stopping rules."""

import math
from dataclasses import dataclass

import numpy as np

from grabp_dist._blocks.questions import Residual
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.rounding import ZERO_SIDE
from grabp_dist._core.types import Floats

RULES = ("rows", "residual", "gap")
_SQUARES_UNDERFLOW = 1e-150


@dataclass(frozen=True)
class Rule:
    name: str
    tol: float
    reference: float = 1.0  # |b|_2 for "residual", and the violation at x0 for "gap"
    inequalities: int = 1

    def calibrated(self, first: Residual) -> "Rule":
        """The rule with its reference, from a surveyed residual; for "gap" that must be x0's."""
        assert first.survey is not None
        reference = first.largest if self.name == "gap" else first.survey.side_norm
        # With b = 0 the paper's RES is not defined, and the plain norm takes its place.
        usable = 0 < reference < math.inf
        return Rule(self.name, self.tol, reference if usable else 1.0, first.survey.inequalities)

    def error(self, residual: Residual) -> float:
        """The rule is met when this is at most tol."""
        if self.name == "rows":
            return residual.relative
        if self.name == "gap":
            return residual.largest / self.reference
        norm = math.sqrt(residual.squares)
        if residual.largest < _SQUARES_UNDERFLOW or not norm < math.inf:
            norm = residual.largest * math.sqrt(self.inequalities)
        return norm / self.reference

    def allowance(self, norms: Floats, sides: Floats) -> Floats:
        """Violations so small that the rule is met if every row keeps to its own."""
        if self.name == "rows":
            allowed = self.tol * side_scale(norms, np.where(np.isinf(sides), 0, sides))
            if self.tol > 0 and not norms.all():
                allowed = np.maximum(allowed, (norms == 0) * ZERO_SIDE)
            return np.asarray(allowed)
        shares = math.sqrt(max(1, self.inequalities)) if self.name == "residual" else 1
        return np.full(len(norms), self.tol * self.reference / shares)
