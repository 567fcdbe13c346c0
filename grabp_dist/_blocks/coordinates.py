"""A change of variables, x = origin + unit T z, and the rows as they read in z."""

import uuid
from dataclasses import dataclass, field, replace

import numpy as np

from grabp_dist._blocks.compensated import accurate_excess, accurate_products
from grabp_dist._blocks.scaling import power_of_two, row_norms, scaled
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.cached import cached_property
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix

_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Basis:
    """The matrix T. It is diag(scales), but for the columns `mixed`, which are `directions`."""

    scales: Floats
    mixed: Indices
    directions: Floats  # (k, n)

    @classmethod
    def diagonal(cls, scales: Floats) -> "Basis":
        return cls(scales, np.zeros(0, np.int64), np.zeros((0, len(scales))))

    @cached_property
    def diagonal_part(self) -> Floats:
        scales = self.scales.copy()
        scales[self.mixed] = 0
        return scales

    @property
    def is_identity(self) -> bool:
        return bool((self.diagonal_part == 1).all())

    @cached_property
    def is_coupled(self) -> Mask:
        """Whether a variable depends on more than its own entry of z."""
        return np.asarray((self.directions != 0).sum(axis=0) + (self.diagonal_part != 0) > 1)

    def is_mixing(self, variables: Mask) -> bool:
        """Whether it mixes any of these with others."""
        return bool((variables & self.is_coupled).any() or variables[self.mixed].any())

    def __matmul__(self, z: Floats) -> Floats:
        return self.diagonal_part * z + z[self.mixed] @ self.directions

    def solve(self, x: Floats) -> Floats:
        """The z for which T z is x."""
        shares = np.linalg.solve(self.directions[:, self.mixed].T, x[self.mixed])
        z = (x - shares @ self.directions) / self.scales
        z[self.mixed] = shares
        return np.asarray(z)

    def slopes(self, gradient: Floats) -> Floats:
        """T' gradient."""
        slopes = self.scales * gradient
        if len(self.mixed):
            slopes[self.mixed] = accurate_excess(self.directions, gradient)
        return slopes

    def sizes(self, terms: Floats) -> Floats:
        """|T|' terms."""
        sizes = self.scales * terms
        sizes[self.mixed] = np.abs(self.directions) @ terms
        return sizes

    def image(self, A: Matrix) -> Matrix:
        """A T. Its sparse columns stay sparse."""
        if self.is_identity:
            return A
        image = scaled(A, columns=self.diagonal_part)
        if isinstance(A, np.ndarray):
            image[:, self.mixed] = accurate_products(A, self.directions)
            return np.ascontiguousarray(image)
        from scipy import sparse

        step, parts = max(1, _ENTRIES_AT_ONCE // max(1, len(self.mixed))), []
        for start in range(0, A.shape[0] * bool(len(self.mixed)), step):
            part = sparse.csr_array(accurate_products(A[start : start + step], self.directions))
            entries = part.data, self.mixed[part.indices].astype(A.indices.dtype), part.indptr
            parts.append(sparse.csr_array(entries, (part.shape[0], A.shape[1])))
        image = image + sparse.vstack(parts, "csr") if parts else image.copy()
        image.sum_duplicates()
        return image


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Rows are divided by `unit`, and keep their numbers and weights.

    Where rounding x alone could break the "rows" rule, a hard side is moved inwards by `margin`
    times the rounding error of a.x near the origin.
    """

    origin: Floats
    unit: float
    basis: Basis
    first_bound: int
    tol: float
    margin: float = 0.0
    # A holder compares this with that of the chunks that it has, since pickling loses identity.
    serial: int = field(default_factory=lambda: uuid.uuid4().int, kw_only=True)

    def point(self, z: Floats) -> Floats:
        return self.origin + self.unit * (self.basis @ z)

    @cached_property
    def bound_scales(self) -> Floats:
        """The factors that give each variable's bounds a row of about unit length."""
        parts = np.vstack([self.basis.diagonal_part, self.basis.directions])
        return 1 / power_of_two(np.abs(parts).max(axis=0))

    def rows(self, rows: Rows, first_number: int) -> Rows:
        """These have been checked. They are all bounds, or all rows of A."""
        A, sides = rows.A, [rows.upper] if rows.lower is None else [rows.upper, rows.lower]
        moved = [
            -accurate_excess(A, self.origin, side) if self.origin.any() else side for side in sides
        ]
        factors: Floats | float = 1 / self.unit
        if first_number >= self.first_bound:
            scales = self.bound_scales[rows.known_numbers - self.first_bound]
            A, factors = scaled(A, scales), scales / self.unit
        elif self.margin:
            moved = self._tightened(rows, sides, moved)
        upper, *lower = (side * factors for side in moved)
        return replace(rows, A=self.basis.image(A), upper=upper, lower=lower[0] if lower else None)

    def _tightened(self, rows: Rows, sides: list[Floats], moved: list[Floats]) -> list[Floats]:
        A = scaled(rows.A)
        noise, norms = EPSILON * row_norms(A, self.origin), row_norms(A)
        room = np.maximum(rows.upper - rows.lower_or_infinite, 0) / 4
        tightened = []
        for side, new, weights, sign in zip(sides, moved, rows.side_weights, (1, -1), strict=False):
            allowed = self.tol * side_scale(norms, np.where(np.isfinite(side), side, 0))
            inwards = np.clip(self.margin * noise - allowed, 0, room)
            tightened.append(new - sign * np.where(weights == np.inf, inwards, 0))
        return tightened
