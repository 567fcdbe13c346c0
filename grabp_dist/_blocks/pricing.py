"""The scan of `relax`, whose answer is small however many rows are broken."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, Near, Shortlist, largest_keys
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.draws import uniforms
from grabp_dist._blocks.penalty_kernel import BROKEN, SLOPE, Terms
from grabp_dist._blocks.questions import (
    WORTH_THREADS_IN_PYTHON,
    ByBlock,
    Measure,
    Question,
    Residual,
    Survey,
)
from grabp_dist._blocks.trail import Position
from grabp_dist._core.loss import Loss
from grabp_dist._core.rows import Picked, is_among, subsets, take_rows
from grabp_dist._core.types import Floats, Indices

_WORST = 15


class SoftSample(NamedTuple):
    """A priority sample (Duffield, Lund and Thorup): the rows of largest importance / uniform.

    Each stands for max(1, threshold / importance) rows like it, so the most important are exact.
    """

    parts: list[Picked]
    importances: Floats
    priorities: Floats
    thresholds: Floats
    slopes: Floats  # These are the slopes of each row's penalty.

    def best(self, size: int) -> "SoftSample":
        if len(self.priorities) <= size:
            return self
        keep, threshold = _highest(self.priorities, size)
        importances, priorities, thresholds, slopes = (values[keep] for values in self[1:])
        thresholds = np.maximum(thresholds, threshold)
        return SoftSample(subsets(self.parts, keep), importances, priorities, thresholds, slopes)

    @property
    def sampling_weights(self) -> Floats:
        return np.fmax(1, self.thresholds / self.importances)


NO_SAMPLE = SoftSample([], *np.zeros((4, 0)))


class Tally(NamedTuple):
    """All soft sides at a point."""

    penalty: float
    winsorised: float  # This is the penalty if no violation were more than |a.x| + min(1, |a|).
    gap: float  # No slope accounts for this part of the penalty, rounding apart.
    broken_weight: float
    kept_broken: float  # So many sides are broken by no more than the cutoff.
    largest: float
    sums: Floats  # (2, n): the gradient, and the size of its terms
    broken: list[Indices]  # These are the rows' numbers, if they were asked for.
    worst: list[tuple[float, int]]  # The largest violations then come too, with their rows.

    def violated(self) -> Indices:
        """The listed rows, rising."""
        violated = np.concatenate([np.zeros(0, np.int64), *self.broken])
        violated.sort(kind="stable")  # Rows that are in order take it only one look.
        return violated

    def merged(self, later: "Tally", loss: Loss) -> "Tally":
        total = loss.total
        return Tally(
            total(self.penalty, later.penalty),
            total(self.winsorised, later.winsorised),
            total(self.gap, later.gap),
            self.broken_weight + later.broken_weight,
            self.kept_broken + later.kept_broken,
            max(self.largest, later.largest),
            self.sums + later.sums,
            self.broken + later.broken,
            sorted(self.worst + later.worst, reverse=True)[:_WORST],
        )


class Prices(NamedTuple):
    residual: Residual  # It measures the hard sides.
    candidates: Candidates
    tally: Tally
    sample: SoftSample


@dataclass
class Price(Question[Prices]):
    measure: Measure
    terms: Terms
    shortlist: Shortlist | None = None  # Without it no rows come back.
    sample_size: int = 0
    listing: bool = False

    worth_threads = WORTH_THREADS_IN_PYTHON

    @property
    def x(self) -> Floats:
        return self.measure.x

    @property
    def share(self) -> float:
        offer = self.shortlist
        return (self.sample_size or 2 * offer.quota) / offer.total_rows if offer else 0.0

    def answer(self, chunk: Chunk, position: Position) -> Prices:
        keys, marks = np.empty(chunk.size), np.empty((2, chunk.size))
        sums = np.zeros((2, len(self.x)))
        totals = chunk.price(self.x, self.terms, keys, marks, sums)
        broken, worst = _listed(chunk, marks[BROKEN]) if self.listing else ([], [])
        residual, near, candidates = _unbroken(chunk), None, NO_CANDIDATES
        if chunk.has_hard_sides and self.shortlist:
            residual, near = self.shortlist.measured(self.measure, chunk, position)
        elif chunk.has_hard_sides:
            residual = self.measure.answer(chunk, position)
        residual = residual._replace(read=chunk.size)
        if self.shortlist and self.terms.loss.is_max:  # Every side is hard, at the level.
            near = Near(np.maximum(keys, near.of_every_row(chunk.size)) if near else keys)
        if self.shortlist and near:
            candidates = self.shortlist.of(chunk, near, bool(near.distances.max(initial=0) > 0))
        tally = Tally(*totals, sums, broken, worst)
        return Prices(residual, candidates, tally, self._sample(chunk, keys, marks[SLOPE]))

    def combine(self, left: Prices, right: Prices) -> Prices:
        tally = left.tally.merged(right.tally, self.terms.loss)
        if not self.shortlist:
            return left._replace(residual=left.residual.merged(right.residual), tally=tally)
        fields = map(np.concatenate, zip(left.sample[1:], right.sample[1:], strict=True))
        sample = SoftSample(left.sample.parts + right.sample.parts, *fields)
        residual, size = left.residual.merged(right.residual), self.sample_size
        if not self.shortlist.is_cheap_to_copy:
            # Copies wait at every level of the tree, so each level keeps little over its share.
            sizes = len(left.sample.priorities), len(right.sample.priorities)
            size = min(size, max(*sizes, self._share(residual.read)))
        return Prices(
            residual,
            self.shortlist.merged(left.candidates, right.candidates),
            tally,
            sample.best(size),
        )

    def _share(self, rows: int) -> int:
        assert self.shortlist
        return 3 * self.sample_size * rows // self.shortlist.total_rows

    def _sample(self, chunk: Chunk, importances: Floats, slopes: Floats) -> SoftSample:
        if not (self.shortlist and self.sample_size):
            return NO_SAMPLE
        # A chunk may hold all the rows that matter, but a streamed one pays to copy what it offers.
        usual = max(chunk.size, self.shortlist.total_rows // self.shortlist.chunks)
        size = min(self.sample_size, max(self._share(chunk.size), usual // 8, 64))
        size = self.sample_size if self.shortlist.is_cheap_to_copy else size
        priorities = uniforms((*self.shortlist.seed, 1), chunk.start, np.arange(chunk.size))
        with np.errstate(all="ignore"):
            np.divide(importances, priorities, out=priorities)
        keep, threshold = _highest(priorities, size)
        picks = np.flatnonzero(keep)
        thresholds = np.full(len(picks), threshold)
        fields = importances[picks], priorities[picks], thresholds, slopes[picks]
        return SoftSample([chunk.lend(picks)], *fields)


@dataclass
class PriceFew(Price):
    """The same where few soft sides are broken. They are skipped and offered as hard ones are."""

    held: Indices = field(default_factory=lambda: np.zeros(0, np.int64))  # These are not offered.
    usual_pull: float = 1.0  # A typical soft row costs so much, if x is a unit beyond it.

    def answer(self, chunk: Chunk, position: Position) -> Prices:
        assert self.shortlist
        hardened = chunk.hardened
        measure = Measure(self.x, self.measure.tol)
        swept, near = self.shortlist.measured(measure, hardened, position)
        # A row that is clearly met adds nothing to any sum. A zero row has no distance.
        distances, tight = near.distances, np.flatnonzero(near.distances >= -position.noise)
        rows = tight if near.places is None else near.places[tight]
        zero = hardened.broken_zero_rows
        prices = self._of_rows(chunk, np.union1d(rows, zero) if len(zero) else rows, position)
        # A soft row competes by what it costs, for a short one may be far off and yet be cheap.
        weights = np.maximum(*(side[rows] for side in chunk.rows.side_weights))
        pulls = self.terms.loss.values(weights, hardened.norms[rows]) / self.usual_pull
        distances[tight] *= np.clip(pulls, 1e-100, 1) ** (1 / self.terms.loss.power)
        distances[tight[is_among(chunk.numbers(rows), self.held)]] = -np.inf
        offered = self.shortlist.of(chunk, near, swept.largest > 0)
        residual = prices.residual._replace(read=swept.read)
        return prices._replace(residual=residual, candidates=offered)

    def _of_rows(self, chunk: Chunk, picks: Indices, position: Position) -> Prices:
        if not len(picks):
            tally = Tally(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, np.zeros((2, len(self.x))), [], [])
            return Prices(_unbroken(chunk), NO_CANDIDATES, tally, NO_SAMPLE)
        rows = replace(take_rows(chunk.rows, picks), numbers=chunk.numbers(picks))
        question = Price(self.measure, self.terms, listing=self.listing)
        return question.answer(Chunk(rows, chunk.index, chunk.start), position)


def _highest(priorities: Floats, size: int) -> tuple[np.ndarray, float]:
    """Marks the `size` highest that are positive. Also returns the next highest, or 0."""
    top = largest_keys(priorities, size + 1)
    keep, threshold = np.zeros(len(priorities), bool), 0.0
    keep[top] = True
    if len(top) > size:
        last = top[priorities[top].argmin()]
        keep[last], threshold = False, float(priorities[last])
    return keep, threshold


def _listed(chunk: Chunk, violations: Floats) -> tuple[list[Indices], list[tuple[float, int]]]:
    broken = np.flatnonzero(violations != 0)
    top = broken[largest_keys(violations[broken], _WORST)]
    worst = zip(violations[top].tolist(), chunk.numbers(top).tolist(), strict=True)
    return [chunk.numbers(broken)], sorted(worst, reverse=True)


def _unbroken(chunk: Chunk) -> Residual:
    survey = Survey(0, 0.0, ByBlock(0, np.zeros(1)), None)
    return Residual(chunk.size, 0.0, 0.0, 0.0, 0, ByBlock(0, np.zeros((1, 1))), None, survey)
