"""What is asked of rows that were left where they are. The driver folds its scales into vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._blocks import side_kernels
from grabp_dist._blocks.kernels import picked_norms
from grabp_dist._blocks.left_rows import AboutRows, Poll
from grabp_dist._blocks.scaling import frozen_operand, scaled
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.types import Floats, Indices, Matrix

_BLOCK_ENTRIES = 2**19


@dataclass
class RowValues(AboutRows[list[Floats]]):
    """A v, or the norms of the rows of A diag(v)."""

    vector: Floats
    are_norms: bool

    def of_rows(self, A: Matrix, places: Indices, values: Any, poll: Poll) -> list[Floats]:
        out = np.empty(len(places))
        if self.are_norms:
            picked_norms(frozen_operand(A), places, self.vector, out)
        else:
            side_kernels.products(frozen_operand(A), 2 * places, self.vector, out)
        return [out]

    def combine(self, left: list[Floats], right: list[Floats]) -> list[Floats]:
        return left + right


@dataclass
class ColumnSums(AboutRows[Floats]):
    """One of the kernels that add up weighted rows."""

    kernel: str
    vectors: tuple[Floats, ...]

    def of_rows(self, A: Matrix, places: Indices, values: Any, poll: Poll) -> Floats:
        out = np.zeros(A.shape[1])
        getattr(side_kernels, self.kernel)(
            frozen_operand(A), 2 * places, *values, *self.vectors, out
        )
        return out

    def combine(self, left: Floats, right: Floats) -> Floats:
        left += right
        return left


@dataclass
class ByBlocks(AboutRows[list[tuple[int, Any]]]):
    """Any function of a matrix, on copies of a few rows at a time; with how many those were.

    A parcel's values are the rows' factors, their entries in a last column, and the function's own.
    """

    function: Callable[..., Any]
    columns: Floats

    def of_rows(self, A: Matrix, places: Indices, values: Any, poll: Poll) -> list[tuple[int, Any]]:
        results, n = [], A.shape[1]
        height = max(1, _BLOCK_ENTRIES * A.shape[0] // max(1, A.size))
        with single_threaded_blas(), np.errstate(all="ignore"):
            for start in range(0, len(places), height):
                poll()
                factors, last, *own = (array[start : start + height] for array in values)
                block = scaled(A[places[start : start + height]], factors, self.columns[:n])
                if len(self.columns) > n:
                    block = with_column(block, last * self.columns[n])
                results.append((len(factors), self.function(block, *own)))
        return results

    def combine(self, left: list[Any], right: list[Any]) -> list[Any]:
        return left + right


def with_column(A: Matrix, column: Floats) -> Matrix:
    if isinstance(A, np.ndarray):
        return np.column_stack([A, column])
    return sparse.hstack([A, sparse.csr_array(column[:, None])], "csr")
