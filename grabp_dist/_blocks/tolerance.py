"""The "rows" rule: a side is met if it is passed by at most tol times its `side_scale`.

These functions take numbers in kernels, and arrays elsewhere.
"""

from typing import Any

import numpy as np

from grabp_dist._blocks.jit import shared_with_kernels


@shared_with_kernels
def row_unit(norm: Any) -> Any:
    """The least size by which a row of this length is measured."""
    return np.minimum(1.0, norm)


@shared_with_kernels
def side_scale(norm: Any, side: Any) -> Any:
    return row_unit(norm) + np.abs(side)
