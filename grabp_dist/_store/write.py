"""Write a store's chunks, and publish them all at once or not at all."""

import json
import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Matrix
from grabp_dist._inputs.arrays import first_true_row, is_sparse, row_of_entry
from grabp_dist._store.folder import Folder
from grabp_dist._store.format import (
    ATTRIBUTE,
    FIRST_VERSION,
    MEMBERS,
    METADATA,
    VECTORS,
    Array,
    Manifest,
    checksum,
    csr_arrays,
    encode_names,
    group_metadata,
    names_array,
    objective_array,
    read_head,
    root_attributes,
)
from grabp_dist._store.pieces import join

_DRAFT = "draft-"
_FILE_SUFFIXES = (".csv", ".gz", ".h5", ".lp", ".mat", ".mps", ".mtx", ".npy", ".npz", ".zip")

_under_way: set[tuple[str, int]] = set()
_halted: set[str] = set()


@dataclass(frozen=True)
class Written:
    """What the manifest needs to know of one chunk of rows."""

    rows: int
    nonzeros: int
    checksums: dict[str, str]


@dataclass(frozen=True)
class ChunkWriter:
    """Writes whole chunks, each to files of its own, from any thread or worker."""

    folder: Folder
    token: str
    sparse: bool
    columns: int
    dtype: str
    chunk_rows: int

    def __call__(self, chunk: int, pieces: Sequence[Rows]) -> Written:
        _under_way.add((self.token, chunk))
        try:
            return self._write(chunk, pieces)
        finally:
            _under_way.discard((self.token, chunk))

    def halt(self) -> bool:
        """Let this process start no more chunks, and say whether it has stopped writing."""
        _halted.add(self.token)
        return all(token != self.token for token, _ in _under_way.copy())

    def _write(self, chunk: int, pieces: Sequence[Rows]) -> Written:
        if self.token in _halted or (read_head(self.folder) or {}).get("unfinished") != self.token:
            raise InputError(
                f"{self.folder.url}: a worker cannot see the store that is being written; "
                "use a path that all machines share, and one writer at a time"
            )
        rows = join(pieces)
        _check_values(rows, chunk * self.chunk_rows)
        matrix, count = self._stored_form(rows.A, chunk), len(rows.upper)
        checksums = {}
        if self.sparse:
            _write_group(self.folder, f"A/{chunk}")
            for part, array in csr_arrays(chunk, matrix.shape, matrix.nnz, self.dtype).items():
                _write_metadata(self.folder, array)
                checksums[part] = _write_chunk(self.folder, array, 0, getattr(matrix, part))
        else:
            array = Array("A", matrix.shape, self.dtype, self.chunk_rows)
            checksums["A"] = _write_chunk(self.folder, array, chunk, matrix)
        for name, (field, dtype) in VECTORS.items():
            if (vector := getattr(rows, field)) is not None:
                array = Array(name, (count,), dtype, self.chunk_rows)
                checksums[name] = _write_chunk(self.folder, array, chunk, vector)
        return Written(count, matrix.nnz if self.sparse else 0, checksums)

    def _stored_form(self, matrix: Matrix, chunk: int) -> Matrix:
        if not np.can_cast(matrix.dtype, self.dtype):
            raise InputError(
                f"A is declared as {self.dtype}, but holds {matrix.dtype} "
                f"from row {chunk * self.chunk_rows}"
            )
        if not self.sparse:
            return matrix.toarray() if is_sparse(matrix) else matrix

        from scipy.sparse import csr_array

        matrix = csr_array(matrix)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()  # the buffers may be the caller's
            matrix.sum_duplicates()
        return matrix

    def finish(self, written: Sequence[Written], problem: Problem) -> Manifest:
        """Add the problem's bounds, objective, names and notes, and every array's metadata."""
        parts = ("data", "indices", "indptr") if self.sparse else ("A",)
        names = written[0].checksums if written else (*parts, "b")
        checksums = {name: [chunk.checksums[name] for chunk in written] for name in names}
        if problem.bounds is not None:
            array = Array("bounds", (2, self.columns), "float64", 2)
            checksums["bounds"] = [_write_chunk(self.folder, array, 0, np.stack(problem.bounds))]
        flags = None
        if (objective := problem.objective) is not None:
            checksums["objective"] = [self._write_objective(objective)]
            flags = {"maximise": bool(objective.maximise), "quadratic": bool(objective.quadratic)}
        for name in ("row_names", "column_names"):
            if (texts := getattr(problem, name)) is not None:
                checksums[name] = list(self._write_names(names_array(name, len(texts)), texts))
        manifest = Manifest(
            layout="csr" if self.sparse else "dense",
            rows=sum(chunk.rows for chunk in written),
            columns=self.columns,
            dtype=self.dtype,
            chunk_rows=self.chunk_rows,
            checksums=checksums,
            nonzeros=[chunk.nonzeros for chunk in written] if self.sparse else [],
            named_rows=0 if problem.row_names is None else len(problem.row_names),
            notes=[str(note) for note in problem.notes],
            objective=flags,
        )
        if self.sparse:
            _write_group(self.folder, "A")
        for array in manifest.arrays().values():
            _write_metadata(self.folder, array)
        return manifest

    def _write_objective(self, objective: Objective) -> str:
        if (shape := np.shape(objective.costs)) != (self.columns,):
            raise InputError(
                f"the objective's costs have shape {shape}, but A has {self.columns} columns"
            )
        values = np.append(objective.costs, objective.offset)
        return _write_chunk(self.folder, objective_array(self.columns), 0, values)

    def _write_names(self, array: Array, names: Sequence[str]) -> Iterator[str]:
        remaining = iter(names)
        for chunk in range(math.ceil(len(names) / array.height)):
            content = encode_names(islice(remaining, array.height), array.height)
            self.folder.write(array.key(chunk), content)
            yield checksum(content)


def _write_chunk(folder: Folder, array: Array, chunk: int, values: Any) -> str:
    if values.shape != array.chunk_shape:  # Zarr's last chunk is as large as the others
        padded = np.zeros(array.chunk_shape, array.stored_dtype)
        padded[: len(values)] = values
        values = padded
    content = np.ascontiguousarray(values, array.stored_dtype).reshape(-1).view(np.uint8).data
    if content.nbytes:
        folder.write(array.key(chunk), content)
    return checksum(content)


def _write_metadata(folder: Folder, array: Array) -> None:
    folder.write(f"{array.name}/{METADATA}", json.dumps(array.metadata()).encode())


def _write_group(folder: Folder, name: str) -> None:
    folder.write(f"{name}/{METADATA}", group_metadata({ATTRIBUTE: "member"}))


def _check_values(rows: Rows, start: int) -> None:
    def refuse(position: int, finding: str) -> InputError:
        number = start + position if rows.numbers is None else rows.numbers[position]
        return InputError(f"{finding} in row {number}")

    matrix, sparse = rows.A, is_sparse(rows.A)
    if sparse:
        outside = (matrix.indices < 0) | (matrix.indices >= matrix.shape[1])
        if outside.any():
            row = row_of_entry(matrix, first_true_row(outside))
            raise refuse(row, "A has a column index out of range")
    finite = np.isfinite(matrix.data if sparse else matrix)
    if not finite.all():
        first = first_true_row(~finite)
        row = row_of_entry(matrix, first) if sparse else first
        raise refuse(row, "A has a NaN or infinite coefficient")
    for name, side in (("b", rows.upper), ("lower", rows.lower)):
        if side is not None and np.isnan(side).any():
            raise refuse(first_true_row(np.isnan(side)), f"{name} is NaN")


class Draft:
    """A store under construction. Its manifest is written last, in one atomic step.

    A new store is built in place. A replacement is built in a subfolder of the old store, since
    neither S3 nor POSIX can swap two folders at once.
    """

    def __init__(self, root: Folder, overwrite: bool) -> None:
        if root.url.lower().endswith(_FILE_SUFFIXES):
            raise InputError(f"{root.url}: a store is a Zarr directory; end its name in .zarr")
        entries = root.entries()
        if entries and read_head(root) is None:
            raise InputError(
                f"{root.url} exists and is not a grabp-dist store, so it is never replaced; "
                "choose another name or remove it yourself"
            )
        if entries and not overwrite:
            raise InputError(
                f"{root.url} exists; replace it with --overwrite (overwrite=True in Python)"
            )
        self.root = root
        self.token = uuid.uuid4().hex[:12]
        self._subfolder = _DRAFT + self.token if entries else None
        self._existed = entries is not None
        self.folder = root.draft(self._subfolder) if self._subfolder else root

    @contextmanager
    def open(self) -> Iterator["Draft"]:
        try:
            marker = {"version": FIRST_VERSION, "unfinished": self.token}
            self.folder.write_atomically(METADATA, group_metadata({ATTRIBUTE: marker}))
            yield self
        except BaseException:
            with suppress(InputError):  # the first error is the one to report
                self._discard()
            raise

    def rehearse(self) -> None:
        """Raise now what beginning to write would raise later."""
        with self.open():
            self._discard()

    def publish(self, manifest: Manifest) -> None:
        """At every step, the root's manifest describes arrays that are whole."""
        if self._subfolder:
            self._point_at(manifest.attribute(draft=self._subfolder))
            for name in MEMBERS:
                self.root.remove(name)
            for name in {"A", *manifest.arrays()}:
                self.root.copy(f"{self._subfolder}/{name}", name)
        self._point_at(manifest.attribute())
        for name in self.root.entries() or ():
            if name.startswith(_DRAFT) and len(name) == len(_DRAFT + self.token):
                self.root.remove(name)

    def _point_at(self, head: dict[str, Any]) -> None:
        attributes = root_attributes(self.root) | {ATTRIBUTE: head}
        self.root.write_atomically(METADATA, group_metadata(attributes))

    def _discard(self) -> None:
        head = read_head(self.root) or {}
        if self._subfolder:
            if head.get("draft") != self._subfolder:
                self.root.remove(self._subfolder)
        elif head.get("unfinished") == self.token:
            for name in (*MEMBERS, METADATA):
                self.root.remove(name)
            if not self._existed and not self.root.entries():
                self.root.remove()
