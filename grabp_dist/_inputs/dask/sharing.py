"""Which results to compute once and hold, because many chunks need them."""

from collections import defaultdict
from dataclasses import dataclass

from dask.core import toposort

from grabp_dist._inputs.dask.graphs import Graph, Key
from grabp_dist._inputs.dask.internals import DataNode

_FEW_USERS = 4


@dataclass(frozen=True)
class Sharing:
    """A graph of chunks, with the sizes by which holding a result is judged."""

    graph: Graph
    keys: list[Key]  # of the chunks
    array_bytes: dict[Key, float]
    rows: int
    height: int  # of the tallest chunk
    dense_row_bytes: int

    def shared_keys(self) -> list[Key]:
        """The tasks nearest to the chunks that several need and that are small enough to hold."""
        graph = self.graph
        users: dict[Key, set[int]] = defaultdict(set)
        users.update({key: {i} for i, key in enumerate(self.keys)})
        too_large_at: dict[Key, int] = {}
        needs = {key: {d for d in node.dependencies if d in graph} for key, node in graph.items()}
        shared = []
        for key in reversed(toposort(graph, dependencies=needs)):
            chunks = users.pop(key, set())
            if len(chunks) > 1 and not isinstance(graph[key], DataNode):
                layer = key[0] if isinstance(key, tuple) else key
                # The inputs of a large block are presumed large, unless more chunks share them.
                large = too_large_at.get(key) == len(chunks)
                if not large and self._worth_holding(key, layer, len(chunks)):
                    shared.append(key)
                    continue
                if large or layer in self.array_bytes:
                    too_large_at.update(dict.fromkeys(needs[key], len(chunks)))
            for dependency in needs[key]:
                users[dependency] |= chunks
        return shared

    def _worth_holding(self, key: Key, layer: Key, users: int) -> bool:
        """Holding a block may mean holding all of its array, which must be far smaller than A."""
        array_bytes = self.array_bytes.get(layer)
        if array_bytes is None:
            return 2 * users > len(self.keys)
        # A block of a side that is only read or drawn, and is no larger than a chunk of A.
        cheap = not self.graph[key].dependencies and 8 * users <= self.dense_row_bytes
        like_a_side = users > _FEW_USERS and array_bytes <= 8 * self.rows and not cheap
        return like_a_side or 8 * array_bytes <= users * self.height * self.dense_row_bytes
