"""Certificates are single conflicts, and small ones are settled exactly."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import grabp_dist as gd
from tests.methods.peers import optimum
from tests.methods.planted import assert_verdict, feasible


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1, 0.25]), st.booleans())
def test_without_any_one_of_its_parts_a_conflict_is_gone(seed, n, density, boxed):
    A, b = feasible(3000, n, seed, slack=(-0.3, 1), density=density)
    sides = {"lower": b - 3, "bounds": (-1, 1) if boxed else None}
    result = gd.solve(sparse.csr_array(A) if density < 1 else A, b, seed=0, **sides)
    assert_verdict(result, "infeasible", A, b, **sides)
    proof = result.certificate
    signs = np.sign(np.append(proof.weights, proof.bound_weights))
    rows = signs[:, None] * np.vstack([A[proof.rows], np.eye(n)[proof.bound_columns]])
    limits = np.where(proof.weights > 0, b[proof.rows], 3 - b[proof.rows])
    limits = np.append(limits, np.ones(len(proof.bound_columns)))
    assert len(limits) <= n + 1
    for others in ~np.eye(len(limits), dtype=bool)[: len(limits) * (len(limits) > 1)]:
        assert optimum(rows[others], limits[others])[0] == "optimal"


@pytest.mark.parametrize("n", [1, 5, 39])
def test_with_no_tolerance_a_small_conflict_is_proved_exactly(n):
    A, b = feasible(4000, n, slack=(-0.1, 1))
    result = gd.solve(A, b, tol=0, seed=0)
    assert_verdict(result, "infeasible", A, b)
    assert gd.check(A, b, certificate=result.certificate, tol=0).ok


def test_rows_that_cancel_only_after_rounding_are_no_exact_proof():
    A, b = np.array([[0.1, 0.7], [0.2, 0.1], [-(0.1 + 0.2), -(0.7 + 0.1)]]), np.full(3, -1.0)
    assert sum(map(Fraction, A[:, 0])) != 0
    assert gd.check(A, b, certificate=gd.Certificate([0, 1, 2], [1, 1, 1]), tol=0).ok
    A, proof = np.array([[0.1, 0.3], [-0.3, -0.9]]), gd.Certificate([0, 1], [3, 1])
    assert Fraction(0.1) * Fraction(0.9) != Fraction(0.3) ** 2
    assert gd.check(A, b[:2], certificate=proof).ok
    assert not gd.check(A, b[:2], certificate=proof, tol=0).ok


def test_products_that_underflow_prove_nothing():
    assert not gd.check([[1e-170]], [-1], certificate=gd.Certificate([0], [1e-170])).ok


def test_a_bound_is_met_exactly_however_large_its_column():
    A, b, bounds = np.array([[1, -1e11], [-1, 0]]), np.array([0, -1.0]), (0, [np.inf, 0])
    assert gd.solve(A, b, bounds=bounds, seed=0).status == "infeasible"
