"""BLAS has one thread during a solve, whichever thread runs it, and gets the others back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import grabp_dist as gd

A = np.random.default_rng(0).standard_normal((2000, 10))
b = A @ np.ones(10) + 0.1


def blas_threads():
    threaded = (one for one in threadpool_info() if one.get("threading_layer") != "disabled")
    return {one["num_threads"] for one in threaded if one["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    gd.solve(A, b)  # It loads SciPy's BLAS too.
    with threadpool_limits(2, "blas"):
        yield


def threads_during_a_solve():
    seen = set()
    gd.solve(A, b, callback=lambda progress: seen.update(blas_threads()))
    return seen


def test_one_thread_after_another():
    with ThreadPoolExecutor(1) as other:
        for _ in range(2):
            assert threads_during_a_solve() == {1}
            assert other.submit(threads_during_a_solve).result() == {1}
            assert blas_threads() == {2}


def test_a_solve_that_outlasts_the_first():
    has_begun, may_end, later, seen = threading.Event(), threading.Event(), [], set()

    def outlast(progress):
        has_begun.set()
        assert may_end.wait(60)
        seen.update(blas_threads())

    def start_another(progress):
        later.append(other.submit(gd.solve, A, b, callback=outlast))
        assert has_begun.wait(60)
        return True

    with ThreadPoolExecutor(1) as other:
        gd.solve(A, b, callback=start_another)
        may_end.set()
        assert later[0].result().success
    assert (seen, blas_threads()) == ({1}, {2})


def test_another_thread_can_set_a_limit_afterwards():
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    gd.solve(A, b)
    with ThreadPoolExecutor(1) as other:
        assert other.submit(limited).result() == {1}


def test_lazy_chunks_are_computed_under_the_limit():
    seen = {}  # A chunk may be computed once beforehand, only to find its size.

    def watched(rows, block_id):
        seen[block_id] = blas_threads()
        return rows

    lazy = da.from_array(A, (100, -1)).map_blocks(watched, meta=A[:0])
    assert gd.solve(lazy, b, threads=2).success
    assert list(seen.values()) == [{1}] * 20


def test_long_vectors_give_the_same_bits_on_another_thread():
    n = 20_000  # From 10,000 entries on, OpenBLAS shares a dot product among its threads.
    D = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    point = np.cumsum(np.random.default_rng(0).standard_normal(n))

    def project():
        return gd.project(D, np.full(n - 2, 0.01), lower=np.full(n - 2, -0.01), point=point, seed=0)

    here = project()
    assert here.success
    with ThreadPoolExecutor(1) as other:
        assert np.array_equal(other.submit(project).result().x, here.x)
