"""Which block each row belongs to.

A chunk is a run of rows that is stored, moved and read as one. A block is one of the paper's
index sets I_i. Rows carry their block as a label, so A is read in memory order and never copied.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grabp_dist._core.types import Indices

_ONE_BLOCK = np.zeros(0, np.int32)
_PARTITION_STREAM = 1
_MOST_RANDOM_ROWS = 10**9  # NumPy's limit for the hypergeometric distribution


class Labels(NamedTuple):
    """A chunk's share of a partition: row i is in block first + of_row[i]."""

    first: int
    blocks: int
    of_row: NDArray[np.int32]  # empty if the chunk lies in one block


class Partition(NamedTuple):
    """A description from which every chunk can work out its own labels."""

    kind: Literal["chunks", "even", "random"]
    blocks: int
    rows: int
    seed: int = 0
    chunk_sizes: tuple[int, ...] = ()

    @classmethod
    def random(cls, blocks: int, edges: Indices, seed: int) -> "Partition":
        """The paper's partition: a uniform permutation, cut at floor(i m / t)."""
        rows = int(edges[-1])
        if blocks == 1 or rows >= _MOST_RANDOM_ROWS:
            return cls("even", blocks, rows)
        return cls("random", blocks, rows, seed, tuple(np.diff(edges).tolist()))

    def labels(self, chunk: int, start: int, stop: int) -> Labels:
        if self.kind == "chunks":
            return Labels(chunk, 1, _ONE_BLOCK)
        if self.kind == "random":
            return Labels(0, self.blocks, self._random_labels(chunk))
        first, last = self._block_at(start), self._block_at(stop - 1)
        if first == last:
            return Labels(first, 1, _ONE_BLOCK)
        cuts = [start, *(self._cut(block) for block in range(first + 1, last + 1)), stop]
        count = last - first + 1
        return Labels(first, count, np.repeat(np.arange(count, dtype=np.int32), np.diff(cuts)))

    def chunks_of(self, block: int, edges: Indices) -> range:
        if self.kind == "chunks":
            return range(block, block + 1)
        if self.kind == "random":
            return range(len(edges) - 1)
        ends = np.searchsorted(edges, [self._cut(block), self._cut(block + 1) - 1], "right")
        return range(int(ends[0]) - 1, int(ends[1]))

    def _cut(self, block: int) -> int:
        return block * self.rows // self.blocks

    def _block_at(self, position: int) -> int:
        return ((position + 1) * self.blocks - 1) // self.rows

    def _random_labels(self, chunk: int) -> NDArray[np.int32]:
        # Dealing each chunk its share of the labels and shuffling there has the law of one
        # shuffle of all rows, with nothing of size m in any one place.
        dealer = np.random.default_rng([self.seed, _PARTITION_STREAM])
        left = np.diff(np.arange(self.blocks + 1) * self.rows // self.blocks)
        for size in self.chunk_sizes[: chunk + 1]:
            share = dealer.multivariate_hypergeometric(left, size)
            left -= share
        labels = np.repeat(np.arange(self.blocks), share)
        np.random.default_rng([self.seed, _PARTITION_STREAM, chunk + 1]).shuffle(labels)
        return labels.astype(np.int32)


WHOLE = Partition("even", 1, 2**62)  # one block, however many rows there are
