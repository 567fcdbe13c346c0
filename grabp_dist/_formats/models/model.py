"""A linear programme as the MPS and LP readers build it up."""

import math
from array import array

import numpy as np

from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.text.number import LineError

# LP files write infinity as a large number. CPLEX and HiGHS draw the line here.
INFINITE_SIDE = 1e20


def refusal(feature: str) -> LineError:
    return LineError(f"{feature} cannot be written as linear inequalities")


def with_infinities(sides: Floats | list[float]) -> Floats:
    return np.where(np.abs(sides) >= INFINITE_SIDE, np.copysign(np.inf, sides), sides)


class Model:
    def __init__(self) -> None:
        self.row_names: list[str] = []
        self.row_lower: list[float] = []
        self.row_upper: list[float] = []
        self.columns: dict[str, int] = {}
        self.costs: list[float] = []
        self.offset = 0.0
        self.maximise = False
        self.quadratic = False
        # Only the bounds that the file states; the others are 0 and infinity.
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integers: set[int] = set()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._entries = array("i"), array("i"), array("d")

    def add_row(self, name: str, lower: float, upper: float) -> int:
        self.row_names.append(name)
        self.row_lower.append(lower)
        self.row_upper.append(upper)
        return len(self.row_names) - 1

    def column(self, name: str) -> int:
        """The variable's number; a new name makes a new variable."""
        column = self.columns.setdefault(name, len(self.columns))
        if column == len(self.costs):
            self.costs.append(0.0)
        return column

    def add_entry(self, row: int, column: int, value: float) -> None:
        if math.isinf(value):
            raise LineError("a coefficient is infinite")
        rows, columns, values = self._entries
        rows.append(row)
        columns.append(column)
        values.append(value)

    def negative_with_no_lower_bound(self) -> list[int]:
        return [j for j, upper in self.upper.items() if upper < 0 and j not in self.lower]

    def contents(self) -> Contents:
        from scipy.sparse import csr_array

        rows, columns, values = map(np.asarray, self._entries)
        n = len(self.columns)
        A = csr_array((values, (rows, columns)), shape=(len(self.row_names), n))
        if repeats := len(values) - A.nnz:
            self.notes.append(f"Added up {counted(repeats, 'repeated entry', 'repeated entries')}.")
        A.eliminate_zeros()
        if self.integers:
            self.warnings.append(
                f"Dropped the integrality of {counted(len(self.integers), 'variable')}:"
                " a solution may be fractional."
            )
        stated = (
            self.row_lower,
            self.row_upper,
            [self.lower.get(j, 0.0) for j in range(n)],
            [self.upper.get(j, math.inf) for j in range(n)],
        )
        if huge := sum(INFINITE_SIDE <= abs(side) < math.inf for sides in stated for side in sides):
            self.notes.append(f"Took {counted(huge, 'limit')} of 1e20 or more as infinite.")
        lower, upper, low, high = map(with_infinities, stated)
        return Contents(
            A,
            upper,
            lower,
            (low, high),
            Objective(np.array(self.costs), self.offset, self.maximise, self.quadratic),
            self.row_names,
            list(self.columns),
            self.notes,
            self.warnings,
        )
