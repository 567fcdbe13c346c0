"""Random systems whose answer is known, and ways to judge and to stop their runs."""

import itertools

import numpy as np

from grabp_dist._engines.job import Watch
from grabp_dist._methods import settings
from tests.methods.reference import is_proof, meets_rows


def feasible(m=300, n=12, seed=0, slack=(0.1, 1), density=1.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < density)
    return A, A @ rng.standard_normal(n) + rng.uniform(*slack, m)


def with_conflict(A, b, seed=0, rows=4, gap=0.01):
    """One row is replaced by the negation of a positive combination of a few others."""
    rng = np.random.default_rng(seed)
    victim, *picks = rng.choice(len(b), rows + 1, replace=False)
    weights = rng.uniform(0.5, 2, rows)
    A, b = A.copy(), b.copy()
    A[victim], b[victim] = -weights @ A[picks], -weights @ b[picks] - gap
    return A, b


def assert_verdict(result, truth, A, b, **sides):
    assert result.status == truth, result.message
    if truth == "feasible":
        assert result.success
        assert meets_rows(result.x, A, b, **sides)
    else:
        assert not result.success
        assert is_proof(result.certificate, A, b, **sides)


def out_of_time_at(monkeypatch, poll_number):
    """The clock runs by polls, so that every machine stops at the same place."""
    polls, poll = itertools.count(), Watch.poll

    def counted(watch):
        watch.deadline = 0 if next(polls) >= poll_number else np.inf
        poll(watch)

    monkeypatch.setattr(Watch, "poll", counted)
    monkeypatch.setattr(settings, "DUAL_WORK_PER_POLL", 1e5)
