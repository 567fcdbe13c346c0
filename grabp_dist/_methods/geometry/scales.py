"""The sizes by which accuracy is judged. None depends on the origin, units or basis of x."""

from dataclasses import dataclass, replace

import numpy as np

from grabp_dist._blocks.compensated import accurate_excess
from grabp_dist._blocks.coordinates import Basis
from grabp_dist._blocks.scaling import column_maxima, power_of_two, reciprocal, row_norms, scaled
from grabp_dist._blocks.tolerance import row_unit, side_scale
from grabp_dist._core.cached import cached_property
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.loss import SUM, Loss
from grabp_dist._core.problem import Objective
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods import settings
from grabp_dist._methods.geometry.dependence import NOTABLE, Dependence, dependence_of, with_pinned
from grabp_dist._methods.geometry.projection import Projection, is_worth_a_factor
from grabp_dist._methods.geometry.specimen import stacked_rows
from grabp_dist._methods.solvers.equilibration import evening_scale, without_noise
from grabp_dist._methods.solvers.subsystem import NO_LIMIT, quantile

_EVEN = 64.0  # Columns and rows within this factor of 1 are not worth a scaled copy of A.
_NOISY_SIDES = 1e-14  # A hard side below this share of its row's length may be a rounded 0.
_TIGHT = 1e-5  # A slack below this share of the rows' distance from their centre may mean 0.
_OUTLYING = 100.0
_RUN_OFF = 1e5  # An x has run off at so many times the rows' distance from their centre.
_MOST_STEPS = 5
# These properties of a `Geometry` are cached, and may pass to a later one.
_OF_THE_ENTRIES = ("lengths", "prices", "_scales", "_scaled_lengths", "_weights")
_WITHOUT_SUSPECTS, _OF_THE_SIDES = ("dependence", "_image", "norms"), ("_fit", "_given_distances")


@dataclass(frozen=True, eq=False)
class Geometry:
    """Of a specimen of `total_rows` rows. Distances are measured in z, where x = T z."""

    rows: Rows
    total_rows: int
    objective: Objective
    loss: Loss | None
    least_weakness: float = settings.WEAK
    pinned: Mask | None = None  # These variables are not to be mixed with others.
    has_noise: bool = False  # If true, entries of rounding noise have been taken out of the rows.

    def __post_init__(self) -> None:
        # Noise would make a direction in which these rows do not move look merely weak.
        if (clean := without_noise(self.rows.A)) is not self.rows.A:
            object.__setattr__(self, "rows", replace(self.rows, A=clean))
            object.__setattr__(self, "has_noise", True)

    @cached_property
    def lengths(self) -> Floats:
        """Of the rows as the user gave them."""
        return row_norms(self.rows.A)

    @cached_property
    def prices(self) -> Floats:
        """The weight of each row's soft sides; 0 if it has none."""
        above, below = (np.where(side < np.inf, side, 0) for side in self.rows.side_weights)
        return np.maximum(above, below)

    @cached_property
    def _scales(self) -> Floats:
        rows, n = self.rows, self.rows.A.shape[1]
        if not len(rows.upper):
            return np.ones(n)
        scales = _column_scales(rows.A, self.lengths)
        is_even = scales is None or scales.max() <= _EVEN * scales.min()
        scales = np.ones(n) if scales is None or is_even else scales
        usual = quantile(self.lengths if is_even else row_norms(rows.A, scales), 0.5)
        return scales if _EVEN**-0.5 < usual < _EVEN else scales / power_of_two(usual)

    @cached_property
    def _scaled_lengths(self) -> Floats:
        return self.lengths if (self._scales == 1).all() else row_norms(self.rows.A, self._scales)

    @cached_property
    def _weights(self) -> Floats:
        """These give each row unit length, or less if its price is low."""
        inverse = reciprocal(self._scaled_lengths)
        if not (is_soft := self.prices > 0).any():
            return inverse
        prices = self.prices ** (1 / (self.loss or SUM).power)
        usual = quantile((prices * self._scaled_lengths)[is_soft], 0.5)
        is_hard = np.maximum(*self.rows.side_weights) == np.inf
        return np.where(is_hard, inverse, np.minimum(inverse, prices / usual))

    @cached_property
    def _usable(self) -> Mask | None:
        return None if self.pinned is None else ~self.pinned

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.rows.A, self._weights, self._usable)

    @cached_property
    def is_tall(self) -> bool:
        return len(self.lengths) > 1.5 * len(self._scales)

    @property
    def _is_searched(self) -> bool:
        return self.is_tall or len(self._scales) <= settings.MOST_COLUMNS_IF_WIDE

    @cached_property
    def dependence(self) -> Dependence:
        A, weights, n = self.rows.A, self._weights, len(self._scales)
        found = Dependence(Basis.diagonal(self._scales))
        if not (len(weights) and self._is_searched):
            return found
        found = dependence_of(A, weights, self._scales, self._projection, self.least_weakness)
        hessian = self.objective.hessian
        if hessian and len(found.basis.mixed) and n <= settings.MOST_FACTORED_COLUMNS[1]:
            A, weights = self._with_curvature(hessian, found.basis)
            projection = Projection(A, weights, self._usable)
            lost = found.lost_columns
            found = dependence_of(A, weights, self._scales, projection, self.least_weakness)
            found = found._replace(lost_columns=np.intersect1d(lost, found.lost_columns))
        if self.pinned is not None and self.pinned.any():
            basis = with_pinned(A, weights, found.basis, self.pinned, self.least_weakness)
            found = found._replace(basis=basis)
        return found

    def _with_curvature(self, hessian: Hessian, basis: Basis) -> tuple[Matrix, Floats]:
        """A direction is not weak if Q holds it. So a root of Q joins the rows."""
        root, rows = hessian.root(), self.rows.A
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        if (prices := self.prices > 0).any():
            image = basis.image(rows)
            norms = row_norms(image)
            stiffness = 2 * self.prices * norms**2
            if not (loss := self.loss or SUM).is_squared:
                distance = _fitted(image, self.rows, norms, None)[1] or 1.0
                stiffness = self.prices * norms / distance
            stands_for = loss.terms(self.total_rows / len(norms))
            weight = (stands_for * quantile(stiffness[prices], 0.5)) ** -0.5
        else:
            weight = float(1 / row_norms(root, self._scales).max())
        return np.vstack([rows, root]), np.append(self._weights, np.full(len(root), weight))

    @property
    def basis(self) -> Basis:
        return self.dependence.basis

    @cached_property
    def _image(self) -> Matrix:
        return self.basis.image(self.rows.A)

    @cached_property
    def norms(self) -> Floats:
        """Of the rows in z."""
        return row_norms(self._image) if len(self.basis.mixed) else self._scaled_lengths

    @cached_property
    def _fit(self) -> tuple[Floats, float]:
        if not self.is_tall:
            return np.zeros(len(self._scales)), 0.0
        is_same = not len(self.basis.mixed) and self.pinned is None and not self.prices.any()
        if not len(self.basis.mixed):
            projection = self._projection if is_same else None
            return _fitted(self.rows.A, self.rows, self.norms, projection)
        z, distance = _fitted(self._image, self.rows, self.norms, None)
        return self.basis @ z, distance

    @property
    def is_centre_exact(self) -> bool:
        return not self.is_tall or is_worth_a_factor(self.rows.A)

    @property
    def centre(self) -> Floats:
        """The point that comes nearest to lying on all rows."""
        return self._fit[0]

    @cached_property
    def _given_distances(self) -> tuple[float, float]:
        """That which the user's units suggest, and the largest that may be rounding of 0."""
        sides, norms = np.abs(_nearest_sides(self.rows)), self.norms
        unit = quantile(row_unit(self.lengths) / norms, 0.5) or 1.0
        noise = 0.0 if self.prices.any() else _NOISY_SIDES * unit
        sides = (sides / norms)[(sides > noise * norms) & (sides < NO_LIMIT)]
        return min(unit, quantile(sides, 0.75) or unit), noise

    @property
    def usual_distance(self) -> float:
        """Of the rows from their centre, or else as the user's units suggest."""
        return max(self._fit[1], self._given_distances[0])

    @property
    def has_fine_differences(self) -> bool:
        """Whether the rows lie nearer to their centre than the user's units suggest."""
        return self._fit[1] < self._given_distances[0]

    def columns_of(self, column: int) -> Indices:
        """The user's columns that make up one of the basis."""
        direction = self.basis @ np.eye(1, len(self._scales), column)[0]
        terms = np.abs(direction) / self._scales
        return np.flatnonzero(terms > NOTABLE * terms.max())

    def at(self, x: Floats, finely: bool = False) -> "Scales":
        """To measure `finely` takes even the least differences between hard rows at their word."""
        slacks, sides, terms = self._rows_at(x)
        if self.is_centre_exact:
            own = self._fit[1]
        else:  # x itself is then likely to be nearer to the rows.
            beyond_rounding = np.maximum(slacks - CANCELLED * (sides + terms), 0) / self.norms
            own = quantile(beyond_rounding[sides < NO_LIMIT], 0.75)
        # The user's units decide where the rows all meet, or may do so but for their rounding.
        given, noise = self._given_distances
        own = own if own > noise else given
        least = own if finely or self.prices.any() else max(own, given)
        is_telling = slacks > CANCELLED * (sides + terms) + _TIGHT * least * self.norms
        distance = quantile((slacks / self.norms)[is_telling & (sides < NO_LIMIT)], 0.5)
        if distance > least and self.bend and 2 * is_telling.sum() < len(slacks):
            # Where most rows are tight, a few loose ones must not stand for the whole problem.
            slopes = self.basis.slopes(accurate_gradient(self.objective, x))
            distance = min(distance, _EVEN * float(np.linalg.norm(slopes)) / self.bend)
        return Scales(self, x, max(distance, least), slacks, sides, terms)

    def least_at(self, x: Floats) -> "Scales":
        """If all rows are hard, `at` gives no smaller distance than this does."""
        return Scales(self, x, self._given_distances[0], *self._rows_at(x))

    def _rows_at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        upper, lower, values = self.rows.upper, self.rows.lower, self.rows.A @ x
        slacks, sides = np.abs(upper - values), upper
        if lower is not None:
            under = np.abs(lower - values)
            slacks, sides = np.minimum(slacks, under), np.where(slacks < under, upper, lower)
        return slacks, np.abs(sides), row_norms(self.rows.A, x)

    @cached_property
    def bend(self) -> float:
        """The most that the quadratic cost rises in a unit step along one column of the basis."""
        basis, hessian = self.basis, self.objective.hessian
        if hessian is None:
            return 0.0
        plain = float((hessian.diagonal * basis.diagonal_part**2).max()) / 2
        return max([plain, *(hessian.at(direction) for direction in basis.directions)])

    @property
    def is_complete(self) -> bool:
        """More rows cannot bring a dependence, so they matter only where these leave a doubt."""
        if len(self.lengths) >= self.total_rows:
            return True
        return self.is_tall and len(self._projection.independent) == len(self._scales)

    def after(self, earlier: "Geometry") -> "Geometry":
        """With what an earlier one has measured of the same rows of A, as far as that holds."""
        rows, theirs = self.rows, earlier.rows
        is_same = rows is theirs and self.loss == earlier.loss
        if not (is_same or (self.loss == earlier.loss and _differ_only_in_sides(rows, theirs))):
            return self
        known, names = vars(earlier), [*_OF_THE_ENTRIES, "_projection"]
        if "_projection" in known and not len(earlier._projection.suspects):
            names += _WITHOUT_SUSPECTS + _OF_THE_SIDES * is_same  # Then Q has no say in the basis.
        vars(self).update({name: known[name] for name in names if name in known})
        return self

    def holding(self, columns: Indices) -> "Geometry":
        """Columns that depend on one another do no harm while bounds hold their variables."""
        if not (len(columns) and len(self.lengths) and self._is_searched):
            return self
        if not len(self._projection.suspects):
            return self
        pinned = np.zeros(len(self._scales), bool)
        pinned[columns] = True
        held = replace(self, pinned=pinned)
        vars(held).update({name: getattr(self, name) for name in _OF_THE_ENTRIES})
        return held

    def with_rows(self, rows: Rows) -> "Geometry":
        if not len(rows.upper) or self.is_complete:
            return self
        return replace(self, rows=stacked_rows(self.rows, rows))


@dataclass(frozen=True, eq=False)
class Scales:
    """The problem's own sizes at x."""

    geometry: Geometry
    x: Floats
    distance: float  # A typical row lies so far from x.
    slacks: Floats  # Each is that of a specimen row's nearer side.
    sides: Floats
    terms: Floats  # Each is the length of (a_1 x_1, ..., a_n x_n).

    @property
    def unit(self) -> float:
        """A typical slack, in the rows' own units."""
        return self.distance * (quantile(self.geometry.norms, 0.5) or 1.0)

    @cached_property
    def gradient(self) -> Floats:
        return accurate_gradient(self.geometry.objective, self.x)

    @cached_property
    def cost_slope(self) -> float:
        """How fast the cost changes within a typical distance."""
        slope = float(np.linalg.norm(self.geometry.basis.slopes(self.gradient)))
        return slope + self.distance * self.geometry.bend

    @cached_property
    def size(self) -> float:
        """What moving x by a typical distance can do to the objective."""
        geometry, moves = self.geometry, self.distance * self.geometry.norms
        prices = (loss := geometry.loss or SUM).values(geometry.prices, moves)
        usual = quantile(prices[prices > 0], 0.5)
        count = geometry.total_rows * np.count_nonzero(prices) / max(1, len(prices))
        return self.distance * self.cost_slope + usual * loss.terms(count)

    def rows_ratio(self, tol: float) -> float:
        """How many times looser the "rows" rule is than one that these sizes would give."""
        geometry = self.geometry
        given = side_scale(geometry.lengths, self.sides)
        given += self.terms * CANCELLED / max(tol, CANCELLED)
        return float((given / (self.distance * geometry.norms + self.slacks)).max(initial=0))

    def objective_ratio(self, value: float) -> float:
        """The same for the tests of an objective that has this value."""
        objective = self.geometry.objective
        if not self.size:
            return 0.0
        ratio = ((1.0 if self.geometry.loss else objective.unit) + abs(value)) / self.size
        if hessian := objective.hessian:
            own = np.abs(self.gradient) + np.sqrt(hessian.diagonal * self.size)
            ratio = max(ratio, float((hessian.sizes(self.x) * reciprocal(own)).max()))
        return ratio

    @property
    def is_far_out(self) -> bool:
        """Whether x is far from the origin, beside a typical slack."""
        sides = self.sides / self.geometry.norms
        return quantile(sides[self.sides < NO_LIMIT], 0.75) > _EVEN * self.distance

    @property
    def is_drowned(self) -> bool:
        """Whether rounding errors in A x are about as large as a typical slack."""
        noise = quantile(EPSILON * self.terms / self.geometry.norms, 0.5)
        distance = self.distance
        if len(self.geometry.basis.mixed):
            # Rows that conflict may meet far out by their rounding, where all slacks are large.
            distance = min(distance, self.geometry.usual_distance)
        return noise > settings.DROWNED * distance

    @property
    def has_run_off(self) -> bool:
        """Whether x has followed the cost far along a direction that only Q's rounding bends."""
        geometry, x = self.geometry, self.x
        if (hessian := geometry.objective.hessian) is None or hessian.coupling is None:
            return False
        noise = EPSILON * float(hessian.sizes(x) @ np.abs(x))
        gain, bend = abs(float(geometry.objective.costs @ x)), abs(hessian.at(x))
        if not (gain and max(gain, bend) < _OUTLYING * noise):
            return False
        return bool(np.abs(geometry.basis.solve(x)).max() > _RUN_OFF * geometry.usual_distance)


def accurate_gradient(objective: Objective, x: Floats) -> Floats:
    """Far from the origin, c and Q x nearly cancel."""
    gradient = objective.gradient(x)
    if objective.hessian and np.abs(objective.costs).max() > _EVEN * np.abs(gradient).max():
        return accurate_excess(objective.hessian.matrix(), x, -objective.costs)
    return gradient


def _column_scales(A: Matrix, lengths: Floats) -> Floats | None:
    """In sparse rows each column may get its turn to dominate, so that uneven ones look even."""
    largest = column_maxima(A)
    if largest.max() <= _EVEN**2 * largest.min(initial=np.inf, where=largest > 0):
        return evening_scale(A, lengths)
    first = 1 / power_of_two(np.where(largest > 0, largest, largest.max()))
    A = scaled(A, columns=first)
    second = evening_scale(A, row_norms(A))
    return first if second is None else first * second


def _differ_only_in_sides(rows: Rows, others: Rows) -> bool:
    """Both are taken from one A."""
    if not np.array_equal(rows.known_numbers, others.known_numbers):
        return False
    is_hard = rows.weights is None and others.weights is None
    return is_hard or all(map(np.array_equal, rows.side_weights, others.side_weights))


def _nearest_sides(rows: Rows) -> Floats:
    if (lower := rows.lower) is None:
        return rows.upper
    upper = rows.upper
    return np.where(np.abs(upper) <= np.abs(lower), upper, lower)


def _fitted(
    A: Matrix, rows: Rows, norms: Floats, projection: Projection | None
) -> tuple[Floats, float]:
    """The least-squares point of the rows' sides, and a typical distance from it; 0 if none."""
    sides, inverse = _nearest_sides(rows), reciprocal(norms)
    is_used = np.abs(sides) < NO_LIMIT
    sides, found = np.where(is_used, sides, 0), (np.zeros(A.shape[1]), 0.0)
    if not quantile(np.abs(sides[is_used]), 0.75):
        return found  # Most rows meet at the origin, and the others could all be fitted.
    for _ in range(3):
        weights = inverse * is_used
        if projection is None or not is_used.all():
            projection = Projection(A, weights)
        x, left = np.zeros(A.shape[1]), weights * sides
        for step in range(_MOST_STEPS):
            # A far centre shows in the first few steps, and mostly there is none.
            before, steps = left @ left, settings.LSMR_STEPS // (1 if step else 6)
            x = x + projection.coefficients(left[:, None], steps)[0]
            left = weights * (sides - A @ x)
            if not left @ left < before * (1e-6 if projection.is_factored else 0.25):
                break
        left = np.abs(left)
        noise = 4 * EPSILON * quantile((inverse * (np.abs(sides) + row_norms(A, x)))[is_used], 0.75)
        distance = quantile(left[is_used], 0.75)
        if not distance > noise:
            return found if found[1] else (x, 0.0)
        found = x, distance
        # A few wild sides would pull the point away from all the others.
        is_outlying = left > max(3 * quantile(left[is_used], 0.95), left.max() / _OUTLYING)
        if not is_outlying.any():
            break
        is_used = is_used & ~is_outlying
    return found
