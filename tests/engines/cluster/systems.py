import dask
import dask.array as da
import numpy as np
from scipy import sparse

import grabp_dist as gd

HEIGHT = 200
THIRTY_STEPS = {"method": gd.GRABP(relaxation=1.0), "seed": 5, "max_iter": 30}


def planted(m, n, seed=0, least_slack=0.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.6)
    return A, A @ rng.standard_normal(n) + rng.uniform(least_slack, 0.1, m)


A, B = planted(6 * HEIGHT, 20)


def rows_of_a(i):
    return A[i * HEIGHT : (i + 1) * HEIGHT]


def from_blocks(blocks):
    """The meta claims dense chunks, whatever they are."""
    return da.concatenate([da.from_delayed(block, (HEIGHT, 20), float) for block in blocks])


def lazy(rows=rows_of_a):
    return from_blocks(dask.delayed(rows)(i) for i in range(6))


def lazy_sparse():
    return lazy(lambda i: sparse.csr_array(rows_of_a(i)))


def scattered(client, workers=None):
    return from_blocks(client.scatter([rows_of_a(i) for i in range(6)], workers, hash=False))


def at(iteration, action):
    """A callback that does something once, while the driver waits."""

    def callback(progress):
        if progress.iteration == iteration:
            action()

    return callback


def assert_same(found, expected):
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    assert found.x.tobytes() == expected.x.tobytes()
    assert found.x.any()
    np.testing.assert_array_equal(found.history["max_violation"], expected.history["max_violation"])


def assert_as_on_threads(client, matrix, twin=None, **options):
    """`twin` has the same rows and chunks as a matrix that lives on the cluster."""
    expected = gd.solve(matrix if twin is None else twin, B, **THIRTY_STEPS)
    assert expected.iterations == 30
    assert_same(gd.solve(matrix, B, client=client, **THIRTY_STEPS, **options), expected)
