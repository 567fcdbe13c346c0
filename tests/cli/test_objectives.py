"""The commands minimize and relax, and their proofs."""

import json
from pathlib import Path

import numpy as np
import pytest

SAMPLES = Path(__file__).parent / "certificates"
GAIN = "Maximize\n gain: 3 a + 2 b\nSubject To\n time: a + b <= 4\n steel: a <= 3\nEnd\n"


def listed(run, word):
    return [line.split() for line in run.out.splitlines() if line[:1] == " " and word in line]


def test_an_optimum_lists_its_binding_rows_and_their_prices(grabp):
    run = grabp("minimize model.mps --certificate proof.json -o x.csv")
    assert (run.status, listed(run, "objective")) == (0, [["objective", "7"]])
    assert listed(run, "price") == [
        ["row", "demand", ">=", "5", "price", "2"],
        ["row", "[bold]cap", "<=", "3", "price", "-1"],
    ]
    assert "prove it optimal" in grabp("check model.mps --certificate proof.json").out
    np.save("other.npy", [3.0, 1.0])
    assert grabp("check model.mps --certificate proof.json --cost other.npy").status == 1
    assert grabp("minimize model.mps --cost other.npy --json").json["x"] == pytest.approx([1, 4])


def test_prices_follow_the_sense(grabp):
    Path("gain.lp").write_text(GAIN)
    assert [line[-1] for line in listed(grabp("minimize gain.lp"), "price")] == ["2", "1"]


def test_a_ray_is_saved_and_checked(grabp):
    Path("open.lp").write_text(GAIN.replace("a + b <= 4", "a - b <= 4"))
    Path("gain.lp").write_text(GAIN)
    run = grabp("minimize open.lp --certificate ray.json --json")
    assert (run.status, run.json["status"], run.json["ray"][1] > 0) == (4, "unbounded", True)
    assert grabp("check open.lp --certificate ray.json").status == 0
    assert grabp("check gain.lp --certificate ray.json").status == 1


@pytest.mark.parametrize(
    ("sample", "model"),
    [
        ("1-infeasible", "clash.mps"),
        ("2-optimal", "model.mps"),
        ("2-unbounded", "open.lp"),
        ("3-compromise", "clash.mps"),
    ],
)
def test_certificates_of_every_version_are_read(grabp, sample, model):
    Path("open.lp").write_text(GAIN.replace("a + b <= 4", "a - b <= 4"))
    assert grabp(["check", model, "--certificate", str(SAMPLES / f"{sample}.json")]).status == 0


def test_a_conflict_is_written_as_version_1_and_points_to_relax(grabp):
    run = grabp("minimize clash.mps --certificate proof.json")
    assert (run.status, "`grabp relax`" in run.out) == (3, True)
    assert json.loads(Path("proof.json").read_text())["version"] == 1


@pytest.mark.parametrize(("penalty", "objective"), [("sum", 3), ("squares", 4.5), ("max", 1.5)])
def test_penalties(grabp, penalty, objective):
    run = grabp(f"relax clash.mps --penalty {penalty} --json")
    assert (run.status, run.json["objective"]) == (0, pytest.approx(objective))


def test_weights_choose_the_row_to_break_and_it_is_named(grabp):
    Path("w.csv").write_text("weight\n1\ninf\n1\n")
    run = grabp("relax clash.mps --weights w.csv")
    assert "1 row is broken:" in run.out
    assert listed(run, " by ") == [["row", "demand", "by", "3"]]
    Path("w.csv").write_text("inf\ninf\n1\n")
    assert grabp("relax clash.mps --weights w.csv").status == 3


@pytest.mark.parametrize("penalty", ["sum", "squares", "max"])
def test_a_compromise_is_saved_and_checked(grabp, penalty):
    np.save("w.npy", [1.0, 3.0, 1.0])
    np.save("low.npy", [2.0, 2.0, 2.0])
    model = "clash.mps --weights w.npy --lower-weights low.npy --certificate proof.json"
    assert grabp(f"relax {model} --penalty {penalty}").status == 0
    for flags in ("", f"--penalty {penalty}"):
        assert "prove it the best compromise" in grabp(f"check {model} {flags}").out
    assert grabp(f"check {model} --penalty {'max' if penalty == 'sum' else 'sum'}").status == 1
    assert grabp("check clash.mps --certificate proof.json").status == 1


def test_only_the_worst_of_many_broken_rows_are_listed(grabp):
    np.savez("many.npz", A=np.ones((99, 1)), b=np.arange(99.0), lower=np.arange(99.0) ** 2)
    run = grabp("relax many.npz")
    assert "rows are broken. The worst 15:" in run.out
    assert [line[1] for line in listed(run, " by ")] == [str(98 - k) for k in range(15)]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("minimize table.csv", "--cost is missing"),
        ("minimize model.mps --cost b.npy", "b.npy: has 200 numbers, but 2 are needed"),
        ("relax table.csv --weights b.npy", "--weights is -"),
        ("relax table.csv --weights b.npy -o b.npy", "would overwrite the input"),
    ],
)
def test_bad_input(grabp, line, words):
    run = grabp(line)
    assert (run.status, words in run.err) == (2, True), run.err


def test_vector_files_are_matched_by_name(grabp):
    Path("cost.csv").write_text("name,cost\nwood,1\nsteel,3\n")
    run = grabp("minimize model.mps --cost cost.csv --json")
    assert (run.json["x"], run.err) == (pytest.approx([1, 4]), "")
    Path("x.csv").write_text("wood,steel\n4,1\n")
    assert grabp("check model.mps --x x.csv").status == 0
    Path("two.csv").write_text("name,x,b\nlow,1,0\nhigh,-1,-1\n")
    Path("weights.csv").write_text("high,5\nlow,1\n")
    assert grabp("relax two.csv --weights weights.csv --json").json["x"] == pytest.approx([1])
