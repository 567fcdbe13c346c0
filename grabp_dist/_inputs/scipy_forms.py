"""SciPy's spellings of bounds and constraints."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError, warn
from grabp_dist._inputs.kinds import is_instance, is_pandas, is_polars, is_sparse


def is_constraint(value: Any) -> bool:
    """Whether it is a `LinearConstraint`, or a list of them."""
    parts = value if isinstance(value, list | tuple) else [value]
    return bool(parts) and all(is_instance(p, "scipy.optimize", "LinearConstraint") for p in parts)


def constraint_parts(value: Any) -> tuple[Any, Any, Any]:
    """A, b and lower."""
    parts = value if isinstance(value, list | tuple) else [value]
    matrices = [part.A for part in parts]
    if len(widths := {matrix.shape[1] for matrix in matrices}) > 1:
        raise InputError(f"the constraints differ in their numbers of columns: {sorted(widths)}")
    if len(parts) == 1:
        A = matrices[0]
    elif any(map(is_sparse, matrices)):
        from scipy import sparse

        A = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], "csr")
    else:
        A = np.vstack(matrices)
    lower = np.concatenate([part.lb for part in parts])
    upper = np.concatenate([part.ub for part in parts])
    return A, upper, None if (lower == -np.inf).all() else lower


def low_and_high(bounds: Any, n: int) -> tuple[Any, Any]:
    """The two sides of (lo, hi), of a (lo, hi) for each variable, or of a `Bounds`."""
    if is_instance(bounds, "scipy.optimize", "Bounds"):
        low, high = (side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub))
        return low, high
    if (is_pandas(bounds) or is_polars(bounds)) and bounds.shape == (n, 2):
        return tuple(bounds[label] for label in bounds.columns)
    try:
        entries = list(bounds)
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
