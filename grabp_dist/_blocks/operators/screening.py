"""Sorting an operator's rows by one product, a window at a time.

Most are clearly met, and add nothing to any answer. The others are suspects. A suspect need not be
formed either, if only its violation is wanted: a row (value, 1) stands in for it, at x = (1, 0).
"""

import math
from collections.abc import Generator, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, Shortlist
from grabp_dist._blocks.draws import uniforms
from grabp_dist._blocks.operators.chunk import OperatorChunk, Piece, Product
from grabp_dist._blocks.questions import Measure
from grabp_dist._core.rows import Picked, is_among
from grabp_dist._core.types import NO_ROWS, Floats, Indices, Mask

WINDOW = 2**15  # The vectors of so many rows stay in the cache.
STAND_IN_POINT = np.array([1.0, 0.0])
_MOST_WAITING = 2**19
_LAST = 1e-200  # A broken row with this key ranks below all others.


class Ranking(NamedTuple):
    """How rows compete to be offered. Their lengths are not known, so their excess must do."""

    shortlist: Shortlist
    is_hard_only: bool
    level: float = 0.0  # Under `max`, a soft side may be broken at this price.
    held: Indices = NO_ROWS


class Screening:
    def __init__(
        self, chunk: OperatorChunk, x: Floats, is_hard_only: bool, is_ray: bool = False
    ) -> None:
        """x is in the chunk's coordinates. Only the hard sides may count, or all with a weight.

        Along a ray every side lies at 0, and only rows that leave theirs are suspects.
        """
        self.chunk, self._is_hard_only, self._is_ray = chunk, is_hard_only, is_ray
        self._offers = NO_CANDIDATES
        if moved := chunk.coordinates:
            x = moved.basis @ x if is_ray else moved.point(x)
        self.product: Product = chunk.product(x)

    @property
    def offers(self) -> Indices:
        """The rows that have ranked highest so far."""
        return places_in(self._offers.parts)

    def suspects(self, ranking: Ranking | None = None) -> Iterator[Indices]:
        """Those of each window."""
        size, length = self.chunk.size, WINDOW
        if ranking:
            length = min(WINDOW, ranking.shortlist.stretch_length)
        found: list[tuple[Indices, Floats]] = []
        for first in range(0, size, step := WINDOW - WINDOW % length):
            window = slice(first, min(first + step, size))
            excess = self._excess(window, self._is_hard_only)
            yield first + (excess > (0 if self._is_ray else -self.product.noise)).nonzero()[0]
            if ranking:
                found.append(self._contenders(ranking, window, excess, length))
                if window.stop == size or len(found) > 64 or len(found[-1][0]) > WINDOW // 16:
                    self._compete(ranking.shortlist, *map(np.concatenate, zip(*found, strict=True)))
                    found.clear()

    def until_refuted(
        self,
        ranking: Ranking | None,
        measure: Measure,
        held: Indices = NO_ROWS,
        is_squared: bool = False,
    ) -> Iterator[Piece]:
        """The suspects, formed or as stand-ins.

        A row that is clearly broken, and not `held`, shows that x is no answer. Then no accuracy
        is needed. So suspects wait, and are formed only if no such row turns up.
        """
        waiting, count, is_refuted = [], 0, False
        for places in batches(self.suspects(ranking), WINDOW // 8):
            if measure.survey:  # Only a formed row can be a contradiction.
                is_odd = self._is_odd(places)
                yield from self.formed(places[is_odd])
                places = places[~is_odd]
            if not (is_refuted or is_squared):  # A square has a slope even within the tolerance.
                places = yield from self._unless_met(places, measure.tol)
            if not is_refuted:
                clear = places[self._is_clear(places, measure.tol)]
                is_refuted = not is_among(clear, held).all()
            waiting.append(places)
            if (count := count + len(places)) > _MOST_WAITING or is_refuted:
                for part in waiting:
                    yield from self.stood_in(part) if is_refuted else self.formed(part)
                waiting, count = [], 0
        yield from self.formed(np.concatenate([NO_ROWS, *waiting]))

    def unless_clear(
        self, ranking: Ranking | None, tol: float, is_max: bool = False
    ) -> Iterator[Piece]:
        """The same where x may still be an answer. Under `max` the dearest row is the objective."""
        price = 0.0
        for places in batches(self.suspects(ranking), WINDOW // 8):
            is_clear = self._is_clear(places, tol)
            if is_max:
                is_dearest, price = self._is_dearest(places, price)
                is_clear &= ~is_dearest
            yield from self.stood_in(places[is_clear])
            yield from self.formed(places[~is_clear])

    def all_formed(self, ranking: Ranking | None, tol: float = 0.0) -> Iterator[Piece]:
        """But for those that are met at this tolerance."""
        for places in batches(self.suspects(ranking), WINDOW // 8):
            yield from self.formed((yield from self._unless_met(places, tol)))

    def every_row(self, ranking: Ranking | None) -> Iterator[Piece]:
        """The suspects are formed. In other coordinates all are, as only then have they sides."""
        chunk, done = self.chunk, 0
        for suspects in chain(batches(self.suspects(ranking), chunk.formula.piece_rows), [NO_ROWS]):
            yield from self.formed(suspects)
            start, done = done, int(suspects[-1]) + 1 if len(suspects) else chunk.size
            for met in _others(start, done, suspects):
                yield from self.formed(met) if chunk.coordinates else self.stood_in(met)

    def formed(self, places: Indices) -> Iterator[Piece]:
        return self.chunk.pieces(places, self.product)

    def stood_in(self, places: Indices) -> Iterator[Piece]:
        if len(places):
            A = np.ones((len(places), 2))
            A[:, 0] = self.product.values[places]
            yield Piece(self.chunk.sides_at(places, A), self.chunk, places, is_stand_in=True)

    def _unless_met(self, places: Indices, tol: float) -> Generator[Piece, None, Indices]:
        """Stand-ins for the rows that the rule lets pass at any length. Returns the others."""
        if self.chunk.coordinates or not tol:
            return places
        excess, sides = self._sides(places)
        is_met = (excess + self.product.noise < tol * sides / 2).all(axis=0)
        is_met &= ~self._is_odd(places)
        for piece in self.stood_in(places[is_met]):
            piece.is_met = True
            yield piece
        return np.asarray(places[~is_met])

    def _sides(self, places: Indices) -> tuple[Floats, Floats]:
        """(2, k) each: the excess over the upper and the lower sides, and the sizes of those."""
        rows, values = self.chunk.rows, self.product.values[places]
        upper, lower = rows.upper[places], rows.lower_or_infinite[places]
        return np.array([values - upper, lower - values]), np.abs([upper, lower])

    def _is_odd(self, places: Indices) -> Mask:
        """Whether a row may be 0, or has sides that cross."""
        rows = self.chunk.rows
        is_crossed = rows.lower_or_infinite[places] > rows.upper[places]
        return self.chunk.may_be_zero(places) | is_crossed

    def _is_clear(self, places: Indices, tol: float) -> Mask:
        """Whether a row's value alone tells which of its sides the rule lets pass."""
        if self.chunk.coordinates or not (noise := self.product.noise) < math.inf:
            return np.zeros(len(places), bool)
        excess, sides = self._sides(places)
        is_clear = (excess <= -noise) | (excess > noise + 2 * tol * (1 + sides))
        return np.asarray(is_clear.all(axis=0) & ~self._is_odd(places))

    def _is_dearest(self, places: Indices, least: float) -> tuple[Mask, float]:
        """Marks the rows whose price may be the highest so far. Returns what that is at least."""
        (excess, _), noise = self._sides(places), self.product.noise
        weights = np.array([side[places] for side in self.chunk.rows.side_weights])
        weights[(weights == np.inf) | ~(excess > 0)] = 0
        excess = np.maximum(excess, 0)
        least = float((weights * (excess - noise)).max(initial=least))
        return (weights * (excess + noise)).max(axis=0) > least, least

    def _excess(self, window: slice, is_hard_only: bool, level: float = 0.0) -> Floats:
        """Over the nearer of the sides that count; -inf if none does."""
        rows, values = self.chunk.rows, self.product.values[window]
        limits = [side[window] for side in (rows.upper, rows.lower) if side is not None]
        if self._is_ray:
            limits = [np.where(np.isfinite(side), 0, side) for side in limits]
        sides = [values - limits[0], *(lower - values for lower in limits[1:])]
        lightest = self.chunk.weight_range[0]
        if lightest < np.inf and (is_hard_only or level or not lightest):
            for excess, weights in zip(sides, rows.side_weights, strict=False):
                counts = weights[window] == np.inf if is_hard_only else weights[window] > 0
                if level:
                    excess -= level / np.where(counts, weights[window], 1)
                excess[~counts] = -np.inf
        return np.maximum(sides[0], sides[1], out=sides[0]) if len(sides) > 1 else sides[0]

    def _contenders(
        self, ranking: Ranking, window: slice, keys: Floats, length: int
    ) -> tuple[Indices, Floats]:
        """The broken rows and the best of each stretch, with their keys."""
        if ranking.level or ranking.is_hard_only != self._is_hard_only:
            unit = self.chunk.coordinates.unit if self.chunk.coordinates else 1.0
            keys = self._excess(window, ranking.is_hard_only, ranking.level * unit)
        first, last = ranking.held.searchsorted([window.start, window.stop])
        keys[ranking.held[first:last] - window.start] = -np.inf
        whole, is_wanted = len(keys) - len(keys) % length, keys > self.product.noise
        # A zero row cannot be offered, and so must not crowd out those that can.
        broken = is_wanted.nonzero()[0]
        keys[broken[self.chunk.may_be_zero(window.start + broken)]] = _LAST
        is_wanted[np.arange(0, whole, length) + keys[:whole].reshape(-1, length).argmax(1)] = True
        if whole < len(keys):
            is_wanted[whole + keys[whole:].argmax()] = True
        picks = is_wanted.nonzero()[0]
        picks = picks[keys[picks] > -np.inf]
        return window.start + picks, keys[picks]

    def _compete(self, shortlist: Shortlist, places: Indices, keys: Floats) -> None:
        chunk, old = self.chunk, self._offers
        draws = np.where(keys > 0, uniforms(shortlist.seed, chunk.start, places), -np.inf)
        draws[keys == _LAST] *= _LAST
        places = np.append(self.offers, places)
        keys, draws = np.append(old.distances, keys), np.append(old.random_keys, draws)
        stretches = (chunk.start + places) // shortlist.stretch_length
        self._offers = Candidates([chunk.reference(places)], keys, draws, stretches)
        self._offers = self._offers.best(shortlist.quota)


def _others(start: int, stop: int, places: Indices) -> Iterator[Indices]:
    """The rest of this range, in windows."""
    for first in range(start, stop, 4 * WINDOW):
        is_other = np.ones(min(4 * WINDOW, stop - first), bool)
        low, high = places.searchsorted([first, first + len(is_other)])
        is_other[places[low:high] - first] = False
        yield first + is_other.nonzero()[0]


def places_in(references: list[Picked]) -> Indices:
    return np.concatenate([NO_ROWS, *(part.picks for part in references)])


def batches(parts: Iterable[Indices], least: int) -> Iterator[Indices]:
    """The same places, joined into arrays of at least so many, but for the last."""
    waiting, count = [], 0
    for part in parts:
        waiting.append(part)
        if (count := count + len(part)) >= least:
            yield np.concatenate(waiting)
            waiting, count = [], 0
    if count:
        yield np.concatenate(waiting)
