"""A quantile regression as soft equations: one for each sample, and one for each penalised term."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._api.mapping import solve_cases
from grabp_dist._api.requests import Request
from grabp_dist._api.running import Options, Place, Session, options_and_place, run
from grabp_dist._core import clock
from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem, with_source
from grabp_dist._core.result import Result, Status
from grabp_dist._core.rows import Picked, Rows, RowSource, gather
from grabp_dist._core.types import Floats, Mask, Matrix
from grabp_dist._engines.memory_source import MemorySource
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.kinds import is_lazy
from grabp_dist._inputs.normalise import as_system
from grabp_dist._methods.default import Relax
from grabp_dist._plugins.samples import Samples

_MOST_COPIED_ENTRIES = 2**21
_MOST_WEIGHTS = 2**25  # The quantiles of a list are solved in batches that have no more.
_ENTRIES_IN_A_CHUNK, _LEAST_ROWS_PER_COLUMN = 2**19, 16
_ROUNDING = 1e-8  # of the mean loss: a smaller term is 0
# So is one below this share of the spread of y, if its penalty has weight to spare, and if that
# adds no more than the second share to the loss.
_NEGLIGIBLE, _HARMLESS = 1e-5, 1e-7


class Fit(NamedTuple):
    coefficients: Floats
    intercept: float
    result: Result


@dataclass(frozen=True)
class Equations:
    """From samples, with y as their upper side. Tolerances suit a y that is centred and scaled."""

    quantile: float
    has_intercept: bool
    centre: float
    unit: float

    def of(self, samples: Rows) -> Rows:
        y = (samples.upper - self.centre) / self.unit
        weights = np.ones(len(y)) if samples.weights is None else samples.weights
        A = _with_ones(samples.A) if self.has_intercept else samples.A
        return Rows(A, y, y).weighted((1 - self.quantile) * weights, self.quantile * weights)


@dataclass(frozen=True)
class _Loader:
    load: Callable[..., Rows]
    equations: Equations

    @property
    def needs(self) -> tuple[Any, ...]:
        return getattr(self.load, "needs", ())

    def __call__(self, *fetched: Any) -> Rows:
        return self.equations.of(self.load(*fetched))


class _Design:
    """A source whose chunks get their column of ones as they are loaded. The penalty is last."""

    digest = None

    def __init__(self, samples: RowSource, equations: Equations, penalty: Rows) -> None:
        self._samples, self._equations, self._penalty = samples, equations, penalty
        self.shape = samples.shape[0] + len(penalty.upper), int(penalty.A.shape[1])
        self.edges = np.union1d(samples.edges, self.shape[0])
        self.chunk_bytes = samples.chunk_bytes + 32 * int(np.diff(samples.edges).max())
        self.may_change = getattr(samples, "may_change", False)
        self.is_held_here = getattr(samples, "is_held_here", False)
        self.is_transient = isinstance(samples, MemorySource)

    def loader(self, chunk: int) -> Callable[[], Rows]:
        if chunk == len(self._samples.edges) - 1:
            return partial(replace, self._penalty)
        return _Loader(self._samples.loader(chunk), self._equations)

    def in_memory(self) -> MemorySource:
        chunks = (self.loader(chunk)() for chunk in range(len(self.edges) - 1))
        parts = [Picked(rows, every := np.arange(len(rows.upper)), every, True) for rows in chunks]
        return MemorySource(replace(gather(parts), numbers=None))


def fit_quantiles(
    data: tuple[Any, Any, Any],
    quantiles: Sequence[float],
    alpha: float,
    has_intercept: bool,
    options: Mapping[str, Any],
) -> list[Fit]:
    """The least mean pinball loss plus alpha |coefficients|_1, for X, y and any weights."""
    problem, extra, *_ = as_system(*data[:2], extra={"weights": data[2]})
    m, n = problem.A.shape
    total = float(extra["weights"].sum()) if extra else m
    if not 0 < total < np.inf:
        raise InputError(
            f"the samples' weights add up to {total}; it must be finite and above zero"
        )
    samples = Samples(problem.A, problem.b, extra.get("weights"))
    equations = _equations(samples.specimen[1], quantiles[0], has_intercept)
    count = n if alpha else 0
    scales = samples.column_sizes() if alpha else np.zeros(0)
    terms = sparse.diags_array(scales, shape=(count, n + has_intercept), format="csr")
    prices = alpha * total / scales
    penalty = Rows(terms, np.zeros(count), np.zeros(count)).weighted(prices, prices)

    entries = max(1, problem.A.size // m)
    height = max(_ENTRIES_IN_A_CHUNK // entries, _LEAST_ROWS_PER_COLUMN * n)
    chunked = row_source(problem, None, extra)
    design = _Design(
        chunked or MemorySource(Rows(problem.A, problem.b, **extra), m // height),
        equations,
        penalty,
    )
    is_small = not chunked and problem.A.size <= _MOST_COPIED_ENTRIES
    source: RowSource = design.in_memory() if is_small else design
    system = with_source(Problem(problem.A, problem.b), source), None, None, None
    if len(quantiles) == 1:
        method = Relax(Objective(np.zeros(design.shape[1])), "sum")
        results = [run(system, Request(lambda _: method), *options_and_place(options))]
    else:
        results = _solve_all(system, samples, prices, quantiles, options)

    def fit_of(quantile: float, result: Result) -> Fit:
        x, own = result.x * equations.unit, replace(equations, quantile=quantile)
        fit = Fit(x[:n], float(x[n] + equations.centre) if has_intercept else 0.0, result)
        if not (alpha and result.success):
            return fit
        has_spare = np.abs(_penalty_weights(result, m, prices)) < (1 - 1e-6) * prices
        return fit._replace(coefficients=_with_zeros(fit, samples, own, scales, has_spare, total))

    return list(map(fit_of, quantiles, results))


def _solve_all(
    system: tuple[Any, ...],
    samples: Samples,
    prices: Floats,
    quantiles: Sequence[float],
    options: Mapping[str, Any],
) -> list[Result]:
    """On one model and in rising order, so that each starts near its optimum."""

    def weights(share: float) -> Any:
        given = samples.weights
        if given is None and not len(prices):
            return share
        if not (is_lazy(samples.X) or is_lazy(given)):
            return np.append(
                np.full(len(samples.y), share) * (1 if given is None else given), prices
            )
        import dask.array as da

        given = da.ones(len(samples.y)) if given is None else da.asarray(given)
        return da.concatenate([share * given, prices]) if len(prices) else share * given

    order, place = np.argsort(quantiles), options_and_place(options)[1]
    keywords = {name: value for name, value in options.items() if name not in Place._fields}
    has_vectors = samples.weights is not None or len(prices) > 0
    count = max(1, _MOST_WEIGHTS // (2 * len(samples.y))) if has_vectors else len(order)
    limit, started = Options(time_limit=options.get("time_limit")).checked()[1], clock.now()
    results: list[Result] = []
    with closing(Session(system, place, is_reused=True)) as session:
        for first in range(0, len(order), count):
            taus = [quantiles[k] for k in order[first : first + count]]
            cases = [{"weights": weights(1 - tau), "lower_weights": weights(tau)} for tau in taus]
            left = max(0.0, limit.seconds - (clock.now() - started))
            results += solve_cases(session, "relax", cases, keywords | {"time_limit": left})
            if results[-1].status is Status.INTERRUPTED:
                raise KeyboardInterrupt
    return [results[k] for k in np.argsort(order)]


def _with_zeros(
    fit: Fit, samples: Samples, equations: Equations, scales: Floats, has_spare: Mask, total: float
) -> Floats:
    """An optimum's coefficients, with exact zeros for those that the penalty has removed."""
    assert fit.result.objective is not None
    least, terms = fit.result.objective * equations.unit, np.abs(fit.coefficients) * scales
    rounding = max(_ROUNDING * least / total, CANCELLED * equations.unit)
    is_removed = terms <= rounding
    # The specimen may have missed a column's large entries, and here the weights do not help.
    if len(doubtful := np.flatnonzero(is_removed & ~has_spare & (terms > 0))):
        exact = np.abs(fit.coefficients[doubtful]) * samples.largest(doubtful)
        is_removed[doubtful] = exact <= rounding
    sure = np.where(is_removed, 0, fit.coefficients)
    likely = np.where(has_spare & (terms <= _NEGLIGIBLE * equations.unit), 0, sure)
    if np.array_equal(sure, likely):
        return sure
    before, after = samples.losses(equations.quantile, fit.intercept, np.array([sure, likely]))
    return likely if after <= before + _HARMLESS * least else sure


def _equations(y: Floats, quantile: float, has_intercept: bool) -> Equations:
    centre = float(np.median(y)) * has_intercept
    deviations = np.abs(y - centre)[y != centre]
    unit = 2 ** np.round(np.log2(np.median(deviations))) if len(deviations) else 1
    return Equations(quantile, has_intercept, centre, float(unit))


def _penalty_weights(result: Result, first_row: int, prices: Floats) -> Floats:
    """The dual weights of the penalty's rows. One that is short of its price holds a term at 0."""
    assert result.duals is not None
    assert result.violated is not None
    listed, broken = result.duals.rows >= first_row, result.violated
    broken, weights = broken[broken >= first_row] - first_row, np.zeros(len(prices))
    weights[broken] = np.copysign(prices, result.x[: len(prices)])[broken]
    weights[result.duals.rows[listed] - first_row] += result.duals.weights[listed]
    return weights


def _with_ones(X: Matrix) -> Matrix:
    m, n = X.shape
    if not isinstance(X, np.ndarray):
        return sparse.hstack([X, sparse.csr_array(np.ones((m, 1), X.dtype))], "csr")
    A = byte_buffer(m * (n + 1) * X.itemsize).view(X.dtype).reshape(m, n + 1)
    A[:, :n], A[:, n] = X, 1
    return A
