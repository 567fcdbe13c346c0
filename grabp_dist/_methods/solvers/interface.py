"""What every subproblem solver is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from grabp_dist._core.cached import cached_property
from grabp_dist._core.types import Floats
from grabp_dist._methods.run import Outcome
from grabp_dist._methods.solvers.far_sides import FarSides
from grabp_dist._methods.solvers.program import NO_BASIS, Basis, Cost, Program
from grabp_dist._methods.solvers.proofs.farkas import Proof
from grabp_dist._methods.solvers.proofs.optimum import Optimum
from grabp_dist._methods.solvers.proofs.ray import Ray
from grabp_dist._methods.solvers.subsystem import Subsystem

Report = Callable[[Floats, float], None]  # It gets an iterate, and its largest violation.


@dataclass
class Subproblem:
    """The least of a cost on some rows. Without a cost, every point that meets them is optimal."""

    subsystem: Subsystem
    cost: Cost | None
    x: Floats
    scale: Callable[[], Floats | None]  # It gives the scale of the columns, or None if even.
    basis: Basis = NO_BASIS
    stands_for: int = 0  # The rows are the nearest of a random sample of this size, if any.
    broken: int | None = None  # If the soft rows are a new sample, so many are known to be broken.

    @cached_property
    def columns(self) -> Floats | None:
        return self.scale()

    @cached_property
    def far_sides(self) -> FarSides:
        return FarSides(self.subsystem, self.x)

    @cached_property
    def program(self) -> Program:
        """It copies the rows, and so is built only for a solver that needs it."""
        return Program(self.far_sides.near, self.columns, self.cost)

    @property
    def z(self) -> Floats:
        """The start, in the program's units."""
        return self.far_sides.start / self.program.columns

    def admit_far_sides(self, found: Optimum | Ray, may_admit: bool) -> bool:
        """Returns whether a side that was left out is broken. If allowed, it then takes part."""
        if "program" not in vars(self):
            return False
        if isinstance(found, Ray):
            x = found.direction / abs(found.direction).max() * 1e200
        else:
            x = found.x
        if (broken := self.far_sides.broken_by(x)) is not None and may_admit:
            self.far_sides.admit(broken)
            self.far_sides.start = self.far_sides.start if self.cost else x
            del self.program
        return broken is not None


class Failure(NamedTuple):
    cause: str = ""
    x: Floats | None = None  # If given, it is a better start for the next solver.
    is_final: bool = False  # No solver could do better in these coordinates.


# A solver that measures all rows may itself see the run end, and then gives that outcome.
Found = Optimum | Ray | Proof | Failure | Outcome


class Solver(Protocol):
    name: str

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        """It gives up when the count of work reaches `budget`."""
