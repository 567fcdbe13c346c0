"""The `PickedRows` that suit a matrix."""

from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.local_rows import LocalRows
from grabp_dist._methods.placement.matrix import Spread
from grabp_dist._methods.placement.picked_rows import PickedRows
from grabp_dist._methods.placement.spread_rows import SpreadRows


def pick_rows(W: Matrix, picks: Indices, effort: Effort, signs: Floats | None = None) -> PickedRows:
    return (SpreadRows if isinstance(W, Spread) else LocalRows)(W, picks, effort, signs)
