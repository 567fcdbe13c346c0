"""The paper's random systems."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from grabp_dist._core.arguments import whole_number
from grabp_dist._core.atomic import atomic_write
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Problem
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._inputs.arrays import as_matrix, is_sparse
from grabp_dist._store.folder import LocalFolder, Location, Options, open_folder
from grabp_dist._store.pieces import (
    checked_seed,
    core_count,
    default_chunk_rows,
    run_ahead,
    thread_count,
)
from grabp_dist._store.save import collect
from grabp_dist._store.write import ChunkWriter, Draft, Written

# Each tile of rows has a random stream of its own, so that a system depends on neither the chunk
# size nor the number of threads.
_TILE_ENTRIES = 1 << 17
_POINT_STREAM, _TILE_STREAM, _SLACK_STREAM = range(3)


def paper_problem(
    kind: str,
    m: int,
    n: int,
    seed: int | None,
    dtype: Any = np.float64,
    density: float | None = None,
) -> tuple[Matrix, Floats]:
    """A Gaussian (m, n) matrix, "dense" or "sparse", and a b for which Ax <= b is feasible."""
    rows = _RandomSystem.checked(kind, m, n, seed, dtype, density).whole()
    return rows.A, rows.upper


def paper_rhs(A: Any, seed: int | None) -> Floats:
    """The paper's b = A (x1 + x2) / 2 + x3, with Gaussian x1 and x2, and x3 uniform on [0.1, 1]."""
    matrix, seed = as_matrix(A), checked_seed(seed)
    point = _planted_point(seed, matrix.shape[1])
    return _side(matrix, point, _stream(seed, _SLACK_STREAM))


def generate(
    target: Location,
    kind: str,
    m: int,
    n: int,
    *,
    seed: int | None = None,
    dtype: Any = np.float64,
    density: float | None = None,
    chunk_rows: int | None = None,
    overwrite: bool = False,
    storage_options: Options = None,
) -> None:
    """Write `paper_problem`'s system to a store, a chunk at a time; or whole to an .npz file."""
    system = _RandomSystem.checked(kind, m, n, seed, dtype, density)
    if chunk_rows is not None:
        chunk_rows = whole_number("chunk_rows", chunk_rows, 1)
    folder = open_folder(target, storage_options)
    if folder.url.endswith(".npz") and isinstance(folder, LocalFolder):
        if chunk_rows is not None:
            raise InputError(f"{folder.url}: chunk_rows applies only to a store")
        _write_npz(system, folder.url, overwrite)
        return

    m, n, sparse = system.m, system.n, system.density is not None
    height = min(m, chunk_rows or system.default_chunk_rows())
    with Draft(folder, overwrite).open() as draft:
        writer = ChunkWriter(draft.folder, draft.token, sparse, n, system.dtype.name, height)

        def write(start: int) -> Written:
            return writer(start // height, [system.rows(start, min(start + height, m))])

        jobs = (partial(write, start) for start in range(0, m, height))
        threads = thread_count(memory_budget(None), height * system.row_bytes)
        written = collect(run_ahead(jobs, threads), m)
        note = f"A random {kind} system, generated with seed {system.seed}."
        draft.publish(writer.finish(written, Problem(None, None, notes=(note,))))


def _write_npz(system: "_RandomSystem", path: str, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; replace it with --overwrite (overwrite=True in Python)")
    if system.m * system.row_bytes > memory_budget(None):
        raise InputError(f"{path}: the system is too large for memory; write a .zarr store instead")
    with atomic_write(path) as file:
        rows = system.whole()
        arrays = {"A": rows.A}
        if system.density:  # the keys of scipy.sparse.save_npz
            arrays = {
                part: getattr(rows.A, part) for part in ("data", "indices", "indptr", "shape")
            }
            arrays |= {"format": b"csr", "_is_array": True}
        np.savez(file, b=rows.upper, **arrays)


@dataclass(frozen=True, eq=False)
class _RandomSystem:
    m: int
    n: int
    seed: int
    dtype: np.dtype[Any]
    density: float | None  # None if dense
    point: Floats

    @classmethod
    def checked(
        cls, kind: str, m: int, n: int, seed: int | None, dtype: Any, density: float | None
    ) -> "_RandomSystem":
        m, n, seed = whole_number("m", m, 1), whole_number("n", n, 1), checked_seed(seed)
        if kind not in ("dense", "sparse"):
            raise InputError(f"kind must be 'dense' or 'sparse', not {kind!r}")
        if not any(np.dtype(allowed) == dtype for allowed in (np.float32, np.float64)):
            raise InputError(f"dtype must be float32 or float64, not {dtype!r}")
        if density is None:
            density = 1 / max(1, 2 * math.log(m * n)) if kind == "sparse" else None
        elif kind == "dense":
            raise InputError("density applies only to a sparse matrix")
        elif not (isinstance(density, Real) and 0 < density <= 1):
            raise InputError(f"density must be above 0 and at most 1, not {density!r}")
        return cls(m, n, seed, np.dtype(dtype), density, _planted_point(seed, n))

    @property
    def tile_rows(self) -> int:
        return max(1, int(_TILE_ENTRIES / max(1, self.n * (self.density or 1))))

    @property
    def row_bytes(self) -> float:
        entries = self.n * (self.density or 1)
        return entries * (self.dtype.itemsize + (4 if self.density else 0)) + 8

    def default_chunk_rows(self) -> int:
        """Whole tiles, so that none is generated twice."""
        return max(1, default_chunk_rows(self.row_bytes) // self.tile_rows) * self.tile_rows

    def whole(self) -> Rows:
        return self.rows(0, self.m, threads=core_count())

    def rows(self, start: int, stop: int, threads: int = 1) -> Rows:
        height = self.tile_rows
        upper = np.empty(stop - start)
        dense = np.empty((0 if self.density else stop - start, self.n), self.dtype)

        def place(top: int) -> Matrix:
            tile, side = self._tile(top // height)
            inside = slice(max(start - top, 0), min(stop - top, len(side)))
            target = slice(top + inside.start - start, top + inside.stop - start)
            upper[target] = side[inside]
            if self.density:
                return tile[inside]
            dense[target] = tile[inside]
            return None

        with ThreadPoolExecutor(threads) as pool:
            tiles = list(pool.map(place, range(start - start % height, stop, height)))
        if not self.density:
            return Rows(dense, upper)

        from scipy.sparse import vstack

        return Rows(vstack(tiles, format="csr"), upper)

    def _tile(self, index: int) -> tuple[Matrix, Floats]:
        random = _stream(self.seed, _TILE_STREAM, index)
        shape = (min(self.tile_rows, self.m - index * self.tile_rows), self.n)
        if self.density:
            tile = _sparse_gaussian(random, shape, self.density, self.dtype)
        else:
            tile = random.standard_normal(shape).astype(self.dtype, copy=False)
        return tile, _side(tile, self.point, random)


def _sparse_gaussian(
    random: np.random.Generator, shape: tuple[int, int], density: float, dtype: np.dtype[Any]
) -> Matrix:
    """Each entry is non-zero with probability `density`; the gaps between those are geometric."""
    from scipy.sparse import csr_array

    m, n = shape
    places = np.array([-1])
    while places[-1] < m * n:
        gaps = random.geometric(density, int(1.02 * density * (m * n - places[-1])) + 16)
        places = np.concatenate([places, places[-1] + np.minimum(gaps, m * n + 1).cumsum()])
    places = places[1 : places.searchsorted(m * n)]
    index = np.int32 if max(n, len(places)) < 2**31 else np.int64
    indptr = places.searchsorted(np.arange(m + 1) * n).astype(index)
    values = random.standard_normal(len(places)).astype(dtype, copy=False)
    return csr_array((values, (places % n).astype(index), indptr), shape=shape)


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


def _planted_point(seed: int, n: int) -> Floats:
    point: Floats = _stream(seed, _POINT_STREAM).standard_normal((2, n)).mean(axis=0)
    return point


def _side(matrix: Matrix, point: Floats, random: np.random.Generator) -> Floats:
    # einsum sums in float64 without a float64 copy of the matrix, and starts no BLAS threads.
    product = matrix @ point if is_sparse(matrix) else np.einsum("ij,j->i", matrix, point)
    side: Floats = product + random.uniform(0.1, 1, len(product))
    return side
