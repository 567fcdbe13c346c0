"""A point near the optimum of a sampled sum, by Newton's method on rounded kinks.

Each kink becomes a parabola of some width. The width shrinks from stage to stage, and rows that it
has left far behind count only by their slopes. So most steps read few rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.solvers.subsystem import quantile
from grabp_dist._methods.working_set.penalty_model import PenaltyModel

_MOST_STEPS, _MOST_CUTS = 12, 8  # These are for one width, and for one line search.
_SETTLED = 0.3  # A step that moves rows by less than this share of the width ends a stage.
_INHERITED = 0.05  # So much of the last curvature stays, for a rare column may have none now.


class _Kinks(NamedTuple):
    """The arrays of shape (2, k) are for the upper and the lower sides."""

    A: Floats
    lengths: Floats
    weights: Floats
    excess: Floats  # It is divided by the rows' lengths.

    def part(self, picks: Indices) -> "_Kinks":
        by_side = self.weights.take(picks, 1), self.excess.take(picks, 1)
        return _Kinks(self.A.take(picks, 0), self.lengths[picks], *by_side)

    def moved(self, change: Floats) -> "_Kinks":
        return self._replace(excess=self.excess + np.array([change, -change]))

    def slopes(self, width: float) -> Floats:
        above, below = self.weights * (self.excess * (0.5 / width) + 0.5).clip(0, 1)
        return np.asarray(above - below)

    def curvature(self, width: float) -> Floats:
        above, below = self.weights * (np.abs(self.excess) < width)
        bends = (above + below) / self.lengths
        picks = (bends > 0).nonzero()[0]
        picks = picks[:: (stride := 1 + len(picks) // (settings.CURVED_ROWS * self.A.shape[1]))]
        root = self.A.take(picks, 0) * np.sqrt(bends[picks] * (stride / 2 / width))[:, None]
        return np.asarray(root.T @ root)


def smoothed_optimum(
    model: PenaltyModel, objective: Objective, x: Floats, lengths: Floats, last_rows: int
) -> Floats | None:
    """At the last width, so many rows are on their parabolas. None if the steps do not settle."""
    weights = model.weights * model.sampling_weights
    kinks = _Kinks(model.sample.A, lengths, weights, model.excess(x) / lengths)
    start, linear, rows = x, model.linear, len(lengths) / settings.NARROWING
    curvature = np.zeros((len(x), len(x)))
    own = curvature + (objective.hessian.matrix() if objective.hessian else 0)
    while True:
        distances = np.minimum(*np.abs(kinks.excess))
        if not 0 < (width := quantile(distances, rows / len(distances))) < np.inf:
            return None
        if x is not start:  # Only an optimum of the last width tells which rows are far.
            is_near = distances < settings.NARROWING * width
            linear = linear + np.where(is_near, 0, kinks.slopes(width)) @ kinks.A
            kinks = kinks.part(is_near.nonzero()[0])
        for _ in range(_MOST_STEPS):
            curvature = kinks.curvature(width) + _INHERITED * curvature
            found = _step(kinks, width, linear + objective.gradient(x), own, curvature)
            if found is None:
                return None
            kinks, step, change = found
            x = x + step
            if change < _SETTLED * width:
                break
        else:
            return None
        if rows <= last_rows:
            return x
        rows = max(min(rows, len(kinks.lengths)) / settings.NARROWING, last_rows)
        rows = min(rows, len(kinks.lengths))


def _step(
    kinks: _Kinks, width: float, linear: Floats, own: Floats, curvature: Floats
) -> tuple[_Kinks, Floats, float] | None:
    """The rows after it, the step, and how far a full one would move a typical row."""
    gradient = linear + kinks.slopes(width) @ kinks.A
    _, step, failed = lapack.dposv(curvature + own, -gradient)
    if failed or not (descent := float(gradient @ step)) <= 0:
        return None
    values, share = kinks.A @ step, 1.0
    change = values / kinks.lengths
    size = float(np.sqrt(change @ change / len(change)))
    for _ in range(_MOST_CUTS):
        moved = kinks.moved(share * change)
        if share * size < _SETTLED * width:
            return moved, share * step, size
        rise = float((linear + share * own @ step) @ step + moved.slopes(width) @ values)
        if rise < -descent / 2:
            return moved, share * step, size
        share *= max(0.1, descent / (descent - rise))
    return None
