"""Lower the expressions of several Dask frames so that what they share is computed once.

Dask's optimiser pushes each selection of columns down to the reader. That gives `frame[columns]`
and `frame.b` a shuffle each, and two shuffles do not put rows in the same order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from grabp_dist._core.errors import unsupported_dask

try:
    from dask.dataframe.dask_expr._expr import Projection
    from dask.dataframe.dask_expr._merge import HashJoinP2P
    from dask.dataframe.dask_expr._shuffle import SimpleShuffle
except ImportError as error:
    raise unsupported_dask(error) from error


def lowered_together(frames: Mapping[str, Any]) -> dict[str, Any]:
    """Only subexpressions that are used as a whole are optimised, each one once."""
    roots = [frame.expr for frame in frames.values()]
    users = defaultdict(list)
    for node in _nodes(roots):
        for dependency in node.dependencies():
            users[dependency._name].append(node)
    outputs = {root._name for root in roots}
    rewritten: dict[str, Any] = {}

    def is_self_contained(node: Any) -> bool:
        below = {inner._name for inner in _nodes(node.dependencies())}
        used_by = {user._name for name in below for user in users[name]}
        return used_by <= below | {node._name} and below.isdisjoint(outputs)

    def rewrite(node: Any) -> Any:
        if node._name not in rewritten:
            if is_self_contained(node):
                needed = node if node._name in outputs else _projected(node, users[node._name])
                # A full `optimize` would also merge partitions, depending on the columns.
                rewritten[node._name] = needed.simplify()
            else:
                inputs = {dependency._name for dependency in node.dependencies()}
                operands = (
                    rewrite(operand) if _name_of(operand) in inputs else operand
                    for operand in node.operands
                )
                rewritten[node._name] = type(node)(*operands)
        return rewritten[node._name]

    return {name: rewrite(frame.expr).lower_completely() for name, frame in frames.items()}


def last_shuffles(roots: list[Any]) -> list[Any]:
    """The shuffles that the expressions use with no other shuffle in between."""
    kinds = (SimpleShuffle, HashJoinP2P)
    return [node for node in _nodes(roots, kinds) if isinstance(node, kinds)]


def _name_of(operand: Any) -> str | None:
    return operand._name if hasattr(type(operand), "lower_completely") else None


def _projected(node: Any, users: list[Any]) -> Any:
    """The frame without the columns that nobody selects, so that they are never read."""
    if node.ndim != 2 or not all(isinstance(user, Projection) for user in users):
        return node
    wanted = {label for user in users for label in user.columns}
    columns = [label for label in node.columns if label in wanted]
    return Projection(node, columns) if len(columns) == len(wanted) else node


def _nodes(roots: list[Any], leaves: tuple[type, ...] = ()) -> Iterator[Any]:
    pending, seen = list(roots), set()
    while pending:
        node = pending.pop()
        if node._name not in seen:
            seen.add(node._name)
            yield node
            if not isinstance(node, leaves):
                pending.extend(node.dependencies())
