"""Questions that bring rows back for a working set."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.draws import uniforms
from grabp_dist._blocks.kernels import Distances
from grabp_dist._blocks.questions import (
    WORTH_THREADS_IN_PYTHON,
    Listing,
    Measure,
    Question,
    Residual,
)
from grabp_dist._blocks.trail import Position
from grabp_dist._core.rows import Picked, subsets
from grabp_dist._core.types import Floats, Indices, Mask

_STRIDE = 31


class Candidates(NamedTuple):
    """Rows in storage order, with the three keys by which they compete."""

    parts: list[Picked]
    distances: Floats  # past the boundary
    random_keys: Floats  # random for a violated row, else -inf
    stretches: Indices

    def best(self, quota: int) -> "Candidates":
        if len(self.distances) <= quota:
            return self
        keep = _stretch_maxima(self.distances, self.stretches)
        keep[largest_keys(self.distances, quota)] = True
        keep[largest_keys(self.random_keys, quota)] = True
        parts = subsets(self.parts, keep)
        return Candidates(parts, self.distances[keep], self.random_keys[keep], self.stretches[keep])

    def violated(self) -> Indices:
        numbers = np.concatenate([np.zeros(0, np.int64), *(part.numbers for part in self.parts)])
        return np.asarray(numbers[self.distances > 0])


NO_CANDIDATES = Candidates([], np.zeros(0), np.zeros(0), np.zeros(0, np.int64))


class Near(NamedTuple):
    """How far some rows of a chunk are past their boundaries. The others lie further inside."""

    distances: Floats
    places: Indices | None = None  # They rise. If there are none, every row has a distance.

    def within(self, depth: float) -> "Near":
        if depth == np.inf:
            return self
        picks = (self.distances >= -depth).nonzero()[0]
        return Near(self.distances[picks], picks if self.places is None else self.places[picks])

    def of_every_row(self, size: int) -> Floats:
        if self.places is None:
            return self.distances
        distances = np.full(size, -np.inf)
        distances[self.places] = self.distances
        return distances


@dataclass(frozen=True)
class Shortlist:
    """How to choose up to `quota` rows of each of three kinds.

    The rows nearest to or furthest past their boundary serve well-mixed data. The worst of each
    stretch of rows serves data whose neighbours are near copies. Violated rows drawn at random
    serve copies in any order, as in Clarkson's algorithm.
    """

    quota: int
    total_rows: int  # The bounds come after these, and are never offered.
    seed: tuple[int, ...]
    chunks: int  # how many are asked
    is_cheap_to_copy: bool  # whether copies of rows are cheap, or need not be made
    depth: float  # no hard row is offered that lies further inside

    def measured(self, measure: Measure, chunk: Chunk, position: Position) -> tuple[Residual, Near]:
        """With the rows that lie within the depth, or within rounding error of their boundary."""
        depth = max(self.depth, position.noise)
        values, places, listed, _ = room = Distances.of_rows(np.empty(chunk.size), depth)
        horizons = position.horizons + depth * (1 + 1e-9)
        residual = measure.answer(chunk, position._replace(horizons=horizons), room)
        count = listed[0]
        return residual, Near(values[:count], places[:count]) if len(places) else Near(values)

    @property
    def stretch_length(self) -> int:
        return -(-self.total_rows // self.quota)

    def of(self, chunk: Chunk, near: Near, any_violated: bool) -> Candidates:
        if chunk.start >= self.total_rows:
            return NO_CANDIDATES
        length = self.stretch_length
        # A chunk may hold all the rows that matter, but a streamed one pays to copy what it offers.
        offer = min(self.quota, max(chunk.size // 32, 2 * self.quota // self.chunks, 64))
        distances, picks = near = near.within(self.depth)
        if picks is not None and not len(picks):
            return NO_CANDIDATES
        if picks is not None and len(picks) <= offer * (8 if self.is_cheap_to_copy else 1):
            keys = np.full(len(picks), -np.inf)
            if any_violated:
                np.copyto(keys, uniforms(self.seed, chunk.start, picks), where=distances > 0)
        else:
            distances = near.of_every_row(chunk.size)
            picks, keys = self._chosen(chunk, distances, any_violated, offer, length)
            distances = distances[picks]
        return Candidates([chunk.lend(picks)], distances, keys, (chunk.start + picks) // length)

    def _chosen(
        self, chunk: Chunk, distances: Floats, any_violated: bool, offer: int, length: int
    ) -> tuple[Indices, Floats]:
        """Up to `offer` rows of each kind, with their random keys."""
        keep, drawn, random_keys = np.zeros(chunk.size, bool), np.zeros(0, np.int64), np.zeros(0)
        if any_violated:
            violated = np.flatnonzero(distances > 0)
            random_keys = uniforms(self.seed, chunk.start, violated)
            winners = largest_keys(random_keys, offer)
            drawn, random_keys = violated[winners], random_keys[winners]
            keep[drawn] = True
            if len(violated) >= offer:
                keep[violated[largest_keys(distances[violated], offer)]] = True
            else:
                keep[largest_keys(distances, offer)] = True
        head = min(-chunk.start % length, chunk.size)
        tail = chunk.size - (chunk.size - head) % length
        keep[np.arange(head, tail, length) + distances[head:tail].reshape(-1, length).argmax(1)] = 1
        for start, stop in ((0, head), (tail, chunk.size)):
            if start < stop:
                keep[start + distances[start:stop].argmax()] = True

        picks = np.flatnonzero(keep)
        picks = picks[distances[picks] > -np.inf]  # Zero rows and rows with no side are left out.
        picked_keys = np.full(len(picks), -np.inf)
        picked_keys[np.searchsorted(picks, drawn)] = random_keys
        return picks, picked_keys

    def merged(self, left: Candidates, right: Candidates) -> Candidates:
        if not (left.parts and right.parts):
            return right if right.parts else left
        keys = (np.concatenate(pair) for pair in zip(left[1:], right[1:], strict=True))
        both = Candidates(left.parts + right.parts, *keys)
        return both.best(self.quota) if len(both.distances) > 4 * self.quota else both


@dataclass
class Scan(Question[tuple[Residual, Candidates]]):
    """The residual, and the rows that matter most at its point."""

    measure: Measure
    shortlist: Shortlist

    worth_threads = WORTH_THREADS_IN_PYTHON

    @property
    def x(self) -> Floats:
        return self.measure.x

    @property
    def share(self) -> float:
        return 2 * self.shortlist.quota / self.shortlist.total_rows

    def answer(self, chunk: Chunk, position: Position) -> tuple[Residual, Candidates]:
        residual, near = self.shortlist.measured(self.measure, chunk, position)
        return residual, self.shortlist.of(chunk, near, residual.largest > 0)

    def combine(
        self, left: tuple[Residual, Candidates], right: tuple[Residual, Candidates]
    ) -> tuple[Residual, Candidates]:
        return left[0].merged(right[0]), self.shortlist.merged(left[1], right[1])


def largest_keys(keys: Floats, count: int) -> Indices:
    """Where the `count` largest keys above -inf are."""
    least = _kth_largest(keys, count) if len(keys) > count > 0 else -np.inf
    top = np.flatnonzero(keys >= least if least > -np.inf else keys > least)
    if (surplus := len(top) - count) > 0:
        tied = np.flatnonzero(keys[top] == least) if count else np.arange(surplus)
        top = np.delete(top, tied[np.arange(surplus) * len(tied) // surplus])
    return top


def worst_and_random(
    candidates: Indices, slack: Floats, count: int, rng: np.random.Generator
) -> Indices:
    """Half of `count` by least slack; the other half, drawn at random, keeps near copies out."""
    if len(candidates) <= count:
        return candidates
    chosen = rng.random(len(candidates), np.float32) < count / 2 / len(candidates)
    chosen[largest_keys(-slack[candidates], count // 2)] = True
    return np.asarray(candidates[chosen])


def _kth_largest(keys: Floats, k: int) -> float:
    """A sample rules most keys out first, for NumPy's partition is slow on many ties."""
    rank = int(1.3 * k / _STRIDE) + 12
    if 2 * rank * _STRIDE < len(keys):
        guess = np.sort(keys[::_STRIDE])[-rank]
        if len(above := keys[keys > guess]) >= k:
            keys = above
        elif len(above) + np.count_nonzero(keys == guess) >= k:
            return float(guess)
    return float(np.partition(keys, -k)[-k])


def _stretch_maxima(distances: Floats, stretches: Indices) -> Mask:
    """Marks the first row of greatest distance in each stretch."""
    maxima = np.zeros(len(distances), bool)
    if len(distances):
        starts = _firsts(stretches)
        group = starts.cumsum() - 1
        greatest = np.maximum.reduceat(distances, starts.nonzero()[0])
        tied = (distances == greatest[group]).nonzero()[0]
        maxima[tied[_firsts(group[tied])]] = True
    return maxima


def _firsts(groups: Indices) -> Mask:
    """Marks where each run of equal numbers begins."""
    firsts = np.ones(len(groups), bool)
    np.not_equal(groups[1:], groups[:-1], out=firsts[1:])
    return firsts


@dataclass
class Sample(Listing[Picked]):
    """A random `fraction` of each chunk's rows, one from each stretch. They are unchecked."""

    fraction: float
    seed: tuple[int, ...]
    whole_from: int  # chunks that start here or later are taken whole: they hold the bounds
    most_equations: int = 0  # A chunk adds its hard equations, if it has no more. They always bind.

    worth_threads = math.inf  # It reads no entry of a chunk that is loaded.

    def answer(self, chunk: Chunk, position: Position) -> list[Picked]:
        if not isinstance(chunk.rows.A, np.ndarray):
            chunk.check_pointers()
        fraction = 1 if chunk.start >= self.whole_from else min(1, self.fraction)
        if (count := math.ceil(fraction * chunk.size)) == chunk.size:
            return [chunk.lend(np.arange(count))]
        edges, rows = np.arange(0, (count + 1) * chunk.size, chunk.size) // count, chunk.rows
        starts = edges[:-1]
        offsets = uniforms(self.seed, chunk.start, starts) * (edges[1:] - starts)
        picks = starts + offsets.astype(np.int64)
        if self.most_equations and rows.lower is not None:
            is_equation = rows.upper == rows.lower
            if rows.weights is not None:
                is_equation &= rows.weights == np.inf
            if 0 < np.count_nonzero(is_equation) <= self.most_equations:
                picks = np.union1d(picks, np.flatnonzero(is_equation))
        return [chunk.lend(picks)]
