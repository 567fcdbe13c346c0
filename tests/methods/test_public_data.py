"""Verdicts on Netlib, on Chinneck's infeasible models and on classification data."""

import pytest

import grabp_dist as gd
from benchmarks import systems
from tests.methods.planted import assert_verdict
from tests.shared_data import SHARED, shared

pytestmark = pytest.mark.filterwarnings("ignore:.*first set of each section")


def models(folder):
    return sorted(path.name for path in (SHARED / "data" / folder).glob("*.gz")) or ["absent"]


def judge(problem, truth):
    result = gd.solve(problem, seed=0)
    assert_verdict(result, truth, problem.A, problem.b, lower=problem.lower, bounds=problem.bounds)
    evidence = {"x": result.x} if result.success else {"certificate": result.certificate}
    assert gd.check(problem, **evidence).ok


@pytest.mark.parametrize("name", models("netlib"))
def test_netlib_is_feasible_even_near_its_optimum(name):
    path = shared(f"data/netlib/{name}")
    judge(gd.load(path), "feasible")
    optimum = systems.netlib_optima()[name.split(".")[0]]
    judge(gd.load(path, objective_bound=optimum + 1e-6 * abs(optimum)), "feasible")


@pytest.mark.parametrize("name", ["afiro", "adlittle", "e226", "recipe", "scsd1", "ship04l"])
def test_netlib_is_infeasible_beyond_its_optimum(name):
    path = shared(f"data/netlib/{name}.mps.gz")
    optimum = systems.netlib_optima()[name]
    judge(gd.load(path, objective_bound=optimum - 1e-3 * abs(optimum)), "infeasible")


@pytest.mark.parametrize("name", models("infeasible"))
def test_infeasible_models_are_proved_so(name):
    judge(gd.load(shared(f"data/infeasible/{name}")), "infeasible")


@pytest.mark.parametrize("name", systems.PUBLIC)
def test_separation(name):
    shared("data/classification")
    build, truth = systems.PUBLIC[name]
    judge(gd.Problem(*build()), truth)
