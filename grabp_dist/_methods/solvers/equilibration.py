"""Column scales that even out a matrix of unit rows, by Sinkhorn's iteration."""

import numpy as np

from grabp_dist._blocks.scaling import (
    column_shares,
    column_squares,
    power_of_two,
    reciprocal,
    row_norms,
    scaled,
)
from grabp_dist._core.rounding import NOISE
from grabp_dist._core.types import Floats, Mask, Matrix
from grabp_dist._methods.placement.matrix import by_blocks, gathered, largest_entries, stacked

EVEN_ENOUGH = (4.0, 1.5)  # Scaling starts and stops at these ratios of column lengths.
_ENTRIES_PER_COLUMN = 96  # So many tell a column's scale.
_MOST_SWEEPS = 30
_SUSPECT = 1e3  # Such a ratio of scales may come from evening out noise.


def evening_scale(A: Matrix, norms: Floats) -> Floats | None:
    """Powers of two; None if the columns are even.

    Each column aims at the weight that it would have if all entries were equal: equal weights may
    be out of reach, and then the scales run away.
    """
    scale, sample = _scale_by_a_sample(A, norms)
    if scale.max() > _SUSPECT * scale.min() and _has_noise(A, sample):
        clean = without_noise(gathered(A))
        scale = _scale_by_a_sample(clean, row_norms(clean))[0]
    return power_of_two(scale) if (scale != 1).any() else None


def _scale_by_a_sample(A: Matrix, norms: Floats) -> tuple[Floats, Matrix]:
    few = slice(None, None, max(1, A.size // max(1, _ENTRIES_PER_COLUMN * A.shape[1])))
    part = A[few] if few.step > 1 else A
    telling, targets = _column_shares(part)
    if targets.min(initial=np.inf) > targets.max(initial=0) / 8:  # No column is rare.
        A, norms = part, norms[few]
    else:
        telling, targets = _column_shares(A)
    return _sinkhorn(A, norms, telling, targets), part


def _sinkhorn(A: Matrix, norms: Floats, telling: Mask, targets: Floats) -> Floats:
    weights, scale, used = telling * reciprocal(norms), np.ones(A.shape[1]), targets > 0
    for sweep in range(_MOST_SWEEPS if used.any() else 0):
        lengths = np.sqrt(column_squares(A, weights)[used] / targets[used]) * scale[used]
        if lengths.max() < EVEN_ENOUGH[sweep > 0] * lengths.min():
            break
        scale[used] /= np.maximum(lengths, 1e-100)
        scale[used] /= np.median(scale[used])
        weights = telling * reciprocal(row_norms(A, scale))
    return scale


def _column_shares(A: Matrix) -> tuple[Mask, Floats]:
    """A row of one entry is a bound in all but name, and tells nothing of scale."""
    blocks = by_blocks(A, column_shares)
    telling = stacked([(rows, found[0]) for rows, found in blocks])
    return telling, np.sum([found[1] for _, found in blocks], axis=0)


def _inverse_maxima(A: Matrix) -> Floats:
    return reciprocal(largest_entries(A, np.zeros(A.shape[0], bool)))


def _has_noise(A: Matrix, sample: Matrix) -> bool:
    sample = gathered(sample)
    return without_noise(sample, _inverse_maxima(A)) is not sample


def without_noise(A: Matrix, columns: Floats | None = None) -> Matrix:
    """An entry of noise is tiny in its row, once each column has been divided by its largest.

    A matrix that has none is returned as it is.
    """
    entries = A if isinstance(A, np.ndarray) else A.data
    sizes = np.abs(entries)
    if not ((sizes > 0) & (sizes < NOISE * sizes.max(initial=0))).any():
        return A
    columns = _inverse_maxima(A) if columns is None else columns
    shares = scaled(A, reciprocal(row_norms(A, columns)), columns)
    is_noise = (np.abs(shares if isinstance(A, np.ndarray) else shares.data) < NOISE) & (sizes > 0)
    if not is_noise.any():
        return A
    clean = A.copy()
    (clean if isinstance(A, np.ndarray) else clean.data)[is_noise] = 0
    return clean
