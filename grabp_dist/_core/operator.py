"""Rows that follow from a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats, Indices


@dataclass(frozen=True, eq=False, repr=False)
class RowOperator:
    """A matrix that is never written down. Only the rows that matter are formed.

    It stands for A, alone or in a list with other operators and matrices, which are stacked.

    Attributes:
        shape: (m, n).
        matvec: given an (n,) array x, returns the (m,) array A @ x.
        rows: given k rising row numbers, returns those rows as a (k, n) array, dense or sparse.
    """

    shape: tuple[int, int]
    matvec: Callable[[Floats], Any]
    rows: Callable[[Indices], Any]

    def __post_init__(self) -> None:
        try:
            m, n = self.shape
        except (TypeError, ValueError):
            raise InputError(f"shape must be a pair (m, n), not {self.shape!r}") from None
        shape = whole_number("shape[0]", m, 0), whole_number("shape[1]", n, 1)
        object.__setattr__(self, "shape", shape)
        for name in ("matvec", "rows"):
            if not callable(function := getattr(self, name)):
                raise InputError(f"{name} must be a function, not {type(function).__name__}")

    def __repr__(self) -> str:
        return f"<RowOperator {self.shape[0]:,} x {self.shape[1]:,}>"
