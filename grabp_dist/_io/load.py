"""Problems, matrices and vectors from files of any format."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._core.problem import Problem
from grabp_dist._core.types import Floats
from grabp_dist._formats import detection
from grabp_dist._formats.arrays import matrix_market
from grabp_dist._formats.arrays.variables import suitesparse_lp
from grabp_dist._formats.contents import Contents, as_vector
from grabp_dist._formats.input_file import InputFile, PathLike
from grabp_dist._formats.objective import apply_objective_bound, check_objective_bound, no_objective
from grabp_dist._inputs.arrays import is_sparse


def load(
    path: PathLike,
    *,
    rhs: Any = None,
    objective_bound: float | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Problem:
    """Read a problem from a file or a Zarr store.

    Args:
        path: Matrix Market, MPS, LP, MATLAB, .npy, .npz or a table, compressed or not; or a Zarr
            directory or URL.
        rhs: b, as an array or as a file with one row or column. Without it, a table has b in its
            last column.
        objective_bound: for an LP, add a last row that keeps the objective, with its constant, at
            least as good as this number. "optimal" has HiGHS find the best value.
        storage_options: passed to fsspec, for a store at a URL.

    Returns:
        The problem. Its `notes` say what was dropped or assumed.

    Raises:
        ValueError: naming the file, the line and the cause.
    """
    check_objective_bound(objective_bound)
    if is_store(path):
        from grabp_dist._store.open import load_zarr

        b = None if rhs is None else right_side(rhs, None, storage_options)
        stored = load_zarr(path, b, storage_options)
        refuse_objective_bound(path, stored, objective_bound)
        return stored
    infile = InputFile(path)
    contents = read_problem(infile, detection.detect(infile), rhs, objective_bound, storage_options)
    if contents.b is None:
        raise needs_right_side(infile)
    warn(infile, contents.warnings)
    return Problem(
        contents.A,
        contents.b,
        lower=contents.lower,
        bounds=contents.bounds,
        row_names=contents.row_names,
        column_names=contents.column_names,
        notes=(*contents.warnings, *contents.notes),
        objective=contents.objective,
    )


def read_matrix(path: PathLike) -> Any:
    """Read the matrix alone: a NumPy array, a SciPy CSR array, or a store's lazy array.

    A .npy file is memory-mapped, a vector comes as a column, and every column of a table is kept.
    """
    return _read_array(path, None)


def read_vector(
    path: PathLike, length: int | None = None, storage_options: Mapping[str, Any] | None = None
) -> Floats:
    """Read one row or one column, from a file of any format."""
    return as_vector(path, _read_array(path, storage_options), length)


def _read_array(path: PathLike, storage_options: Mapping[str, Any] | None) -> Any:
    if is_store(path):
        from grabp_dist._store.open import read_zarr_array

        return read_zarr_array(path, storage_options)
    infile = InputFile(path)
    name = detection.detect(infile)
    contents = detection.read_contents(infile, name)
    if name == detection.TABLE:  # Other formats warn of things that a matrix does not hold.
        warn(infile, contents.warnings, stacklevel=4)
    return contents.A


def is_store(path: PathLike) -> bool:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    if "://" not in os.fspath(path) and not os.path.isdir(os.path.expanduser(path)):
        return False
    from grabp_dist._store.open import is_zarr

    return is_zarr(path)


def read_problem(
    infile: InputFile,
    name: str,
    rhs: Any,
    objective_bound: float | str | None,
    storage_options: Mapping[str, Any] | None = None,
) -> Contents:
    """All that the file and the arguments say of the problem, which may still lack b."""
    contents = detection.read_contents(infile, name)
    if name == detection.MATRIX_MARKET and matrix_market.read_header(infile).is_suitesparse_lp:
        contents = _with_sibling_files(infile, contents, rhs)
    elif rhs is not None:
        if contents.lower is not None:
            raise infile.error("gives its rows both sides itself, so it takes no --rhs")
        if contents.b is not None:
            contents.notes.append("Replaced the file's own b by the one given.")
        contents.b = right_side(rhs, contents.A.shape[0], storage_options)
    elif name == detection.TABLE and contents.A.shape[1] > 1:
        from grabp_dist._formats.tables.delimited import take_last_column

        take_last_column(contents)
    apply_objective_bound(infile, contents, objective_bound)
    return contents


def right_side(
    rhs: Any, length: int | None, storage_options: Mapping[str, Any] | None = None
) -> Floats:
    if isinstance(rhs, str | os.PathLike):
        return read_vector(rhs, length, storage_options)
    try:
        array = rhs if is_sparse(rhs) else np.asarray(rhs)
    except ValueError as error:
        raise InputError(f"rhs: is not an array of numbers ({error})") from error
    return as_vector("rhs", array, length)


def refuse_objective_bound(path: PathLike, stored: Problem, bound: float | str | None) -> None:
    if bound is None:
        return
    if stored.objective is None:
        raise no_objective(path)
    raise InputError(
        f"{path}: a store takes no further row; give the objective bound when converting the model"
    )


def needs_right_side(infile: InputFile) -> InputError:
    return infile.error("holds a matrix but no right-hand side; give b with --rhs (rhs= in Python)")


def warn(infile: InputFile, messages: list[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(f"{infile}: {message}", InputWarning, stacklevel=stacklevel)


def _with_sibling_files(infile: InputFile, contents: Contents, rhs: Any) -> Contents:
    """SuiteSparse ships an LP as NAME.mtx, NAME_b.mtx, NAME_lo.mtx and so on."""
    variables = {"A": contents.A}
    for part in ("b", "c", "lo", "hi", "z0"):
        before, dot, after = infile.path.name.rpartition(infile.suffix or ".")
        if (sibling := infile.path.with_name(f"{before}_{part}{dot}{after}")).is_file():
            variables[part] = read_vector(sibling)
    if rhs is not None:
        variables["b"] = right_side(rhs, contents.A.shape[0])
    return suitesparse_lp(infile, variables) if "b" in variables else contents
