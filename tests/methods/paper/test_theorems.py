"""The paper's two theorems, on boxes, where the distance to S and Hoffman's L are both known.

With orthonormal q_j and rows +-s_j q_j, the distance is that to a box in the coordinates Q x,
and L = 1 / min s_j. The proofs hold for every choice from U_k, so each single step must meet
the rate, which is stronger than the statement about the mean.
"""

import numpy as np
import pytest

import grabp_dist as gd

N = 12
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
CENTRE, HALF_WIDTH = np.linspace(-30, 50, N), 0.01
STEPS = pytest.mark.parametrize("step", ["constant", "adaptive"])


def rate(step, relaxation, zeta, hoffman, A):
    frobenius = np.square(A).sum()
    if step == "adaptive":
        return 1 - (2 * relaxation - relaxation**2) / (zeta * hoffman**2 * frobenius)
    alpha = relaxation / zeta
    return 1 - (2 * alpha - alpha**2 * zeta) / (hoffman**2 * frobenius)


def squared_distances(A, b, method, low, high, steps, seed=0):
    points = [np.zeros(N)]
    gd.solve(
        A, b, method=method, max_iter=steps, seed=seed, callback=lambda now: points.append(now.x)
    )
    coordinates = np.array(points) @ ROTATION.T
    return np.square(coordinates - coordinates.clip(low, high)).sum(axis=1)


@STEPS
@pytest.mark.parametrize("relaxation", [0.3, 1, 1.6, 1.95])
@pytest.mark.parametrize("blocks", [1, 2 * N])
def test_every_step_contracts_at_the_stated_rate(step, relaxation, blocks):
    scales = np.linspace(2, 3, N)
    A = np.vstack([scales[:, None] * ROTATION, -scales[:, None] * ROTATION])
    low, high = CENTRE - HALF_WIDTH, CENTRE + HALF_WIDTH
    b = np.append(scales * high, -scales * low)
    # One block, or one row in each: zeta is then the same for every partition.
    zeta = np.linalg.norm(A, 2) ** 2 / np.square(A).sum() if blocks == 1 else 1
    bound = rate(step, relaxation, zeta, 1 / scales.min(), A)
    for seed in range(3):
        squares = squared_distances(A, b, gd.GRABP(step, relaxation, blocks), low, high, 40, seed)
        assert len(squares) > 5
        assert np.all(squares[1:] <= bound * squares[:-1] + 1e-20)


@STEPS
@pytest.mark.parametrize("relaxation", [0.1, 0.5, 0.9])
def test_the_rate_is_attained_on_an_orthant(step, relaxation):
    """Here every inequality of the proofs is tight, so a longer step fails as a shorter does."""
    A, corner = 3 * ROTATION, -np.arange(1.0, N + 1)
    method = gd.GRABP(step, relaxation, blocks=1)
    squares = squared_distances(A, 3 * corner, method, -np.inf, corner, 5)
    bound = rate(step, relaxation, 1 / N, 1 / 3, A)
    assert squares == pytest.approx(squares[0] * bound ** np.arange(6), rel=1e-6)


@STEPS
@pytest.mark.parametrize("relaxation", [1, 1.95])
def test_the_mean_over_random_partitions_meets_the_rate(step, relaxation):
    A = np.vstack([ROTATION, -ROTATION])
    low, high = CENTRE - HALF_WIDTH, CENTRE + HALF_WIDTH
    method = gd.GRABP(step, relaxation, blocks=4)
    runs = [squared_distances(A, np.append(high, -low), method, low, high, 30, s) for s in range(9)]
    mean = np.mean([np.pad(run, (0, 31 - len(run)), "edge") for run in runs], axis=0)
    # A block of 6 unit rows holds at most two parallel ones, so zeta is at most 2 / 6.
    bound = rate(step, relaxation, 2 / 6, 1, A)
    assert np.all(mean <= mean[0] * bound ** np.arange(31))
