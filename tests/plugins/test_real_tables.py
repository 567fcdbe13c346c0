"""Quantile fits on real tables with raw columns, against HiGHS. `make test-real` runs them all."""

import os

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sklearn", reason="it comes with the extra 'sklearn'")
pytest.importorskip("cvxpy", reason="it comes with the extra 'cvxpy'")

from grabp_dist.sklearn import QuantileRegressor
from tests.plugins.disguises import excess_loss, least_pinball_loss
from tests.plugins.real_tables import numeric_tables, real_table

STALLING = pytest.mark.xfail(reason="its physical constants span over a hundred orders")
TABLES = [
    pytest.param(*table, marks=[STALLING] * (table == ("gt", "constants")))
    for table in numeric_tables()[:: 1 if os.environ.get("ALL_TABLES") else 30]
]
_MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 5000, 15, 8


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("package", "name"), TABLES)
def test_a_real_table(package, name):
    table = real_table(package, name).drop(columns="rownames", errors="ignore")[:_MOST_ROWS]
    numbers = table.select_dtypes("number")
    numbers = numbers.loc[:, np.isfinite(numbers).all()].iloc[:, :_MOST_COLUMNS]
    if len(table) < 10 or numbers.shape[1] < 2:
        pytest.skip("too little of it is complete")
    factors = table.select_dtypes(exclude="number")
    factors = factors.loc[:, factors.nunique() <= _MOST_LEVELS].iloc[:, :2]
    dummies = [pd.get_dummies(factors[column]) for column in factors]
    rng = np.random.default_rng(list(name.encode()))
    for quantile, alpha in (0.5, 0), (rng.choice([0.05, 0.9]), 10.0 ** -rng.integers(1, 6)):
        target = rng.choice(numbers.columns)
        X = np.hstack([numbers.drop(columns=target), *dummies]).astype(float)
        y = numbers[target].to_numpy(float)
        fit = QuantileRegressor(quantile=quantile, alpha=alpha).fit(X, y)
        if (least := least_pinball_loss(X, y, quantile, alpha)) is None:
            pytest.skip("HiGHS finds no optimum")
        assert excess_loss(fit, X, y, np.ones(len(y)), least) <= 1, (target, quantile, alpha)
