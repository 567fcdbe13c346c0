"""Calls of an operator's two functions, and the checks of what they return."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.errors import OF_THE_USER, InputError
from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.operator import RowOperator
from grabp_dist._core.types import Floats, Indices, Matrix

PIECE_BYTES = 2**22  # A piece of this size stays in the cache while it is formed and read.
_MOST_PIECE_ROWS = 2**16
_SPECIMEN_ROWS = 32


@dataclass(frozen=True, eq=False)
class Formula:
    """It takes the place of the matrix in a chunk's `Rows`."""

    operator: RowOperator
    name: str
    first: int  # The operator's row 0 has this number in the system.
    is_dense: bool = True
    is_single: bool = False  # Its rows come in float32.
    row_bytes: float = 0.0

    @classmethod
    def of(cls, operator: RowOperator, name: str, first: int) -> "Formula":
        """A few rows show what kind of matrix it has."""
        m, n = operator.shape
        untried = cls(operator, name, first, row_bytes=8.0 * n)
        A = untried._given(places := untried.scattered(_SPECIMEN_ROWS, m))
        is_dense = isinstance(A, np.ndarray)
        row_bytes = 8.0 * n if is_dense else 1.5 * matrix_bytes(A) / len(places)
        return cls(operator, name, first, is_dense, is_single(A), row_bytes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def piece_rows(self) -> int:
        """No more are asked for at a time."""
        return max(1, min(int(PIECE_BYTES / self.row_bytes), _MOST_PIECE_ROWS))

    def scattered(self, count: int, seed: int) -> Indices:
        """Up to so many rows from all over, and no more than a piece has."""
        steps = (np.arange(min(count, self.piece_rows)) + seed % 2**20) * 0.6180339887498949
        return np.unique((steps % 1 * self.shape[0]).astype(np.int64))

    def product(self, x: Floats) -> Floats:
        """A @ x, in the floating type that it came in. Its memory may be the user's own."""
        m = self.shape[0]
        values = self._real("matvec", self._call("matvec", self.operator.matvec, x))
        if values.shape not in ((m,), (m, 1)):
            raise InputError(f"matvec of {self.name} must give shape ({m},), not {values.shape}")
        values = values.reshape(m) if values.dtype.kind == "f" else values.reshape(m).astype(float)
        with np.errstate(all="ignore"):
            is_sound = np.isfinite(values.sum()) or np.isfinite(values).all()
        if not is_sound:
            row = int(np.isfinite(values).argmin())
            raise InputError(f"matvec gives {values[row]} in {self.place(row)}; it must be finite")
        return np.asarray(values)

    def rows(self, places: Indices) -> Matrix:
        """A float64 copy of up to a piece of rising rows, in C order or in canonical CSR form."""
        from scipy.sparse import csr_array

        A = self._given(places)
        if self.is_dense:
            A = np.array(A if isinstance(A, np.ndarray) else A.toarray(), np.float64, order="C")
        else:
            A = csr_array(A, dtype=np.float64, copy=True)
            A.sum_duplicates()
        if not np.isfinite(A if self.is_dense else A.data).all():
            entries = csr_array(A).tocoo()
            k = np.isfinite(entries.data).argmin()
            raise InputError(
                f"rows gives {entries.data[k]} in column {entries.col[k]} of "
                f"{self.place(places[entries.row[k]])}; coefficients must be finite"
            )
        return A

    def place(self, row: int) -> str:
        stacked = f", which is row {self.first + row} of the system" * bool(self.first)
        return f"row {row} of {self.name}{stacked}"

    def _given(self, places: Indices) -> Matrix:
        from scipy.sparse import csr_array

        A, wanted = self._call("rows", self.operator.rows, places), (len(places), self.shape[1])
        A = A if hasattr(type(A), "tocsr") else self._real("rows", A)
        asked = f"when asked for {len(places)} rows, from row {places[0]} on"
        if A.shape != wanted:
            raise InputError(f"rows of {self.name} must give shape {wanted} {asked}, not {A.shape}")
        if isinstance(A, np.ndarray):
            return A
        try:
            (A := csr_array(A.tocsr())).check_format()
        except ValueError as error:
            raise InputError(
                f"rows of {self.name} gives a broken matrix {asked}: {error}"
            ) from None
        self._real("rows", A.data)
        return A

    def _real(self, function: str, value: Any) -> Any:
        whose = f"{function} of {self.name}"
        if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        try:
            array = np.asarray(value.todense() if hasattr(type(value), "todense") else value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{whose} must give an array: {error}") from None
        if array.dtype.kind not in "biuf":
            kind = type(value).__name__ if array.dtype == object else array.dtype
            raise InputError(f"{whose} must give an array of real numbers, not {kind}")
        return array

    def _call(self, name: str, function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            return function(argument.copy())
        except Exception as error:
            error.add_note(f"{OF_THE_USER} {name} of {self.name}.")
            raise


def is_single(values: Any) -> bool:
    return bool(values.dtype.kind == "f" and values.dtype.itemsize < 8)
