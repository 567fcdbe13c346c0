"""The rows that the driver holds, and their equilibrated form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.scaling import (
    column_shares,
    column_squares,
    reciprocal,
    row_squares,
    scaled,
)
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.stopping import Rule

EPSILON = 2.0**-52
# The share of its allowance by which a solver may miss a row. Aiming well inside the rule finds
# a conflict that the rule would let pass, where rows are tiny and columns huge.
PRECISION = 1e-3
_ENTRIES_PER_COLUMN = 96  # enough to judge its scale by
_SCALING_SWEEPS = 30
_EVEN_ENOUGH = (4.0, 1.5)  # ratios of column lengths: not to start scaling, and to stop


class Proof(NamedTuple):
    """Weights that have passed the certificate test on the user's own rows."""

    numbers: Indices
    weights: Floats


class Sides(NamedTuple):
    upper: Floats
    lower: Floats


@dataclass
class Subsystem:
    """The user's own rows, in float64, with the bounds among them."""

    rows: Rows
    norms: Floats
    first_bound: int  # the row number from which rows are bounds
    whole: bool  # whether these are all the rows that there are
    rule: Rule

    @property
    def size(self) -> int:
        return len(self.norms)

    @cached_property
    def is_bound(self) -> Mask:
        return self.rows.known_numbers >= self.first_bound

    @cached_property
    def sides(self) -> Sides:
        return Sides(self.rows.upper, self.rows.lower_or_infinite)

    @cached_property
    def allowance(self) -> Sides:
        return Sides(*(self.rule.allowance(self.norms, side) for side in self.sides))

    def part(self, picks: Indices) -> "Subsystem":
        return replace(self, rows=take_rows(self.rows, picks), norms=self.norms[picks], whole=False)

    def excess(self, x: Floats) -> Sides:
        values = self.rows.A @ x
        return Sides(values - self.sides.upper, self.sides.lower - values)

    def distances(self, x: Floats) -> Floats:
        """How far x is past each row's boundary; -inf for a zero row."""
        return np.where(self.norms > 0, np.maximum(*self.excess(x)) / self.norms, -np.inf)

    def column_scale(self) -> Floats | None:
        """Powers of two that even out the columns of the unit rows; None if they are even.

        This is Sinkhorn's iteration. Each column aims at the weight that it would have if all
        entries were equal: equal weights may be out of reach, and then the scales run away.
        """
        A, norms = self.rows.A, self.norms
        # A row of one entry is a bound in all but name, and tells nothing of scale.
        few = slice(None, None, max(1, A.size // max(1, _ENTRIES_PER_COLUMN * A.shape[1])))
        part = A[few] if few.step > 1 else A
        telling, targets = column_shares(part)
        if targets.min(initial=np.inf) > targets.max(initial=0) / 8:  # no column is rare
            A, norms = part, norms[few]
        else:
            telling, targets = column_shares(A)
        weights, scale = telling * reciprocal(norms), np.ones(A.shape[1])
        used = targets > 0
        for sweep in range(_SCALING_SWEEPS if used.any() else 0):
            lengths = np.sqrt(column_squares(A, weights)[used] / targets[used]) * scale[used]
            if lengths.max() < _EVEN_ENOUGH[sweep > 0] * lengths.min():
                break
            scale[used] /= np.maximum(lengths, 1e-100)
            scale[used] /= np.median(scale[used])
            weights = weights * reciprocal(np.sqrt(row_squares(scaled(A, weights, scale))))
        return np.exp2(np.round(np.log2(scale))) if (scale != 1).any() else None


class Equilibrated:
    """A subsystem as lower <= W z <= upper, with rows of unit length and x = columns * z.

    Zero rows are left without sides: the scans deal with those.
    """

    def __init__(self, subsystem: Subsystem, columns: Floats | None) -> None:
        self.subsystem = subsystem
        A, rows = subsystem.rows.A, reciprocal(subsystem.norms)
        if columns is not None:
            rows = rows * reciprocal(np.sqrt(row_squares(scaled(A, rows, columns))))
        self.W: Matrix = scaled(A, rows, columns)
        self.rows, self.columns = rows, np.ones(A.shape[1]) if columns is None else columns
        upper, lower = subsystem.sides
        self.sides = Sides(
            np.where(rows > 0, upper * rows, np.inf), np.where(rows > 0, lower * rows, -np.inf)
        )
        self.allowance = Sides(*(allowed * rows for allowed in subsystem.allowance))

    def unmet(self, z: Floats) -> Sides | None:
        """By how much, in these units, to tighten each side that rounding has made z miss."""
        excess = self.subsystem.excess(self.columns * z)
        noise = self.noise(z)
        missed = [
            np.where(over * self.rows + noise / 4 > allowed, np.maximum(over * self.rows, noise), 0)
            for over, allowed in zip(excess, self.allowance, strict=True)
        ]
        return Sides(*missed) if missed[0].any() or missed[1].any() else None

    def noise(self, z: Floats) -> Floats:
        """The usual size of the rounding error in each entry of W z."""
        if isinstance(self.W, np.ndarray):
            return np.asarray(2 * EPSILON * np.sqrt(np.einsum("ij,ij,j->i", self.W, self.W, z * z)))
        return np.asarray(2 * EPSILON * np.sqrt((self.W * self.W) @ (z * z)))
