"""Some of a program's constraints, as a matrix G."""

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.linear.picked_rows import PickedRows
from grabp_dist._methods.exact.program import Program


class Selection:
    """The two sides of a row share one row of W, which is read once."""

    def __init__(self, program: Program, picks: Indices, effort: Effort) -> None:
        """`picks` are in rising order."""
        self.picks, self.sides = picks, program.constraints.take(picks)
        first = np.diff(self.sides.row, prepend=-1) > 0
        self.rows = PickedRows(program.W, self.sides.row[first], effort)
        self._slots = None if first.all() else np.cumsum(first) - 1

    def times(self, z: Floats) -> Floats:
        values = self.rows.times(z)
        return self.sides.sign * (values if self._slots is None else values[self._slots])

    def weighted_sum(self, weights: Floats) -> Floats:
        return self.rows.weighted_sum(self.by_row(self.sides.sign * weights))

    def by_row(self, values: Floats) -> Floats:
        return values if self._slots is None else np.asarray(np.bincount(self._slots, values))


def worst_and_random(
    candidates: Indices, slack: Floats, count: int, rng: np.random.Generator
) -> Indices:
    """Half of `count` by least slack; the other half, drawn at random, keeps near copies out."""
    if len(candidates) <= count:
        return candidates
    chosen = rng.random(len(candidates), np.float32) < count / 2 / len(candidates)
    chosen[largest_keys(-slack[candidates], count // 2)] = True
    return np.asarray(candidates[chosen])
