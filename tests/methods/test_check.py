"""The stopping rules and the certificate test, at their edges."""

import numpy as np
import pytest

import grabp_dist as gd
from tests.methods.planted import feasible


@pytest.mark.parametrize(
    ("row", "side", "allowed"),
    [(1e-9, 0, 1e-17), (1, 0, 1e-8), (1e9, 0, 1e-8), (1, 99, 1e-6), (1e-3, -1e-3, 2e-11)],
)
def test_the_rows_rule_has_each_rows_own_scale(row, side, allowed):
    A, b = np.array([[row], [1.0]]), np.array([side, 1e30])
    assert gd.check(A, b, x=[(side + 0.99 * allowed) / row]).ok
    report = gd.check(A, b, x=[(side + 1.01 * allowed) / row])
    assert (report.ok, bool(report), report.worst_row) == (False, False, 0)
    assert report.max_violation == pytest.approx(1.01 * allowed, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", gd.GRABP(relaxation=0.5)])
@pytest.mark.parametrize("stop", ["residual", "gap"])
def test_the_papers_rules_stop_at_the_first_iterate_that_meets_them(method, stop):
    A, b = feasible(5000, slack=(0, 0.01))
    x0, seen = np.full(12, 3.0), []
    options = {"stop": stop, "tol": 1e-3, "x0": x0}
    result = gd.solve(A, b, method=method, seed=0, callback=lambda p: seen.append(p.x), **options)

    def error(x):
        if stop == "gap":
            return np.max(A @ x - b) / np.max(A @ x0 - b)
        return np.linalg.norm(np.maximum(A @ x - b, 0)) / np.linalg.norm(b)

    assert [error(x) <= 1e-3 for x in seen] == [False] * (len(seen) - 1) + [True]
    assert gd.check(A, b, x=result.x, **options).ok
    assert not gd.check(A, b, x=x0, **options).ok


def test_rounding_cannot_hide_a_violation():
    A, x = np.ones((1, 3)), np.array([1e17, 1, -1e17])
    assert not gd.check(A, [0.0], x=x).ok
    assert not gd.check(A, [0.0], x=x[[0, 2, 1]]).ok
    assert not gd.check([[1e200, 1e200]], [0.0], x=[1e200, -1e199]).ok


def test_a_broken_bound_is_named():
    report = gd.check(np.eye(3), np.full(3, 9), bounds=(0, 1), x=[0, 2, 0])
    assert (report.ok, report.worst_row, report.max_violation) == (False, None, 1)
    assert "variable 1" in report.message


A = np.array([[1.0, 1], [-1, 0], [0, -1], [1e-300, 0]])
B = np.array([1, -1, -1, -1.0])


@pytest.mark.parametrize(
    ("certificate", "sides", "finding"),
    [
        (([0, 1, 2], [1, 1, 1]), {}, "proves that no x"),
        (([2, 0, 1], [1e-200, 1e-200, 1e-200]), {}, "proves that no x"),
        (([0, 1, 2], [1, 1, 1 + 1e-6]), {}, "column 1 does not cancel"),
        (([0, 1, 2], [-1, -1, -1]), {}, "infinite"),
        (([3], [1e-300]), {}, "column 0 does not cancel"),
        (([0], [0]), {}, "no weights"),
        (([1], [1], [0], [1]), {"bounds": (None, 0.5)}, "proves that no x"),
        (([1], [1], [0], [1]), {"bounds": (None, 1 - 1e-9)}, "not clearly negative"),
        (([1], [1], [0], [1]), {"bounds": (0, None)}, "infinite"),
        (([1], [1], [0], [1]), {}, "does not have"),
    ],
)
def test_certificates(certificate, sides, finding):
    report = gd.check(A, B, certificate=gd.Certificate(*certificate), **sides)
    assert finding in report.message
    assert report.ok == (finding == "proves that no x")


@pytest.mark.parametrize(
    ("evidence", "words"),
    [
        ({}, "either x or certificate"),
        ({"x": [0, np.nan]}, "x has nan at index 1"),
        ({"certificate": ([0], [1])}, "must be a Certificate"),
        ({"certificate": gd.Certificate([4], [1])}, "rows has 4"),
        ({"certificate": gd.Certificate([-1], [1])}, "rows has -1"),
        ({"certificate": gd.Certificate([0.5], [1])}, "whole numbers"),
        ({"certificate": gd.Certificate([0], [1, 2])}, "weights must have 1 entries"),
        ({"certificate": gd.Certificate([0], [np.inf])}, "must be finite"),
    ],
)
def test_bad_evidence_is_named(evidence, words):
    with pytest.raises(ValueError, match=words):
        gd.check(A, B, **evidence)
