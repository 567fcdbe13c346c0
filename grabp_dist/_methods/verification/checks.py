"""Checks of a point and of proofs, as jobs that run on either engine."""

import math
from dataclasses import dataclass, replace

import numpy as np

from grabp_dist._blocks.audit import Audit, Support
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._blocks.pricing import Price
from grabp_dist._blocks.questions import Both, Fetch, Measure, Residual
from grabp_dist._blocks.rays import RayScan
from grabp_dist._core.arguments import vector
from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.certificate import Certificate, added_up
from grabp_dist._core.duality import RAY_TOL, Slope, bound_flaw, ray_flaw
from grabp_dist._core.errors import InputError
from grabp_dist._core.loss import Loss
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Report
from grabp_dist._core.rows import Picked, Rows, gather, no_rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Watch
from grabp_dist._engines.protocol import Engine, Layout
from grabp_dist._methods.geometry.scales import Geometry
from grabp_dist._methods.geometry.specimen import ask_with_specimen, specimen_from, specimen_size
from grabp_dist._methods.stopping import Rule
from grabp_dist._methods.verification.invariant import (
    CHECKS_LEEWAY,
    InvariantTest,
    conflict_flaw,
    lost_columns,
)

_MISSING = "a weight falls on a row or a bound that the problem does not have"


class Check:
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        with single_threaded_blas(), np.errstate(all="ignore"):
            return self.report(engine)

    def report(self, engine: Engine) -> Report:
        raise NotImplementedError


@dataclass(frozen=True)
class CheckPoint(Check):
    x: Floats
    x0: Floats
    rule: Rule

    def report(self, engine: Engine) -> Report:
        if not engine.layout.chunks:
            return Report(True, "There are no constraints.", 0.0)
        return self.report_on(engine, engine.ask(self.measure))

    @property
    def measure(self) -> Measure:
        return Measure(self.x, self.rule.tol, survey=True, suspects_only=self.rule.name == "rows")

    def report_on(self, engine: Engine, residual: Residual) -> Report:
        gap = self.rule.name == "gap"
        first = engine.ask(Measure(self.x0, self.rule.tol, survey=True)) if gap else residual
        rule = self.rule.calibrated(first)
        words = f"the {rule.name!r} rule at tol={rule.tol:g}"
        if rule.error(residual) <= rule.tol:
            return Report(True, f"x meets {words}.", residual.largest)
        row, m = residual.worst_row, engine.layout.first_bound
        place = f"row {row}" if row < m else f"the bound on variable {row - m}"
        message = f"x breaks {words}, worst in {place}."
        return Report(False, message, residual.largest, row if row < m else None)


@dataclass(frozen=True)
class Weights:
    """Those of a certificate, with the bounds numbered after the rows."""

    numbers: Indices
    values: Floats
    shuffled: bool  # so that a row's number does not tell its chunk

    @classmethod
    def of(cls, name: str, given: Certificate, shape: tuple[int, int], shuffled: bool) -> "Weights":
        if not isinstance(given, Certificate):
            raise InputError(f"{name} must be a Certificate, not {type(given).__name__}")
        rows = _numbers(f"{name}.rows", given.rows, shape[0])
        columns = _numbers(f"{name}.bound_columns", given.bound_columns, shape[1])
        values = np.append(
            vector(f"{name}.weights", given.weights, len(rows)),
            vector(f"{name}.bound_weights", given.bound_weights, len(columns)),
        )
        used = values != 0
        return cls(np.append(rows, shape[0] + columns)[used], values[used], shuffled)

    def in_order(self, loss: Loss | None) -> tuple[Indices, Floats]:
        """One for each row, rising; but under "max" each side of a row has its own."""
        if loss and loss.is_max:
            return self.numbers, self.values
        return added_up(self.numbers, self.values)

    def homes(self, layout: Layout) -> list[int] | None:
        """The chunks that hold them; None for all."""
        homes = np.minimum(layout.edges.searchsorted(self.numbers, "right"), layout.chunks) - 1
        return None if self.shuffled else np.unique(homes).tolist()

    def fetch(self, engine: Engine) -> Rows | None:
        layout = engine.layout
        if not len(self.numbers):
            return no_rows(layout.columns)
        if not layout.chunks:
            return None
        return self.among(engine.ask(Fetch(self.numbers), self.homes(layout)))

    def among(self, fetched: list[Picked]) -> Rows | None:
        """A row for each weight; None if one is not there."""
        rows = gather(fetched)
        if not np.isin(self.numbers, rows.known_numbers).all():
            return None
        order = np.argsort(rows.known_numbers)
        return take_rows(rows, order[rows.known_numbers.searchsorted(self.numbers, sorter=order)])


@dataclass(frozen=True)
class CheckCertificate(Check):
    weights: Weights
    tol: float

    def report(self, engine: Engine) -> Report:
        if (reason := self.flaw(engine)) is None:
            return Report(True, f"The certificate proves that no x exists, at tol={self.tol:g}.")
        return Report(False, f"The certificate proves nothing: {reason}.")

    def flaw(self, engine: Engine) -> str | None:
        weights, layout = self.weights, engine.layout
        if not (len(weights.values) and layout.chunks):
            return _MISSING if len(weights.values) else "it has no weights"
        fetched, specimen = ask_with_specimen(engine, Fetch(weights.numbers), weights.homes(layout))
        if (rows := weights.among(fetched)) is None:
            return _MISSING
        geometry = Geometry(specimen, layout.rows, Objective(np.zeros(layout.columns)), None)
        geometry = geometry.with_rows(specimen_from(rows, layout.first_bound))
        return conflict_flaw(rows.hard(), weights.values, self.tol, geometry)


@dataclass(frozen=True)
class CheckOptimum(Check):
    """Of `minimize`, or with a loss of `relax`."""

    point: CheckPoint
    objective: Objective
    duals: Weights
    loss: Loss | None = None
    leeway: float = CHECKS_LEEWAY

    def report(self, engine: Engine) -> Report:
        report, reason = self.findings(engine)
        claim = "prove it the best compromise" if self.loss else "prove it optimal"
        return _extended(report, "The dual weights", claim, reason) if report else report

    def findings(self, engine: Engine) -> tuple[Report, str | None]:
        """The report on the point, and if that is good, why the weights prove nothing."""
        point, objective, layout = self.point, self.objective, engine.layout
        x, tol = point.x, point.rule.tol
        if self.loss and layout.chunks:
            return self._of_compromise(engine, self.loss)
        specimen, report = no_rows(layout.columns), Report(True, "There are no constraints.", 0.0)
        if layout.chunks:
            residual, specimen = ask_with_specimen(engine, point.measure)
            report = point.report_on(engine, residual)
        if not report or (rows := self.duals.fetch(engine)) is None:
            return report, _MISSING
        reason = bound_flaw(rows, self.duals.values, objective, x, tol)
        if reason is None and layout.chunks:
            claim = objective.at(x), residual.largest
            reason = self._invariant_flaw(engine, specimen, rows, self.duals.values, *claim)
        return report, reason

    def _of_compromise(self, engine: Engine, loss: Loss) -> tuple[Report, str | None]:
        """In one pass, unless the tests of single rows and columns would say too little."""
        point, (x, tol) = self.point, (self.point.x, self.point.rule.tol)
        terms, listed = Terms(loss, tol), self.duals.in_order(loss)
        question = Both(
            Audit(Price(point.measure, terms), *listed),
            Support(*listed, specimen_size(len(x)) / max(1, len(listed[0]))),
        )
        ((prices, account), support), specimen = ask_with_specimen(engine, question)
        report, tally = point.report_on(engine, prices.residual), prices.tally
        largest = max(prices.residual.largest, tally.largest)
        message = f"In its hard rows, {report.message}"
        report = replace(report, message=message, max_violation=largest)
        reason = account.flaw(tally, loss, self.objective, x, tol)
        if report and reason is None:
            parts, weights = zip(*support, strict=True)
            claim = self.objective.at(x) + tally.penalty, prices.residual.largest
            evidence = gather(parts), np.concatenate(weights)
            reason = self._invariant_flaw(engine, specimen, *evidence, *claim)
        return report, reason

    def _invariant_flaw(
        self,
        engine: Engine,
        specimen: Rows,
        support: Rows,
        weights: Floats,
        value: float,
        violation: float,
    ) -> str | None:
        layout = engine.layout
        geometry = Geometry(specimen, layout.rows, self.objective, self.loss)
        geometry = geometry.with_rows(specimen_from(support, layout.first_bound))
        held = self.duals.numbers[self.duals.numbers >= layout.first_bound] - layout.first_bound
        geometry = geometry.holding(held)
        test = InvariantTest(geometry.at(self.point.x), self.point.rule.tol, self.leeway)
        if not test.is_needed(value, violation, support, weights):
            return None
        return test.optimum_flaw(engine, *self.duals.in_order(self.loss))


@dataclass(frozen=True)
class CheckRay(Check):
    point: CheckPoint
    objective: Objective
    ray: Floats
    loss: Loss

    def report(self, engine: Engine) -> Report:
        if not (report := self.point.report(engine)):
            return report
        return _extended(report, "Steps along the ray", "improve it without end", self.flaw(engine))

    def flaw(self, engine: Engine) -> str | None:
        tol, ray = self.point.rule.tol, self.ray / (np.abs(self.ray).max(initial=0) or 1)
        layout, objective, size = engine.layout, self.objective, np.inf
        slope, ray_tol = Slope(None, 0.0), max(tol, RAY_TOL)
        if layout.chunks:
            scan = RayScan(ray, ray_tol, self.loss)
            (slope, _), specimen = ask_with_specimen(engine, scan)
            geometry = Geometry(specimen, layout.rows, objective, self.loss)
            if len((basis := geometry.basis).mixed):
                if reason := lost_columns(geometry):
                    return reason
                slope = engine.ask(replace(scan, basis=basis))[0]
                slopes, steps = basis.slopes(objective.costs), basis.solve(ray)
                size = float(np.linalg.norm(slopes) * np.linalg.norm(steps))
        return ray_flaw(objective, ray, slope, tol, layout.first_bound, ray_tol, size)


def _extended(report: Report, evidence: str, claim: str, flaw: str | None) -> Report:
    finding = f"{claim}." if flaw is None else f"do not {claim}: {flaw}."
    return replace(report, ok=flaw is None, message=f"{report.message} {evidence} {finding}")


def _numbers(name: str, value: object, limit: int) -> Indices:
    numbers = np.asarray(value)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of whole numbers")
    for outside in numbers[(numbers < 0) | (numbers >= limit)][:1]:
        raise InputError(f"{name} has {outside}, but the problem has only {limit} of them")
    return numbers.astype(np.int64)
