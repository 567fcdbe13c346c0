"""GRABP-a on the working set, for as long as it gains quickly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from grabp_dist._blocks.questions import Measure, Residual, RowNorms
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.exact.spread.matrix import specimen_of
from grabp_dist._methods.exact.subsystem import PRECISION, Subsystem
from grabp_dist._methods.paper.grabp import GRABP, iterates
from grabp_dist._methods.run import Run
from grabp_dist._methods.working_set.centring import centred
from grabp_dist._methods.working_set.whereabouts import Whereabouts

# The working set is one block, for fewer are quicker. The first relaxation takes the fewest steps
# from afar; the second lands further inside, which is what a later round's one step is for.
_FIRST, _LATER = GRABP("adaptive", relaxation=1.75), GRABP("adaptive", relaxation=1.95)
_LEAST_PATIENCE = 4
_SPARSE_PACE = (7, 2.0)  # steps, and the cut that they must make. The finish is cheaper there.

Iterates = Iterator[tuple[Floats, Residual]]


class Projections:
    def __init__(self, run: Run, whereabouts: Whereabouts, first_round: bool) -> None:
        self._run, self._whereabouts, self._first_round = run, whereabouts, first_round
        self.columns: Floats | None = None  # the scale that `solve` gave them

    def iterates(self, engine: Engine, z: Floats) -> Iterates:
        question = Measure(z, self._run.state.rule.tol, unit=True)
        method = _FIRST if self._first_round else _LATER
        return iterates(method, engine, question, uniform=lambda: 0.0, count=lambda read: None)

    def solve(
        self, subsystem: Subsystem, sequence: Iterates, x: Floats, stands_for: int
    ) -> tuple[Floats, bool]:
        """The last iterate, and whether it is a solution. `sequence` is for unscaled columns.

        A solution is centred if the rows stand for a random sample of some size.
        """
        rows, norms = subsystem.rows, subsystem.norms
        enough = min(allowed[norms > 0].min(initial=np.inf) for allowed in subsystem.allowance)
        enough *= PRECISION
        if subsystem.whole and self._first_round:
            # An easy system of this size is solved sooner than its columns are measured.
            x, solved = self._follow(sequence, x, enough, _LEAST_PATIENCE)
            if solved:
                return x, True
        self.columns = columns = subsystem.column_scale()
        # The exact finish costs about n passes over the working set, so patience grows with n.
        patience, cut = min(100, 12 + len(x) // 20), 10.0
        if not isinstance(specimen_of(rows.A), np.ndarray):
            patience, cut = _SPARSE_PACE
        if columns is None:
            z, solved = self._follow(sequence, x, enough, patience, cut)
        else:
            rows, z = replace(rows, A=scaled(rows.A, columns=columns)), x / columns
            with self._whereabouts.engine_for(rows) as engine:
                z, solved = self._follow(self.iterates(engine, z), z, enough, patience, cut)
                norms = np.concatenate(engine.ask(RowNorms()))
        if solved and stands_for and not subsystem.whole:
            z = centred(rows, norms, z, stands_for)
        return z if columns is None else z * columns, solved

    def _follow(
        self, sequence: Iterates, start: Floats, enough: float, patience: int, cut: float = 10.0
    ) -> tuple[Floats, bool]:
        """Go on while every `patience` steps cut the squared violation so many times."""
        z, milestone, reached = start, np.inf, 0
        for k, (z, residual) in enumerate(sequence):
            self._run.poll()
            if residual.largest <= enough:
                return z, True
            if residual.sums.values[0, 0] < milestone / cut:
                milestone, reached = residual.sums.values[0, 0], k
            elif k - reached > patience:
                break
        return z, False
