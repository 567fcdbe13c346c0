"""The vectors that go with the rows: which values they may have, and how a call replaces one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats

FIELDS = {"b": "upper", "lower": "lower", "weights": "weights", "lower_weights": "lower_weights"}


class Override(NamedTuple):
    """A vector that takes the place of the one which is loaded with the first so many rows."""

    name: str
    rows: int
    serial: int = 0  # The holders know its values by this number, unless it is 0.
    constant: float = 0.0  # Without a serial, every row has this value.


def check_vector(name: str, values: Floats, number_of: Callable[[int], object] = int) -> None:
    """`number_of` gives the user's number for the row at a place."""
    if name == "b":
        good, rule = values > -np.inf, "a side must be a number, or inf for none"
    elif name == "lower":
        good, rule = values < np.inf, "a side must be a number, or -inf for none"
    else:
        good, rule = values >= 0, "a weight must be 0 or more, or inf for a hard row"
    if not good.all():
        row = int(good.argmin())
        raise InputError(f"{name} is {values[row]} in row {number_of(row)}; {rule}")
