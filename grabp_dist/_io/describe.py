"""What was understood of a file, for `grabp info`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem
from grabp_dist._formats.input_file import InputFile, PathLike
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._io.load import Arguments, find, load_store, read_problem


@dataclass(frozen=True)
class Description:
    """Plain values, ready for `dataclasses.asdict` and JSON.

    Attributes:
        storage: "dense" or "sparse".
        entries: the stored entries, which is all m x n of a dense matrix; None if not known.
        rows: how many rows are of each kind: "upper", "lower", "range", "equal" and "free". None
            without a right-hand side, and for Zarr and Parquet, whose data is not read.
        bounds: the same for the variables.
        objective: "maximise", "quadratic", "offset" and the count of non-zero "costs"; or None.
        warnings: those of the notes that may change the system.
    """

    format: str
    compression: str | None
    shape: tuple[int, int]
    storage: str
    dtype: str
    entries: int | None
    has_rhs: bool
    rows: dict[str, int] | None
    bounds: dict[str, int]
    has_row_names: bool
    has_column_names: bool
    notes: tuple[str, ...]
    objective: dict[str, Any] | None
    warnings: tuple[str, ...] = ()


def describe(
    path: PathLike,
    rhs: Any = None,
    objective_bound: float | str | None = None,
    rhs_column: str | None = None,
) -> Description:
    """Read the file as `load` does, except that b may be missing and nothing is a warning."""
    arguments = Arguments.checked(rhs, rhs_column, objective_bound)
    if (infile := find(path, None)) is None:
        return _describe_store(path, arguments)
    name, found = read_problem(path, infile, arguments)
    m, n = found.A.shape
    missing = ["There is no right-hand side; give b with --rhs."] * (found.b is None)
    return Description(
        format=name,
        compression=infile.compression if isinstance(infile, InputFile) else None,
        shape=(m, n),
        storage="sparse" if is_sparse(found.A) else "dense",
        dtype=str(found.A.dtype),
        entries=int(found.A.nnz) if is_sparse(found.A) else m * n,
        has_rhs=found.b is not None,
        rows=None if found.b is None or found.source else _kinds(m, found.lower, found.b),
        bounds=_kinds(n, *found.bounds or (None, None)),
        has_row_names=found.row_names is not None,
        has_column_names=found.column_names is not None,
        notes=(*found.warnings, *found.notes, *missing),
        objective=_outline(found.objective),
        warnings=tuple(found.warnings),
    )


def _describe_store(path: PathLike, arguments: Arguments) -> Description:
    from grabp_dist._store.open import open_zarr

    try:
        found = load_store(path, arguments)
    except InputError as error:
        given = arguments.rhs, arguments.rhs_column, arguments.objective_bound
        if any(argument is not None for argument in given):
            raise
        # If only b is at fault, the matrix can still be described.
        found = Problem(open_zarr(path, None).A, None, notes=(str(error),))
    manifest = getattr(found._source, "manifest", None)
    m, n = found.A.shape
    sparse = is_sparse(getattr(found.A, "_meta", None))
    return Description(
        format="Zarr",
        compression=None,
        shape=(m, n),
        storage="sparse" if sparse else "dense",
        dtype=str(found.A.dtype),
        entries=(sum(manifest.nonzeros) if manifest else None) if sparse else m * n,
        has_rhs=found.b is not None,
        rows=None,
        bounds=_kinds(n, *found.bounds or (None, None)),
        has_row_names=found.row_names is not None,
        has_column_names=found.column_names is not None,
        notes=found.notes,
        objective=_outline(found.objective),
    )


def _outline(objective: Objective | None) -> dict[str, Any] | None:
    if objective is None:
        return None
    return {
        "maximise": bool(objective.maximise),
        "quadratic": bool(objective.quadratic),
        "offset": float(objective.offset),
        "costs": int(np.count_nonzero(objective.costs)),
    }


def _kinds(count: int, lower: Any, upper: Any) -> dict[str, int]:
    lower = np.broadcast_to(-math.inf if lower is None else lower, count)
    upper = np.broadcast_to(math.inf if upper is None else upper, count)
    has_lower, has_upper = lower != -math.inf, upper != math.inf
    masks = {
        "upper": has_upper & ~has_lower,
        "lower": has_lower & ~has_upper,
        "range": has_lower & has_upper & (lower != upper),
        "equal": has_lower & has_upper & (lower == upper),
        "free": ~has_lower & ~has_upper,
    }
    return {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()}
