"""Solutions as files that read back exactly."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from grabp_dist._core.atomic import atomic_write
from grabp_dist._core.errors import InputError
from grabp_dist._formats.contents import as_vector
from grabp_dist._formats.input_file import PathLike

_SUFFIXES = (".npy", ".csv", ".mtx")
# A spreadsheet takes these for a formula, a number, a date or a truth value.
_NOT_KEPT_AS_TEXT = re.compile(
    r"[\W\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]?\d", re.I
)
# A spreadsheet may split a line at any of these, and take what follows for a formula.
_NEEDS_QUOTES = re.compile(r'[,;"]|[\s|][-+=@]')


def check_solution_path(path: PathLike) -> None:
    """Refuse a name that `write_solution` could not use."""
    target = Path(path)
    if target.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a solution's name must end in .npy, .csv or .mtx")
    folder = Path(os.path.realpath(target)).parent
    if os.path.isdir(target):
        raise InputError(f"{path}: cannot write: it is a directory")
    if not os.path.isdir(folder):
        raise InputError(f"{path}: cannot write: the directory {target.parent} does not exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write: no permission in {target.parent}")


def write_solution(path: PathLike, x: Any, names: Sequence[str] | None = None) -> None:
    """Write x in the format that the extension names. Only a .csv file keeps the names."""
    check_solution_path(path)
    vector = as_vector("x", np.asarray(x), None if names is None else len(names))
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as file:
        if suffix == ".npy":
            np.save(file, vector)
        elif suffix == ".csv":
            file.write(_table(vector.tolist(), names))
        else:
            lines = ["%%MatrixMarket matrix array real general", f"{len(vector)} 1"]
            file.write("\n".join([*lines, *map(repr, vector.tolist()), ""]).encode())


def _table(values: list[float], names: Sequence[str] | None) -> bytes:
    labels = (f"x{j + 1}" for j in range(len(values))) if names is None else map(_as_text, names)
    lines = (f"{label},{value!r}\n" for label, value in zip(labels, values, strict=True))
    table = "variable,value\n" + "".join(lines)
    # Without the mark, Excel reads UTF-8 in a legacy code page.
    return table.encode("utf-8" if table.isascii() else "utf-8-sig", "replace")


def _as_text(name: str) -> str:
    """The name as a cell. Python's own writer would quote it only for a comma."""
    name = re.sub(r"[\x00-\x1f]", " ", str(name))
    if _NOT_KEPT_AS_TEXT.match(name):
        name = f"'{name}"
    return '"{}"'.format(name.replace('"', '""')) if _NEEDS_QUOTES.search(name) else name
