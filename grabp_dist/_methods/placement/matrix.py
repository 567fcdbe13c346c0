"""A matrix whose rows are known only by their positions in A, and functions of any matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from grabp_dist._blocks import scaling
from grabp_dist._blocks.left_rows import AboutRows, parcels_of
from grabp_dist._blocks.questions import Answer
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods import settings
from grabp_dist._methods.placement.questions import ByBlocks, ColumnSums, RowValues, with_column

Value = TypeVar("Value")
_ENTRIES_PER_MESSAGE = 2**21
_ROWS_AT_ONCE = 1024  # Picking all at once would make a second copy of them.


@dataclass(frozen=True)
class Holders:
    engine: Engine
    specimen: Matrix  # These few rows tell the work that the others take.

    @cached_property
    def row_entries(self) -> float:
        return float(self.specimen.size / self.specimen.shape[0])


@dataclass(frozen=True, eq=False)
class Spread:
    """[diag(factors) A[positions], last] diag(columns). Scaling it or picking rows copies nothing.

    The last column is the driver's own, and is there only if `columns` is longer than a row of A.
    """

    holders: Holders
    positions: Indices
    factors: Floats
    last: Floats
    columns: Floats

    __array_ufunc__ = None  # NumPy then leaves `y @ matrix` to this class.

    @classmethod
    def of(cls, holders: Holders, positions: Indices) -> "Spread":
        count, n = len(positions), holders.engine.layout.columns
        return cls(holders, positions, np.ones(count), np.zeros(count), np.ones(n))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.positions), len(self.columns)

    @property
    def size(self) -> int:
        return int(len(self.positions) * self.holders.row_entries)

    @property
    def is_widened(self) -> bool:
        return len(self.columns) > self._n

    @property
    def _n(self) -> int:
        return self.holders.engine.layout.columns

    def __getitem__(self, rows: Any) -> "Spread":
        parts = self.positions[rows], self.factors[rows], self.last[rows]
        return Spread(self.holders, *parts, self.columns)

    def __matmul__(self, x: Floats) -> Floats:
        x = self.columns * x
        values = self.factors * self._by_row(x[: self._n], are_norms=False)
        return values + self.last * x[-1] if self.is_widened else values

    def __rmatmul__(self, y: Floats) -> Floats:
        return self.columns * self._sum("weighted_sum", self.factors * y, self.last @ y)

    def weighted_sizes(self, y: Floats) -> Floats:
        of_last = np.abs(self.last) @ np.abs(y)
        return np.abs(self.columns) * self._sum("weighted_sizes", self.factors * y, of_last)

    def normal_diagonal(self, weights: Floats) -> Floats:
        of_last = self.last**2 @ weights
        return self.columns**2 * self._sum("weighted_squares", self.factors**2 * weights, of_last)

    def normal_times(self, weights: Floats, x: Floats) -> Floats:
        if self.is_widened:
            return (weights * (self @ x)) @ self
        weights, x = self.factors**2 * weights, self.columns * x
        return self.columns * self._sum("normal_product", weights, 0.0, x)

    def row_norms(self, columns: Floats | None = None) -> Floats:
        columns = self.columns if columns is None else self.columns * columns
        norms = np.abs(self.factors) * self._by_row(columns[: self._n], are_norms=True)
        return np.hypot(norms, self.last * columns[-1]) if self.is_widened else norms

    def scaled(self, rows: Floats | None = None, columns: Floats | None = None) -> "Spread":
        rows, columns = (np.ones(1) if scale is None else scale for scale in (rows, columns))
        parts = self.factors * rows, self.last * rows, self.columns * columns
        return Spread(self.holders, self.positions, *parts)

    def widened(self, last: Floats) -> "Spread":
        return replace(self, last=last, columns=np.append(self.columns, 1.0))

    def ask(self, question: Callable[[Any], AboutRows[Answer]], *values: Any) -> Answer:
        """`question` is made of its parcels, which get their parts of these values by row."""
        order, places = self._plan
        values = tuple(array[order] for array in values)
        parcels = {k: (picks, *(v[part] for v in values)) for k, (part, picks) in places.items()}
        return self.holders.engine.ask(question(parcels), list(parcels))

    def by_blocks(self, function: Callable[..., Value], *values: Any) -> list[tuple[Any, Value]]:
        if not len(self.positions):
            return [(slice(None), function(np.zeros(self.shape), *values))]
        question = partial(ByBlocks, function=function, columns=self.columns)
        counts, results = zip(*self.ask(question, self.factors, self.last, *values), strict=True)
        rows = np.split(np.arange(len(self.positions))[self._plan[0]], np.cumsum(counts)[:-1])
        return list(zip(rows, results, strict=True))

    def gathered(self) -> Matrix:
        if sparse.issparse(self.holders.specimen):
            return stacked(self.by_blocks(sparse.csr_array))
        out, step = np.empty(self.shape), max(1, _ENTRIES_PER_MESSAGE // self._n)
        for start in range(0, len(out), step):
            for rows, block in self[start : start + step].by_blocks(_dense):
                out[start : start + step][rows] = block
        return out

    @cached_property
    def _plan(self) -> tuple[Indices | slice, dict[int, tuple[slice, Indices]]]:
        is_sorted = (self.positions[1:] >= self.positions[:-1]).all()
        order = slice(None) if is_sorted else np.argsort(self.positions, kind="stable")
        return order, parcels_of(self.positions[order], self.holders.engine.layout.edges)

    def _by_row(self, vector: Floats, are_norms: bool) -> Floats:
        out = np.zeros(len(self.positions))
        if len(out) and vector.any():
            parts = self.ask(partial(RowValues, vector=vector, are_norms=are_norms))
            out[self._plan[0]] = np.concatenate(parts)
        return out

    def _sum(self, kernel: str, weights: Floats, of_last: Any, *vectors: Floats) -> Floats:
        total, rows = np.zeros(len(self.columns)), self
        if 2 * len(used := np.flatnonzero(weights)) < len(weights):
            rows, weights = self[used], weights[used]
        if len(used):
            total[: self._n] = rows.ask(
                partial(ColumnSums, kernel=kernel, vectors=vectors), weights
            )
        total[self._n :] = of_last
        return total


scaling.scaled.register(Spread, Spread.scaled)
scaling.row_norms.register(Spread, Spread.row_norms)
scaling.column_squares.register(Spread, lambda A, rows: A.normal_diagonal(rows**2))


def by_blocks(A: Matrix, function: Callable[..., Value], *values: Any) -> list[tuple[Any, Value]]:
    """function(A[rows], *(v[rows] for v in values)), with the rows, for blocks that make up A."""
    if isinstance(A, Spread):
        return A.by_blocks(function, *values)
    return [(slice(None), function(A, *values))]


def stacked(blocks: Sequence[tuple[Any, Any]]) -> Any:
    """The arrays or CSR matrices that `by_blocks` gave, as one."""
    rows, parts = zip(*blocks, strict=True)
    if isinstance(rows[0], slice):
        return parts[0]
    whole = sparse.vstack(parts, "csr") if sparse.issparse(parts[0]) else np.concatenate(parts)
    return whole[np.argsort(np.concatenate(rows))]


def gathered(A: Matrix) -> Matrix:
    """On the driver. It is for a number of rows like that of the columns."""
    return A.gathered() if isinstance(A, Spread) else A


def gathered_rows(rows: Rows) -> Rows:
    return replace(rows, A=rows.A.gathered()) if isinstance(rows.A, Spread) else rows


def is_on_driver(A: Matrix) -> bool:
    return not isinstance(A, Spread)


def is_cheap_to_gather(A: Matrix) -> bool:
    return not isinstance(A, Spread) or 8 * A.size < settings.MOST_GATHERED_BYTES / 8


def gathered_if_small(A: Matrix) -> Matrix:
    return gathered(A) if is_cheap_to_gather(A) else A


def specimen_of(A: Matrix) -> Matrix:
    return A.holders.specimen if isinstance(A, Spread) else A


def is_dense(A: Matrix) -> bool:
    return isinstance(specimen_of(A), np.ndarray)


def fit_to_scale(A: Matrix, norms: Floats) -> Matrix:
    """A, in a form whose rows can be divided by these norms."""
    if not isinstance(A, Spread):
        return A
    # The scales of spread rows are folded into weights, whose squares must stay in range.
    is_tame = np.abs(np.log10(norms[norms > 0])).max(initial=0) < 60
    return gathered_if_small(A) if is_tame else A.gathered()


def bytes_to_gather(A: Matrix, rows: int) -> float:
    return 8 * rows * A.holders.row_entries if isinstance(A, Spread) else 0.0


def largest_entries(A: Matrix, skipped: Mask) -> Floats:
    """The size of each column's largest entry, outside the skipped rows."""
    blocks = by_blocks(A, scaling.column_maxima, skipped)
    return np.asarray(reduce(np.maximum, (maxima for _, maxima in blocks)))


def used_columns(A: Matrix) -> Indices:
    if isinstance(A, Spread):
        return np.flatnonzero(A.weighted_sizes(np.ones(A.shape[0])))
    return np.flatnonzero(A.any(axis=0) if isinstance(A, np.ndarray) else np.bincount(A.indices))


def on_columns(
    A: Matrix, columns: Indices, rows: Floats | None, scale: Floats
) -> tuple[Matrix, Indices]:
    """Some columns, scaled, and their numbers. A tall matrix may keep the others too, as zeros."""
    A, n = gathered_if_small(A), A.shape[1]
    if isinstance(A, Spread) and A.shape[0] >= n:
        return A.scaled(rows, np.bincount(columns, scale, n).astype(float)), np.arange(n)
    A = gathered(A)
    return scaling.scaled(A if len(columns) == n else A[:, columns], rows, scale), columns


def bordered(A: Matrix, picks: Indices, column: Floats) -> Matrix:
    """A[picks] above a row of zeros, and beside both one more column."""
    n = A.shape[1]
    if isinstance(A, Spread):
        is_own = np.arange(len(column)) < len(picks)
        return A[np.append(picks, 0)].scaled(is_own.astype(float)).widened(column)
    if not isinstance(A, np.ndarray):
        return with_column(sparse.vstack([A[picks], sparse.csr_array((1, n))], "csr"), column)
    out = np.zeros((len(column), n + 1))
    for start in range(0, len(picks), _ROWS_AT_ONCE):
        part = picks[start : start + _ROWS_AT_ONCE]
        out[start : start + len(part), :n] = A[part]
    out[:, n] = column
    return out


def _dense(block: Matrix) -> Any:
    return block.toarray() if sparse.issparse(block) else block
