"""The `PickedRows` that suit a matrix."""

from grabp_dist._core.types import Floats, Indices, Matrix
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.local_rows import LocalRows
from grabp_dist._methods.exact.linear.picked_rows import PickedRows
from grabp_dist._methods.exact.linear.spread_rows import SpreadRows
from grabp_dist._methods.exact.spread.matrix import Spread


def pick_rows(W: Matrix, picks: Indices, effort: Effort, signs: Floats | None = None) -> PickedRows:
    return (SpreadRows if isinstance(W, Spread) else LocalRows)(W, picks, effort, signs)
