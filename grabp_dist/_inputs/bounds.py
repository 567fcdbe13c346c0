"""The spellings of bounds on x."""

import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError, warn
from grabp_dist._inputs.frames import collected
from grabp_dist._inputs.kinds import is_instance, is_pandas, is_polars, is_xarray

_LOWER = re.compile(r"l|lb|lo|xl|(low|lower|min|minimum)([\W_]?(bound|limit)s?)?", re.IGNORECASE)
_UPPER = re.compile(
    r"u|ub|hi|xu|(up|high|upper|max|maximum)([\W_]?(bound|limit)s?)?", re.IGNORECASE
)


def low_and_high(bounds: Any, n: int, columns: Sequence[str] | None) -> tuple[Any, Any]:
    """The two sides of (lo, hi), of a (lo, hi) for each variable, or of a `Bounds`."""
    if is_instance(bounds, "scipy.optimize", "Bounds"):
        low, high = (side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub))
        return low, high
    if isinstance(bounds, Mapping | Set):
        raise InputError(
            f"bounds is a {type(bounds).__name__}, which is not read by its keys; give a pair"
            " (lo, hi), or a list with such a pair for each column"
        )
    bounds = collected(bounds)
    if is_xarray(bounds) and getattr(bounds, "indexes", None) and bounds.ndim in (1, 2):
        bounds = bounds.to_pandas()
    if (is_pandas(bounds) or is_polars(bounds)) and (sides := _labelled_sides(bounds, n, columns)):
        return sides
    is_frame = (is_pandas(bounds) or is_polars(bounds)) and len(bounds.shape) == 2
    try:
        entries = [] if is_frame else list(bounds)
    except TypeError:
        entries = []
    are_pairs = len(entries) == n and all(map(_is_pair, entries))
    if are_pairs and (n != 2 or _only_pairs_fit(bounds, entries)):
        return [low for low, _ in entries], [high for _, high in entries]
    if len(entries) != 2:
        raise InputError(
            "bounds must be a pair (lo, hi), each None, a number or one number for each column; "
            f"or such a pair of numbers for each of the {n} columns; or a scipy.optimize.Bounds"
        )
    return entries[0], entries[1]


def _labelled_sides(frame: Any, n: int, columns: Sequence[str] | None) -> tuple[Any, Any] | None:
    """The two columns or rows of a frame. Labels such as "lower" and "max" say which is which."""
    if len(frame.shape) == 1:
        if is_polars(frame):
            return None
        if len(frame) == n and all(map(_is_pair, frame)):
            return frame.str[0], frame.str[1]
        return _in_order(frame.index, list(frame)) if len(frame) == 2 else None
    headings = list(map(str, frame.columns))
    rows = list(map(str, frame.index[:2])) if is_pandas(frame) else ["", ""]
    heads_variables = columns is not None and sorted(headings) == sorted(map(str, columns))
    is_turned = heads_variables or (_names_a_side(rows) and not _names_a_side(headings))
    if frame.shape == (n, 2) and not (is_turned and n == 2):
        sides = frame.get_columns() if is_polars(frame) else [side for _, side in frame.items()]
        return _in_order(headings, sides)
    if frame.shape == (2, n):
        return _in_order(
            rows, [frame[k : k + 1] if is_polars(frame) else frame.iloc[k] for k in (0, 1)]
        )
    return None


def _names_a_side(labels: list[str]) -> bool:
    return any(_LOWER.fullmatch(label) or _UPPER.fullmatch(label) for label in labels)


def _in_order(labels: Any, sides: list[Any]) -> tuple[Any, Any]:
    first, second = map(str, labels)
    is_reversed = _UPPER.fullmatch(first) or _LOWER.fullmatch(second)
    return (sides[1], sides[0]) if is_reversed else (sides[0], sides[1])


def _is_pair(entry: Any) -> bool:
    if isinstance(entry, list | tuple):
        return len(entry) == 2
    return isinstance(entry, np.ndarray) and entry.shape == (2,)


def _only_pairs_fit(bounds: Any, entries: list[Any]) -> bool:
    """With two variables both readings have the same shape. (lo, hi) wins if it is valid."""
    if not isinstance(bounds, np.ndarray) and all(isinstance(e, np.ndarray) for e in entries):
        return False
    (a, b), (c, d) = entries
    as_sides, as_pairs = _intervals((a, c), (b, d)), _intervals((a, b), (c, d))
    if as_sides and as_pairs and as_sides != as_pairs:
        warn(
            f"with two variables, bounds has two readings. It is read as (lo, hi): {as_sides}. "
            f"As a pair for each variable it would be {as_pairs}. To leave no doubt, write "
            "scipy.optimize.Bounds(lo, hi) or (np.array(lo), np.array(hi))"
        )
    return bool(as_pairs and not as_sides)


def _intervals(*pairs: tuple[Any, Any]) -> str | None:
    """The bounds in words, or None if they are not valid."""
    words = []
    for j, (low, high) in enumerate(pairs):
        try:
            low = -np.inf if low is None else float(low) + 0.0
            high = np.inf if high is None else float(high) + 0.0
        except (TypeError, ValueError):
            return None
        if not (low < np.inf and high > -np.inf):
            return None
        words.append(f"{low} <= x[{j}] <= {high}")
    return " and ".join(words)
