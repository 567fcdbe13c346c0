"""Three portfolio libraries with solver="GRABP", against their default solvers.

The returns are those of 20 stocks of the S&P 500, which come with skfolio.
"""

from itertools import product

import numpy as np
import pytest

_REASON = "`make test-portfolios` installs it"
skfolio, pypfopt, riskfolio = (
    pytest.importorskip(name, reason=_REASON) for name in ("skfolio", "pypfopt", "riskfolio")
)

import cvxpy as cp  # noqa: E402
from skfolio.datasets import load_sp500_dataset  # noqa: E402
from skfolio.optimization import MeanRisk, ObjectiveFunction  # noqa: E402

from grabp_dist.cvxpy import Solver, register  # noqa: E402

RETURNS = load_sp500_dataset().pct_change().dropna().iloc[-3000:]
register()


@pytest.fixture
def values(monkeypatch):
    """The optimal value of each problem that a library solves, with its solver's name."""
    seen, solve = [], cp.Problem.solve

    def recorded(problem, *arguments, **keywords):
        solve(problem, *arguments, **keywords)
        assert problem.status.startswith(cp.OPTIMAL)
        seen.append((problem.solver_stats.solver_name, problem.value, problem.status))
        if seen[-1][0] == Solver().name():
            assert max(np.max(rows.violation()) for rows in problem.constraints) < 1e-7
        return problem.value

    monkeypatch.setattr(cp.Problem, "solve", recorded)
    return seen


def assert_alike(values, weights):
    """`weights` is given a solver's name, or None for the default."""
    theirs, (peer, least, _) = np.ravel(weights(None)), values[-1]
    ours, (name, value, status) = np.ravel(weights("GRABP")), values[-1]
    assert (name, status) == ("GRABP", cp.OPTIMAL)
    # OSQP, the default for a quadratic cost, stops at five digits.
    is_rough = peer == cp.OSQP
    assert value == pytest.approx(least, rel=1e-2 if is_rough else 1e-5, abs=1e-8)
    np.testing.assert_allclose(ours, theirs, atol=0.05 if is_rough else 5e-3)


LINEAR = "MEAN_ABSOLUTE_DEVIATION", "FIRST_LOWER_PARTIAL_MOMENT", "CVAR", "WORST_REALIZATION"
DRAWDOWNS = "CDAR", "MAX_DRAWDOWN", "AVERAGE_DRAWDOWN"
GOALS = "MINIMIZE_RISK", "MAXIMIZE_UTILITY", "MAXIMIZE_RATIO"


@pytest.mark.parametrize(
    ("measure", "goal"),
    [*product([*LINEAR, *DRAWDOWNS], [*GOALS, "limit"]), *product(["SEMI_VARIANCE"], GOALS)],
)
def test_skfolio(measure, goal, values):
    risk = skfolio.RiskMeasure[measure]
    options = {"risk_measure": risk, "objective_function": ObjectiveFunction.MAXIMIZE_RETURN}
    if goal == "limit":
        least = getattr(MeanRisk(risk_measure=risk).fit_predict(RETURNS), risk.value)
        options[f"max_{risk.value}"] = 1.2 * least
    else:
        options["objective_function"] = ObjectiveFunction[goal]
    assert_alike(
        values, lambda name: MeanRisk(solver=name or "CLARABEL", **options).fit(RETURNS).weights_
    )


FRONTIERS = {
    "EfficientFrontier": (
        lambda R: R.cov() * 252,
        "min_volatility",
        "max_sharpe",
        "max_quadratic_utility",
    ),
    "EfficientSemivariance": (lambda R: R, "min_semivariance", "max_quadratic_utility"),
    "EfficientCVaR": (lambda R: R, "min_cvar", ("efficient_risk", 0.026)),
    "EfficientCDaR": (lambda R: R, "min_cdar", ("efficient_risk", 0.13)),
}


@pytest.mark.parametrize(
    ("kind", "goal"),
    [(k, g) for k, (_, *goals) in FRONTIERS.items() for g in (*goals, ("efficient_return", 0.22))],
)
def test_pyportfolioopt(kind, goal, values):
    method, *arguments = [goal] if isinstance(goal, str) else goal

    def weights(name):
        data = RETURNS.mean() * 252, FRONTIERS[kind][0](RETURNS)
        return list(
            getattr(getattr(pypfopt, kind)(*data, solver=name), method)(*arguments).values()
        )

    assert_alike(values, weights)


@pytest.mark.parametrize("goal", ["MinRisk", "Utility", "Sharpe", "limit"])
@pytest.mark.parametrize(
    "measure", ["MAD", "FLPM", "CVaR", "WR", "MDD", "ADD", "CDaR", "CVRG", "RG"]
)
def test_riskfolio(measure, goal, values):
    def weights(name, goal=goal, **limits):
        portfolio = riskfolio.Portfolio(returns=RETURNS, **limits)
        portfolio.assets_stats()
        portfolio.solvers = [name] if name else portfolio.solvers
        portfolio.sol_params = {} if name else portfolio.sol_params
        return portfolio.optimization(rm=measure, obj=goal)

    if goal != "limit":
        assert_alike(values, weights)
        return
    least = riskfolio.Sharpe_Risk(RETURNS, weights(None, "MinRisk"), rm=measure)
    limit = {f"upper{measure.lower()}".replace("cvar", "CVaR").replace("cdar", "CDaR"): 1.2 * least}
    assert_alike(values, lambda name: weights(name, "MaxRet", **limit))


@pytest.mark.parametrize("measure", ["VARIANCE", "STANDARD_DEVIATION", "EVAR"])
def test_skfolios_cones_are_refused(measure):
    with pytest.raises(cp.SolverError, match="GRABP"):
        MeanRisk(risk_measure=skfolio.RiskMeasure[measure], solver="GRABP").fit(RETURNS)


def test_a_limit_on_variance_is_refused():
    frontier = pypfopt.EfficientFrontier(RETURNS.mean(), RETURNS.cov(), solver="GRABP")
    with pytest.raises(cp.SolverError, match="GRABP"):
        frontier.efficient_risk(0.02)


@pytest.mark.parametrize("measure", ["MV", "MSV"])
def test_riskfolio_takes_its_next_solver_for_cones(measure, values):
    portfolio = riskfolio.Portfolio(returns=RETURNS)
    portfolio.assets_stats()
    portfolio.solvers, portfolio.sol_params = ["GRABP", "CLARABEL"], {}
    assert portfolio.optimization(rm=measure).sum().item() == pytest.approx(1)
    assert [name for name, *_ in values] == ["CLARABEL"]
