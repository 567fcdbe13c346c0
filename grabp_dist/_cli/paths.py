"""Refuse, before any work is done, an output that cannot or must not be written."""

import os
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from grabp_dist._core.errors import InputError

_INPUTS = ("file", "rhs", "x0", "point", "cost", "weights", "lower_weights")
# A SuiteSparse LP in NAME.mtx goes on in NAME_b.mtx and so on.
_SIBLING = re.compile(r"_(b|c|lo|hi|z0)(?=\.mtx)", re.IGNORECASE)


def check_apart(options: Namespace, outputs: Sequence[str]) -> None:
    """None of the flags named in `outputs` may lead to an input, or to another output."""
    given = {name: path for name, path in vars(options).items() if path is not None}
    taken = {given[name]: f"the input {given[name]}" for name in _INPUTS if name in given}
    for name in filter(given.__contains__, outputs):
        path = given[name]
        for other, role in taken.items():
            if _overlap(path, other):
                raise InputError(f"--{name} {path} would overwrite {role}; choose another name")
        sibling = os.path.join(os.path.dirname(path), _SIBLING.sub("", os.path.basename(path)))
        if os.path.exists(path) and _overlap(sibling, options.file):
            raise InputError(f"--{name} {path} would overwrite a part of the input {options.file}")
        taken[path] = f"--{name}"


def check_writable(path: str) -> None:
    folder = os.path.dirname(os.path.realpath(path))
    if "://" in path:
        cause = "only a store can go to a URL"
    elif path.endswith(os.sep) or (os.path.exists(path) and not os.path.isfile(path)):
        cause = "it is not a regular file"
    elif not os.path.isdir(folder):
        cause = f"the directory {Path(path).parent} does not exist"
    elif not os.access(folder, os.W_OK | os.X_OK):
        cause = f"no permission in {Path(path).parent}"
    else:
        return
    raise InputError(f"{path}: cannot write: {cause}")


def _overlap(one: str, other: str) -> bool:
    """Whether they are the same file, or one lies in the other, as it can in a store."""
    if os.path.exists(one) and os.path.exists(other) and os.path.samefile(one, other):
        return True
    first, second = (_resolved(path.removeprefix("file://")) for path in (one, other))
    return first.is_relative_to(second) or second.is_relative_to(first)


def _resolved(path: str) -> Path:
    return Path(path if "://" in path else os.path.realpath(path))
