"""Largest singular values of blocks, from products alone, so that nothing is densified."""

import numpy as np

from grabp_dist._blocks.partition import Partition
from grabp_dist._blocks.questions import Gram
from grabp_dist._core.types import Floats
from grabp_dist._methods.run import Run

_MOST_ENTRIES = 2**20  # in the Lanczos vectors of one batch of blocks
_MOST_STEPS = 400
_STEPS_BETWEEN_TESTS = 4
_RESIDUAL = 1e-7  # the eigenvalue's error is about the square of this


def largest_share(run: Run, partition: Partition, frobenius: Floats) -> float:
    """The largest sigma_max(A_I)^2 / |A_I|_F^2 of any block: the paper's zeta."""
    batch = max(1, _MOST_ENTRIES // max(1, run.layout.columns))
    largest = 0.0
    for first in range(0, partition.blocks, batch):
        largest = _lanczos(run, partition, first, frobenius[first : first + batch], largest)
    return largest


def _lanczos(run: Run, partition: Partition, first: int, frobenius: Floats, known: float) -> float:
    """Lanczos on all blocks at once, since one pass serves them all.

    The top Ritz value needs no reorthogonalisation, so three vectors a block are enough.
    """
    from scipy.linalg import eigh_tridiagonal

    edges, count = run.layout.edges, len(frobenius)
    chunks = range(
        partition.chunks_of(first, edges).start, partition.chunks_of(first + count - 1, edges).stop
    )
    vectors = np.random.default_rng(first).standard_normal((count, run.layout.columns))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    earlier, beta = np.zeros_like(vectors), np.zeros(count)
    alphas, betas = np.zeros((2, count, _MOST_STEPS))
    unsettled = frobenius > 0
    for step in range(_MOST_STEPS):
        run.poll()
        read, products = run.ask(Gram(partition, first, vectors), chunks)
        run.count(read)
        products /= np.where(frobenius > 0, frobenius, 1)[:, None]
        alphas[:, step] = alpha = np.einsum("ij,ij->i", products, vectors)
        products -= alpha[:, None] * vectors + beta[:, None] * earlier
        betas[:, step] = beta = np.linalg.norm(products, axis=1)
        exhausted = beta <= _RESIDUAL**2
        earlier, vectors = vectors, products / np.where(exhausted, np.inf, beta)[:, None]
        if (step + 1) % _STEPS_BETWEEN_TESTS:
            continue
        for block in np.flatnonzero(unsettled):
            (value,), ritz = eigh_tridiagonal(
                alphas[block, : step + 1],
                betas[block, :step],
                select="i",
                select_range=(step, step),
            )
            known = max(known, value)
            unsettled[block] = beta[block] * abs(ritz[-1, 0]) > _RESIDUAL * value
        if not unsettled.any():
            break
    return float(known)
