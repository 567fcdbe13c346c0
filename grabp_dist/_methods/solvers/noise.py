"""Rows that are only rounding noise beside their columns."""

import numpy as np

from grabp_dist._blocks.scaling import reciprocal, row_norms
from grabp_dist._core.rounding import NOISE
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.solvers.subsystem import Subsystem

# Rows of every size are a matter of units. Noise stands apart, with few rows in this range.
_BETWEEN, _MOST_BETWEEN = (10 * NOISE, 1e-7), 0.1
_TELLING = 1e-6  # A row with less than this share of a proof's largest term does not matter.


def noise_rows_under(subsystem: Subsystem, weights: Floats) -> Indices:
    """The numbers of the hard rows of noise on which these weights rest, the heaviest first."""
    rows, norms, support = subsystem.rows, subsystem.norms, np.flatnonzero(weights != 0)
    is_suspect = (norms[support] > 0) & (norms[support] < 10 * NOISE * subsystem.longest)
    if not is_suspect.any():
        return support[:0]
    largest = subsystem.column_maxima()
    # A column that has nothing but noise is compared with the others.
    is_seen = largest > NOISE * largest.max()
    sizes = row_norms(rows.A, reciprocal(np.where(is_seen, largest, np.median(largest[is_seen]))))
    is_between = (_BETWEEN[0] < sizes) & (sizes < _BETWEEN[1])
    if is_between.mean(where=subsystem.has_say) > _MOST_BETWEEN:
        return support[:0]
    terms = np.abs(weights[support]) * sizes[support]
    is_suspect &= (sizes[support] < NOISE) & (terms > _TELLING * terms.max())
    is_suspect &= np.where(weights > 0, *rows.side_weights)[support] == np.inf
    picks = support[is_suspect][np.argsort(-terms[is_suspect], kind="stable")]
    numbers = rows.known_numbers[picks]
    return np.asarray(numbers[(numbers >= 0) & (numbers < subsystem.first_bound)])
