"""Refuse to pair rows by position where Dask or Polars does not define their order."""

import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from dask.core import flatten

from grabp_dist._core.errors import InputError, warn
from grabp_dist._inputs.dask.graphs import Graph, Key, is_p2p_barrier
from grabp_dist._inputs.dask.internals import Task, convert_legacy_graph
from grabp_dist._inputs.kinds import is_dask, is_polars_query

_SORTS = ("SortValuesBlockwise.operation", "sort_index")


class Shuffles(NamedTuple):
    """The shuffles, joins and group-bys that decide the order of a collection's rows."""

    barriers: frozenset[Key] = frozenset()
    then_sorted: bool = True  # so that only the order of ties is undefined


def shuffles_of(graph: Graph, keys: Iterable[Key]) -> Shuffles:
    barriers, then_sorted = set(), True
    pending, seen = [(key, False) for key in keys], set()
    while pending:
        key, is_sorted = entry = pending.pop()
        if entry in seen or key not in graph:
            continue
        seen.add(entry)
        node = graph[key]
        if _is_barrier(node):
            barriers.add(key)
            then_sorted &= is_sorted
        else:
            is_sorted = is_sorted or any(name in _SORTS for name in _functions(node))
            pending.extend((dependency, is_sorted) for dependency in node.dependencies)
    return Shuffles(frozenset(barriers), then_sorted)


def check_row_order(parts: Mapping[str, Any], of_frames: Mapping[str, Shuffles]) -> None:
    """`parts` are A and its per-row vectors. The frames among them are computed together."""
    if "dask.dataframe" not in sys.modules:
        return
    shuffles = {name: of_frames.get(name) or _of_array(part) for name, part in parts.items()}
    advice = "Pass columns of one Dask frame, not converted to arrays; or persist it first"
    judge_row_order(parts, shuffles, of_frames, advice)


def judge_row_order(
    parts: Mapping[str, Any],
    shuffles: Mapping[str, Shuffles],
    joint: Collection[str],
    advice: str,
    steps: str = "shuffles",
) -> None:
    """The parts named in `joint` are computed together, and so are the others."""
    of_a = shuffles["A"]
    for name, own in shuffles.items():
        together = (name in joint) == ("A" in joint)
        if name == "A" or not (of_a.barriers or own.barriers):
            continue
        if (together and of_a.barriers & own.barriers) or _is_constant(parts[name]):
            continue
        is_sorted = of_a.then_sorted and own.then_sorted
        if of_a.barriers and own.barriers:
            if not is_sorted:
                raise InputError(
                    f"A and {name} come from separate {steps}, whose rows are in no fixed order. "
                    + advice
                )
            warn(f"A and {name} are sorted separately, so rows that tie may not match. {advice}")
        elif not is_sorted:
            warn(
                f"{name} is matched with A by position, but {name if own.barriers else 'A'} comes "
                f"from a shuffle, whose rows are in no fixed order. {advice}"
            )


def _of_array(part: Any) -> Shuffles:
    if not is_dask(part):
        return Shuffles()
    graph = convert_legacy_graph(dict(part.__dask_graph__()))
    return shuffles_of(graph, flatten(part.__dask_keys__()))


def _is_constant(vector: Any) -> bool:
    if is_polars_query(vector):
        return False
    if hasattr(vector, "__dask_graph__"):
        return bool(vector.ndim == 0)
    values = np.ravel(vector)
    return bool((values == values[:1]).all())


def _is_barrier(node: Any) -> bool:
    if is_p2p_barrier(node):
        return type(node.spec).__name__ != "ArrayRechunkSpec"  # a rechunk keeps the order
    return "barrier" in _functions(node)


def _functions(node: Any) -> Iterator[str]:
    """The names of the functions that a task calls, those of fused tasks included."""
    if isinstance(node, Task):
        yield getattr(node.func, "method", None) or getattr(node.func, "__qualname__", "")
        for argument in node.args:
            for inner in argument.values() if isinstance(argument, dict) else [argument]:
                yield from _functions(inner)
