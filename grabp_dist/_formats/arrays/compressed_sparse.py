"""Sparse matrices from the index arrays in a file, which SciPy's compiled code takes on trust."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Matrix
from grabp_dist._formats.contents import check_real
from grabp_dist._formats.limits import check_shape


def checked_sparse(
    place: object, layout: str, shape: tuple[int, ...], data: Any, indices: Any, pointers: Any
) -> Matrix:
    """A CSR, CSC or BSR array, as `layout` says, once every index is known to be in range."""
    import scipy.sparse

    check_real(place, data.dtype)
    check_shape(place, shape, data.size)
    try:
        if indices.dtype.kind not in "iu" or pointers.dtype.kind not in "iu":
            raise ValueError("its indices are not integers")
        if (pointers[1:] < pointers[:-1]).any() or pointers.max(initial=0) > len(indices):
            raise ValueError("its index pointers are out of order")
        if indices[: pointers[-1]].max(initial=0) > max(shape):
            raise ValueError("an index is out of range")
        data = data.astype(np.float32 if data.dtype == np.float32 else np.float64, copy=False)
        matrix = getattr(scipy.sparse, f"{layout}_array")((data, indices, pointers), shape=shape)
        matrix.check_format(full_check=True)
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"{place}: the sparse matrix is damaged: {error}") from error
    return matrix
