"""Operations on one row, for use inside kernels: a dense and a CSR form of each.

A matrix is a 2-d array of any layout, or a tuple (data, indices, indptr). Sums are in float64.
A dense row is summed in the same order whatever the layout, and a CSR row in SciPy's order.
`scratch` is an n-vector: of the matrix's type if dense, and float64 zeros if CSR.
`upcoming` is a row that will soon be read.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from grabp_dist._blocks.jit import INLINED, inlined, subroutine
from grabp_dist._blocks.simd import prefetch, prefetching_row_sums, row_sums
from grabp_dist._core.types import Floats

_TINY, _HUGE = 1e-280, 1e280


def _by_format(dense: Any, csr: Any, strided: Any = None) -> Callable[..., Any]:
    """One name for several functions, chosen at compile time by the matrix's type."""

    def operation(A: Any, *args: Any) -> Any:
        raise TypeError("row operations exist only inside kernels")

    def choose(A: Any, *args: Any) -> Any:
        if not isinstance(A, types.Array):
            return csr
        return dense if A.layout == "C" or strided is None else strided

    overload(operation, jit_options=INLINED, strict=False)(choose)
    return operation


@subroutine
def _scaled_length(values: Any) -> float:
    """The 2-norm where its square would leave float64's range. NaN if an entry is not finite."""
    largest = 0.0
    for value in values:
        if not math.isfinite(np.float64(value)):
            return math.nan
        largest = max(largest, abs(np.float64(value)))
    if largest == 0.0:
        return 0.0
    squares = 0.0
    for value in values:
        squares += (value / largest) ** 2
    return largest * math.sqrt(squares)


@subroutine
def fill(values: Floats, value: float) -> None:
    """Numba's own `values[:] = value` is some 300 instructions at each place."""
    for j in range(values.size):
        values[j] = value


@subroutine
def _gather(A: Any, i: int, scratch: Any) -> Any:
    for j in range(scratch.size):
        scratch[j] = A[i, j]
    return scratch


def _dense_dot(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> Any:
    return prefetching_row_sums(A[i], x, np.int64(A.ctypes.data) + upcoming * A.strides[0])[0]


def _strided_dot(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> Any:
    return row_sums(_gather(A, i, scratch), x)[0]


def _csr_dot(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> float:
    data, indices, indptr = A
    # Unsigned indices spare Numba its test for negative ones.
    ahead = np.int64(indptr[np.uint64(upcoming)])
    prefetch(np.int64(data.ctypes.data) + ahead * data.itemsize)
    prefetch(np.int64(indices.ctypes.data) + ahead * indices.itemsize)
    total = 0.0
    for k in range(np.uint64(indptr[np.uint64(i)]), np.uint64(indptr[np.uint64(i + 1)])):
        total += data[k] * x[np.uint64(indices[k])]
    return total


def _dense_dot_and_norm(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> Any:
    address = np.int64(A.ctypes.data) + upcoming * A.strides[0]
    value, squares, _ = prefetching_row_sums(A[i], x, address)
    return value, math.sqrt(squares) if _TINY < squares < _HUGE else _scaled_length(A[i])


def _strided_dot_and_norm(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> Any:
    value, squares, _ = row_sums(_gather(A, i, scratch), x)
    return value, math.sqrt(squares) if _TINY < squares < _HUGE else _scaled_length(scratch)


def _csr_dot_and_norm(A: Any, i: int, upcoming: int, x: Floats, scratch: Any) -> Any:
    """Also checks the row's structure, which nothing has yet: the norm is NaN if it is broken."""
    data, indices, indptr = A
    if not 0 <= indptr[i] <= indptr[i + 1] <= min(data.size, indices.size):
        return 0.0, math.nan
    start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
    total, squares, previous, ascending = 0.0, 0.0, -1, True
    for k in range(start, stop):
        column = np.uint64(np.int64(indices[k]))
        if column >= np.uint64(x.size):
            return 0.0, math.nan
        total += data[k] * x[column]
        squares += np.float64(data[k]) ** 2
        ascending &= indices[k] > previous
        previous = indices[k]
    if not _TINY < squares < _HUGE:
        return total, _scaled_length(data[start:stop])
    if not ascending:
        # A column may be listed twice, and its entries add up before they are squared.
        for k in range(start, stop):
            scratch[indices[k]] += data[k]
        squares = 0.0
        for k in range(start, stop):
            squares += scratch[indices[k]] ** 2
            scratch[indices[k]] = 0.0
    return total, math.sqrt(squares)


def _dense_add_row(A: Any, i: int, weight: float, out: Floats) -> None:
    for j in range(out.size):
        out[j] += weight * A[i, j]


def _csr_add_row(A: Any, i: int, weight: float, out: Floats) -> None:
    data, indices, indptr = A
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] += weight * data[k]


def _dense_add_sizes(A: Any, i: int, weight: float, out: Floats) -> None:
    for j in range(out.size):
        out[j] += weight * abs(np.float64(A[i, j]))


def _csr_add_sizes(A: Any, i: int, weight: float, out: Floats) -> None:
    data, indices, indptr = A
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] += weight * abs(np.float64(data[k]))


def _dense_add_rows_and_sizes(A: Any, rows: Any, weights: Floats, sums: Floats) -> None:
    """Four rows at a time, for the sums' loads and stores are most of the work."""
    total, sizes, whole = sums[0], sums[1], rows.size - rows.size % 4
    for k in range(0, whole, 4):
        a, b, c, d = A[rows[k]], A[rows[k + 1]], A[rows[k + 2]], A[rows[k + 3]]
        p, q, r, s = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for j in range(total.size):
            e, f, g, h = p * a[j], q * b[j], r * c[j], s * d[j]
            total[j] += (e + f) + (g + h)
            sizes[j] += (abs(e) + abs(f)) + (abs(g) + abs(h))
    for k in range(whole, rows.size):
        add_row(A, rows[k], weights[k], total)
        add_sizes(A, rows[k], abs(weights[k]), sizes)


def _csr_add_rows_and_sizes(A: Any, rows: Any, weights: Floats, sums: Floats) -> None:
    for k in range(rows.size):
        add_row(A, rows[k], weights[k], sums[0])
        add_sizes(A, rows[k], abs(weights[k]), sums[1])


def _dense_raise_to_sizes(A: Any, i: int, out: Floats) -> None:
    for j in range(out.size):
        out[j] = max(out[j], abs(A[i, j]))


def _csr_raise_to_sizes(A: Any, i: int, out: Floats) -> None:
    data, indices, indptr = A
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] = max(out[np.uint64(indices[k])], abs(data[k]))


def _dense_add_squares(A: Any, i: int, weight: float, out: Floats) -> None:
    for j in range(out.size):
        out[j] += weight * A[i, j] * A[i, j]


def _csr_add_squares(A: Any, i: int, weight: float, out: Floats) -> None:
    data, indices, indptr = A
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] += weight * data[k] * data[k]


def _dense_add_scaled_squares(A: Any, i: int, factor: float, out: Floats) -> None:
    for j in range(out.size):
        out[j] += (factor * A[i, j]) ** 2


def _csr_add_scaled_squares(A: Any, i: int, factor: float, out: Floats) -> None:
    data, indices, indptr = A
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] += (factor * data[k]) ** 2


def _dense_add_share(A: Any, i: int, out: Floats) -> bool:
    count = 0
    for j in range(out.size):
        count += A[i, j] != 0.0
    share = 1.0 / count if count > 1 else 0.0
    for j in range(out.size):
        out[j] += share if A[i, j] != 0.0 else 0.0
    return count > 1


def _csr_add_share(A: Any, i: int, out: Floats) -> bool:
    data, indices, indptr = A
    count = indptr[i + 1] - indptr[i]
    share = 1.0 / count if count > 1 else 0.0
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        out[np.uint64(indices[k])] += share if data[k] != 0.0 else 0.0
    return bool(count > 1)


def _dense_scaled_squares(A: Any, i: int, columns: Floats, factor: float) -> float:
    if factor == 1.0:
        return float(row_sums(A[i], columns)[2])
    total = 0.0  # in this order, which keeps the products in range
    for j in range(columns.size):
        total += (A[i, j] * factor * columns[j]) ** 2
    return total


def _csr_scaled_squares(A: Any, i: int, columns: Floats, factor: float) -> float:
    data, indices, indptr = A
    total = 0.0
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        total += (data[k] * factor * columns[np.uint64(indices[k])]) ** 2
    return total


@inlined
def _widened(least: float, most: float, a: float, low: float, high: float) -> tuple[float, float]:
    if a == 0.0:
        return least, most
    return least + min(a * low, a * high), most + max(a * low, a * high)


def _dense_activity_range(A: Any, i: int, low: Floats, high: Floats) -> Any:
    least, most = 0.0, 0.0
    for j in range(low.size):
        least, most = _widened(least, most, A[i, j], low[j], high[j])
        if least == -math.inf and most == math.inf:
            break
    return least, most


def _csr_activity_range(A: Any, i: int, low: Floats, high: Floats) -> Any:
    data, indices, indptr = A
    least, most = 0.0, 0.0
    for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
        j = np.uint64(indices[k])
        least, most = _widened(least, most, data[k], low[j], high[j])
    return least, most


@inlined
def _halves(value: float) -> tuple[float, float]:
    spread = 134217729.0 * value  # 2**27 + 1
    high = spread - (spread - value)
    return high, value - high


@inlined
def _add_product(total: float, error: float, a: float, b: float) -> tuple[float, float]:
    """total + a b, and the rounding error so far (Dekker's product and Knuth's sum)."""
    product = a * b
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    error += ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    result = total + product
    added = result - total
    return result, error + (total - (result - added)) + (product - added)


def _dense_exact_residual(A: Any, i: int, x: Floats, side: float) -> float:
    total, error = -side, 0.0
    for j in range(x.size):
        total, error = _add_product(total, error, np.float64(A[i, j]), x[j])
    return total + error


def _csr_exact_residual(A: Any, i: int, x: Floats, side: float) -> float:
    data, indices, indptr = A
    total, error = -side, 0.0
    for k in range(indptr[i], indptr[i + 1]):
        total, error = _add_product(total, error, np.float64(data[k]), x[indices[k]])
    return total + error


dot = _by_format(_dense_dot, _csr_dot, _strided_dot)
dot_and_norm = _by_format(_dense_dot_and_norm, _csr_dot_and_norm, _strided_dot_and_norm)
add_row = _by_format(_dense_add_row, _csr_add_row)
add_sizes = _by_format(_dense_add_sizes, _csr_add_sizes)
add_rows_and_sizes = _by_format(_dense_add_rows_and_sizes, _csr_add_rows_and_sizes)
raise_to_sizes = _by_format(_dense_raise_to_sizes, _csr_raise_to_sizes)
add_squares = _by_format(_dense_add_squares, _csr_add_squares)
add_scaled_squares = _by_format(_dense_add_scaled_squares, _csr_add_scaled_squares)
add_share = _by_format(_dense_add_share, _csr_add_share)
scaled_squares = _by_format(_dense_scaled_squares, _csr_scaled_squares)
activity_range = _by_format(_dense_activity_range, _csr_activity_range)
exact_residual = _by_format(_dense_exact_residual, _csr_exact_residual)
