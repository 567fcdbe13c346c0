"""A worker's Dask resources, shared among the chunks that it loads at once."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager


class Resources:
    def __init__(self, totals: Mapping[str, float]) -> None:
        self._totals = totals
        self._claims: Counter[frozenset[tuple[str, float]]] = Counter()
        self._released = threading.Condition()

    @contextmanager
    def holding(self, claim: frozenset[tuple[str, float]]) -> Iterator[None]:
        with self._released:
            self._released.wait_for(lambda: self._has_room(claim))
            self._claims[claim] += 1
        try:
            yield
        finally:
            with self._released:
                self._claims[claim] -= 1
                self._released.notify_all()

    def _has_room(self, claim: Iterable[tuple[str, float]]) -> bool:
        """A claim above the total was only a preference, and is granted when it is alone."""
        for name, amount in claim:
            used = sum(dict(held).get(name, 0) * count for held, count in self._claims.items())
            if used and used + amount > self._totals.get(name, 0):
                return False
        return True
