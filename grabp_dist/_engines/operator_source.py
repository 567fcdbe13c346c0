"""A `RowOperator` as a source of one chunk."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from grabp_dist._blocks.operators.formula import Formula
from grabp_dist._core.rows import Rows, RowSource, repeated
from grabp_dist._inputs.kinds import is_constant


class OperatorSource:
    """A pass takes the memory of a product, however long the rows are."""

    digest, is_held_here = None, True

    def __init__(self, formula: Formula, vectors: Mapping[str, Any]) -> None:
        """The `vectors` are in memory, under the names of their fields in `Rows`."""
        self._formula, self.shape, m = formula, formula.shape, formula.shape[0]
        self.edges, self.formed_row_bytes = np.array([0, m], np.int64), formula.row_bytes
        self.chunk_bytes = 8 * m + int(min(m, formula.piece_rows) * formula.row_bytes)
        # A number that is broadcast would be pickled in full.
        self._vectors = {name: float(v[0]) if is_constant(v) else v for name, v in vectors.items()}
        # As for a matrix in memory, a chunk's state is not counted beside what the user holds.
        self.is_resident = not all(isinstance(v, float) for v in self._vectors.values())

    def loader(self, chunk: int) -> Callable[[], Rows]:
        return partial(_rows, self._formula, self._vectors)


class LazyOperatorSource(OperatorSource):
    """Its vectors are those of another source of one chunk, whose matrix is of no interest."""

    def __init__(self, formula: Formula, vectors: RowSource) -> None:
        super().__init__(formula, {})
        self._source, self.may_change = vectors, getattr(vectors, "may_change", False)
        self.chunk_bytes += vectors.chunk_bytes

    def loader(self, chunk: int) -> Callable[[], Rows]:
        return _WithFormula(self._source.loader(chunk), self._formula)


@dataclass(frozen=True)
class _WithFormula:
    load: Callable[..., Rows]
    formula: Formula

    @property
    def needs(self) -> Any:
        return getattr(self.load, "needs", ())

    def __call__(self, *fetched: Any) -> Rows:
        return replace(self.load(*fetched), A=self.formula)


def _rows(formula: Formula, vectors: Mapping[str, Any]) -> Rows:
    m = formula.shape[0]
    full: dict[str, Any] = {
        k: repeated(v, m) if isinstance(v, float) else v for k, v in vectors.items()
    }
    return Rows(formula, **full)
