"""Checks on scalar and vector arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats


def number(name: str, value: Any, low: float, high: float = math.inf, ends: str = "()") -> float:
    """`value` as a float in the interval from low to high, whose `ends` are such as "[)"."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        above = real >= low if ends[0] == "[" else real > low
        if above and (real <= high if ends[1] == "]" else real < high):
            return real
    raise InputError(
        f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}"
    )


def whole_number(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}")


def vector(name: str, value: Any, length: int) -> Floats:
    """A finite float64 copy of `value`, which may be a row or a column."""
    try:
        array = np.asarray(value.todense() if hasattr(type(value), "todense") else value)
    except ValueError as error:
        raise InputError(f"{name} is not a vector of numbers: {error}") from error
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise InputError(f"{name} must hold real numbers and no gaps; its type is {array.dtype}")
    if array.size != length or (array.ndim > 1 and length not in array.shape):
        raise InputError(f"{name} must have {length} entries, but its shape is {array.shape}")
    copy = array.astype(np.float64).reshape(length)
    for index in np.flatnonzero(~np.isfinite(copy))[:1]:
        raise InputError(f"{name} has {copy[index]} at index {index}; it must be finite")
    return copy
