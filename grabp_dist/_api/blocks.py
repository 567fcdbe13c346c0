"""The blocks of a stacked A, each with its share of the sides and weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grabp_dist._blocks.operators.formula import Formula
from grabp_dist._core.operator import RowOperator
from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import Rows, RowSource
from grabp_dist._core.sides import FIELDS
from grabp_dist._engines.memory_source import MemorySource
from grabp_dist._engines.operator_source import LazyOperatorSource, OperatorSource
from grabp_dist._engines.stack import Stack
from grabp_dist._inputs.chunking import lazy_stand_in, row_source
from grabp_dist._inputs.kinds import is_constant, is_dask, is_lazy
from grabp_dist._inputs.stacked import Stacked


def with_blocks(
    stack: Stack,
    problem: Problem,
    weights: Mapping[str, Any],
    first_number: int | None,
    cluster: Any,
) -> Stack:
    """The problem's rows come after those of the stack.

    Rows that are added to a model have a `first_number`. Their matrices in memory are copied.
    """
    A: Stacked = problem.A
    given = {"b": problem.b, "lower": problem.lower, **weights}
    vectors = {name: vector for name, vector in given.items() if vector is not None}
    is_added = first_number is not None
    first_number = first_number or 0
    is_numbered = first_number != stack.rows
    for name, block, place in A.parts():
        own = {key: _float64(vector[place]) for key, vector in vectors.items()}
        first = first_number + place.start
        numbers = first + np.arange(block.shape[0]) if is_numbered else None
        if isinstance(block, RowOperator):
            name = f"the {'added ' * is_added}RowOperator {name}"
            source = _operator_source(Formula.of(block, name, first), own, numbers, cluster)
        else:
            block = block.copy() if is_added and not is_lazy(block) else block
            source = _matrix_source(block, own, numbers, cluster)
        stack = stack.with_rows(source)
    return stack


def _float64(vector: Any) -> Any:
    if is_dask(vector) or is_constant(vector):
        return vector
    return np.ascontiguousarray(vector, np.float64)


def _operator_source(
    formula: Formula, vectors: dict[str, Any], numbers: Any, cluster: Any
) -> RowSource:
    if any(map(is_dask, vectors.values())):
        no_matrix = lazy_stand_in(np.array([0, formula.shape[0]]))
        return LazyOperatorSource(formula, _matrix_source(no_matrix, vectors, numbers, cluster))
    fields = {FIELDS[name]: vector for name, vector in vectors.items()}
    return OperatorSource(formula, fields if numbers is None else fields | {"numbers": numbers})


def _matrix_source(A: Any, vectors: dict[str, Any], numbers: Any, cluster: Any) -> RowSource:
    if is_lazy(A):
        problem = Problem(
            A, vectors.pop("b"), lower=vectors.pop("lower", None), row_numbers=numbers
        )
        source = row_source(problem, cluster, vectors)
        assert source
        return source
    fields = {FIELDS[name]: vector for name, vector in vectors.items()}
    return MemorySource(Rows(A, numbers=numbers, **fields))
