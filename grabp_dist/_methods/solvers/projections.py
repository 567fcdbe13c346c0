"""GRABP-a on the working set, for as long as it gains quickly."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from grabp_dist._blocks.questions import Measure, Residual, RowNorms
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods import settings
from grabp_dist._methods.paper.grabp import GRABP, iterates
from grabp_dist._methods.placement.matrix import is_dense
from grabp_dist._methods.placement.policy import Placement
from grabp_dist._methods.run import Run
from grabp_dist._methods.solvers.centring import centred
from grabp_dist._methods.solvers.interface import Failure, Found, Subproblem
from grabp_dist._methods.solvers.proofs.optimum import Optimum
from grabp_dist._methods.solvers.subsystem import PRECISION

_FIRST, _LATER = (GRABP("adaptive", relaxation) for relaxation in settings.GRABP_RELAXATIONS)

Iterates = Iterator[tuple[Floats, Residual]]


class Projections:
    """The working set is one block, for fewer are quicker. A solution is then centred."""

    name = "grabp"

    def __init__(self, run: Run, placement: Placement) -> None:
        self._run, self._placement, self._rounds = run, placement, 0

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        run, subsystem, x = self._run, subproblem.subsystem, subproblem.x
        self._rounds += 1
        if self._rounds > settings.MOST_GRABP_ROUNDS:
            return Failure()
        run.stage = self.name
        with self._placement.engine_for(subsystem.rows) as engine:
            sequence = self._iterates(engine, x)
            _, residual = first = next(sequence)
            if not run.state.calibrated and residual.relative <= run.state.rule.tol:
                return Optimum(x)  # A feasible start must come back unchanged.
            x, solved = self._project(subproblem, chain([first], sequence))
        high, low = subsystem.bounds
        x = np.minimum(np.maximum(x, low), high)
        if not (solved or run.state.calibrated):
            run.state.best_x = x  # It is the only point so far, should the run end here.
        return Optimum(x) if solved else Failure(x=x)

    def _iterates(self, engine: Engine, z: Floats) -> Iterates:
        question = Measure(z, self._run.state.rule.tol, unit=True)
        method = _FIRST if self._rounds == 1 else _LATER
        return iterates(method, engine, question, uniform=lambda: 0.0, count=lambda read: None)

    def _project(self, subproblem: Subproblem, sequence: Iterates) -> tuple[Floats, bool]:
        """The last iterate, and whether it is a solution. `sequence` is for unscaled columns."""
        subsystem, x = subproblem.subsystem, subproblem.x
        rows, norms = subsystem.rows, subsystem.norms
        enough = min(allowed[norms > 0].min(initial=np.inf) for allowed in subsystem.allowance)
        enough *= PRECISION
        if subsystem.whole and self._rounds == 1:
            # An easy system of this size is solved sooner than its columns are measured.
            pace = settings.LEAST_GRABP_PATIENCE, settings.GRABP_CUT
            x, solved = self._follow(sequence, x, enough, *pace)
            if solved:
                return x, True
        (least, most), cut = settings.GRABP_PATIENCE, settings.GRABP_CUT
        patience = min(most, least + len(x) // settings.GRABP_COLUMNS_PER_STEP)
        if not is_dense(rows.A):
            patience, cut = settings.SPARSE_GRABP_PACE
        if (columns := subproblem.columns) is None:
            z, solved = self._follow(sequence, x, enough, patience, cut)
        else:
            rows, z = replace(rows, A=scaled(rows.A, columns=columns)), x / columns
            with self._placement.engine_for(rows) as engine:
                z, solved = self._follow(self._iterates(engine, z), z, enough, patience, cut)
                norms = np.concatenate(engine.ask(RowNorms()))
        if solved and subproblem.stands_for and not subsystem.whole:
            z = centred(rows, norms, z, subproblem.stands_for)
        return z if columns is None else z * columns, solved

    def _follow(
        self, sequence: Iterates, start: Floats, enough: float, patience: int, cut: float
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
