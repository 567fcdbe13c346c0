"""Checks of a point or a certificate, as jobs that run on either engine."""

import math
from dataclasses import dataclass

import numpy as np

from grabp_dist._blocks.questions import Fetch, Measure
from grabp_dist._core.arguments import vector
from grabp_dist._core.certificate import Certificate, flaw
from grabp_dist._core.errors import InputError
from grabp_dist._core.result import Report
from grabp_dist._core.rows import gather, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.job import Watch
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.stopping import Rule


@dataclass(frozen=True)
class CheckPoint:
    x: Floats
    x0: Floats
    rule: Rule
    seconds = math.inf

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        if not engine.layout.chunks:
            return Report(True, "There are no constraints.", 0.0)
        residual = engine.ask(Measure(self.x, self.rule.tol, survey=True))
        gap = self.rule.name == "gap"
        first = engine.ask(Measure(self.x0, self.rule.tol, survey=True)) if gap else residual
        rule = self.rule.calibrated(first)
        words = f"the {rule.name!r} rule at tol={rule.tol:g}"
        if rule.error(residual) <= rule.tol:
            return Report(True, f"x meets {words}.", residual.largest)
        row, m = residual.worst_row, engine.layout.rows
        place = f"row {row}" if row < m else f"the bound on variable {row - m}"
        message = f"x breaks {words}, worst in {place}."
        return Report(False, message, residual.largest, row if row < m else None)


@dataclass(frozen=True)
class CheckCertificate:
    numbers: Indices
    weights: Floats
    tol: float
    shuffled: bool  # so that a row's number does not tell its chunk
    seconds = math.inf

    @classmethod
    def of(
        cls, certificate: Certificate, shape: tuple[int, int], tol: float, shuffled: bool
    ) -> "CheckCertificate":
        if not isinstance(certificate, Certificate):
            raise InputError(f"certificate must be a Certificate, not {type(certificate).__name__}")
        rows = _numbers("certificate.rows", certificate.rows, shape[0])
        columns = _numbers("certificate.bound_columns", certificate.bound_columns, shape[1])
        weights = np.append(
            vector("certificate.weights", certificate.weights, len(rows)),
            vector("certificate.bound_weights", certificate.bound_weights, len(columns)),
        )
        used = weights != 0
        return cls(np.append(rows, shape[0] + columns)[used], weights[used], tol, shuffled)

    def __call__(self, engine: Engine, watch: Watch) -> Report:
        reason = self._flaw(engine)
        if reason is None:
            return Report(True, f"The certificate proves that no x exists, at tol={self.tol:g}.")
        return Report(False, f"The certificate proves nothing: {reason}.")

    def _flaw(self, engine: Engine) -> str | None:
        layout = engine.layout
        if not len(self.numbers):
            return "it has no weights"
        missing = "it names a row or a bound that the problem does not have"
        if not layout.chunks:
            return missing
        homes = np.minimum(layout.edges.searchsorted(self.numbers, "right"), layout.chunks) - 1
        chunks = None if self.shuffled else np.unique(homes).tolist()
        rows = gather(engine.ask(Fetch(self.numbers), chunks))
        if not np.isin(self.numbers, rows.known_numbers).all():
            return missing
        order = np.argsort(rows.known_numbers)
        picks = order[rows.known_numbers.searchsorted(self.numbers, sorter=order)]
        return flaw(take_rows(rows, picks), self.weights, self.tol)


def _numbers(name: str, value: object, limit: int) -> Indices:
    numbers = np.asarray(value)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a list of whole numbers")
    for outside in numbers[(numbers < 0) | (numbers >= limit)][:1]:
        raise InputError(f"{name} has {outside}, but the problem has only {limit} of them")
    return numbers.astype(np.int64)
