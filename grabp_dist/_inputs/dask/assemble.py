"""Join the computed blocks of Dask arrays into one run of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Matrix
from grabp_dist._inputs.arrays import as_dense, as_matrix, is_sparse, kernel_dtype

_FIELDS = {"b": "upper", "row_numbers": "numbers"}  # of Rows, where the names differ


@dataclass(frozen=True)
class BlockRow:
    """What the Dask array declares about one row of its blocks."""

    start: int
    height: int
    widths: tuple[int, ...]
    dtype: np.dtype[Any]

    def rows(self, blocks: list[Any], names: tuple[str, ...], *pieces: list[Any]) -> Rows:
        """Each of `pieces` lists the parts of the per-row vector that has this name."""
        vectors = {
            _FIELDS.get(name, name): self._vector(parts, name)
            for name, parts in zip(names, pieces, strict=True)
        }
        return Rows(self._matrix(blocks), **vectors)

    def _matrix(self, blocks: list[Any]) -> Matrix:
        blocks = [as_matrix(block, "A", self.start) for block in blocks]
        for block, width in zip(blocks, self.widths, strict=True):
            _check_shape(block, (self.height, width), "A", self.start)
        if len(blocks) == 1:
            [block] = blocks
            strided = not is_sparse(block) and not block.flags.forc
            return np.ascontiguousarray(block) if strided else block
        if not blocks:
            return np.empty((self.height, 0), kernel_dtype(self.dtype, "A"))
        if not any(map(is_sparse, blocks)):
            return np.hstack(blocks)

        from scipy.sparse import csr_array, hstack

        return hstack([csr_array(block) for block in blocks], format="csr")

    def _vector(self, pieces: list[Any], name: str) -> Any:
        dtype = np.int64 if name == "row_numbers" else np.float64
        if np.ndim(pieces[0]) == 0:
            return np.full(self.height, pieces[0], dtype)
        # A copy, so that a slice does not keep a much longer block alive.
        return np.concatenate(pieces).astype(dtype, copy=False)


def vector_part(block: Any, part: slice, name: str, start: int, length: int) -> Any:
    vector = as_dense(block, name, start)
    _check_shape(vector, (length,), name, start)
    return vector[part]


def measure(rows: Rows) -> tuple[bool, float]:
    """Whether the rows are sparse, and the bytes that A takes for each."""
    return is_sparse(rows.A), matrix_bytes(rows.A) / len(rows.upper)


def _check_shape(block: Any, declared: tuple[int, ...], name: str, start: int) -> None:
    if block.shape != declared:
        raise InputError(
            f"the chunk of {name} that starts at row {start} has shape {block.shape}, "
            f"but the Dask array declares {declared}"
        )
