"""`Model.map`, in memory and on rows that stream."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest

import grabp_dist as gd
from tests.model.test_model import counting
from tests.model.test_never_stale import tall

LIMIT = "48MB"


@pytest.fixture(scope="module")
def large():
    return tall(400_000, 12)


@pytest.fixture(params=["in memory", "streaming"])
def model(request, large):
    A, b, _ = large
    with gd.Model(
        A if request.param == "in memory" else counting(A, 10_000)[0], b, memory_limit=LIMIT
    ) as model:
        yield model


def test_each_case_gets_what_a_call_of_its_own_would(model, large):
    A, b, cost = large
    cases = [{}, {"b": 2 * b}, {"bounds": (0, 0.01)}, {"cost": -cost, "lower": -b / 2}]
    cases += [{"b": -b}, {"b": np.inf}, {"quadratic": np.ones(12)}, {}]
    results = model.map("minimize", cases, cost=cost)
    assert [result.status for result in results[3:6]] == ["optimal", "infeasible", "unbounded"]
    for case, result in zip(cases, results, strict=True):
        fresh = gd.minimize(**{"A": A, "b": b, "cost": cost} | case)
        assert result.status == fresh.status
        assert not fresh.success or result.objective == pytest.approx(fresh.objective)
    assert model.minimize(cost=cost).objective == pytest.approx(results[0].objective)


@pytest.mark.parametrize("call", ["minimize", "relax"])
def test_cases_share_the_loading(large, call):
    A, b, _ = large
    rng, counts = np.random.default_rng(0), []
    cases = [{"cost": rng.standard_normal(12)} for _ in range(24)]
    if call == "relax":
        cases = [{"weights": rng.exponential(1, len(b))} for _ in range(24)]
    for some in cases[:1], cases:
        lazy, loads = counting(A, 10_000)
        with gd.Model(lazy, b, lower=b if call == "relax" else None, memory_limit=LIMIT) as model:
            results = model.map(call, some, seed=0)
            counts.append(max(Counter(loads).values()))
            assert model.check(x=results[-1].x, duals=results[-1].duals, **some[-1])
        assert all(result.status == "optimal" for result in results)
    assert counts[0] > 1
    assert counts[1] <= 2 * counts[0]


def test_a_case_that_fails_leaves_the_others_their_results(model, large):
    _, b, cost = large
    cases = [{}, {"quadratic": 2 * np.ones((12, 12)) - np.eye(12)}, {}]
    if not model._session.system.stack.in_memory:
        cases.append({"b": da.full(len(b), np.nan)})
    with pytest.warns(UserWarning, match="failed"):
        results = model.map("minimize", cases, cost=cost)
    assert [result.status for result in results] == (["optimal", "stalled"] * 2)[: len(cases)]
    assert "indefinite" in results[1].message


@pytest.mark.parametrize(
    ("case", "message"),
    [({"costs": 1}, "no keyword 'costs'"), ({"b": np.nan}, "b is nan"), (3, "must be a dict")],
)
def test_a_bad_case_is_refused_before_any_is_solved(case, message):
    seen = []
    with gd.Model(np.eye(2), -1) as model, pytest.raises(ValueError, match=f"case 1: .*{message}"):
        model.map("solve", [{}, case], callback=seen.append)
    assert not seen


def test_a_fault_of_the_rows_is_raised():
    with gd.Model([[np.nan]], 1) as model, pytest.raises(ValueError, match="nan in row 0"):
        model.map("solve", [{}, {}])


def test_limits_and_progress(model, large, capsys):
    cases = [{"cost": sign * large[2]} for sign in (1, -1, 2)]
    assert {result.status for result in model.map("minimize", cases, time_limit=0)} == {
        "time_limit"
    }
    assert model.map("minimize", cases, callback=lambda _: True)[-1].status == "interrupted"
    assert all(result.success for result in model.map("minimize", iter(cases), progress=True))
    assert "3 of 3 cases done" in capsys.readouterr().err
    assert model.map("minimize", []) == []
