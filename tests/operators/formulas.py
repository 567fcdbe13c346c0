"""Operators for the tests: matrices in disguise, and formulas whose rounding is their own."""

import numpy as np
from scipy import sparse
from scipy.signal import fftconvolve

import grabp_dist as gd
from grabp_dist._blocks.operators import answers, formula, screening


def operator_of(A, log=None):
    """The `log` gets the numbers of each call of `rows`."""

    def rows(numbers):
        assert numbers.dtype == np.int64
        assert len(numbers)
        assert (np.diff(numbers) > 0).all()
        if log is not None:
            log.append(numbers)
        return A[numbers]

    return gd.RowOperator(A.shape, matvec=lambda x: A @ x, rows=rows)


def with_operators(model, seed):
    """The same model, with one operator or with a list that has matrices too."""
    rng, A = np.random.default_rng(seed), model["A"]
    A = sparse.csr_array(A) if sparse.issparse(A) or seed % 5 == 0 else A
    if rng.random() < 0.4:
        return model | {"A": operator_of(A)}
    first, second = np.sort(rng.integers(0, A.shape[0] + 1, 2))
    return model | {"A": [operator_of(A[:first]), A[first:second], operator_of(A[second:])]}


def shrink_pieces(monkeypatch):
    """Small operators then have several windows and pieces."""
    monkeypatch.setattr(formula, "_MOST_PIECE_ROWS", 200)
    for module in answers, screening:
        monkeypatch.setattr(module, "WINDOW", 400)


def differences(n):
    """Row n i + j is x_i - x_j, so n of them are 0."""

    def rows(numbers):
        columns, k = np.column_stack(np.divmod(numbers, n)).ravel(), len(numbers)
        return sparse.csr_array((np.tile([1.0, -1], k), columns, 2 * np.arange(k + 1)), (k, n))

    return gd.RowOperator((n * n, n), lambda x: np.subtract.outer(x, x).ravel(), rows)


def convolution(signal, taps):
    windows = np.lib.stride_tricks.sliding_window_view(signal, taps)[:, ::-1]
    return gd.RowOperator(
        windows.shape, lambda x: fftconvolve(signal, x, "valid"), lambda numbers: windows[numbers]
    )


def kronecker(left, right):
    def rows(numbers):
        i, j = np.divmod(numbers, len(right))
        return (left[i, :, None] * right[j, None, :]).reshape(len(numbers), -1)

    shape = len(left) * len(right), left.shape[1] * right.shape[1]
    return gd.RowOperator(
        shape, lambda x: (left @ x.reshape(left.shape[1], -1) @ right.T).ravel(), rows
    )


def written_out(operator):
    return operator.rows(np.arange(operator.shape[0]))
