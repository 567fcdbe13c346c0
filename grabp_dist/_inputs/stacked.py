"""A `RowOperator`, or a list that holds one, as checked blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from grabp_dist._core.errors import InputError
from grabp_dist._core.operator import RowOperator
from grabp_dist._inputs.align import align
from grabp_dist._inputs.arrays import as_dense, as_matrix_or_lazy
from grabp_dist._inputs.kinds import is_lazy, is_sparse


@dataclass(frozen=True, eq=False)
class Stacked:
    """Operators, arrays in memory and lazy arrays, top to bottom."""

    blocks: dict[str, Any]  # Each has the name by which errors call it.
    shape: tuple[int, int]

    @classmethod
    def of(cls, A: Any, client: Any) -> "Stacked":
        given = {"A": A}
        if not isinstance(A, RowOperator):
            given = {f"A[{k}]": block for k, block in enumerate(A)}
        blocks = {name: _block(block, name, client) for name, block in given.items()}
        (first, n), *others = ((name, block.shape[1]) for name, block in blocks.items())
        for name, columns in others:
            if columns != n:
                raise InputError(f"{name} has {columns} columns, but {first} has {n}")
        return cls(blocks, (sum(block.shape[0] for block in blocks.values()), n))

    def parts(self) -> Iterator[tuple[str, Any, slice]]:
        """Each block that has rows, with its name and its place."""
        start = 0
        for name, block in self.blocks.items():
            if block.shape[0]:
                yield name, block, slice(start, start := start + block.shape[0])


def has_operator(A: Any) -> bool:
    blocks = A if isinstance(A, list | tuple) else [A]
    return any(isinstance(block, RowOperator) for block in blocks)


def needs_every_row(what: str) -> InputError:
    return InputError(
        f"{what} needs every row, and so takes no RowOperator. Give the rows themselves, as an "
        "array or as a Dask array whose chunks call `rows`"
    )


def _block(value: Any, name: str, client: Any) -> Any:
    if isinstance(value, RowOperator):
        return value
    value = align(value, {}, client).A
    if not (is_lazy(value) or is_sparse(value)):
        value = as_dense(value, name)
    value = value.reshape((1, value.shape[0])) if value.ndim == 1 else value
    return as_matrix_or_lazy(value, name)
