"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

# A 2-d NumPy array or a SciPy CSR array, in memory. SciPy ships no type information.
Matrix: TypeAlias = Any

NO_ROWS: Indices = np.zeros(0, np.int64)
