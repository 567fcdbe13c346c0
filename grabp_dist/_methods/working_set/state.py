"""The values that the steps of a round hand to one another."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates
from grabp_dist._blocks.pricing import Tally
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods.solvers.program import NO_BASIS, Basis
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.working_set.penalty_model import PenaltyModel

Duals = Sequence[tuple[Rows, Floats]]  # Each row has its whole weight, with the loss's slope.


class Point(NamedTuple):
    """An x that has been measured on all rows."""

    x: Floats
    objective: float
    violation: float
    hard_violation: float
    error: float  # The stopping rule compares this with tol.
    is_feasible: bool = False  # It meets the hard rows.
    tally: Tally | None = None
    is_listed: bool = False  # The tally lists the broken rows.


class Trend(NamedTuple):
    """What the rounds on a sampled loss have learned."""

    column_weights: Floats = np.zeros(0)  # By these a row's leverage is judged.
    step: float = math.inf  # This is the root mean square of the last change to the rows.
    promised: float = math.inf  # By so much the last model fell.
    is_near: bool = False  # The next x is likely to be the last.
    retreat: Floats | None = None  # The last step was too long, and this point is tried instead.
    least_weight: float = 0.0  # It goes into the scan's `Terms`.


class Progress(NamedTuple):
    """The record by which the working set grows, and by which a stall is judged."""

    violation: float = math.inf  # This was the worst among the rows that the last scan offered.
    is_setback: bool = False  # That scan showed too little gain.
    is_early: bool = True  # Many rows are still to come, so an inexact optimum will do.
    idle_rounds: int = 0
    least_error: float = math.inf
    failures: int = 0


NO_TREND, NO_PROGRESS = Trend(), Progress()


class WorkingSetState(NamedTuple):
    """The rows, x and basis that a round leaves to the next. A later solve takes up the basis."""

    x: Floats
    held: Subsystem  # The bounds are among these rows.
    size: int  # It is meant to have about so many rows.
    is_provisional: bool = False  # That size was chosen for a dual method.
    basis: Basis = NO_BASIS
    is_carried: bool = False  # The rows were the nearest in an earlier call, and are no sample.
    model: PenaltyModel | None = None  # If there is one, it stands for all soft sides.
    trend: Trend = NO_TREND
    point: Point | None = None  # The last scan measured it.
    rounds: int = 0
    stands_for: int = 0  # The rows are the nearest of a random sample of this size, if any.
    unit: float = 1.0  # The objective is wanted to within tol times the sum of this and its size.
    usual_pull: float = 1.0  # A typical soft row costs so much, if x is a unit beyond it.
    cutoff: float = math.inf  # A side that is broken by more has been given up.
    progress: Progress = NO_PROGRESS


class Solution(NamedTuple):
    """A subproblem's answer, and what it asks of the scan."""

    x: Floats
    held: Subsystem  # These are the held rows, with the sides by which they compete to stay.
    is_exact: bool = False  # It is the subproblem's optimum, so only new rows can change it.
    duals: Duals = ()
    ray: Floats | None = None
    basis: Basis = NO_BASIS
    wanted_rows: int = 0
    is_setback: bool = False
    failure: str | None = None
    level: float = 0.0  # It goes into the scan's `Terms`.
    wants_sample: bool = False  # The scan is to draw the next model.
    sample_size: int = 0  # That has at least so many rows.
    is_last: bool = False  # x is likely to be proved, so the scan is to bring no rows.
    recruits: Rows | None = None  # These rows of a model are to be held from now on.
    trend: Trend = NO_TREND


class Scan(NamedTuple):
    offered: Candidates = NO_CANDIDATES
    point: Point | None = None  # A scan of a ray, or of only some chunks, has none.
    model: PenaltyModel | None = None
    stands_for: int = 0
    ray: Floats | None = None  # No row stops it.
