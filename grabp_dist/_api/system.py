"""The user's system as it now stands: checked, cut into chunks, and with all changes so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import count
from numbers import Real
from typing import Any

import numpy as np

from grabp_dist._api.blocks import with_blocks
from grabp_dist._blocks.chunk import checked_chunk
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import Rows, every_row, gather
from grabp_dist._core.sides import Override, check_vector
from grabp_dist._core.types import Indices
from grabp_dist._engines.case import Case
from grabp_dist._engines.memory_source import MemorySource, VectorSource, bounds_as_rows
from grabp_dist._engines.stack import Stack
from grabp_dist._inputs.chunking import lazy_vector_source, row_source
from grabp_dist._inputs.kinds import is_constant, is_dask, is_lazy
from grabp_dist._inputs.labels import warn_if_reordered
from grabp_dist._inputs.normalise import Normalised, as_bounds, as_system, further_vector
from grabp_dist._inputs.stacked import Stacked

_EXPENSIVE_CHUNKS, _EXPENSIVE_ROWS = 8, 1000
# Rows that are added join the last chunk while it has fewer entries, so that chunks stay few.
_MOST_JOINED_ENTRIES = 2**17
_serials = count(1)


@dataclass(frozen=True, eq=False)
class System:
    """A change gives a new one, and leaves this one as it is."""

    first: Normalised  # This is how it was first given. Its names and its objective still hold.
    stack: Stack
    bounds: Rows | None  # Here they are numbered by their columns.
    first_bound: int  # Rows may have kept their numbers from a larger problem.
    digest: str | None
    last_rows: Rows | None  # These make up the last chunk, if more rows may join them.
    has_lower: bool
    overrides: Mapping[str, Override] = field(default_factory=dict)
    # The last dense Q stays here as it was given and as it was read, for most calls repeat it.
    last_quadratic: list[Any] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        given: tuple[Any, ...],
        cluster: Any,
        extra: Mapping[str, Any] | None = None,
        has_expensive_rows: bool = False,
        copies_sides: bool = False,
    ) -> "System":
        """`given` is A, b, lower and bounds. `extra` has weights that are loaded with the rows.

        If the job `has_expensive_rows`, even a few thousand are cut into chunks for threads.
        """
        first = as_system(*given, extra=extra, client=cluster, takes_operators=True)
        if copies_sides and first.problem._source is None:
            first = first._replace(problem=_with_own_sides(first.problem))
        problem, m = first.problem, first.problem.A.shape[0]
        bounds, has_lower = bounds_as_rows(problem.bounds), problem.lower is not None
        if isinstance(problem.A, Stacked):
            stack = with_blocks(
                Stack.empty(problem.A.shape[1]), problem, first.extra, None, cluster
            )
            return cls(first, stack, bounds, m, None, None, has_lower)
        source, last = row_source(problem, cluster, first.extra), None
        if source is None:
            rows = Rows(problem.A, problem.b, problem.lower, problem.row_numbers, **first.extra)
            least = min(_EXPENSIVE_CHUNKS, m // _EXPENSIVE_ROWS) * has_expensive_rows
            source = MemorySource(rows, least)
            # SciPy must not copy from a sparse matrix whose indices nothing has checked yet.
            last = _joinable(source) if isinstance(rows.A, np.ndarray) else None
        m, numbers = source.shape[0], problem.row_numbers
        first_bound = m if numbers is None or not m else max(m, 1 + int(numbers.max()))
        return cls(first, Stack.of(source), bounds, first_bound, source.digest, last, has_lower)

    @property
    def problem(self) -> Problem:
        return self.first.problem

    @property
    def case(self) -> Case:
        overrides, first = tuple(self.overrides.values()), self.first_bound
        digest = None if overrides else self.digest
        bounds = self.bounds and replace(self.bounds, numbers=first + self.bounds.known_numbers)
        return Case.of(self.stack, bounds, first, overrides, digest)

    def checked_vectors(self, given: Mapping[str, Any], cluster: Any) -> dict[str, Any]:
        """Those that are not None: each a number, a float64 array or a Dask array."""
        vectors, m = {}, self.stack.rows
        for name, value in given.items():
            if value is None:
                continue
            values = further_vector(self.first, name, value, m, not self.stack.in_memory, cluster)
            if not is_dask(values):
                check_vector(name, values[:1] if is_constant(values) else values, self._number_of)
            vectors[name] = float(values[0]) if is_constant(values) else values
        return vectors

    def with_vectors(self, vectors: Mapping[str, Any], cluster: Any) -> "System":
        """They have been checked. Sides are copied, for chunks remember how far rows were met."""
        stack, overrides, m = self.stack, dict(self.overrides), self.stack.rows
        for name, values in vectors.items() if m else ():
            if name in overrides and overrides[name].serial:
                stack = stack.without_vector(overrides[name].serial)
            if isinstance(values, Real):
                overrides[name] = Override(name, m, constant=float(values))
                continue
            overrides[name] = Override(name, m, serial := next(_serials))
            if is_dask(values):
                stack = stack.with_vector(serial, lazy_vector_source(values, stack.edges, cluster))
            else:
                values = values.copy() if name in ("b", "lower") else values
                stack = stack.with_vector(serial, VectorSource(values, stack.edges))
        has_lower = self.has_lower or "lower" in vectors
        return replace(self, stack=stack, overrides=overrides, has_lower=has_lower)

    def checked_bounds(self, bounds: Any) -> Rows | None:
        """None stands for those that it has."""
        if bounds is None:
            return self.bounds
        return bounds_as_rows(as_bounds(bounds, self.stack.columns, self.first.column_labels))

    def with_rows(self, A: Any, b: Any, lower: Any, cluster: Any) -> "System":
        """Rows in memory are checked and copied. Others are still to be checked."""
        added = as_system(A, b, lower, client=cluster, takes_operators=True)
        problem, (k, n), first = added.problem, added.problem.A.shape, self.first_bound
        if n != self.stack.columns:
            raise InputError(
                f"the new rows have {n} columns, but the model has {self.stack.columns}"
            )
        if problem.bounds is not None or problem.row_numbers is not None:
            raise InputError(
                "add_rows takes no Problem that has bounds, or whose rows are shuffled"
            )
        warn_if_reordered("A", added.column_labels, self.first.column_labels, "the model's columns")
        if not k:
            return self
        problem, last = _with_own_sides(problem), None
        is_numbered = first != self.stack.rows or self.problem.row_numbers is not None
        if isinstance(problem.A, Stacked):
            stack = with_blocks(self.stack, problem, {}, first, cluster)
        elif is_lazy(problem.A):
            problem = replace(problem, row_numbers=first + np.arange(k)) if is_numbered else problem
            source = row_source(problem, cluster)
            assert source
            stack = self.stack.with_rows(source)
        else:
            rows = Rows(problem.A.copy(), problem.b, problem.lower, first + np.arange(k))
            checked_chunk(rows)
            if joins := self.last_rows is not None and _joinable(MemorySource(rows)) is not None:
                assert self.last_rows
                rows = gather([every_row(self.last_rows), every_row(rows)])
            rows = replace(rows, numbers=rows.numbers if is_numbered else None, positions=None)
            last = _joinable(source := MemorySource(rows))
            stack = self.stack.with_rows(source, joins)
        return replace(
            self, stack=stack, first_bound=first + k, digest=None, last_rows=last,
            has_lower=self.has_lower or problem.lower is not None,
        )  # fmt: skip

    def numbers(self, positions: Indices) -> Indices:
        """The user's numbers for the rows at these positions."""
        if (stored := self.problem.row_numbers) is None or not len(positions):
            return positions
        numbers, is_first = positions + self.first_bound - self.stack.rows, positions < len(stored)
        numbers[is_first] = np.asarray(stored[positions[is_first]], np.int64)
        return numbers

    def has_side(self, name: str, positions: Indices) -> np.ndarray:
        """True also where that is not known without reading lazy data."""
        is_present = np.full(len(positions), name == "b" or self.has_lower)
        sides, override = getattr(self.problem, name), self.overrides.get(name)
        if override:
            source = self.stack.pieces[override.serial, 0].source if override.serial else None
            sides = None if override.serial else np.broadcast_to(override.constant, override.rows)
            sides = source.values if isinstance(source, VectorSource) else sides
        if isinstance(sides, np.ndarray):
            is_known = positions < len(sides)
            is_present[is_known] = np.isfinite(sides[positions[is_known]])
        return is_present

    def _number_of(self, position: int) -> int:
        return int(self.numbers(np.array([position]))[0])


def _joinable(source: MemorySource) -> Rows | None:
    """Its rows, if they are one small chunk."""
    is_small = len(source.edges) == 2 and source.rows.A.size <= _MOST_JOINED_ENTRIES
    return source.rows if is_small else None


def _with_own_sides(problem: Problem) -> Problem:
    """The caller may go on to change those arrays."""
    sides = {name: getattr(problem, name) for name in ("b", "lower")}
    copies: dict[str, Any] = {
        name: np.broadcast_to(side[0], side.shape) if is_constant(side) else side.copy()
        for name, side in sides.items()
        if isinstance(side, np.ndarray)
    }
    return replace(problem, **copies) if copies else problem
