"""Moving a point away from the nearest boundaries of a sample of rows.

The boundaries of the rows outside the sample lie among those, so the scan that follows finds far
fewer violations, and often none.
"""

import numpy as np

from grabp_dist._blocks.scaling import reciprocal
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import Floats
from grabp_dist._methods import settings


def centred(rows: Rows, norms: Floats, x: Floats, stands_for: int) -> Floats:
    """x, which meets these rows, after some descent steps that keep it so.

    The rows are a random sample of `stands_for` rows, or the nearest of such a sample.
    """
    A, inverse = rows.A, reciprocal(norms)

    def distances_at(values: Floats) -> Floats:
        excess = np.maximum(values - rows.upper, rows.lower_or_infinite - values)
        return np.where(norms > 0, excess * inverse, -np.inf)

    values = A @ x
    distances = distances_at(values)
    count = int(min(settings.CENTRING_SHARE * stands_for, np.isfinite(distances).sum() / 2))
    for _ in range(settings.CENTRING_STEPS if count else 0):
        # The nearest rows are treated as violated, by how much nearer they are than the rest.
        near = np.sort(np.argpartition(distances, -count)[-count:])
        upper = rows.upper[near] - values[near] <= values[near] - rows.lower_or_infinite[near]
        pull = (distances[near] - distances[near].min()) * np.where(upper, 1, -1)
        direction = (pull * inverse[near]) @ A[near]
        rates = A @ direction
        step = direction @ direction / np.square(rates[near] * inverse[near]).sum()
        values = values - step * rates
        distances = distances_at(values)
        if not distances.max() <= 0:
            break
        x = x - step * direction
    return x
