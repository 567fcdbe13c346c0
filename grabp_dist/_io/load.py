"""Problems, matrices and vectors from files of any format."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from grabp_dist._core.errors import InputError, InputWarning
from grabp_dist._core.problem import Problem, with_source
from grabp_dist._core.types import Floats
from grabp_dist._formats import detection
from grabp_dist._formats.arrays import matrix_market
from grabp_dist._formats.arrays.variables import suitesparse_lp
from grabp_dist._formats.contents import Contents, as_vector
from grabp_dist._formats.input_file import InputFile, PathLike
from grabp_dist._formats.objective import apply_objective_bound, check_objective_bound, no_objective
from grabp_dist._formats.tables.columns import Request
from grabp_dist._formats.tables.parquet.files import Listing, find_parquet
from grabp_dist._inputs.arrays import is_sparse
from grabp_dist._inputs.labels import vector_labels, warn_if_reordered
from grabp_dist._io.vectors import Names, order_by_name

Options: TypeAlias = Mapping[str, Any] | None
RowCount: TypeAlias = Callable[[], int | None]


def load(
    path: PathLike,
    *,
    rhs: Any = None,
    rhs_column: str | int | None = None,
    objective_bound: float | str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Problem:
    """Read a problem from a file, a folder of Parquet files or a Zarr store.

    Args:
        path: Matrix Market, MPS, LP, MATLAB, .npy, .npz, .xlsx or a table in text, compressed or
            not; or Parquet or Zarr, which are read lazily and may be at a URL.
        rhs: b, as an array or as a file with one row or column. A file that has the rows' names
            is matched by them.
        rhs_column: the heading of the table's column that is b; without a header, its position
            from 0. By default b is the column headed "rhs" or "upper", or else the last.
        objective_bound: for an LP, add a last row that keeps the objective, with its constant, at
            least as good as this number. "optimal" has HiGHS find the best value.
        storage_options: passed to fsspec, for a URL.

    Returns:
        The problem. Its `notes` say what was dropped or assumed.

    Raises:
        ValueError: naming the file, the line and the cause.
    """
    arguments = Arguments.checked(rhs, rhs_column, objective_bound, storage_options)
    return load_found(path, find(path, storage_options), arguments)


def read_matrix(path: PathLike) -> Any:
    """Read the matrix alone: a NumPy array, a SciPy CSR array, or a lazy array for Zarr or Parquet.

    A .npy file is memory-mapped, a vector comes as a column, and every column of numbers in a
    table is kept.
    """
    return _read_array(path, Request(), None).A


def read_vector(
    path: PathLike,
    length: int | None = None,
    storage_options: Options = None,
    expected: RowCount | None = None,
    names: Names = None,
) -> Floats:
    """Read one row or one column of any file, in the order of `names` if it has them.

    Its `length`, or else the `expected` one, tells a header "0" from a first entry.
    """
    request = Request(rows=expected or (lambda: length))
    contents = _read_array(path, request, storage_options)
    vector = as_vector(path, contents.A, length)
    own = contents.row_names if contents.A.shape[0] == len(vector) > 1 else contents.column_names
    order = order_by_name(path, own, names)
    return vector if order is None else vector[order]


@dataclass(frozen=True, eq=False)
class Arguments:
    """What the caller says of a problem, beside its path."""

    rhs: Any = None
    rhs_column: str | None = None
    objective_bound: float | str | None = None
    storage_options: Options = None

    @classmethod
    def checked(
        cls, rhs: Any, rhs_column: object, bound: float | str | None, options: Options = None
    ) -> "Arguments":
        check_objective_bound(bound)
        if rhs_column is None:
            return cls(rhs, None, bound, options)
        if isinstance(rhs_column, bool) or not isinstance(rhs_column, str | Integral):
            raise InputError(f"rhs_column must be a heading or a whole number, not {rhs_column!r}")
        if rhs is not None:
            raise InputError("give --rhs or --rhs-column (rhs= or rhs_column= in Python), not both")
        return cls(None, str(rhs_column), bound, options)

    def request(self, place: object, format_name: str) -> Request:
        """What to ask of a table."""
        if self.rhs_column is not None and format_name not in detection.TABLES:
            raise InputError(f"{place}: is {format_name} and no table, so it takes no --rhs-column")
        return Request(True, self.rhs_column, self.rhs is not None, self._rhs_length)

    def _rhs_length(self) -> int | None:
        """None where that is not known, or is itself in doubt."""
        if self.rhs is None:
            return None
        if is_path(self.rhs) and isinstance(
            file := find(self.rhs, self.storage_options), InputFile
        ):
            name = detection.detect(file)
            if (
                name in detection.TABLES
                and detection.open_table(file, name, Request()).layout.is_open
            ):
                return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they come when it is read for use
            return len(right_side(self.rhs, None, self.storage_options))


def find(
    path: PathLike, storage_options: Options, memory: float = np.inf
) -> InputFile | Listing | None:
    """What is at the path: a file to read whole or in pieces, Parquet files, or None for Zarr."""
    if not is_path(path):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    if (listing := find_parquet(path, storage_options)) is not None:
        return listing
    if "://" in os.fspath(path) or os.path.isdir(os.path.expanduser(path)):
        from grabp_dist._store.open import is_zarr

        if is_zarr(path):
            return None
    return InputFile(path, memory)


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def load_found(path: PathLike, found: InputFile | Listing | None, arguments: Arguments) -> Problem:
    if found is None:
        return load_store(path, arguments)
    _, contents = read_problem(path, found, arguments)
    if contents.b is None:
        raise needs_right_side(path)
    warn(path, contents.warnings, stacklevel=4)
    problem = Problem(
        contents.A,
        contents.b,
        lower=contents.lower,
        bounds=contents.bounds,
        row_names=contents.row_names,
        column_names=contents.column_names,
        notes=(*contents.warnings, *contents.notes),
        objective=contents.objective,
    )
    return problem if contents.source is None else with_source(problem, contents.source)


def load_store(path: PathLike, arguments: Arguments) -> Problem:
    from grabp_dist._store.open import load_zarr, open_zarr

    arguments.request(path, "Zarr")
    b, options = arguments.rhs, arguments.storage_options
    if b is not None:
        bare = open_zarr(path, options)
        b = right_side(b, None, options, lambda: int(bare.A.shape[0]), bare.row_names)
    stored = load_zarr(path, b, options)
    if arguments.objective_bound is None:
        return stored
    if stored.objective is None:
        raise no_objective(path)
    raise InputError(
        f"{path}: a store takes no further row; give the objective bound when converting the model"
    )


def read_problem(
    path: PathLike, found: InputFile | Listing, arguments: Arguments
) -> tuple[str, Contents]:
    """The format, and all that the file and the arguments say of the problem; b may be missing."""
    rhs, options = arguments.rhs, arguments.storage_options
    if isinstance(found, Listing):
        if arguments.objective_bound is not None:
            raise no_objective(path)
        dataset = _open_parquet(path, found, arguments.request(path, detection.PARQUET))
        if rhs is not None:
            dataset.upper = right_side(rhs, dataset.shape[0], options, names=dataset.row_names)
        return detection.PARQUET, dataset.contents()
    name = detection.detect(found)
    contents = detection.read_contents(found, name, arguments.request(path, name))
    if name == detection.MATRIX_MARKET and matrix_market.read_header(found).is_suitesparse_lp:
        contents = _with_sibling_files(found, contents, rhs)
    elif rhs is not None:
        if contents.lower is not None:
            raise found.error("gives its rows both sides itself, so it takes no --rhs")
        if contents.b is not None:
            contents.notes.append("Replaced the file's own b by the one given.")
        contents.b = right_side(rhs, contents.A.shape[0], options, names=contents.row_names)
    apply_objective_bound(found, contents, arguments.objective_bound)
    return name, contents


def right_side(
    rhs: Any,
    length: int | None,
    storage_options: Options = None,
    expected: RowCount | None = None,
    names: Names = None,
) -> Floats:
    if is_path(rhs):
        return read_vector(rhs, length, storage_options, expected, names)
    if isinstance(names, Sequence):
        warn_if_reordered("rhs", vector_labels(rhs), names, "A's rows")
    try:
        array = rhs if is_sparse(rhs) else np.asarray(rhs)
    except ValueError as error:
        raise InputError(f"rhs: is not an array of numbers ({error})") from error
    return as_vector("rhs", array, length)


def needs_right_side(place: object) -> InputError:
    return InputError(
        f"{place}: holds a matrix but no right-hand side; give b with --rhs (rhs= in Python)"
    )


def warn(place: object, messages: list[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(f"{place}: {message}", InputWarning, stacklevel=stacklevel)


def _read_array(path: PathLike, request: Request, storage_options: Options) -> Contents:
    found = find(path, storage_options)
    if found is None:
        from grabp_dist._store.open import open_zarr

        return Contents(open_zarr(path, storage_options).A)
    contents: Contents
    if isinstance(found, Listing):
        name, contents = detection.PARQUET, _open_parquet(path, found, request).contents()
    else:
        name = detection.detect(found)
        contents = detection.read_contents(found, name, request)
    if name in detection.TABLES:  # Other formats warn of things that a matrix does not hold.
        warn(path, contents.warnings, stacklevel=4)
    return contents


def _open_parquet(path: PathLike, listing: Listing, request: Request) -> Any:
    if find_spec("pyarrow") is None:
        raise InputError(f"{path}: is Parquet, which needs `pip install 'grabp-dist[parquet]'`")
    from grabp_dist._formats.tables.parquet.dataset import Dataset

    return Dataset(path, listing, request)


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
