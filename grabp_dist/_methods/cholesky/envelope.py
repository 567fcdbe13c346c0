"""An order of the columns that keeps the Cholesky factor of W'W near its diagonal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from grabp_dist._core.types import Indices, Matrix
from grabp_dist._methods.cholesky import kernels

_TILES = (64, 256)  # the least and the most rows in a block
_WORK_PER_TILE = 1e6  # the interpreter's share
_NOT_WORTH_ORDERING = 3e8  # work of a factor
_NARROW = 200
_ENTRIES_PER_COLUMN = 30  # enough to find an order by
_COMMON_COLUMN = 8  # times the median count of entries


@dataclass(frozen=True)
class Envelope:
    """The factor in blocks of `tile` rows. Block i is dense, from block column firsts[i] on.

    Fill stays within it, and a full matrix is the case in which every block starts at 0.
    """

    columns: int
    tile: int
    firsts: Indices
    order: Indices | None = None  # the column at each position

    @classmethod
    def full(cls, columns: int) -> "Envelope":
        return cls.around(np.zeros(columns, np.int64))

    @classmethod
    def around(cls, firsts: Indices, order: Indices | None = None) -> "Envelope":
        n = len(firsts)
        if n <= _TILES[1]:
            return cls(n, n, np.zeros(1, np.int64), order)
        width = np.median(np.arange(n) - firsts)
        tile = int(np.clip(2 ** np.ceil(np.log2(1 + width / 2)), *_TILES))
        return cls(n, tile, np.minimum.reduceat(firsts, np.arange(0, n, tile)) // tile, order)

    @cached_property
    def ends(self) -> Indices:
        return np.minimum(self.tile * (1 + np.arange(len(self.firsts))), self.columns)

    @cached_property
    def positions(self) -> Indices:
        return np.arange(self.columns) if self.order is None else np.argsort(self.order)

    @property
    def is_worth_threads(self) -> bool:
        return self.work > 20 * _WORK_PER_TILE * len(self.firsts)

    @cached_property
    def entries(self) -> int:
        return int(np.diff(self.ends, prepend=0) @ (self.ends - self.tile * self.firsts))

    @cached_property
    def work(self) -> float:
        count = len(self.firsts)
        # The blocks that reach each block column.
        heights = np.cumsum(np.bincount(self.firsts, minlength=count)) - np.arange(count)
        return float(self.tile**3 * np.square(heights - 0.4).sum() + _WORK_PER_TILE * heights.sum())


def envelope_of(W: Matrix, coupling: Matrix | None = None) -> Envelope:
    """The best of the given order, Cuthill and McKee's, and the rarest columns first.

    It has room for the entries of `coupling` too.
    """
    if coupling is not None:
        if not (sparse.issparse(W) and sparse.issparse(coupling)):
            return Envelope.full(W.shape[1])
        W = sparse.vstack([W, coupling + sparse.eye_array(W.shape[1])], "csr")
    if not sparse.issparse(W) or W.nnz > W.shape[0] * W.shape[1] / 5:
        return Envelope.full(W.shape[1])
    given = _in_order(W, None)
    if given.entries <= _NARROW * W.shape[1] or given.work < _NOT_WORTH_ORDERING:
        return given
    counts = np.bincount(W.indices, minlength=W.shape[1])
    # Columns of about one count keep their order, which may hold small blocks together.
    by_count = np.argsort(np.log2(1 + counts / max(1, np.median(counts))).round(1), kind="stable")
    others = (_in_order(W, order) for order in (_banded_order(W), by_count))
    return min(given, *others, key=lambda envelope: envelope.work)


def _in_order(W: Matrix, order: Indices | None) -> Envelope:
    firsts = np.arange(W.shape[1])
    positions = firsts.copy() if order is None else np.argsort(order)
    kernels.first_neighbours(W.indices, W.indptr, positions, firsts)
    return Envelope.around(firsts, order)


def _banded_order(W: Matrix) -> Indices:
    """Searches the graph of rows and columns, which is far smaller than that of W'W.

    Columns that most rows share would tie all the others together, so they go last.
    """
    n = W.shape[1]
    if (stride := W.nnz // (_ENTRIES_PER_COLUMN * n)) > 1:
        W = W[::stride]
    counts = np.bincount(W.indices, minlength=n)
    common = counts > _COMMON_COLUMN * max(1, np.median(counts))
    pattern = sparse.csr_array((~common[W.indices], W.indices, W.indptr), W.shape, copy=True)
    pattern.eliminate_zeros()
    graph = sparse.block_array([[None, pattern.T], [pattern, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = order[order < n][~common[order[order < n]]]
    if len(order):
        # That search may have begun in the middle. One from where it ended has narrower levels.
        again = breadth_first_order(graph, order[len(order) // 100], return_predecessors=False)
        again = again[again < n]
        order = np.append(order[~np.isin(order, again)], again[::-1])
    return np.append(order, np.flatnonzero(common)).astype(np.int64)
