"""The vectors that go with the rows: which values they may have, and how a call replaces one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats

FIELDS = {"b": "upper", "lower": "lower", "weights": "weights", "lower_weights": "lower_weights"}
_WEIGHT = np.minimum, lambda v: v >= 0, "a weight must be 0 or more, or inf for a hard row"
_RULES: dict[str, tuple[np.ufunc, Callable[[Any], Any], str]] = {
    "b": (np.minimum, lambda v: v > -np.inf, "a side must be a number, or inf for none"),
    "lower": (np.maximum, lambda v: v < np.inf, "a side must be a number, or -inf for none"),
    "weights": _WEIGHT,
    "lower_weights": _WEIGHT,
}


class Override(NamedTuple):
    """A vector that takes the place of the one which is loaded with the first so many rows."""

    name: str
    rows: int
    serial: int = 0  # The holders know its values by this number, unless it is 0.
    constant: float = 0.0  # Without a serial, every row has this value.


def check_vector(name: str, values: Floats, number_of: Callable[[int], object] = int) -> None:
    """`number_of` gives the user's number for the row at a place."""
    extreme, is_good, rule = _RULES[name]
    if len(values) and not is_good(extreme.reduce(values)):  # A NaN would be the extreme.
        row = int(is_good(values).argmin())
        raise InputError(f"{name} is {values[row]} in row {number_of(row)}; {rule}")
