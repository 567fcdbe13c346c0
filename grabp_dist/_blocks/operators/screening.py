"""Sorting an operator's rows by one product, a window at a time.

Most are clearly met, and add nothing to any answer. The others are suspects. A suspect that is
clearly broken need not be formed either, if only its violation is wanted: a row (value, 1) stands
in for it, at the point (1, 0).
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, Shortlist
from grabp_dist._blocks.draws import uniforms
from grabp_dist._blocks.operators.chunk import OperatorChunk, Piece, Product
from grabp_dist._core.rows import Picked
from grabp_dist._core.types import Floats, Indices, Mask

WINDOW = 2**15  # The vectors of so many rows stay in the cache.
STAND_IN_POINT = np.array([1.0, 0.0])
NO_PLACES = np.zeros(0, np.int64)


class Ranking(NamedTuple):
    """How rows compete to be offered. Their lengths are not known, so their excess must do."""

    shortlist: Shortlist
    is_hard_only: bool
    level: float = 0.0  # Under `max`, a soft side may be broken at this price.
    held: Indices = NO_PLACES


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

    def is_clear(self, places: Indices, tol: float) -> Mask:
        """Whether a row's value alone tells which of its sides the rule lets pass.

        The most expensive row is formed all the same, for it is the objective under `max`.
        """
        rows, noise = self.chunk.rows, self.product.noise
        if self.chunk.coordinates or not noise < math.inf:
            return np.zeros(len(places), bool)
        values, upper, lower = self.product.values[places], rows.upper, rows.lower_or_infinite
        is_clear = ~self.chunk.may_be_zero(places) & (lower[places] <= upper[places])
        for sign, side in (1, upper[places]), (-1, lower[places]):
            excess = sign * (values - side)
            is_clear &= (excess <= -noise) | (excess > noise + 2 * tol * (1 + np.abs(side)))
        return is_clear

    def is_dearest(self, places: Indices, least: float) -> tuple[Mask, float]:
        """Marks the rows whose price may be the highest so far. Returns what that is at least."""
        rows, values, noise = self.chunk.rows, self.product.values[places], self.product.noise
        excess = np.array([values - rows.upper[places], rows.lower_or_infinite[places] - values])
        weights = np.array([side[places] for side in rows.side_weights])
        weights[(weights == np.inf) | ~(excess > 0)] = 0
        excess = np.maximum(excess, 0)
        least = float((weights * (excess - noise)).max(initial=least))
        return (weights * (excess + noise)).max(axis=0) > least, least

    def stand_in(self, places: Indices) -> Piece:
        A = np.ones((len(places), 2))
        A[:, 0] = self.product.values[places]
        return Piece(self.chunk.sides_at(places, A), self.chunk, places)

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
        whole = len(keys) - len(keys) % length
        is_wanted = keys > self.product.noise
        is_wanted[np.arange(0, whole, length) + keys[:whole].reshape(-1, length).argmax(1)] = True
        if whole < len(keys):
            is_wanted[whole + keys[whole:].argmax()] = True
        picks = is_wanted.nonzero()[0]
        picks = picks[keys[picks] > -np.inf]
        return window.start + picks, keys[picks]

    def _compete(self, shortlist: Shortlist, places: Indices, keys: Floats) -> None:
        chunk, old = self.chunk, self._offers
        draws = np.where(keys > 0, uniforms(shortlist.seed, chunk.start, places), -np.inf)
        places = np.append(self.offers, places)
        keys, draws = np.append(old.distances, keys), np.append(old.random_keys, draws)
        stretches = (chunk.start + places) // shortlist.stretch_length
        self._offers = Candidates([chunk.reference(places)], keys, draws, stretches)
        self._offers = self._offers.best(shortlist.quota)


def places_in(references: list[Picked]) -> Indices:
    return np.concatenate([NO_PLACES, *(part.picks for part in references)])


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
