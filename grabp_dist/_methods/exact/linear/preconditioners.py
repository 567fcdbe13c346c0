"""Approximate inverses of W' diag(weights) W + diag(shift), from the cheapest to the sharpest."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular
from scipy.linalg.lapack import dtpqrt

from grabp_dist._blocks.scaling import as_operand, reciprocal
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear import kernels
from grabp_dist._methods.exact.linear.envelope import Envelope, envelope_of
from grabp_dist._methods.exact.linear.picked_rows import PickedRows

_OUTER_PRODUCT = 40  # the work of one scattered addition
_SLAB_ENTRIES = 2**22  # rows are made dense this many entries at a time
_SLAB_WORK = 1e10  # and no more than a poll can wait for


class Preconditioner(Protocol):
    """Every one works on the matrix scaled to a unit diagonal, to which it adds a little."""

    @property
    def nbytes(self) -> int: ...

    def work(self, rows: int) -> float:
        """Of one `update` with so many rows."""

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None: ...

    def apply(self, residual: Floats) -> Floats: ...


class Jacobi:
    """The diagonal alone, which leaves all to conjugate gradients."""

    nbytes = 0

    def work(self, rows: int) -> float:
        return 0.0

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        self._inverse = reciprocal(rows.weighted_squares(weights) + shift)

    def apply(self, residual: Floats) -> Floats:
        return self._inverse * residual


def outer_product_work(W: Matrix) -> float:
    """To add one row's outer product entry by entry; infinite for a dense matrix."""
    if isinstance(W, np.ndarray):
        return np.inf
    return float(_OUTER_PRODUCT / 2 * np.square(np.diff(W.indptr), dtype=float).mean())


class Cholesky:
    """A factor in tiles, so that threads share it, Ctrl-C is heard, and the GIL is let go."""

    def __init__(self, W: Matrix, envelope: Envelope, dtype: type, effort: Effort) -> None:
        self._W, self._envelope, self._effort = W, envelope, effort
        self._dtype: np.dtype[Any] = np.dtype(dtype)
        self._speed = 8 / self._dtype.itemsize
        self._epsilon = float(np.finfo(self._dtype).eps)
        n = envelope.columns
        self._by_rows, by_slabs = outer_product_work(W), n * (n / self._speed + 100)
        self._densely = by_slabs < self._by_rows and envelope.order is None
        self._densely &= not envelope.firsts.any()
        self._row_work = by_slabs if self._densely else self._by_rows
        self.nbytes = self._dtype.itemsize * (envelope.entries + self._densely * _SLAB_ENTRIES)

    def work(self, rows: int) -> float:
        return self._envelope.work / self._speed + rows * self._row_work

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        self._effort.spend(self.work(len(weights)))
        order = self._envelope.order
        self._scale = scale = np.sqrt(reciprocal(rows.weighted_squares(weights) + shift))
        factor, offsets, _, _ = self._storage
        # Fill that decays to subnormal numbers is slow on many processors, so it gets a floor.
        factor.fill(self._epsilon**2)
        if self._densely:
            self._add_slabs(rows, weights)
        else:
            self._add_rows(rows.picks, weights, scale if order is None else scale[order])
        factor[offsets + np.arange(len(scale))] = 1 + 16 * self._epsilon
        self._factorise()

    def apply(self, residual: Floats) -> Floats:
        factor, offsets, firsts, _ = self._storage
        order, x = self._envelope.order, self._scale * residual
        self._effort.spend(20 * len(factor))
        if order is None:
            kernels.substitute(factor, offsets, firsts, x)
        else:
            kernels.substitute(factor, offsets, firsts, ordered := x[order])
            x[order] = ordered
        return self._scale * x

    @cached_property
    def _storage(self) -> tuple[Any, Indices, Indices, list[Any]]:
        """The factor, each row's offset and first column in it, and its blocks as matrices."""
        envelope = self._envelope
        heights = np.diff(envelope.ends, prepend=0)
        firsts = np.repeat(envelope.tile * envelope.firsts, heights)
        widths = np.repeat(envelope.ends, heights) - firsts
        starts = np.cumsum(widths) - widths
        factor = np.empty(envelope.entries, self._dtype)
        blocks = np.split(factor, starts[envelope.ends[:-1]])
        blocks = [block.reshape(height, -1) for block, height in zip(blocks, heights, strict=True)]
        return factor, starts - firsts, firsts, blocks

    @cached_property
    def _ordered(self) -> Any:
        order = self._envelope.order
        return as_operand(self._W if order is None else self._W[:, order].sorted_indices())

    def _add_rows(self, picks: Indices, weights: Floats, scale: Floats) -> None:
        factor, offsets, _, _ = self._storage
        n, work, ordered = len(scale), len(picks) * self._by_rows, self._ordered
        threads = min(self._effort.threads, 1 + int(work / 1e8))
        cuts = (n * np.sqrt(np.arange(threads + 1) / threads)).round().astype(int).tolist()
        step = max(1, int(_SLAB_WORK / max(1, self._by_rows)))

        def add(slab: slice, part: int) -> None:
            kernels.add_outer_products(
                ordered, picks[slab], weights[slab], scale, cuts[part], cuts[part + 1],
                np.empty(n), offsets, factor,
            )  # fmt: skip

        for start in range(0, len(picks), step):
            self._effort.map(partial(add, slice(start, start + step)), range(threads))

    def _add_slabs(self, rows: PickedRows, weights: Floats) -> None:
        blocks, ends = self._storage[3], self._envelope.ends

        def add(slab: Any, i: int) -> None:
            start = ends[i] - len(blocks[i])
            own = slab[:, start : ends[i]]
            blocks[i][:, start:] += own.T @ own
            if start:
                blocks[i][:, :start] += own.T @ slab[:, :start]

        if not isinstance(self._W, np.ndarray):  # a bound adds only to the diagonal
            weights = weights * (np.diff(self._W.indptr)[rows.picks] > 1)
        for slab in _slabs(rows, weights, self._scale, self._dtype, _SLAB_ENTRIES):
            self._effort.map(partial(add, slab), range(len(blocks))[::-1])

    def _factorise(self) -> None:
        blocks, tile, firsts = self._storage[3], self._envelope.tile, self._envelope.firsts
        (trsm,) = get_blas_funcs(["trsm"], dtype=self._dtype)

        def part(i: int, first: int, stop: int) -> Any:
            return blocks[i][:, tile * (first - firsts[i]) : tile * (stop - firsts[i])]

        def updated(i: int, j: int) -> Any:
            first, target = max(firsts[i], firsts[j]), part(i, j, j + 1)
            return target - part(i, first, j) @ part(j, first, j).T if first < j else target

        def eliminate(j: int, upper: Any, i: int) -> None:
            part(i, j, j + 1)[:] = trsm(1.0, upper, updated(i, j).T, trans_a=1).T

        for j in range(len(blocks)):
            upper = self._tile_factor(updated(j, j))
            part(j, j, j + 1)[:] = upper.T
            below = j + 1 + np.flatnonzero(firsts[j + 1 :] <= j)
            self._effort.map(partial(eliminate, j, upper), below.tolist(), tile > 64)

    def _tile_factor(self, matrix: Any) -> Any:
        """The upper factor from the lower triangle, shifted if rounding has made it indefinite."""
        (potrf,) = get_lapack_funcs(["potrf"], dtype=self._dtype)
        identity, shift = np.eye(len(matrix), dtype=self._dtype), 100 * self._epsilon
        upper, failed = potrf(matrix.T)
        while failed and shift < 1e3:
            upper, failed = potrf(matrix.T + shift * identity)
            shift *= 10
        return identity if failed else upper


class Woodbury:
    """For fewer rows than columns, bounds apart: a factor with one line for each of those rows."""

    def __init__(self, W: Matrix, general: Mask, effort: Effort) -> None:
        self._general, self._effort = general, effort
        part = W[np.flatnonzero(general)].T
        self._columns = np.ascontiguousarray(part) if isinstance(W, np.ndarray) else part.tocsr()
        self._every_column = PickedRows(self._columns, np.arange(W.shape[1]), effort)
        self._factor = Cholesky(self._columns, envelope_of(self._columns), np.float64, effort)
        self.nbytes = self._factor.nbytes + 12 * part.size

    @classmethod
    def if_wide(cls, W: Matrix, effort: Effort) -> "Woodbury | None":
        general = np.ones(W.shape[0], bool) if isinstance(W, np.ndarray) else np.diff(W.indptr) > 1
        return cls(W, general, effort) if 0 < general.sum() < W.shape[1] else None

    def work(self, rows: int) -> float:
        return self._factor.work(self._every_column.picks.size)

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        diagonal = rows.weighted_squares(weights * ~self._general[rows.picks]) + shift
        self._inverse = reciprocal(diagonal + 1e-11 * rows.weighted_squares(weights))
        resistances = np.full(len(self._general), np.inf)
        resistances[rows.picks] = 1 / weights
        self._factor.update(self._every_column, self._inverse, resistances[self._general])

    def apply(self, residual: Floats) -> Floats:
        columns, x = self._every_column, self._inverse * residual
        return x - self._inverse * columns.times(self._factor.apply(columns.weighted_sum(x)))


class Orthogonal:
    """R from a QR factorisation of the weighted rows, which does not square their condition."""

    def __init__(self, columns: int, effort: Effort) -> None:
        self._columns, self._effort = columns, effort
        self.nbytes = 8 * (columns**2 + 2 * _SLAB_ENTRIES)

    def work(self, rows: int) -> float:
        return 3.0 * rows * self._columns**2

    def update(self, rows: PickedRows, weights: Floats, shift: Floats) -> None:
        n = self._columns
        self._effort.spend(self.work(len(weights)))
        self._scale = scale = np.sqrt(reciprocal(rows.weighted_squares(weights) + shift))
        self._R = np.diag(np.sqrt(shift * scale * scale + 1e-24 + (scale == 0))).T
        entries = min(_SLAB_ENTRIES, int(_SLAB_WORK / 2 / n))
        for slab in _slabs(rows, weights, scale, np.dtype(float), entries):
            self._effort.poll()
            self._R = dtpqrt(0, min(n, 48), self._R, slab, overwrite_a=True)[0]

    def apply(self, residual: Floats) -> Floats:
        self._effort.spend(20 * self._columns**2)
        half = solve_triangular(self._R, self._scale * residual, "T", check_finite=False)
        return np.asarray(self._scale * solve_triangular(self._R, half, check_finite=False))


def _slabs(
    rows: PickedRows, weights: Floats, scale: Floats, dtype: Any, entries: int
) -> Iterator[Any]:
    """The weighted, scaled rows as dense matrices, each of which overwrites the last."""
    n, used = len(scale), np.flatnonzero(weights)
    step = max(1, entries // n)
    buffer, scratch = np.empty((min(step, len(used)), n), dtype), np.zeros(n)
    for start in range(0, len(used), step):
        part = used[start : start + step]
        slab, roots = buffer[: len(part)], np.sqrt(weights[part])
        kernels.scaled_rows(rows.operand, rows.places[part], roots, scale, scratch, slab)
        yield slab
