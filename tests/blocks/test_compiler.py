"""The shortcuts through Numba's compiler give the results of its own pipeline."""

import gc
import math
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest

from grabp_dist._blocks import jit
from grabp_dist._blocks.compiler.linking import KernelLibrary
from grabp_dist._blocks.compiler.lowering import KernelLowering
from grabp_dist._blocks.compiler.records import by_reference


def compiled(function):
    """As a kernel, but without a cache."""
    return numba.njit(**jit._OPTIONS)(function)


def assert_agrees(function, *calls):
    ours, stock = compiled(function), numba.njit(error_model="numpy")(function)
    for arguments in calls:
        written = np.zeros((2, 64))
        found, expected = ours(*arguments, written[0]), stock(*arguments, written[1])
        np.testing.assert_equal(found, expected)
        assert type(found) is type(expected)
        np.testing.assert_array_equal(*written)
    assert all(isinstance(done.library, KernelLibrary) for done in ours.overloads.values())


def test_ranges():
    def count(start, stop, step, out):
        k = 0
        for i in range(start, stop, step):
            for j in range(i):
                if j > 1:
                    break
                out[k], k = i + j, k + 1
        for i in range(start, stop):
            start, stop = stop, i
        for i in range(stop, start, -2):
            out[-1] += i
        return k, start, stop

    limits = (0, 7, 1), (7, 0, -3), (3, 3, 1), (5, 2, 1), (2, 5, -1), (-4, 9, 5)
    assert_agrees(count, *limits, tuple(np.int32([1, 8, 2])))


def test_unsigned_ranges_keep_their_type():
    def bits(first, last, out):
        word = np.uint64(0)
        for k in range(np.uint64(first), np.uint64(last)):
            word |= np.uint64(1) << k
        return word

    assert_agrees(bits, (60, 64), (5, 2))


def matrices():
    A = np.arange(1.0, 31.0).reshape(5, 6)
    unaligned = np.zeros(30, "u1,f8")["f1"].reshape(5, 6)
    unaligned[:] = A
    yield from (A, np.asfortranarray(A), A[::-1, ::2], unaligned, A.astype(np.float32), A % 3 > 0)


def test_elements_and_rows_in_any_layout():
    def read(A, i, out):
        row = A[i]
        for j in range(row.size):
            out[j], out[-j - 1] = row[j], A[i, -j - 1]
        out[20], out[21], out[22] = A[-1][0], A[np.uint64(1), np.uint8(2)], row[1:][-1]
        return A.size + len(row), A[0, 0] ** 2

    assert_agrees(read, *((A, i) for A in matrices() for i in (0, 3, -2)))


@pytest.mark.parametrize("dtype", [np.float32, np.int16, np.bool_])
def test_a_stored_value_is_converted(dtype):
    def store(A, value):
        A[1, -1], A[0][1] = value, 3

    A, expected = np.zeros((2, 3), dtype, order="F"), np.zeros((2, 3), dtype)
    compiled(store)(A, 2.7)
    store(expected, 2.7)
    np.testing.assert_array_equal(A, expected)


def test_a_frozen_array_cannot_be_written():
    def store(values):
        values[0] = 1.0

    with pytest.raises(numba.TypingError):
        compiled(store)(np.broadcast_to(0.0, 3))


def test_extremes_and_arithmetic():
    def combine(a, b, out):
        out[0], out[1], out[2], out[3] = max(a, b), min(a, b), max(a, b, 1), min(2.5, a, b)
        out[4], out[5], out[6], out[7] = a**2, b**3, a / b, a * b - (a < b)
        return max(a, b)

    reals = (1.5, -2.0), (math.nan, 1.0), (1.0, math.nan), (-math.inf, 0.0)
    assert_agrees(combine, *reals, (-3, 2), (2, 0.5), (np.uint64(2**63), np.uint64(1)))


@by_reference
class Fields(NamedTuple):
    is_on: bool
    matrix: Any
    pair: tuple
    out: Any


def test_a_record_is_read_by_kernels_and_their_subroutines():
    @jit.subroutine
    def total(fields, k):
        fields.out[k] = fields.matrix[k, 1] * fields.pair[1]
        return fields.pair[0] if fields.is_on else 0

    @compiled
    def outer(fields):
        return total(fields, 0) + total(fields, 1)

    for A in list(matrices())[:3]:
        out = np.zeros(2)
        assert outer(Fields(True, A, (4, 0.5), out)) == 8
        np.testing.assert_array_equal(out, A[:2, 1] / 2)
    assert len(total.overloads) == 3  # There is one for each layout, and not for each constant.


def test_numbas_own_pipeline_serves_if_a_shortcut_breaks(monkeypatch):
    @jit.subroutine
    def doubled(value):
        return 2 * value

    assert compiled(lambda value: doubled(value))(1.0) == 2.0
    monkeypatch.setattr(KernelLowering, "lower_block", None)
    kernel = compiled(lambda value: doubled(value) + doubled(3))
    assert kernel(1.0) == 8.0
    assert not any(isinstance(done.library, KernelLibrary) for done in kernel.overloads.values())
    assert gc.isenabled()
