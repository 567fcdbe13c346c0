"""Solving the working set: GRABP-a while it is quick, and from then on exactly."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Protocol

import numpy as np

from grabp_dist._blocks.questions import Measure, Residual, RowNorms
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.exact.subsystem import PRECISION, Equilibrated, Proof, Subsystem
from grabp_dist._methods.paper.grabp import GRABP, iterates
from grabp_dist._methods.run import Run, stalled
from grabp_dist._methods.stopping import Rule
from grabp_dist._methods.working_set.centring import centred

# The working set is one block, for fewer are quicker. The first relaxation takes the fewest steps
# from afar; the second lands further inside, which is what a later round's one step is for.
_FIRST, _LATER = GRABP("adaptive", relaxation=1.75), GRABP("adaptive", relaxation=1.95)
_MOST_GRABP_ROUNDS = 4
_LEAST_PATIENCE = 4
_ALWAYS_DENSE = 200  # columns
_QUICKLY_DENSE = 500
_DENSE_IF_TALL = 1500
_DENSE_AS_LAST_RESORT = 4000

Iterates = Iterator[tuple[Floats, Residual]]


class Finisher(Protocol):
    name: str
    rough: bool  # whether it has left its last point unfinished, on purpose

    @property
    def needed(self) -> Indices:
        """The rows that must stay in the working set."""

    def solve(self, system: Equilibrated) -> Floats | Proof | None: ...


class InnerSolver:
    def __init__(self, run: Run, nearest: bool) -> None:
        self._run, self._nearest = run, nearest
        self._rounds = 0
        self._finishers: list[Finisher] | None = None
        self._columns: Floats | None = None

    @property
    def needed(self) -> Indices:
        return self._finishers[0].needed if self._finishers else np.zeros(0, np.int64)

    @property
    def rough(self) -> bool:
        return self._finishers[0].rough if self._finishers else False

    def solve(self, rows: Rows, x: Floats, stands_for: int = 0) -> tuple[Subsystem, Floats]:
        """A point for these rows, starting from x. A proof ends the run.

        The point is centred if the rows stand for a random sample of some size.
        """
        run, state = self._run, self._run.state
        self._rounds += 1
        with run.engine.local(rows) as engine:
            sequence = self._iterates(engine, x)
            _, start = first = next(sequence)
            run.refuse_contradiction(start.survey)
            subsystem = Subsystem(
                rows,
                np.concatenate(engine.ask(RowNorms())),
                run.layout.rows,
                whole=len(rows.upper) == run.layout.all_rows,
                rule=state.rule if state.calibrated else Rule("rows", state.rule.tol),
            )
            if not state.calibrated and start.relative <= state.rule.tol:
                return subsystem, x  # a feasible start must come back unchanged
            if self._finishers is None and not self._nearest:
                run.stage = "grabp"
                x, solved = self._grabp(subsystem, chain([first], sequence), x, stands_for)
                if solved:
                    return subsystem, x
                if not state.calibrated:
                    state.best_x = x  # the only point so far, should the run end here
        return subsystem, self._finish(Equilibrated(subsystem, self._columns), x)

    def escalate(self) -> bool:
        """Give up on the present stage. Returns whether there is another."""
        if self._finishers is None:
            self._rounds = _MOST_GRABP_ROUNDS
            return True
        del self._finishers[:1]
        return bool(self._finishers)

    def _iterates(self, engine: Engine, z: Floats) -> Iterates:
        question = Measure(z, self._run.state.rule.tol, unit=True)
        method = _FIRST if self._rounds == 1 else _LATER
        return iterates(method, engine, question, uniform=lambda: 0.0, count=lambda read: None)

    def _grabp(
        self, subsystem: Subsystem, sequence: Iterates, x: Floats, stands_for: int
    ) -> tuple[Floats, bool]:
        """The last iterate, and whether it is a solution. `sequence` is for unscaled columns."""
        rows, norms = subsystem.rows, subsystem.norms
        enough = min(allowed[norms > 0].min(initial=np.inf) for allowed in subsystem.allowance)
        enough *= PRECISION
        if subsystem.whole and self._rounds == 1:
            # An easy system of this size is solved sooner than its columns are measured.
            x, solved = self._follow(sequence, x, enough, _LEAST_PATIENCE)
            if solved:
                return x, True
        self._columns = columns = subsystem.column_scale()
        if self._rounds > _MOST_GRABP_ROUNDS:
            return x, False
        # The exact finish costs about n passes over the working set, so patience grows with n.
        patience = min(100, 12 + len(x) // 20)
        if columns is None:
            z, solved = self._follow(sequence, x, enough, patience)
        else:
            rows, z = replace(rows, A=scaled(rows.A, columns=columns)), x / columns
            with self._run.engine.local(rows) as engine:
                z, solved = self._follow(self._iterates(engine, z), z, enough, patience)
                norms = np.concatenate(engine.ask(RowNorms()))
        if solved and stands_for:
            z = centred(rows, norms, z, stands_for)
        return z if columns is None else z * columns, solved

    def _follow(
        self, sequence: Iterates, start: Floats, enough: float, patience: int
    ) -> tuple[Floats, bool]:
        """Go on while every `patience` steps cut the squared violation tenfold."""
        z, milestone, reached = start, np.inf, 0
        for k, (z, residual) in enumerate(sequence):
            self._run.poll()
            if residual.largest <= enough:
                return z, True
            if residual.sums.values[0, 0] < milestone / 10:
                milestone, reached = residual.sums.values[0, 0], k
            elif k - reached > patience:
                break
        return z, False

    def _finish(self, system: Equilibrated, x: Floats) -> Floats:
        run = self._run
        if self._finishers is None:
            self._finishers = self._choose_finishers(system, x)
        while self._finishers:
            finisher = self._finishers[0]
            run.stage = finisher.name
            found = finisher.solve(system)
            if isinstance(found, Proof):
                raise run.proof(*found)
            # HiGHS may find a proof for `project`, but its points are not the nearest.
            if found is not None and not (self._nearest and finisher.name == "highs"):
                return found * system.columns
            del self._finishers[0]
        raise stalled(
            "the working set is too close to the edge of feasibility, or too badly conditioned, "
            "for a point or a proof to be found in float64. Try a larger tol."
        )

    def _choose_finishers(self, system: Equilibrated, x: Floats) -> list[Finisher]:
        from grabp_dist._methods.exact.highs import Highs
        from grabp_dist._methods.exact.least_distance import LeastDistance
        from grabp_dist._methods.exact.least_squares import LeastSquares
        from grabp_dist._methods.exact.newton import Newton

        poll, W, subsystem = self._run.poll, system.W, system.subsystem
        anchor, (size, n) = self._run.x0 / system.columns, W.shape
        margin = 0.0
        if not (self._nearest or subsystem.whole):
            excess = np.maximum(*subsystem.excess(self._run.x0)) * system.rows
            margin = float(excess[np.isfinite(excess)].max(initial=0))
        dense: list[Finisher] = [LeastDistance(anchor, margin, poll)]
        sparse: list[Finisher] = [Highs(margin, poll)]
        if self._nearest:
            sparse.insert(0, Newton(anchor, poll))
        filled = np.count_nonzero(W) if isinstance(W, np.ndarray) else W.nnz
        if n <= _ALWAYS_DENSE or filled > size * n / 5:
            return dense + sparse
        first: list[Finisher] = []
        if not self._nearest and n > _QUICKLY_DENSE and (~subsystem.is_bound).sum() > 3 * n:
            first = [LeastSquares(x / system.columns, poll)]
        if n <= _DENSE_IF_TALL and size > 8 * n:
            return first + dense + sparse
        return first + sparse + (dense if n <= _DENSE_AS_LAST_RESORT else [])
