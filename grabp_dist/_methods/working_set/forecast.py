"""Where the optimum of a sampled loss is expected in a `Model`'s next call, and how surely."""

import math
from typing import NamedTuple

import numpy as np

from grabp_dist._core.types import Floats
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._methods.working_set.penalty_model import PenaltyModel
from grabp_dist._methods.working_set.state import Trend


class Forecast(NamedTuple):
    x: Floats
    trend: Trend  # Its step is the error that such a forecast had in the last call.
    crossed: int  # About so many rows lay between that forecast and the optimum.
    last: Floats  # This is the last optimum.
    move: Floats  # It lay so far from the one before.

    @classmethod
    def after(
        cls, model: PenaltyModel, x: Floats, trend: Trend, old: "Forecast | None"
    ) -> "Forecast":
        """Along a path of quantiles or penalties, x goes on as it has. Otherwise it stays."""
        weight = quantile(model.weights.max(axis=0), 0.5)
        trend = Trend(trend.column_weights, least_weight=weight)
        if old is None or model.loss.is_squared or not model.size:
            return cls(x, trend, 0, x, np.zeros(len(x)))
        move = x - old.last
        changes = np.array([model.sample.A @ step for step in (move, move - old.move)])
        errors = np.sqrt(np.einsum("ij,ij->i", changes, changes) / model.size)
        goes_on = int(settings.STEADY_GAIN * errors[1] < errors[0])
        excess, change = model.excess(x), changes[goes_on]
        is_crossed = ((excess > 0) != (excess > [change, -change])).any(axis=0)
        crossed = int(model.sampling_weights @ is_crossed)
        trend = trend._replace(step=float(errors[goes_on]) or math.inf)
        return cls(x + goes_on * move, trend, crossed, x, move)
