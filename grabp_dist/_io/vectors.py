"""Putting the entries of a vector file in the problem's order, where both have names."""

import re
from collections.abc import Iterable

import numpy as np

from grabp_dist._core.errors import warn
from grabp_dist._core.types import Indices
from grabp_dist._formats.text.decoding import quoted

Names = Iterable[str] | None

_SPACES = re.compile(r"[\s\x00-\x1f]+")


def order_by_name(place: object, own: Names, wanted: Names) -> Indices | None:
    """Where the file has each of the `wanted` names, or None if its entries go by position.

    The names may be read more than once. Only their hashes are held, as there may be very many.
    """
    if own is None or wanted is None:
        return None
    for any_case in (False, True):
        mine, theirs = _hashes(own, any_case), _hashes(wanted, any_case)
        if len(mine) != len(theirs) or np.array_equal(mine, theirs):
            return None
        order, wanted_order = mine.argsort(), theirs.argsort()
        rising = mine[order]
        are_the_same = np.array_equal(rising, theirs[wanted_order])
        if are_the_same and (rising[1:] != rising[:-1]).all():
            if all(name == str(k) for k, name in enumerate(own)):
                warn(
                    f"{place}: Matched its labels 0, 1, 2, ... with the problem's names, which are"
                    " in another order; to go by position, save it without its index."
                )
            order[wanted_order] = order.copy()
            return order
    fits = np.isin(mine, theirs)
    if fits.any():
        strangers = (name for name, fit in zip(own, fits, strict=True) if not fit)
        cause = "some of its names are repeated"
        if (stranger := next(strangers, None)) is not None:
            share = f"{fits.sum():,} of its {len(fits):,} names"
            cause = f"the problem has only {share}, and not {quoted(stranger)}"
        warn(f"{place}: Took its numbers by position, as {cause}.")
    return None


def _hashes(names: Iterable[str], any_case: bool) -> Indices:
    keys = map(_key, map(str, names))
    return np.fromiter(map(hash, map(str.casefold, keys) if any_case else keys), np.int64)


def _key(name: str) -> str:
    """Without what saving may change: spaces, the ' that marks text, and the .0 of a float."""
    if name.isalnum():
        return name
    name = _SPACES.sub(" ", name.removeprefix("'")).strip().removesuffix(" 00:00:00")
    return name.removesuffix(".0") if name[:1].isdigit() else name
