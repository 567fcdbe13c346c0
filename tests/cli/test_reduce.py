"""The command reduce, and the smaller store that it writes."""

from pathlib import Path

import numpy as np
import pytest

import grabp_dist as gd

PLAN = """\
Maximize
 gain: 3 a + 2 b + 1
Subject To
 loose: a + b <= 40
 idle: b <= 9
 never: a + 2 b >= -1
 steel: a <= 3
 time: a + b <= 4
 mix: a - b >= -2
End
"""


@pytest.fixture(autouse=True)
def plan(grabp):
    Path("plan.lp").write_text(PLAN)


def test_json_lists_the_rows(grabp):
    run = grabp("reduce plan.lp --json")
    assert (run.status, run.json["kept"], run.json["lower_kept"]) == (0, [3, 4], [5])
    assert "2 upper and 1 lower sides" in grabp("reduce plan.lp").out


@pytest.mark.parametrize("source", ["plan.lp", "shuffled.zarr"])
def test_the_smaller_problem_keeps_names_numbers_and_objective(grabp, source):
    grabp("convert plan.lp -o shuffled.zarr --shuffle --seed 1 --chunk-rows 2")
    assert grabp(f"reduce {source} -o small.zarr").status == 0
    small = gd.load("small.zarr")
    names = [small.row_names[number] for number in np.sort(small.row_numbers.compute())]
    assert (names, list(small.column_names)) == (["steel", "time", "mix"], ["a", "b"])
    run = grabp("minimize small.zarr --certificate proof.json --json")
    assert (run.json["objective"], run.json["duals"]["rows"]) == (pytest.approx(12), [3, 4])
    assert run.json["duals"]["bound_columns"] == []
    for model in "small.zarr", "plan.lp":
        assert grabp(f"check {model} --certificate proof.json").status == 0
    assert "row steel" in grabp("minimize small.zarr").out
    assert grabp("reduce small.zarr --json").json["kept"] == [3, 4]
    np.save("x.npy", [0.0, 3.0])
    assert "row 5 ('mix')" in grabp("check small.zarr x.npy").out


def test_a_side_that_is_dropped_is_infinite(grabp):
    np.savez("ranges.npz", A=[[1.0], [2.0], [1.0]], b=[1, 5, 9], lower=[-7, -2, -9])
    grabp("reduce ranges.npz -o small.zarr")
    small = gd.load("small.zarr")
    assert (small.b.compute().tolist(), small.lower.compute().tolist()) == (
        [1, np.inf],
        [-np.inf, -2],
    )


def test_no_row_may_be_left(grabp):
    Path("box.lp").write_text("Minimize\n x\nSubject To\n far: x <= 9\nBounds\n x <= 1\nEnd\n")
    assert grabp("reduce box.lp -o small.zarr").status == 0
    assert gd.load("small.zarr").A.shape == (0, 1)
    assert grabp("minimize small.zarr --json").json["objective"] == 0


def test_a_run_cut_short_writes_a_larger_problem(grabp):
    run = grabp("reduce plan.lp -o small.zarr --time-limit 0")
    assert (run.status, "6 undecided" in run.out) == (1, True)
    assert gd.load("small.zarr").A.shape == (6, 2)


def test_an_empty_region_writes_its_proof_and_no_store(grabp):
    Path("none.lp").write_text(PLAN.replace("<= 40", "<= -1"))
    run = grabp("reduce none.lp -o small.zarr --certificate proof.json")
    assert (run.status, Path("small.zarr").exists()) == (3, False)
    assert grabp("check none.lp --certificate proof.json").status == 0


def test_the_output_is_checked_first(grabp):
    grabp("convert plan.lp -o whole.zarr")
    for words, cause in {
        "missing.lp -o whole.zarr": "--overwrite",
        "missing.lp -o small.npz": "end its name in .zarr",
        "whole.zarr -o whole.zarr --overwrite": "would overwrite the input",
    }.items():
        run = grabp(f"reduce {words}")
        assert (run.status, cause in run.err) == (2, True)
    assert grabp("reduce missing.lp -o whole.zarr --overwrite").status == 2
    assert gd.load("whole.zarr").A.shape == (6, 2)
    assert grabp("reduce plan.lp -o whole.zarr --overwrite").status == 0
    assert gd.load("whole.zarr").A.shape == (3, 2)
