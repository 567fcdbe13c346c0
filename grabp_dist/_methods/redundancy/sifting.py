"""The scan of `reduce`. Chunks keep nothing of it: the question says which sides are still open."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.left_rows import Addressed
from grabp_dist._blocks.trail import Position
from grabp_dist._core.rows import Picked, subsets
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods import settings
from grabp_dist._methods.redundancy.dual_simplex import IMPLIED, Basis, Findings, Polyhedron, judge
from grabp_dist._methods.redundancy.sides import Frame, shoot, side_ids

_ENTRIES_AT_ONCE = 2**16


class OpenSides(NamedTuple):
    """Those of a chunk that are neither kept nor dropped, as compressed bits."""

    bits: bytes
    total: int

    @classmethod
    def of(cls, is_open: Mask) -> "OpenSides":
        return cls(zlib.compress(np.packbits(is_open).data, 1), int(np.count_nonzero(is_open)))

    def mask(self, rows: int) -> Mask:
        packed = np.frombuffer(zlib.decompress(self.bits), np.uint8)
        return np.unpackbits(packed, count=2 * rows).view(bool)


class Sifted(NamedTuple):
    open_sides: dict[int, OpenSides]
    read: int
    nearness: Floats  # This is one over the distance at which each ray first meets a side.
    hits: Indices  # These are the positions of those sides' rows, or -1.
    hit_rows: list[Picked]
    unimplied: list[Picked]  # The region does not imply these rows.
    draws: Floats  # The unimplied rows compete by these random keys.


@dataclass
class Sift(Addressed[Sifted]):
    """A parcel has the chunk's `OpenSides`, or None if all are; and the ids of its kept sides."""

    frame: Frame
    region: Polyhedron
    rays: Floats  # Each column is a ray.
    wanted: int  # So many unimplied rows are wanted in all.
    quota: int  # One chunk gives at most so many.
    seed: tuple[int, ...]

    def answer(self, chunk: Chunk, position: Position) -> Sifted:
        chunk.check()
        known, kept = self.parcels[chunk.index]
        is_open = known.mask(chunk.size) if known else np.zeros(2 * chunk.size, bool)
        if not known:
            is_open[side_ids(chunk.rows, chunk.norms)] = True
        is_open[kept] = False
        read = int(np.count_nonzero(is_open[::2] | is_open[1::2])) if self.rays.size else 0
        nearness, hits = self._shoot(chunk, is_open)
        rng = np.random.default_rng([*self.seed, chunk.index])
        judged, unimplied = self._judge(chunk, is_open, rng)
        return Sifted(
            {chunk.index: OpenSides.of(is_open)},
            read or judged,
            nearness,
            np.where(hits < 0, -1, chunk.start + hits),
            [chunk.lend(np.unique(hits[hits >= 0]))],
            [chunk.lend(unimplied)],
            rng.random(len(unimplied)),
        )

    def combine(self, left: Sifted, right: Sifted) -> Sifted:
        hits = np.where(right.nearness > left.nearness, right.hits, left.hits)
        parts, draws = left.hit_rows + right.hit_rows, np.append(left.draws, right.draws)
        positions = np.concatenate([hits[:0], *(part.positions for part in parts)])
        is_drawn = np.zeros(len(draws), bool)
        is_drawn[largest_keys(draws, self.wanted)] = True
        return Sifted(
            left.open_sides | right.open_sides,
            left.read + right.read,
            np.maximum(left.nearness, right.nearness),
            hits,
            subsets(parts, np.isin(positions, hits)),
            subsets(left.unimplied + right.unimplied, is_drawn),
            draws[is_drawn],
        )

    def _shoot(self, chunk: Chunk, is_open: Mask) -> tuple[Floats, Indices]:
        count = self.rays.shape[1]
        nearness, hits, scratch = np.zeros(count), np.full(count, -2), np.empty(count)
        for ids in _batches(np.flatnonzero(is_open), chunk.columns) if count else ():
            sides = self.frame.sides(chunk.rows, chunk.norms, ids)
            shoot(sides, ids, self.region.box, self.rays, scratch, nearness, hits, is_open)
        return nearness, hits >> 1

    def _judge(self, chunk: Chunk, is_open: Mask, rng: np.random.Generator) -> tuple[int, Indices]:
        """Open sides in random order, until enough are not implied or the work is used up."""
        budget = max(settings.SIFTING_WORK, settings.SIFTING_WORK_PER_BYTE * chunk.nbytes)
        basis, judged, failed = Basis.for_region(self.region), 0, np.zeros(0, np.int64)
        for ids in _batches(rng.permutation(np.flatnonzero(is_open)), chunk.columns):
            sides = self.frame.sides(chunk.rows, chunk.norms, ids)
            found = Findings.for_sides(sides.normals)
            limits, own = (float(budget), self.quota - len(failed)), np.full(len(ids), -1)
            done, work = judge(self.region, basis, sides.normals, sides.levels, own, *limits, found)
            outcomes = found.outcomes
            is_open[ids[outcomes == IMPLIED]] = False
            failed = np.append(failed, ids[outcomes > IMPLIED])
            judged, budget = judged + done, budget - work
            if budget < 0 or len(failed) == self.quota:
                break
        return min(judged, chunk.size), np.unique(failed >> 1)


def _batches(ids: Indices, columns: int) -> list[Indices]:
    return np.array_split(ids, 1 + len(ids) * columns // _ENTRIES_AT_ONCE)
