"""A scikit-learn estimator for quantile regression on many rows. It needs the extra `sklearn`."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from grabp_dist._core.arguments import number
from grabp_dist._core.errors import InputError, missing_extra
from grabp_dist._core.result import Status
from grabp_dist._inputs.frames import collected
from grabp_dist._inputs.kinds import is_dask_frame, is_lazy, is_polars_query

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise missing_extra(__name__, "sklearn") from error

__all__ = ["QuantileRegressor"]

_SPARSE_FORMATS = ("csr", "csc", "coo")
_OPTIONS = ("tol", "max_iter", "time_limit", "seed", "progress", "threads", "memory_limit")
_FROM_LINPROG = {"maxiter": "max_iter", "disp": "progress"}


class QuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A linear model of least mean pinball loss plus `alpha` times the L1 norm of `coef_`.

    It takes the place of `sklearn.linear_model.QuantileRegressor`, and also fits Dask arrays and
    frames, on the active client if there is one.

    Args:
        quantile: strictly between 0 and 1; or a list of k such, which are fitted together.
        alpha: the weight of the L1 penalty, which does not cover the intercept.
        fit_intercept: whether there is one.
        solver: is accepted for scikit-learn's sake, and has no effect.
        solver_options: `relax`'s tol, max_iter, time_limit, seed, progress, threads and
            memory_limit.

    Attributes:
        coef_: (n_features,); exactly 0 where the penalty removes a feature.
            For a list it is (k, n_features), and `predict` gives a column for each quantile.
        intercept_: 0.0 without `fit_intercept`. For a list it is (k,).
        n_iter_: the rounds that the solver took, for all quantiles together.
        n_features_in_, feature_names_in_: as for any estimator.
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A fit that ends without a verdict keeps its best point, with a `ConvergenceWarning`."""
        from grabp_dist._plugins.quantile import fit_quantiles

        is_list = np.ndim(self.quantile) > 0
        given: Any = self.quantile if is_list else [self.quantile]
        if not (quantiles := [number("quantile", value, 0, 1) for value in given]):
            raise InputError("quantile is an empty list; give at least one")
        alpha, options = number("alpha", self.alpha, 0, ends="[)"), self._options()
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        if is_lazy(X):
            validate_data(self, _without_rows(X), y, skip_check_array=True)
        else:
            X, y = validate_data(
                self, X, collected(y), accept_sparse=_SPARSE_FORMATS, y_numeric=True
            )
        data = X, y, _checked_weights(sample_weight)
        fits = fit_quantiles(data, quantiles, alpha, bool(self.fit_intercept), options)
        coefficients, intercepts, results = zip(*fits, strict=True)
        if any(result.status is Status.INTERRUPTED for result in results):
            raise KeyboardInterrupt  # Otherwise a search would go on to its next fit.
        for quantile, result in zip(quantiles, results, strict=True):
            if not result.success:
                which = f" at the quantile {quantile:g}" * is_list
                message = f"QuantileRegressor ended {result.status}{which}. {result.message}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.coef_ = np.array(coefficients) if is_list else coefficients[0]
        self.intercept_ = np.array(intercepts) if is_list else intercepts[0]
        self.n_iter_ = max(1, sum(result.iterations for result in results))
        return self

    def predict(self, X: Any) -> Any:
        """For a lazy X, a Dask array."""
        check_is_fitted(self)
        if not is_lazy(X):
            X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
            return X @ self.coef_.T + self.intercept_
        import dask.array as da

        from grabp_dist._inputs.normalise import as_problem

        validate_data(self, _without_rows(X), skip_check_array=True, reset=False)
        rows = da.asarray(as_problem(X, 0.0).A).rechunk({1: -1})
        if self.coef_.ndim == 1:
            values = rows.map_blocks(_product, self.coef_, drop_axis=1, meta=np.zeros(0))
        else:
            chunks = rows.chunks[0], len(self.coef_)
            values = rows.map_blocks(_product, self.coef_.T, chunks=chunks, meta=np.zeros((0, 0)))
        return values + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self) -> dict[str, Any]:
        given = {} if self.solver_options is None else self.solver_options
        if not isinstance(given, dict):
            raise InputError(f"solver_options must be a dict or None, not {given!r}")
        options = {"seed": 0} | {_FROM_LINPROG.get(name, name): v for name, v in given.items()}
        if unknown := [name for name in options if name not in _OPTIONS]:
            message = f"solver_options {unknown} have no effect; there are {', '.join(_OPTIONS)}"
            warnings.warn(message, stacklevel=3)
        return {name: value for name, value in options.items() if name in _OPTIONS}


def _without_rows(X: Any) -> Any:
    """Something in memory that has the columns of a lazy X."""
    if is_dask_frame(X) or is_polars_query(X):
        return X._meta if is_dask_frame(X) else X.clear().collect()
    return np.empty((0, *X.shape[1:]))


def _checked_weights(weights: Any) -> Any:
    """Hard rows have no place in a regression. Lazy weights are checked as they are read."""
    if weights is None or is_lazy(weights):
        return weights
    if np.isscalar(weights):
        return number("sample_weight", weights, 0, ends="[)")
    checked = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if checked.ndim != 1:
        raise InputError(f"sample_weight must have one dimension, but has shape {checked.shape}")
    for row in np.flatnonzero(checked < 0)[:1]:
        raise InputError(f"sample_weight is {checked[row]} in row {row}; it must be 0 or more")
    return weights if hasattr(weights, "iloc") else checked  # labels may show a wrong order


def _product(block: Any, coefficients: Any) -> Any:
    return np.asarray(block @ coefficients)
