"""What was understood of a file, for `grabp info`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem
from grabp_dist._formats import detection
from grabp_dist._formats.input_file import InputFile, PathLike
from grabp_dist._formats.objective import check_objective_bound
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._io.load import is_store, read_problem, refuse_objective_bound, right_side


@dataclass(frozen=True)
class Description:
    """Plain values, ready for `dataclasses.asdict` and JSON.

    Attributes:
        storage: "dense" or "sparse".
        entries: the stored entries, which is all m x n of a dense matrix; None if not known.
        rows: how many rows are of each kind: "upper", "lower", "range", "equal" and "free". None
            without a right-hand side, and for a store, whose data is not read.
        bounds: the same for the variables.
        objective: "maximise", "quadratic", "offset" and the count of non-zero "costs"; or None.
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


def describe(
    path: PathLike, rhs: Any = None, objective_bound: float | str | None = None
) -> Description:
    """Read the file as `load` does, except that b may be missing and nothing is a warning."""
    check_objective_bound(objective_bound)
    if is_store(path):
        return _describe_store(path, rhs, objective_bound)
    infile = InputFile(path)
    name = detection.detect(infile)
    found = read_problem(infile, name, rhs, objective_bound)
    m, n = found.A.shape
    missing = ["There is no right-hand side; give b with --rhs."] * (found.b is None)
    return Description(
        format=name,
        compression=infile.compression,
        shape=(m, n),
        storage="sparse" if is_sparse(found.A) else "dense",
        dtype=str(found.A.dtype),
        entries=int(found.A.nnz) if is_sparse(found.A) else m * n,
        has_rhs=found.b is not None,
        rows=None if found.b is None else _kinds(m, found.lower, found.b),
        bounds=_kinds(n, *found.bounds or (None, None)),
        has_row_names=found.row_names is not None,
        has_column_names=found.column_names is not None,
        notes=(*found.warnings, *found.notes, *missing),
        objective=_outline(found.objective),
    )


def _describe_store(path: PathLike, rhs: Any, objective_bound: float | str | None) -> Description:
    from grabp_dist._store.open import load_zarr, read_zarr_array

    try:
        found = load_zarr(path, None if rhs is None else right_side(rhs, None), None)
    except InputError as error:
        if rhs is not None:
            raise
        # If only b is at fault, the matrix can still be described.
        found = Problem(read_zarr_array(path, None), None, notes=(str(error),))
    refuse_objective_bound(path, found, objective_bound)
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
