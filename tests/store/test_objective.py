import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from grabp_dist import Problem, load, save
from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._io.convert import convert

MODEL = "Maximize\n gain: 3 x - 0.1 y + 7\nSubject To\n c: x + y <= 4\n d: x - y <= 1\nEnd\n"


def parts(objective):
    return objective.costs.tolist(), objective.offset, objective.maximise, objective.quadratic


def version(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]["grabp"]["version"]


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.lp").write_text(MODEL)
    return tmp_path / "model.lp"


@pytest.mark.parametrize("shuffle", [False, True])
def test_a_models_objective_goes_wherever_its_rows_go(model, path, tmp_path, shuffle):
    convert(model, path, shuffle=shuffle)
    convert(path, tmp_path / "again.zarr")
    for problem in replace(load(model), b=0), load(path), load(tmp_path / "again.zarr"):
        assert parts(problem.objective) == ([3, -0.1], 7, True, False)


def test_only_a_store_with_an_objective_needs_version_2(path):
    problem = Problem(np.eye(2), 1, objective=Objective(np.array([1, 2]), -0.5, quadratic=True))
    save(path, problem)
    assert (version(path), parts(load(path).objective)) == (2, ([1, 2], -0.5, False, True))
    save(path, replace(problem, objective=None), overwrite=True)
    assert (version(path), load(path).objective) == (1, None)
    assert not (path / "objective").exists()


def test_the_version_2_sample_opens():
    problem = load(Path(__file__).parent / "version2/objective.zarr")
    assert parts(problem.objective) == ([3, -0.1], 7, True, False)
    assert (problem.A.compute().tolist(), problem.b.compute().tolist()) == ([[1, 2]], [4])


def test_refusals(model, path):
    with pytest.raises(InputError, match=r"costs have shape \(3,\), but A has 2 columns"):
        save(path, Problem(np.eye(2), 1, objective=Objective(np.ones(3))))
    convert(model, path)
    with pytest.raises(InputError, match="give the objective bound when converting"):
        load(path, objective_bound=1)
    (path / "objective/c.0").write_bytes(bytes(24))
    with pytest.raises(InputError, match=r"objective/c\.0 was altered"):
        load(path)
