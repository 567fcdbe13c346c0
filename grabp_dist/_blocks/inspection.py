"""Passes that look at x and its dual weights more closely than a scan does."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.audit import Account
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.coordinates import Basis, Coordinates
from grabp_dist._blocks.kernels import Distances
from grabp_dist._blocks.penalty_kernel import SLOPE, Terms
from grabp_dist._blocks.pricing import Tally
from grabp_dist._blocks.questions import Listing, Measure, Question
from grabp_dist._blocks.scaling import row_norms, scaled
from grabp_dist._blocks.tolerance import row_unit
from grabp_dist._blocks.trail import Position
from grabp_dist._core.rounding import ROUNDING
from grabp_dist._core.rows import Picked, subsets
from grabp_dist._core.types import Floats, Indices

_ENTRIES_AT_ONCE = 2**19
_NEGLIGIBLE = 0.01  # of tol: a change to a row's slope that is not worth listing


class Findings(NamedTuple):
    violation: tuple[float, int]  # the worst of a hard row, in typical slacks, and that row
    hard_rows: list[Picked]  # those with a weight, whose terms may be huge and yet cancel
    hard_weights: Floats
    sums: Floats  # for the soft rows: (A T)'y, |A T|'|y| and |A|'|y|
    priced: tuple[Tally, Account] | None


@dataclass
class Inspect(Question[Findings]):
    """The rows' whole weights in the given basis, and violations beyond rounding error."""

    x: Floats
    basis: Basis
    distance: float  # a typical one in that basis
    numbers: Indices  # of the listed weights, rising
    duals: Floats
    terms: Terms | None  # if there are soft rows

    def answer(self, chunk: Chunk, position: Position) -> Findings:
        chunk.check()
        listed, picks = chunk.places_of(self.numbers)
        duals, weights, priced = self.duals[listed], np.zeros(chunk.size), None
        if self.terms:
            weights, tally = _slopes(chunk, self.x, self.terms)
            priced = tally, Account.of(chunk, self.x, self.terms, picks, duals, False)
        np.add.at(weights, picks, duals)
        is_hard = np.where(weights > 0, *chunk.rows.side_weights) == np.inf
        hard, soft = (np.flatnonzero((weights != 0) & side) for side in (is_hard, ~is_hard))
        sums = np.zeros((3, chunk.columns))
        for part in _pieces(chunk, soft):
            A, y = scaled(chunk.rows.A[part]), weights[part]
            image = self.basis.image(A)
            sums += y @ image, np.abs(y) @ abs(image), np.abs(y) @ abs(A)
        violation = self._violation(chunk, position)
        return Findings(violation, [chunk.lend(hard)], weights[hard], sums, priced)

    def combine(self, left: Findings, right: Findings) -> Findings:
        priced = None
        if self.terms and left.priced and right.priced:
            tally = left.priced[0].merged(right.priced[0], self.terms.loss)
            priced = tally, left.priced[1].merged(right.priced[1])
        return Findings(
            max(left.violation, right.violation),
            left.hard_rows + right.hard_rows,
            np.append(left.hard_weights, right.hard_weights),
            left.sums + right.sums,
            priced,
        )

    def _violation(self, chunk: Chunk, position: Position) -> tuple[float, int]:
        distances, worst = np.full(chunk.size, -np.inf), (0.0, 0)
        Measure(self.x, 0.0).answer(chunk, position, Distances.of_rows(distances))
        for part in _pieces(chunk, np.flatnonzero(distances > 0)):
            A, lengths = scaled(chunk.rows.A[part]), chunk.norms[part]
            values = np.abs(A @ self.x)
            excess = distances[part] * lengths - ROUNDING * (values + row_norms(A, self.x))
            # Where all rows nearly meet, their data's own rounding would pass for a typical slack.
            least = np.minimum(row_unit(lengths), values)
            shares = excess / np.maximum(self.distance * row_norms(self.basis.image(A)), least)
            worst = max(worst, (float(shares.max()), int(chunk.numbers(part[shares.argmax()]))))
        return worst


@dataclass
class SlopeChanges(Listing[tuple[Indices, Floats]]):
    """The rows whose penalty has another slope at z than at x, and by how much it is steeper.

    x is z in the user's coordinates, rounded. Weights that prove z optimal must add these.
    """

    x: Floats
    z: Floats
    solved_in: Coordinates
    terms: Terms
    factor: float  # from a slope in z to the user's

    def answer(self, chunk: Chunk, position: Position) -> list[tuple[Indices, Floats]]:
        if chunk.rows.weights is None:
            return []
        own = _slopes(chunk, self.x, self.terms)[0]
        moved = Chunk(self.solved_in.rows(chunk.rows, 0), chunk.index, chunk.start)
        changes = self.factor * _slopes(moved, self.z, self.terms)[0] - own
        least = _NEGLIGIBLE * min(self.terms.tol, 1e-8) * np.abs(own)
        picks = np.flatnonzero(np.abs(changes) > least)
        return [(chunk.numbers(picks), changes[picks])]


class Extremes(NamedTuple):
    entries: Floats  # the greatest of each column, and then minus the least
    numbers: Indices  # of their rows
    parts: list[Picked]


@dataclass
class ExtremeEntries(Question[Extremes]):
    """Of these columns, among the rows that have a say."""

    columns: Indices

    def answer(self, chunk: Chunk, position: Position) -> Extremes:
        chunk.check()
        A = scaled(chunk.rows.A[:, self.columns], chunk.rows.has_say.astype(float))
        picks, places = np.append(A.argmax(axis=0), A.argmin(axis=0)), np.arange(A.shape[1])
        entries = A[picks, np.tile(places, 2)] * np.repeat([1, -1], len(places))
        return Extremes(entries, chunk.numbers(picks), [chunk.lend(np.unique(picks))])

    def combine(self, left: Extremes, right: Extremes) -> Extremes:
        numbers = np.where(right.entries > left.entries, right.numbers, left.numbers)
        parts = left.parts + right.parts
        is_wanted = np.isin(np.concatenate([part.numbers for part in parts]), numbers)
        return Extremes(np.maximum(left.entries, right.entries), numbers, subsets(parts, is_wanted))


def _slopes(chunk: Chunk, x: Floats, terms: Terms) -> tuple[Floats, Tally]:
    marks, sums = np.empty((2, chunk.size)), np.zeros((2, len(x)))
    totals = chunk.price(x, terms, np.empty(chunk.size), marks, sums)
    return marks[SLOPE], Tally(*totals, sums, [], [])


def _pieces(chunk: Chunk, picks: Indices) -> list[Indices]:
    step = max(1, _ENTRIES_AT_ONCE * chunk.size // max(1, chunk.rows.A.size))
    return [picks[start : start + step] for start in range(0, len(picks), step)]
