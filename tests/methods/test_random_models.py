"""Every call and penalty on small random models, against HiGHS or Clarabel.

No verdict is a failure. `make test-random` runs thousands.
"""

import os

import numpy as np
import pytest

import grabp_dist as gd
from grabp_dist._methods import settings
from tests.methods.modes import each_mode
from tests.methods.peers import optimum
from tests.methods.random_models import KINDS, random_model, random_quadratic_model
from tests.operators.formulas import shrink_pieces, with_operators

MODELS = int(os.environ.get("RANDOM_MODELS", 300))
BATCH = 10 * len(KINDS)


def disagreement(draw, form, seed, truth, least):
    call, given = draw(seed)
    model = form(given, seed)
    result = getattr(gd, call)(**model, seed=seed)
    status = "optimal" if result.success else result.status
    if status not in ("optimal", "infeasible", "unbounded") or truth not in (status, None):
        return f"{status}, and not {truth}: {result.message}"
    point = model.pop("point", None)
    if truth == "optimal":
        value = result.objective if point is None else np.linalg.norm(result.x - point)
        # Clarabel stops short of a nearest point, and so may only be beaten there.
        slack = 2e-6 * (1 + abs(least))
        if not least - (slack if point is None else 50 * slack) <= value <= least + slack:
            return f"{value}, and not {least}"
    evidence = {"x": result.x, "duals": result.duals, "ray": result.ray}
    if status == "infeasible":
        evidence = {"certificate": result.certificate, "cost": None, "quadratic": None}
    for A in [model["A"]] + [given["A"]] * (model["A"] is not given["A"]):
        if not (report := gd.check(**model | evidence | {"A": A})).ok:
            return report.message
    return None


@pytest.mark.parametrize("first", range(0, MODELS, BATCH))
def test_whole_in_rounds_and_spread(first, monkeypatch):
    assert_agreement(first, monkeypatch)


@pytest.mark.parametrize("first", range(0, MODELS // 2, BATCH))
def test_the_solvers_that_wide_models_get(first, monkeypatch):
    monkeypatch.setattr(settings, "MOST_DUAL_COLUMNS", 0)
    assert_agreement(first, monkeypatch)


@pytest.mark.parametrize("first", range(0, MODELS // 2, BATCH))
def test_rows_by_formula(first, monkeypatch):
    shrink_pieces(monkeypatch)
    assert_agreement(first, monkeypatch, with_operators)


def assert_agreement(first, monkeypatch, form=lambda model, seed: model):
    draw = random_quadratic_model if first // BATCH % 3 == 2 else random_model
    truths = {seed: optimum(**draw(seed)[1]) for seed in range(first, first + BATCH)}
    assert sum(truth is None for truth, _ in truths.values()) <= BATCH // 10
    for mode in each_mode(monkeypatch):
        if mode.name == "spread":  # every product is then a question, which is slow for so little
            truths = dict(list(truths.items())[: BATCH // 2])
        failures = {seed: disagreement(draw, form, seed, *truth) for seed, truth in truths.items()}
        assert {seed: f"{mode.name}: {why}" for seed, why in failures.items() if why} == {}
        assert len(mode.runs) >= len(truths) // 10, f"too few were solved {mode.name}"
