"""The sides that are kept so far, with the bounds."""

import numpy as np

from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.rows import Picked, gather
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort, pieces
from grabp_dist._methods.redundancy.dual_simplex import (
    BROKEN,
    IMPLIED,
    IN_DOUBT,
    Basis,
    Findings,
    Polyhedron,
    judge,
)
from grabp_dist._methods.redundancy.sides import Frame, Sides, side_ids
from grabp_dist._methods.redundancy.witnesses import mark_needed

# A side has a witness among the kept sides, or one among all sides, which no new one can spoil.
_FIELDS = np.dtype(
    [("id", "i8"), ("number", "i8"), ("is_equation", "?"), ("has_witness", "?"), ("is_sure", "?")]
)


class Region:
    def __init__(self, frame: Frame, bounds: list[Picked], effort: Effort) -> None:
        self.frame, self._effort, n = frame, effort, len(frame.origin)
        self.kept = np.zeros(0, _FIELDS)  # An id comes from the row's position in A.
        self.doubts = 0  # The last pruning could not judge so many kept sides.
        self._sides = Sides(np.zeros((0, n)), *np.zeros((3, 0)))
        self._bounds = self._sides_of(bounds)[0]
        self._limits = np.full((2, n), np.inf)  # The bounds alone make this box.
        places, columns = np.nonzero(self._bounds.normals)
        is_lower = (self._bounds.normals[places, columns] < 0).astype(int)
        self._limits[is_lower, columns] = self._bounds.slacks
        self._box, self._is_boxed = self._limits, True

    def polyhedron(self) -> Polyhedron:
        return self._within(self._box)

    def tighten_box(self) -> None:
        if not self._is_boxed:
            axes = np.vstack([identity := np.eye(len(self.frame.origin)), -identity])
            bounds = self._judge(self.polyhedron(), axes, np.full(len(axes), -np.inf)).bounds
            self._box, self._is_boxed = np.minimum(self._box, bounds.reshape(2, -1)), True

    def take_in(self, parts: list[Picked], ids: Indices | None = None) -> bool:
        """Both sides of these rows, or those among `ids`. Returns whether any is new.

        Of equal rows, one is then kept whole and not a side of each.
        """
        sides, found = self._sides_of(parts)
        is_new = ~np.isin(found["id"], self.kept["id"])
        is_new &= ids is None or np.isin(found["id"], ids)
        self._sides = _joined(self._sides, sides.take(is_new))
        self.kept = np.append(self.kept, found[is_new])
        if is_new.any():
            self._is_boxed, self.kept["has_witness"] = False, self.kept["is_sure"]
        return bool(is_new.any())

    def take_in_all(self, parts: list[Picked]) -> None:
        """Every row of a small system, less the sides that the clearly needed ones imply."""
        self.take_in(parts)
        self.kept["is_sure"] = is_needed = self._find_witnesses()
        sides, kept, others = self._sides, self.kept, np.flatnonzero(~is_needed)
        self.keep(is_needed)
        if len(others) > settings.SIDES_PER_BOX_SIDE * 2 * len(self.frame.origin):
            self.tighten_box()
        found = self._judge(self.polyhedron(), sides.normals[others], sides.levels[others])
        is_needed[others] = found.outcomes != IMPLIED
        self._sides, self.kept = sides.take(is_needed), kept[is_needed]

    def witnesses(self, parts: list[Picked]) -> Floats:
        """(n, r): directions in which the region breaks these rows."""
        sides = self._sides_of(parts)[0]
        outcomes, _, witnesses = self._judge(self.polyhedron(), sides.normals, sides.levels)
        return np.ascontiguousarray(witnesses[outcomes == BROKEN].T)

    def prune(self) -> None:
        """Drop sides that the others imply but for rounding. The region stays as it is."""
        self.keep(self.essential(with_tolerance=False))

    def essential(self, with_tolerance: bool) -> Mask:
        """Marks sides that imply all the others, and of which none can be left out."""
        sides, region = self._sides, self._within(self._limits)
        levels = sides.levels if with_tolerance else sides.slacks + sides.noise
        places, outcomes = np.flatnonzero(~self._find_witnesses()), np.full(len(levels), BROKEN)
        found = self._judge(region, sides.normals[places], levels[places], places)
        outcomes[places] = found.outcomes
        # Two sides may each imply the other, so they leave in turn: equations and first rows last.
        order = np.lexsort([-self.kept["number"], self.kept["is_equation"]])
        for k in order[outcomes[order] != BROKEN, None]:
            outcomes[k] = self._judge(region, sides.normals[k], levels[k], k).outcomes
            region.slacks[k[outcomes[k] == IMPLIED]] = np.inf
        self.doubts = int(np.count_nonzero(outcomes == IN_DOUBT))
        return np.asarray(outcomes != IMPLIED)

    def keep(self, wanted: Mask, is_same_region: bool = True) -> None:
        self._sides, self.kept = self._sides.take(wanted), self.kept[wanted]
        if not is_same_region:
            self._box, self._is_boxed = self._limits, False

    def _find_witnesses(self) -> Mask:
        """Marks sides that the others do not imply, even with the tolerance."""
        region, levels = self._within(self._limits), self._sides.levels
        marks, (count, n) = self.kept["has_witness"].copy(), region.normals.shape
        height = 1 + int(settings.SIFTING_WORK / 4 / (1 + count * n * n))

        def search(run: tuple[int, int]) -> None:
            work, excess = np.empty((n + 1, n)), np.empty(count)
            for start in range(*run, height):
                self._effort.poll()
                part = slice(start, min(start + height, run[1]))
                mark_needed(region, start, levels[part], work, excess, marks[part])

        unmarked = float(np.count_nonzero(~marks))
        self._effort.map(search, pieces(len(levels), unmarked * count * n * n))
        self.kept["has_witness"] = marks
        return marks

    def _within(self, box: Floats) -> Polyhedron:
        normals, slacks, noise, _ = _joined(self._sides, self._bounds)
        return Polyhedron(normals, np.ascontiguousarray(normals.T), slacks, noise, box)

    def _sides_of(self, parts: list[Picked]) -> tuple[Sides, np.ndarray]:
        if not (parts := [part for part in parts if len(part.picks)]):
            return self._sides.take(slice(0)), self.kept[:0]
        rows = gather(parts)
        ids = side_ids(rows, norms := row_norms(rows.A))
        found, picks = np.zeros(len(ids), _FIELDS), ids >> 1
        found["id"] = 2 * rows.known_positions[picks] + (ids & 1)
        found["number"] = rows.known_numbers[picks]
        found["is_equation"] = (rows.upper == rows.lower_or_infinite)[picks]
        return self.frame.sides(rows, norms, ids), found

    def _judge(
        self, region: Polyhedron, normals: Floats, levels: Floats, own: Indices | None = None
    ) -> Findings:
        (count, n), found = normals.shape, Findings.for_sides(normals)
        if not count:
            return found
        left_out = np.full(count, -1) if own is None else own

        def judge_run(run: tuple[int, int]) -> None:
            (start, stop), basis = run, Basis.for_region(region)
            copy, budget = region._replace(slacks=region.slacks.copy()), settings.SIFTING_WORK / 4
            while start < stop:
                self._effort.poll()
                rest = slice(start, stop)
                given = normals[rest], levels[rest], left_out[rest]
                part = Findings._make(field[rest] for field in found)
                start += judge(copy, basis, *given, budget, -1, part)[0]

        self._effort.map(judge_run, pieces(count, 10.0 * count * n * region.normals.size))
        return found


def _joined(first: Sides, second: Sides) -> Sides:
    return Sides._make(map(np.concatenate, zip(first, second, strict=True)))
