"""Checks of a point and of proofs, as jobs that run on either engine."""

import math
from dataclasses import dataclass, replace

import numpy as np

from grabp_dist._blocks.audit import Audit
from grabp_dist._blocks.penalty_kernel import CODES, MAX, Terms
from grabp_dist._blocks.pricing import Price
from grabp_dist._blocks.questions import Fetch, Measure, Residual
from grabp_dist._blocks.rays import RayScan
from grabp_dist._core.arguments import vector
from grabp_dist._core.certificate import Certificate, added_up, flaw
from grabp_dist._core.duality import RAY_TOL, Slope, bound_flaw, ray_flaw
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._core.result import Report
from grabp_dist._core.rows import Rows, gather, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Watch
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.stopping import Rule

_MISSING = "a weight falls on a row or a bound that the problem does not have"


@dataclass(frozen=True)
class CheckPoint:
    x: Floats
    x0: Floats
    rule: Rule
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        if not engine.layout.chunks:
            return Report(True, "There are no constraints.", 0.0)
        return self.report(engine, engine.ask(self.measure))

    @property
    def measure(self) -> Measure:
        return Measure(self.x, self.rule.tol, survey=True)

    def report(self, engine: Engine, residual: Residual) -> Report:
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

    def fetch(self, engine: Engine) -> Rows | None:
        """A row for each weight; None if one is not there."""
        layout = engine.layout
        if not len(self.numbers):
            return Rows(np.zeros((0, layout.columns)), np.zeros(0))
        if not layout.chunks:
            return None
        homes = np.minimum(layout.edges.searchsorted(self.numbers, "right"), layout.chunks) - 1
        chunks = None if self.shuffled else np.unique(homes).tolist()
        rows = gather(engine.ask(Fetch(self.numbers), chunks))
        if not np.isin(self.numbers, rows.known_numbers).all():
            return None
        order = np.argsort(rows.known_numbers)
        return take_rows(rows, order[rows.known_numbers.searchsorted(self.numbers, sorter=order)])


@dataclass(frozen=True)
class CheckCertificate:
    weights: Weights
    tol: float
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        rows, values = self.weights.fetch(engine), self.weights.values
        reason: str | None = "it has no weights"
        if len(values):
            reason = _MISSING if rows is None else flaw(rows.hard(), values, self.tol)
        if reason is None:
            return Report(True, f"The certificate proves that no x exists, at tol={self.tol:g}.")
        return Report(False, f"The certificate proves nothing: {reason}.")


@dataclass(frozen=True)
class CheckOptimum:
    point: CheckPoint
    objective: Objective
    duals: Weights
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        if not (report := self.point(engine, watch)):
            return report
        rows, x, tol = self.duals.fetch(engine), self.point.x, self.point.rule.tol
        reason = (
            _MISSING
            if rows is None
            else bound_flaw(rows, self.duals.values, self.objective, x, tol)
        )
        return _extended(report, "The dual weights", "prove it optimal", reason)


@dataclass(frozen=True)
class CheckCompromise:
    """In one pass."""

    point: CheckPoint
    objective: Objective
    duals: Weights
    penalty: str
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        point, (x, tol) = self.point, (self.point.x, self.point.rule.tol)
        if not engine.layout.chunks:
            return CheckOptimum(point, self.objective, self.duals)(engine, watch)
        terms, listed = Terms(CODES[self.penalty], tol, np.zeros(0)), self.duals
        weights = listed.numbers, listed.values
        weights = weights if terms.penalty == MAX else added_up(*weights)
        prices, account = engine.ask(Audit(Price(point.measure, terms), *weights))
        report = point.report(engine, prices.residual)
        largest = max(prices.residual.largest, prices.tally.largest)
        report = replace(
            report, message=f"In its hard rows, {report.message}", max_violation=largest
        )
        if not report:
            return report
        reason = account.flaw(prices.tally, terms.penalty, self.objective, x, tol)
        return _extended(report, "The dual weights", "prove it the best compromise", reason)


@dataclass(frozen=True)
class CheckRay:
    point: CheckPoint
    objective: Objective
    ray: Floats
    penalty: str
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        if not (report := self.point(engine, watch)):
            return report
        tol, ray = self.point.rule.tol, self.ray / (np.abs(self.ray).max(initial=0) or 1)
        slope, ray_tol = Slope(None, 0.0), max(tol, RAY_TOL)
        if engine.layout.chunks:
            slope = engine.ask(RayScan(ray, ray_tol, self.penalty))[0]
        reason = ray_flaw(self.objective, ray, slope, tol, engine.layout.first_bound, ray_tol)
        return _extended(report, "Steps along the ray", "improve it without end", reason)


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
