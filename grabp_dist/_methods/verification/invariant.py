"""The part of a verdict's test that no change of origin, units or basis can loosen.

The tests in `_core` measure each row and column by the size of its own terms. Far from the origin,
or between nearly dependent columns, those terms are huge and cancel, and so the tests say little.
These measure by the problem's own sizes instead, and are run only where that makes a difference.
"""

from dataclasses import dataclass

import numpy as np

from grabp_dist._blocks.compensated import accurate_excess
from grabp_dist._blocks.inspection import Findings, Inspect
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._blocks.tolerance import row_unit
from grabp_dist._core.certificate import CANCELLED, flaw, used_sides, weighted_sums
from grabp_dist._core.result import listed_columns
from grabp_dist._core.rounding import EPSILON, ROUNDING
from grabp_dist._core.rows import Rows, gather
from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.geometry.scales import Geometry, Scales

# Times tol, of the problem's own sizes. The solver asks more of itself, so that `check` agrees
# although it looks at other rows.
SOLVERS_LEEWAY, CHECKS_LEEWAY = 300.0, 3000.0
_THIN_CONFLICT = 100.0  # times tol, of a row's unit: rows that miss by less meet, for the solver
_REACH = 100.0  # times its own sides, up to which a thin conflict must rule out all points
_GRADIENT_ROUNDING = 2 * EPSILON
_NO_NUMBERS = np.zeros(0, np.int64)


@dataclass(frozen=True)
class InvariantTest:
    scales: Scales
    tol: float
    leeway: float

    @property
    def _share(self) -> float:
        return self.leeway * max(self.tol, CANCELLED)

    def is_needed_for_point(self, violation: float) -> bool:
        scales = self.scales
        if not violation > 0:
            return False
        return violation > self._share * scales.unit or scales.rows_ratio(self.tol) > self.leeway

    def is_needed(self, value: float, violation: float, support: Rows, weights: Floats) -> bool:
        """For an optimum of this value. The `support` has every hard row that has a weight."""
        scales, basis = self.scales, self.scales.geometry.basis
        if len(basis.mixed) or violation > self._share * scales.unit or scales.has_run_off:
            return True
        weights = weights * (np.where(weights > 0, *support.side_weights) == np.inf)
        pull = scales.distance * (weighted_sums(support.A, weights)[1] * basis.scales).max()
        ratios = scales.rows_ratio(self.tol), scales.objective_ratio(value)
        return max(ratios) > self.leeway or pull > self.leeway * scales.size > 0

    def point_flaw(self, engine: Engine) -> str | None:
        return self._violation_flaw(engine, self._findings(engine, _NO_NUMBERS, np.zeros(0), None))

    def optimum_flaw(self, engine: Engine, numbers: Indices, duals: Floats) -> str | None:
        """The listed weights are in the order of their rows."""
        scales, geometry = self.scales, self.scales.geometry
        terms = None
        if geometry.loss:
            terms = Terms(geometry.loss, self.tol, rounding=ROUNDING)
        found = self._findings(engine, numbers, duals, terms)
        if reason := self._violation_flaw(engine, found):
            return reason
        hard, allowed = gather(found.hard_rows), self._share * scales.size
        if geometry.objective.is_constant and self._is_free_of_penalty(found, allowed):
            return None
        if reason := undecidable(scales):
            return reason
        if not (gap := self._gap(found, hard)) <= allowed:
            return f"the objective may be {gap:.3g} above the least, which is much for this problem"
        return self._slope_flaw(found, hard)

    def _findings(
        self, engine: Engine, numbers: Indices, duals: Floats, terms: Terms | None
    ) -> Findings:
        scales = self.scales
        question = Inspect(scales.x, scales.geometry.basis, scales.distance, numbers, duals, terms)
        return engine.ask(question)

    def _violation_flaw(self, engine: Engine, found: Findings) -> str | None:
        (share, row), first = found.violation, engine.layout.first_bound
        if share <= self._share:
            return None
        place = f"row {row}" if row < first else f"the bound on variable {row - first}"
        return f"x breaks {place} by {share:.3g} of a typical slack"

    def _is_free_of_penalty(self, found: Findings, allowed: float) -> bool:
        if not (found.priced and (loss := self.scales.geometry.loss)):
            return True
        tally = found.priced[0]
        if loss.is_squared:
            return tally.penalty <= self._share * allowed
        return tally.penalty <= allowed or (not tally.broken_weight and tally.gap <= allowed)

    def _gap(self, found: Findings, hard: Rows) -> float:
        x, weights = self.scales.x, found.hard_weights
        if found.priced and (loss := self.scales.geometry.loss):
            tally, account = found.priced
            terms = float(found.sums[2] @ np.abs(x))
            return account.whole_gap(tally) - loss.is_max * ROUNDING * terms
        sides = used_sides(hard, weights)
        noise = ROUNDING * (np.abs(sides) + row_norms(hard.A, x))
        return float(np.abs(weights) @ np.maximum(np.abs(hard.A @ x - sides) - noise, 0))

    def _slope_flaw(self, found: Findings, hard: Rows) -> str | None:
        """What is left of the gradient is measured by the objective's slopes, not by the duals."""
        scales, geometry, weights = self.scales, self.scales.geometry, found.hard_weights
        basis, objective, image = geometry.basis, geometry.objective, geometry.basis.image(hard.A)
        own = basis.slopes(scales.gradient) + found.sums[0]
        left = np.abs(_column_sums(image, weights, own))
        slope = scales.cost_slope + float(found.sums[1].max())
        pull = float(weighted_sums(image, weights)[1].max(initial=0))
        terms = objective.gradient_sizes(scales.x, 0.0) + found.sums[2]
        terms += weighted_sums(hard.A, weights)[1] * min(1, self.leeway * slope / (pull or 1))
        share = max(self.tol, CANCELLED) ** 0.5 * self.leeway / SOLVERS_LEEWAY
        allowed = share * slope + _GRADIENT_ROUNDING * basis.sizes(terms)
        for column in np.flatnonzero(~(left <= allowed))[:1]:
            where, share = listed_columns(geometry.columns_of(column)), left[column] / slope
            return f"the objective still falls along {where}, at {share:.3g} of its slope"
        return None


def undecidable(scales: Scales) -> str | None:
    """Why float64 cannot tell whether x is optimal, if that is so."""
    if reason := lost_columns(scales.geometry):
        return reason
    if scales.has_run_off:
        terms = np.sqrt(scales.geometry.objective.gradient_sizes(scales.x, 0.0) * np.abs(scales.x))
        return (
            f"the objective falls along {listed_columns(np.flatnonzero(terms > terms.max() / 100))}"
            ", until only rounding errors in Q stop it, so it may be unbounded. Bound those "
            "variables, or add a little to Q's diagonal"
        )
    # A cost that drives x far out along plain columns is still known to its last digits.
    is_plain = not (scales.geometry.loss or len(scales.geometry.basis.mixed))
    return rounding_advice(scales) if scales.is_drowned and not is_plain else None


def lost_columns(geometry: Geometry) -> str | None:
    if not len(columns := geometry.dependence.lost_columns):
        return None
    return (
        f"{listed_columns(columns)} are dependent but for rounding errors, as high powers of a raw "
        "variable are, so float64 cannot tell what they would allow. Centre the variable before "
        "taking its powers, or drop one of them"
    )


def rounding_advice(scales: Scales) -> str:
    """For rounding errors in A x that stand in the way of a verdict."""
    geometry, A = scales.geometry, scales.geometry.rows.A
    terms = weighted_sums(A, 1 / geometry.norms)[1] * np.abs(scales.x)
    columns = listed_columns(np.flatnonzero(terms >= terms.max() / 100))
    cure = "shift the variables so that x lies near 0"
    if len(geometry.dependence.weak_columns):
        cure = "they are nearly dependent, so centre them, before taking any powers"
    return f"rounding errors in A x, from {columns}, are too large for float64; {cure}"


def conflict_flaw(rows: Rows, weights: Floats, tol: float, geometry: Geometry) -> str | None:
    """As `flaw`, but a far origin hides no conflict, and nearly dependent columns fake none."""
    reason = flaw(rows, weights, tol)
    if reason and not _is_thin_conflict(rows, weights, tol):
        return reason
    if not len((basis := geometry.basis).mixed):
        return None
    # Two rows that cancel are the same row, whatever rounding has taken from it.
    if len(weights) > 2 and (reason := lost_columns(geometry)):
        return reason
    image, y = basis.image(rows.A), weights / np.abs(weights).max()
    left, sizes = np.abs(_column_sums(image, y)), weighted_sums(image, y)[1]
    rounding = _GRADIENT_ROUNDING * basis.sizes(weighted_sums(rows.A, y)[1])
    allowed = max(tol, CANCELLED) ** 0.5 * sizes.max() + rounding
    for column in np.flatnonzero(~(left <= allowed))[:1]:
        where = listed_columns(geometry.columns_of(column))
        return f"{where} are nearly dependent, and what sets them apart does not cancel"
    return None


def _is_thin_conflict(rows: Rows, weights: Floats, tol: float) -> bool:
    """Whether it is clear in the rows' own units, though small beside their sides."""
    sides = used_sides(rows, weights)
    if not np.isfinite(sides).all() or tol < CANCELLED:
        return False
    with np.errstate(all="ignore"):
        left, sizes = _column_sums(rows.A, weights), weighted_sums(rows.A, weights)[1]
        share = float(np.nan_to_num(np.abs(left) / sizes).max(initial=0))
        units = np.abs(weights) @ row_unit(row_norms(rows.A))
        is_clear = sides @ weights < -_THIN_CONFLICT * tol * units
    return is_clear and flaw(rows, weights, max(ROUNDING, _REACH * share), CANCELLED) is None


def _column_sums(A: Matrix, weights: Floats, start: Floats | None = None) -> Floats:
    """start + A'weights, rounded once."""
    columns = A.T if isinstance(A, np.ndarray) else A.T.tocsr()
    return accurate_excess(columns, weights, None if start is None else -start)
