"""What it costs to break a side. A weight of inf makes a side hard under every loss."""

from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.rows import repeated
from grabp_dist._core.types import Floats


class Loss(NamedTuple):
    """A side of weight w that is broken by v costs w v^power. It is plain data, for kernels too."""

    power: int = 1
    is_max: bool = False  # Only the most expensive side is paid for.
    is_count: bool = False  # The sum is only a means of breaking few sides.

    @property
    def is_squared(self) -> bool:
        return self.power == 2

    @property
    def degree(self) -> int:
        """The power to which the objective grows if all violations grow alike."""
        return 0 if self.is_count else self.power

    @property
    def has_slopes(self) -> bool:
        """Whether a broken side's dual weight follows from x, and so need not be listed."""
        return not (self.is_max or self.is_count)

    def values(self, weights: Any, violations: Any) -> Any:
        return weights * violations**self.power

    def total(self, one: float, other: float) -> float:
        return max(one, other) if self.is_max else one + other

    def terms(self, sides: float) -> float:
        """How many of so many broken sides are paid for."""
        return 1 if self.is_max else sides

    def cap_and_compliance(self, weights: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The dual form, for rows that were multiplied by `scales`.

        A violation v costs the most that y v - compliance y^2 / 2 can be, for y from 0 to cap.
        """
        if self.is_squared:
            return repeated(np.inf, len(weights)), scales**2 / (2 * weights)
        return weights / scales, repeated(0.0, len(weights))


SUM = Loss()
LOSSES = {"sum": SUM, "squares": Loss(2), "max": Loss(is_max=True), "count": Loss(is_count=True)}
