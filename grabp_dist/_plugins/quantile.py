"""A quantile regression as soft equations: one for each sample, and one for each penalised term."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from grabp_dist._api.running import Options, run
from grabp_dist._core.buffers import byte_buffer
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective, Problem, with_source
from grabp_dist._core.result import Result
from grabp_dist._core.rows import Picked, Rows, RowSource, gather
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._engines.memory_source import MemorySource
from grabp_dist._inputs.arrays import as_matrix
from grabp_dist._inputs.chunking import row_source
from grabp_dist._inputs.kinds import is_dask, is_lazy
from grabp_dist._inputs.normalise import as_system
from grabp_dist._methods.default import Relax

_MOST_COPIED_ENTRIES = 2**21
_ENTRIES_IN_A_CHUNK, _LEAST_ROWS_PER_COLUMN = 2**19, 16
_SPECIMEN_ROWS, _CANDIDATES, _LAZY_RUNS = 2000, 200_000, 8
# Of a term, against the spread of y: it is 0 if it is below the first, or if it is below the second
# and the penalty has weight to spare.
_ROUNDING, _NEGLIGIBLE = 1e-9, 1e-5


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


def fit_quantile(
    data: tuple[Any, Any, Any],
    quantile: float,
    alpha: float,
    has_intercept: bool,
    options: Mapping[str, Any],
) -> Fit:
    """The least mean pinball loss plus alpha |coefficients|_1, for X, y and any weights."""
    problem, extra, _ = as_system(*data[:2], extra={"weights": data[2]})
    m, n = problem.A.shape
    total = float(extra["weights"].sum()) if extra else m
    if not 0 < total < np.inf:
        raise InputError(
            f"the samples' weights add up to {total}; it must be finite and above zero"
        )
    specimen = _specimen(problem, extra.get("weights"))
    equations, scales = _equations_and_scales(*specimen, quantile, has_intercept)
    count = n if alpha else 0
    terms = sparse.diags_array(scales[:count], shape=(count, n + has_intercept), format="csr")
    prices = alpha * total / scales[:count]
    penalty = Rows(terms, np.zeros(count), np.zeros(count)).weighted(prices, prices)

    entries = max(1, problem.A.size // m)
    height = max(_ENTRIES_IN_A_CHUNK // entries, _LEAST_ROWS_PER_COLUMN * n)
    samples = row_source(problem, None, extra)
    design = _Design(
        samples or MemorySource(Rows(problem.A, problem.b, **extra), m // height),
        equations,
        penalty,
    )
    is_small = not samples and problem.A.size <= _MOST_COPIED_ENTRIES
    source: RowSource = design.in_memory() if is_small else design
    system = with_source(Problem(problem.A, problem.b), source), None, None, None
    method = Relax(Objective(np.zeros(design.shape[1])), "sum")
    result = run(system, lambda executor: method, Options(**options))

    x = result.x * equations.unit
    if count and result.success:
        x[:count][_are_removed(result, problem.A, scales, prices)] = 0
    return Fit(x[:n], float(x[n] + equations.centre) if has_intercept else 0.0, result)


def _specimen(problem: Problem, weights: Any) -> tuple[Matrix, Floats]:
    """X and y for a few samples that have a weight, from all over the data, which may be sorted."""
    m, weights = problem.A.shape[0], weights if np.ndim(weights) else None
    step = m // _CANDIDATES + 1
    rows = np.arange(0, m, step)
    if weights is not None and (is_used := np.asarray(weights[::step]) > 0).any():
        rows = rows[is_used]
    if is_lazy(problem.A) and len(rows) > _SPECIMEN_ROWS:
        # Runs of rows lie in few chunks.
        length = _SPECIMEN_ROWS // _LAZY_RUNS
        starts = np.linspace(0, len(rows) - length, _LAZY_RUNS).astype(int)
        rows = rows[(starts[:, None] + np.arange(length)).ravel()]
    rows = rows[:: (len(rows) - 1) // _SPECIMEN_ROWS + 1]
    A, y = (_computed(part[rows]) for part in (problem.A, problem.b))
    return as_matrix(A), np.nan_to_num(np.asarray(y, np.float64), posinf=0, neginf=0)


def _equations_and_scales(
    X: Matrix, y: Floats, quantile: float, has_intercept: bool
) -> tuple[Equations, Floats]:
    """The specimen tells the usual size of y, and of each column."""
    centre = float(np.median(y)) * has_intercept
    deviations = np.abs(y - centre)[y != centre]
    unit = 2 ** np.round(np.log2(np.median(deviations))) if len(deviations) else 1
    sizes = np.nan_to_num(_column_maxima(X), posinf=0)
    scales = np.where(sizes > 0, sizes, sizes.max() or 1)
    return Equations(quantile, has_intercept, centre, float(unit)), scales


def _are_removed(result: Result, X: Any, scales: Floats, prices: Floats) -> Mask:
    """The coefficients of an optimum that are 0 but for the solver's tolerance."""
    assert result.duals is not None
    assert result.violated is not None
    x, first_row = result.x[: len(scales)], X.shape[0]
    listed, broken = result.duals.rows >= first_row, result.violated
    broken, weights = broken[broken >= first_row] - first_row, np.zeros(len(prices))
    weights[broken] = np.copysign(prices, x)[broken]
    weights[result.duals.rows[listed] - first_row] += result.duals.weights[listed]
    has_spare = np.abs(weights) < (1 - 1e-6) * prices
    is_removed = np.abs(x) * scales <= np.where(has_spare, _NEGLIGIBLE, _ROUNDING)
    # The specimen may have missed a column's large entries, and here the weights do not help.
    if len(doubtful := np.flatnonzero(is_removed & ~has_spare & (x != 0))):
        is_removed[doubtful] = np.abs(x[doubtful]) * _largest_entries(X, doubtful) <= _ROUNDING
    return np.asarray(is_removed)


def _largest_entries(X: Any, columns: Indices) -> Floats:
    """Of these columns, in all rows."""
    if not is_lazy(X):
        return _column_maxima(X[:, columns])
    import dask
    import dask.array as da

    blocks = da.asarray(X).rechunk({1: -1})[:, columns].to_delayed().ravel()
    return np.asarray(np.max(dask.compute(*map(dask.delayed(_column_maxima), blocks)), axis=0))


def _column_maxima(X: Any) -> Floats:
    if not X.shape[0]:
        return np.zeros(X.shape[1])
    largest = abs(as_matrix(X).astype(np.float64)).max(axis=0)
    return np.ravel(largest.toarray() if sparse.issparse(largest) else largest)


def _computed(part: Any) -> Any:
    return part.compute() if is_dask(part) else part


def _with_ones(X: Matrix) -> Matrix:
    m, n = X.shape
    if not isinstance(X, np.ndarray):
        return sparse.hstack([X, sparse.csr_array(np.ones((m, 1), X.dtype))], "csr")
    A = byte_buffer(m * (n + 1) * X.itemsize).view(X.dtype).reshape(m, n + 1)
    A[:, :n], A[:, n] = X, 1
    return A
