"""A program as general solvers take it, with a variable for each violation that has a price."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from grabp_dist._blocks.scaling import power_of_two
from grabp_dist._core.cached import cached_property
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.placement.matrix import gathered
from grabp_dist._methods.solvers.program import Program

_CROWDED = 10  # A node with so many times the root of their number for neighbours is ordered last.


class Iterate(NamedTuple):
    """Where a solver has ended, whatever it makes of that."""

    x: Floats
    weights: Floats  # These are for the rows of the form.
    steps: int
    is_infeasible: bool = False
    is_unbounded: bool = False


class Envelope(NamedTuple):
    """Upper bounds for a factor of the KKT matrix."""

    entries: float
    work: float


class Form:
    """The least x'Qx / 2 + cost.x with G x <= level, or = level. The program's z leads x.

    The first rows are the program's constraints, and the others keep violations from below 0.
    The solvers' tolerances are absolute below 1, so x has the unit `length` and weights `price`.
    """

    def __init__(self, program: Program) -> None:
        sides, n = program.constraints, len(program.columns)
        G = sparse.csr_array(gathered(program.W))[sides.row]
        G.data *= sides.sign.repeat(np.diff(G.indptr))
        self.G, self.level, self.is_equation = G, sides.level, sides.floor < 0
        self.bound_column: Indices = program.bound_column
        self.cost, curvature = program.gradient(np.zeros(n)), program.curvature
        if program.is_soft:
            curvature = np.append(curvature, self._add_violations(program))
        hessian = program.hessian or Hessian(np.zeros(n))
        hessian = hessian.widened(len(curvature) - n)
        hessian = Hessian(hessian.diagonal + curvature, hessian.coupling)
        self.length = _unit(self.level if self.level.any() else self.cost / hessian.diagonal.max())
        self.price = _unit(np.append(self.cost, self.length * hessian.diagonal))
        self.level, self.cost = self.level / self.length, self.cost / self.price
        self.Q: Matrix = sparse.csr_array(hessian.times(self.length / self.price).matrix())

    @cached_property
    def is_bound(self) -> Mask:
        return self.bound_column >= 0

    @property
    def entries(self) -> int:
        return int(self.G.nnz + self.Q.nnz // 2)

    @cached_property
    def envelope(self) -> Envelope:
        """In Cuthill and McKee's order, which is quickly found. The solvers' own is better."""
        G, Q, n = self.G.tocoo(), self.Q.tocoo(), len(self.cost)
        ends = np.array([np.append(n + G.row, Q.row), np.append(G.col, Q.col)])
        size = n + len(self.level)
        is_crowded = np.bincount(ends.ravel(), minlength=size) > _CROWDED * size**0.5
        ends = ends.compress(~is_crowded[ends].any(axis=0), axis=1)
        both = np.ones(ends.size, bool), (ends.ravel(), ends[::-1].ravel())
        places = reverse_cuthill_mckee(sparse.csr_array(both, (size, size)), True).argsort()
        firsts = np.arange(size)
        np.minimum.at(firsts, np.maximum(*places[ends]), np.minimum(*places[ends]))
        heights = np.bincount(firsts, minlength=size).cumsum() - np.arange(size) + is_crowded.sum()
        return Envelope(float(heights.sum()), float(np.square(heights, dtype=float).sum()))

    def _add_violations(self, program: Program) -> Floats:
        """Returns their curvature. A square needs no bound, and serves both sides of its row."""
        sides, (m, n) = program.constraints, self.G.shape
        above = np.flatnonzero(~sides.hard)
        below = above[sides.floor[above] < 0] if program.is_capped else above[:0]
        count, signs = len(above) + len(below), np.repeat([-1.0, 1.0], [len(above), len(below)])
        taken = sparse.csr_array((signs, (np.append(above, below), np.arange(count))), (m, count))
        self.G = sparse.hstack([self.G, taken], "csr")
        if not program.is_capped:
            self.cost = np.pad(self.cost, (0, count))
            return 1 / sides.compliance[above]
        self.cost = np.concatenate([self.cost, sides.cap[above], -sides.floor[below]])
        self.G = sparse.vstack([self.G, -sparse.eye_array(count, n + count, k=n)], "csr")
        self.level = np.pad(self.level, (0, count))
        self.is_equation = np.pad(self.is_equation, (0, count))
        self.bound_column = np.append(self.bound_column, n + np.arange(count))
        return np.zeros(count)


def _unit(values: Floats) -> float:
    """It brings the largest up to about 1, and leaves larger ones as they are."""
    largest = float(np.abs(values).max(initial=0))
    return float(power_of_two(largest)) if 0 < largest < 1 else 1.0
