"""A linear programme as the MPS and LP readers build it up."""

from array import array
from collections import defaultdict
from itertools import count
from typing import Any

import numpy as np

from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats
from grabp_dist._formats.contents import Contents, counted
from grabp_dist._formats.text.number import LineError
from grabp_dist._formats.text.words import Words

# LP files write infinity as a large number. CPLEX and HiGHS draw the line here.
INFINITE_SIDE = 1e20


def refusal(feature: str) -> LineError:
    return LineError(f"{feature} cannot be written as linear inequalities")


def with_infinities(sides: Floats | list[float]) -> Floats:
    return np.where(np.abs(sides) >= INFINITE_SIDE, np.copysign(np.inf, sides), sides)


def filled(length: int, default: float, given: dict[int, float]) -> Floats:
    values = np.full(length, default)
    values[np.fromiter(given, np.intp)] = np.fromiter(given.values(), np.float64)
    return values


class Arrays:
    """Parallel arrays that grow, in the memory that their numbers need."""

    def __init__(self, typecodes: str) -> None:
        self._parts: list[Any] = [array(code) for code in typecodes]

    def append(self, *items: float) -> None:
        for part, item in zip(self._parts, items, strict=True):
            part.append(item)

    def extend(self, *pieces: Any) -> None:
        for part, piece in zip(self._parts, pieces, strict=True):
            part.frombytes(np.ascontiguousarray(piece, part.typecode).view(np.uint8))

    def views(self) -> list[Any]:
        return [np.asarray(part) for part in self._parts]


class Model:
    def __init__(self) -> None:
        self.row_names: list[str] = []
        # Lower and upper.
        self.row_sides = Arrays("dd")
        # Looking up a new name makes a new variable.
        self.columns: dict[str, int] = defaultdict(count().__next__)
        # Row, column and value; column and value.
        self.entries = Arrays("iid")
        self.costs = Arrays("id")
        self.offset = 0.0
        self.maximise = False
        self.quadratic = False
        # Only the bounds that the file states; the others are 0 and infinity.
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integers: set[int] = set()
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def add_row(self, name: str, lower: float, upper: float) -> int:
        self.row_names.append(name)
        self.row_sides.append(lower, upper)
        return len(self.row_names) - 1

    def add_rows(self, names: list[str], lower: Floats, upper: Floats) -> None:
        self.row_names += names
        self.row_sides.extend(lower, upper)

    def columns_of(self, words: Words, indices: Any) -> Any:
        names, places = words.fewer_texts(indices)
        return np.fromiter(map(self.columns.__getitem__, names), np.intc, len(names)).take(places)

    def negative_with_no_lower_bound(self) -> list[int]:
        return [j for j, upper in self.upper.items() if upper < 0 and j not in self.lower]

    def contents(self) -> Contents:
        from scipy.sparse import csr_array

        rows, columns, values = self.entries.views()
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
            *self.row_sides.views(),
            filled(n, 0.0, self.lower),
            filled(n, np.inf, self.upper),
        )
        sizes = np.abs(np.concatenate(stated))
        if huge := int(np.count_nonzero((sizes >= INFINITE_SIDE) & (sizes < np.inf))):
            self.notes.append(f"Took {counted(huge, 'limit')} of 1e20 or more as infinite.")
        lower, upper, low, high = map(with_infinities, stated)
        costs = np.zeros(n)
        np.add.at(costs, *self.costs.views())
        return Contents(
            A,
            upper,
            lower,
            (low, high),
            Objective(costs, self.offset, self.maximise, self.quadratic),
            self.row_names,
            list(self.columns),
            self.notes,
            self.warnings,
        )
