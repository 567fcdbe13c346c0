"""What `dask.annotate` says of tasks. Dask keeps it on layers, which a flat graph has lost.

Schedulers and workers import this, so it must not bring in `dask.array`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from dask.base import get_annotations
from dask.highlevelgraph import HighLevelGraph

NAMES = frozenset({"workers", "allow_other_workers", "resources", "retries"})


class Restriction(NamedTuple):
    """Where a task may run. The default is anywhere."""

    workers: frozenset[Any] = frozenset()  # addresses, names or hosts
    resources: frozenset[tuple[str, float]] = frozenset()
    is_loose: bool = False  # only a preference

    def implies(self, other: "Restriction") -> bool:
        """Whether a worker that suits this one suits the other too."""
        own = dict(self.resources)
        return other == ANYWHERE or (
            (other.is_loose or not self.is_loose)
            and (not other.workers or frozenset() < self.workers <= other.workers)
            and all(own.get(name, 0) >= amount for name, amount in other.resources)
        )

    def __str__(self) -> str:
        workers = [f"workers={sorted(self.workers, key=str)}"] * bool(self.workers)
        resources = [f"resources={dict(sorted(self.resources))}"] * bool(self.resources)
        return " and ".join(workers + resources)


ANYWHERE = Restriction()


class Annotation(NamedTuple):
    restriction: Restriction = ANYWHERE
    retries: int = 0


Annotations: TypeAlias = Mapping[Hashable, Annotation]  # only of the tasks that have one


def layer_annotations(graph: HighLevelGraph) -> Annotations:
    """As in Dask, a layer's own take precedence over those in force where it is computed."""
    found: dict[Hashable, Annotation] = {}
    for layer in graph.layers.values():
        found |= _evaluated(get_annotations() | dict(layer.annotations or {}), layer)
    return found


def current_annotations(keys: Iterable[Hashable]) -> Annotations:
    """Those of an enclosing `dask.annotate`, for tasks that are in no layer."""
    return _evaluated(get_annotations(), keys)


def current_annotation() -> Annotation:
    """That of an enclosing `dask.annotate`, for work that has no key to give to a function."""
    return _annotation({n: v for n, v in get_annotations().items() if not callable(v)})


def _evaluated(given: Mapping[str, Any], keys: Iterable[Hashable]) -> Annotations:
    if not (names := NAMES & given.keys()):
        return {}
    found = {
        key: _annotation({n: given[n](key) if callable(given[n]) else given[n] for n in names})
        for key in keys
    }
    return {key: annotation for key, annotation in found.items() if annotation != Annotation()}


def _annotation(values: Mapping[str, Any]) -> Annotation:
    workers = values.get("workers")
    if not isinstance(workers, list | tuple | set | frozenset):
        workers = () if workers is None else [workers]
    resources = frozenset((values.get("resources") or {}).items())
    is_loose = bool(values.get("allow_other_workers") and (workers or resources))
    restriction = Restriction(frozenset(workers), resources, is_loose)
    return Annotation(restriction, values.get("retries") or 0)


def retried(retries: int, function: Callable[..., Any], *arguments: Any) -> Any:
    for _ in range(retries):
        with suppress(Exception):  # the last attempt raises its own
            return function(*arguments)
    return function(*arguments)
