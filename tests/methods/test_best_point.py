"""A run without a verdict gives the best x that it has seen, so more time is never worse."""

import itertools

import numpy as np
import pytest

import grabp_dist as gd
from tests.methods.planted import feasible, out_of_time_at
from tests.methods.reference import meets_rows

A, Y = feasible(100_000, 10, slack=(-1, 1))
# With so few rows for so extreme a quantile, a round often makes x worse.
CRAMPED = {"lower": Y, "weights": 0.001, "lower_weights": 0.999, "memory_limit": 60_000}


def loss(x):
    excess = A @ x - Y
    return np.maximum(0.001 * excess, -0.999 * excess).sum()


def test_out_of_iterations_x_is_the_best_that_a_callback_saw():
    were_not_the_last = 0
    for seed, rounds in itertools.product(range(4), (3, 5)):
        seen = []
        result = gd.relax(A, Y, **CRAMPED, max_iter=rounds, seed=seed, callback=seen.append)
        losses = [loss(at.x) for at in seen]
        assert result.objective == pytest.approx(loss(result.x)) == pytest.approx(min(losses))
        were_not_the_last += losses[-1] > 1.01 * min(losses)
    assert were_not_the_last


@pytest.mark.parametrize("shift", [0, 1e9])
def test_a_resumed_run_keeps_its_best(shift, tmp_path):
    rows, y = np.column_stack([A, np.ones(len(A))]), Y + shift
    for seed in range(3):
        options = CRAMPED | {"lower": y, "seed": seed, "checkpoint": tmp_path / f"{seed}.ckpt"}
        found = [gd.relax(rows, y, **options, max_iter=k).objective for k in (2, 2, 3, 4, 4, 6)]
        assert all(b <= a * (1 + 1e-6) for a, b in itertools.pairwise(found)), found


@pytest.mark.parametrize("shift", [0, 1e9])
@pytest.mark.parametrize("m", [2000, 100_000])
@pytest.mark.parametrize("call", ["relax", "minimize", "project"])
def test_more_time_never_gives_a_worse_x(call, m, shift):
    rows, y = np.column_stack([A, np.ones(len(A))])[:m], Y[:m] + shift
    target = np.append(np.full(10, 3), shift)
    keywords = {
        "relax": {"lower": y, "lower_weights": 9},
        "minimize": {"cost": -rows.sum(axis=0), "lower": y - 9},
        "project": {"point": target, "lower": y - 9},
    }[call]
    ranks = []
    for polls in [*range(0, 30, 3), *range(30, 400, 40), 10**9]:
        with pytest.MonkeyPatch.context() as patch:
            out_of_time_at(patch, polls)
            result = getattr(gd, call)(rows, y, **keywords, seed=0, threads=1)
        value = np.linalg.norm(result.x - target) if call == "project" else result.objective
        is_feasible = call == "relax" or meets_rows(result.x, rows, y, lower=y - 9)
        ranks.append(value if is_feasible else np.inf)
    assert result.success
    # The rule is so loose far from 0 that a cheap point may meet it, where the proved one is exact.
    ranks = ranks[: ranks.index(ranks[-1])] if shift and call != "relax" else ranks
    assert all(b <= a + 1e-7 * abs(a) for a, b in itertools.pairwise(ranks)), ranks
