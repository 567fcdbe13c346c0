"""Open a Zarr store: one of ours, or plain arrays that another program wrote."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem, with_source
from grabp_dist._inputs.arrays import is_zarr_array
from grabp_dist._inputs.normalise import as_problem
from grabp_dist._store.folder import Folder, Location, Options, open_folder
from grabp_dist._store.format import ATTRIBUTE, METADATA, checksum, parse_manifest, read_head
from grabp_dist._store.read import StoredNames, StoreSource

_MARKERS = (METADATA, ".zarray", ".zgroup")


def is_zarr(path: Location) -> bool:
    """Whether `path` is meant as a store: a URL, or a directory with Zarr's name or metadata."""
    url = open_folder(path).url
    named = url.endswith(".zarr") and os.path.isdir(url)
    return "://" in url or named or any(os.path.isfile(f"{url}/{name}") for name in _MARKERS)


def load_zarr(path: Location, rhs: Any = None, storage_options: Options = None) -> Problem:
    """The stored problem, as lazy arrays. The array `rhs` is b, in the user's order of rows."""
    folder = open_folder(path, storage_options)
    problem = _open(folder)
    if rhs is None and problem.b is None and problem.lower is None:
        raise InputError(
            f"{folder.url}: holds a matrix but no right-hand side; "
            "give b with --rhs (rhs= in Python)"
        )
    if rhs is not None and problem.lower is not None:
        raise InputError(f"{folder.url}: gives its rows both sides itself, so it takes no --rhs")
    try:
        return as_problem(problem if rhs is None else _with_rhs(problem, rhs))
    except InputError as error:
        raise InputError(f"{folder.url}: {error}") from None


def open_zarr(path: Location, storage_options: Options = None) -> Problem:
    """A store or a plain Zarr array as it is, so b may be missing."""
    return _open(open_folder(path, storage_options))


def _with_rhs(problem: Problem, rhs: Any) -> Problem:
    b = as_problem(problem.A, rhs).b
    if problem.row_numbers is not None:
        numbers = np.asarray(problem.row_numbers)
        if numbers.max(initial=-1) >= len(b):
            raise InputError(f"its rows are numbered up to {numbers.max()}, so it takes no --rhs")
        b = np.asarray(b)[numbers]
    note = () if problem.b is None else ("Replaced the store's own b by the one given.",)
    return replace(problem, b=b, notes=problem.notes + note)


def _open(folder: Folder) -> Problem:
    head = read_head(folder)
    if head is None:
        return _foreign_problem(folder)
    source = StoreSource(folder, parse_manifest(head, folder.url), head.get("draft"))
    lazy = {name: _lazy(source, name) for name in ("lower", "row_numbers") if name in source.arrays}
    names: dict[str, Any] = {
        name: StoredNames(source, name)
        for name in ("row_names", "column_names")
        if name in source.arrays
    }
    problem = Problem(
        _lazy(source, "A"),
        _lazy(source, "b"),
        bounds=tuple(source.reader("bounds", 0)()) if "bounds" in source.arrays else None,
        notes=tuple(source.manifest.notes),
        objective=_objective(source),
        **lazy,
        **names,
    )
    return with_source(problem, source)


def _objective(source: StoreSource) -> Objective | None:
    if (flags := source.manifest.objective) is None:
        return None
    values = source.reader("objective", 0)()
    return Objective(values[:-1].copy(), float(values[-1]), flags["maximise"], flags["quadratic"])


def _lazy(source: StoreSource, name: str) -> Any:
    import dask.array as da

    from grabp_dist._inputs.dask.building import from_bands

    shape: tuple[int, ...] = source.shape
    dtype, meta = source.manifest.dtype, None
    if name in source.arrays:
        shape, dtype = source.arrays[name].shape, source.arrays[name].dtype
    else:
        from scipy.sparse import csr_array

        meta = csr_array((0, 0), dtype=dtype)
    if not shape[0]:
        return da.empty(shape, dtype=dtype, chunks=-1)
    # The key follows the content, so a cluster never serves blocks from before a rewrite.
    token = checksum(repr(source.snapshot).encode(errors="backslashreplace"))
    calls = [(source.reader(name, chunk),) for chunk in range(len(source.edges) - 1)]
    return from_bands(f"store-{name}-{token}", calls, source.edges, shape, dtype, meta)


def _foreign_problem(folder: Folder) -> Problem:
    entries = folder.entries()
    if not set(_MARKERS).intersection(entries or ()):
        cause = f"it has no {METADATA}" if entries else "there is nothing there"
        raise InputError(f"{folder.url}: is not a Zarr store: {cause}")

    import zarr

    from grabp_dist._inputs.dask.zarr_array import lazy_zarr

    try:
        options = getattr(folder, "options", None) or None
        root: Any = zarr.open(folder.url, mode="r", storage_options=options)
        if is_zarr_array(root):
            found = {"A": root}
        else:
            found = {name: root.get(name) for name in ("A", "b", "lower")}
    except Exception as error:  # Zarr lets through whatever bad metadata happens to raise
        raise InputError(f"{folder.url}: Zarr cannot open it: {error!r}") from error
    if not is_zarr_array(root) and found["A"] is not None and ATTRIBUTE in found["A"].attrs:
        raise InputError(f'{folder.url}: {METADATA} was altered: it lacks the "{ATTRIBUTE}" entry')
    for name, member in found.items():
        if not is_zarr_array(member) and (name == "A" or member is not None):
            raise InputError(f"{folder.url}: the group has no array named {name}")
    arrays = {name: lazy_zarr(member) for name, member in found.items() if member is not None}
    return Problem(arrays["A"], arrays.get("b"), lower=arrays.get("lower"))
