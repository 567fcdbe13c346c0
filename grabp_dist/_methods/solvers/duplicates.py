"""Soft rows that repeat, merged into one that has all their weight."""

from dataclasses import dataclass, replace

import numpy as np

from grabp_dist._blocks.scaling import column_squares, reciprocal
from grabp_dist._core.rows import Rows, take_rows
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.placement.matrix import gathered_rows
from grabp_dist._methods.solvers.subsystem import Subsystem

_HASHES = 2  # Different rows agree in one hash once in 1e15 pairs, and there may be 1e14.


@dataclass(frozen=True)
class Merged:
    subsystem: Subsystem
    given: Rows
    groups: Indices  # This is the merged row for each given one.

    @classmethod
    def if_repeated(cls, subsystem: Subsystem) -> "Merged | None":
        rows, size = subsystem.rows, subsystem.size
        if rows.weights is None or size < settings.FEWEST_TO_MERGE:
            return None
        some = np.unique(np.random.default_rng(0).integers(size, size=settings.REPEATS_SAMPLE))
        sample = gathered_rows(take_rows(rows, some))
        lengths = np.sqrt(column_squares(sample.A, np.ones(len(some))))
        probes = np.random.default_rng(0).uniform(1, 2, (_HASHES, len(lengths)))
        probes /= np.where(lengths > 0, lengths, 1)
        if len(some) - len(_groups(sample, probes)[0]) < settings.TELLING_REPEATS:
            return None
        firsts, groups = _groups(rows, probes)
        if len(firsts) > settings.MOST_DISTINCT * size:
            return None
        part = subsystem.part(firsts)
        weights = (
            np.bincount(groups, side, len(firsts)).astype(float) for side in rows.side_weights
        )
        merged = replace(part, rows=part.rows.weighted(*weights), whole=subsystem.whole)
        return cls(merged, rows, groups)

    def shared(self, duals: Floats) -> Floats:
        """Each row takes its part of its group's dual weight."""
        totals = np.where(duals > 0, *self.subsystem.rows.side_weights)
        duals, is_hard = duals[self.groups], (totals == np.inf)[self.groups]
        shares = np.where(duals > 0, *self.given.side_weights) * reciprocal(totals)[self.groups]
        return duals * np.where(is_hard, 1, shares)


def _groups(rows: Rows, probes: Floats) -> tuple[Indices, Indices]:
    """The first row of each group, rising, and each row's group. Hard and crossed rows stay alone.

    Rows are told apart by random sums. A false match could cost a verdict but never give one,
    since that is tested on the user's own rows.
    """
    lower = rows.lower_or_infinite
    keys = [*(rows.A @ probe for probe in probes), rows.upper, lower]
    order = np.lexsort([lower, rows.upper, keys[0]])
    is_new = ((np.maximum(*rows.side_weights) == np.inf) | (lower > rows.upper))[order]
    is_new[1:] |= is_new[:-1].copy()
    for key in keys:
        ranked = key[order]
        is_new[1:] |= ranked[1:] != ranked[:-1]
    is_new[0] = True
    firsts, groups = order[is_new], np.empty(len(order), np.int64)
    groups[order] = np.argsort(np.argsort(firsts))[np.cumsum(is_new) - 1]
    return np.sort(firsts), groups
