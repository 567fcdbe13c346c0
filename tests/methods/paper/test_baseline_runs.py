import dataclasses

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._io.generate import paper_problem

NAMES = ["rp", "skm", "gskm", "paskm"]
every_name = pytest.mark.parametrize("name", NAMES)
CONFLICT = np.array([[1.0, 1], [-1, -1], [1, -2]]), np.array([-1.0, -1, 3])


@pytest.fixture
def system():
    return paper_problem("dense", 400, 30, 0)


@every_name
@pytest.mark.parametrize("stop", ["rows", "residual", "gap"])
def test_feasible_means_that_the_rule_holds(system, name, stop):
    A, b = system
    result = gd.solve(A, b, method=name, stop=stop, tol=1e-6, seed=0)
    assert (result.status, result.stage) == ("feasible", name)
    excess = np.maximum(A @ result.x - b, 0)
    error = {
        "rows": (excess / (1 + abs(b))).max(),
        "residual": np.linalg.norm(excess) / np.linalg.norm(b),
        "gap": excess.max() / (-b).max(),
    }
    assert error[stop] <= 1e-6
    assert result.max_violation == pytest.approx(excess.max(), abs=1e-12)
    assert result.history["iteration"][[0, -1]].tolist() == [0, result.iterations]


@every_name
def test_the_seed_fixes_the_run(system, name):
    first, again, other = (gd.solve(*system, method=name, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)


@every_name
def test_bounds_alone(name):
    result = gd.solve(np.zeros((0, 3)), [], bounds=([1, -5, 2], [4, -3, 9]), method=name, seed=0)
    assert result.success
    assert np.all((result.x > np.array([1, -5, 2]) - 1e-7) & (result.x < [4, -3 + 1e-7, 9]))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@every_name
def test_rows_whose_squares_leave_the_range_of_floats(system, name, scale):
    A, b = system
    result = gd.solve(A * scale, b * scale, method=name, seed=0)
    assert result.success
    assert (A @ result.x - b).max() < 1e-6


def test_paskm_on_more_columns_than_an_eigenvalue_is_computed_for():
    result = gd.solve(sparse.eye_array(3000), -np.ones(3000), method="paskm", seed=0)
    assert result.success
    assert result.x.max() <= -1 + 2e-8


@every_name
def test_an_infeasible_system_stalls(name):
    result = gd.solve(*CONFLICT, method=name, seed=0)
    assert result.status == "stalled"
    assert "method='auto'" in result.message
    assert result.max_violation == pytest.approx((CONFLICT[0] @ result.x - CONFLICT[1]).max())


def test_a_limit_replaces_the_stall_test():
    result = gd.solve(*CONFLICT, method="rp", max_iter=1_000_003, seed=0)
    assert (result.status, result.iterations) == ("iteration_limit", 1_000_003)
    assert gd.solve(*CONFLICT, method="rp", time_limit=0.05, seed=0).status == "time_limit"


def test_an_impossible_zero_row_is_a_proof():
    result = gd.solve(np.array([[1.0, 2], [0, 0]]), [1, -1], method="skm")
    assert result.status == "infeasible"
    assert list(result.certificate.rows) == [1]


@pytest.mark.parametrize("max_iter", [None, 10**7])
def test_divergence_returns_the_best_finite_point(system, max_iter):
    A, b = system
    result = gd.solve(A, b, method=gd.GSKM(50, 1.9, -0.9), max_iter=max_iter, seed=0)
    assert result.status == "stalled"
    assert "overflowed" in result.message
    assert result.max_violation == pytest.approx((A @ result.x - b).max())
    assert result.max_violation <= (-b).max()


def test_a_callback_can_stop_the_run(system):
    result = gd.solve(*system, method="skm", seed=0, callback=lambda now: now.iteration == 9)
    assert (result.status, result.iterations) == ("interrupted", 9)


@pytest.mark.parametrize("name", ["rp", "skm", "gskm", "paskm"])
def test_a_resumed_run_has_the_same_iterates(system, name, tmp_path):
    path = tmp_path / "run.ckpt"
    gd.solve(*system, method=name, max_iter=33, seed=4, checkpoint=path)
    resumed = gd.solve(*system, method=name, max_iter=80, checkpoint=path)
    assert resumed.iterations == 80
    assert np.array_equal(resumed.x, gd.solve(*system, method=name, max_iter=80, seed=4).x)


def test_a_chunked_array_is_refused(system):
    import dask.array

    with pytest.raises(ValueError, match="SKM needs a NumPy or SciPy array in memory"):
        gd.solve(dask.array.from_array(system[0], (100, 30)), system[1], method="skm")


@pytest.mark.parametrize(
    ("method", "field", "value"),
    [
        (gd.SKM, "beta", 0),
        (gd.SKM, "beta", 2.5),
        (gd.SKM, "delta", 2),
        (gd.GSKM, "delta", 0),
        (gd.GSKM, "xi", -1),
        (gd.GSKM, "xi", 1.1),
        (gd.PASKM, "beta", "all"),
        (gd.PASKM, "delta", np.nan),
    ],
)
def test_bad_fields_are_named(method, field, value):
    with pytest.raises(ValueError, match=f"^{field} must be"):
        method(**{field: value})


def test_methods_are_frozen_values():
    assert repr(gd.GSKM(np.int64(5), np.float32(1.5))) == "GSKM(beta=5, delta=1.5, xi=-0.1)"
    assert gd.SKM() == gd.SKM(100, 0.8) != gd.PASKM(100, 0.8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        gd.SKM().beta = 3
