"""The one way in which the interior-point method touches rows: G x, G'y and G'DG."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.cholesky.triangle import Triangle
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import is_dense

WORK_PER_CALL = 1e6


def row_work(W: Matrix) -> float:
    """Of reading an average row."""
    per_entry = 15 if is_dense(W) else 40
    return 100 + per_entry * int(W.size) / max(1, int(W.shape[0]))


class PickedRows(ABC):
    """G = diag(signs) W[picks]. A row that is picked twice running is read once."""

    def __init__(self, W: Matrix, picks: Indices, effort: Effort) -> None:
        self.picks, self.columns, self._effort = picks, int(W.shape[1]), effort
        self._is_first = np.append(True, picks[1:] != picks[:-1])[: len(picks)]
        self.count = int(np.count_nonzero(self._is_first))
        self.work = self.count * row_work(W) + WORK_PER_CALL

    @abstractmethod
    def times(self, x: Floats) -> Floats: ...

    @abstractmethod
    def weighted_sum(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def weighted_sizes(self, weights: Floats) -> Floats:
        """|G|'|weights|."""

    @abstractmethod
    def normal_diagonal(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def normal_times(self, weights: Floats, x: Floats) -> Floats: ...

    @abstractmethod
    def normal_matrix(
        self, weights: Floats, scale: Floats, out: Triangle, work: float, densely: bool
    ) -> None:
        """That of G diag(scale), but for its diagonal. `work` is what it takes."""

    @abstractmethod
    def slabs(self, weights: Floats, scale: Floats, dtype: Any) -> Iterator[Any]:
        """See `slabs_of`."""

    @property
    @abstractmethod
    def is_single(self) -> Mask:
        """Which rows have one entry, as a bound has, and so add only to the diagonal."""
