import dataclasses
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import grabp_dist as gd
from grabp_dist._api.listener import UserListener
from grabp_dist._io.load import read_vector
from tests.shared_data import shared


@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.mtx"])
def test_a_solution_is_written_exactly_and_checks(grabp, system, name):
    A, b = system
    run = grabp(f"solve table.csv -o {name} --json")
    assert run.status == 0
    assert read_vector(name).tolist() == run.json["x"]
    assert (A @ run.json["x"] - b).max() < 1e-6
    assert grabp(f"check A.npy --rhs b.npy {name}").status == 0


def test_text_goes_to_stdout_and_a_pipe_gets_no_progress(grabp):
    run = grabp("solve A.npy --rhs b.npy --seed 7")
    assert run.out.startswith("feasible: ")
    assert run.out.split()[-2:] == ["seed", "7"]
    assert run.err == ""


def test_flags_reach_the_solver(grabp, system):
    np.save("start.npy", np.ones(5))
    run = grabp(
        "solve table.csv --method grabp-c --relaxation 1.5 --blocks 4 --theta 0.2 --stop residual "
        "--tol 1e-3 --x0 start.npy --seed 3 --threads 1 --memory-limit 1GB --json"
    )
    method = gd.GRABP("constant", 1.5, 4, theta=0.2)
    same = gd.solve(*system, method=method, stop="residual", tol=1e-3, x0=np.ones(5), seed=3)
    assert run.json["iterations"] == same.iterations > 1
    assert run.json["x"] == same.x.tolist()


def test_json_has_the_fields_of_a_result_and_no_nan(grabp, system, monkeypatch):
    unmeasured = dataclasses.replace(gd.solve(*system, time_limit=0), max_violation=np.nan)
    monkeypatch.setattr("grabp_dist._api.calls.solve", lambda *_, **__: unmeasured)
    run = grabp("solve table.csv --time-limit 0 --json")
    fields = {field.name for field in dataclasses.fields(gd.Result) if field.name[0] != "_"}
    assert set(run.json) == fields | {"success"}
    assert (run.status, run.json["status"], run.json["max_violation"]) == (1, "time_limit", None)


def test_a_limit_is_no_verdict_and_a_checkpoint_goes_on_from_it(grabp):
    solve = "solve table.csv --method grabp-a --seed 1"
    cut = grabp(f"{solve} --max-iter 2e0 --checkpoint run.ckpt -o x.npy")
    assert cut.status == 1
    assert "Raise --max-iter" in cut.out
    assert "x.npy holds the point reached, which is not a solution" in cut.err
    resumed = grabp(f"{solve.removesuffix(' --seed 1')} --checkpoint run.ckpt --json").json
    assert resumed["x"] == grabp(f"{solve} --json").json["x"]


def test_project_finds_the_nearest_point(grabp):
    Path("half.csv").write_text("1,1,2\n")
    Path("p.csv").write_text("3,1\n")
    assert grabp("project half.csv --point p.csv --json").json["x"] == pytest.approx([2, 0])


def test_a_conflict_is_named_in_plain_text_and_no_x_is_written(grabp):
    run = grabp("solve clash.mps -o x.npy")
    listed = [line.split("weight")[0].split() for line in run.out.splitlines() if "weight" in line]
    assert listed == [
        ["row", "demand", ">=", "10"],
        ["row", r"[bold]cap\x1b[2J", "<=", "3"],
        ["bound", "on", "wood", "<=", "4"],
    ]
    assert run.status == 3
    assert not Path("x.npy").exists()


def test_a_long_conflict_is_capped(grabp):
    cycle = np.eye(40) - np.roll(np.eye(40), 1, axis=1)
    np.savez("cycle.npz", A=cycle, b=-np.ones(40))
    out = grabp("solve cycle.npz").out
    assert out.count("weight") == 15
    assert "and 25 more rows" in out


@pytest.mark.parametrize("command", ["solve", "project"])
def test_a_saved_proof_checks_only_on_its_own_problem(grabp, command):
    assert grabp(f"{command} clash.mps --certificate proof.json").status == 3
    assert grabp("check clash.mps --certificate proof.json").status == 0
    other = grabp("check model.mps --certificate proof.json --json")
    assert (other.status, other.json["ok"]) == (1, False)


def test_a_feasible_system_leaves_an_old_proof_and_says_so(grabp):
    Path("proof.json").write_text("old")
    assert "not from this run" in grabp("solve model.mps --certificate proof.json").err
    assert Path("proof.json").read_text() == "old"


def test_check_names_the_broken_row(grabp):
    np.save("x.npy", [1.0, 1.0])
    run = grabp("check model.mps --x x.npy")
    assert run.status == 1
    assert run.out.split()[-4:] == ["max_violation", "3", "worst_row", "demand"]
    assert grabp("check model.mps x.npy --json").json["worst_row"] == 0


@pytest.mark.parametrize(("bound", "status"), [("", 0), ("optimal", 0), ("7", 0), ("-2.5e3", 3)])
def test_objective_bound(grabp, bound, status):
    run = grabp(f"solve model.mps --objective-bound {bound} --json")
    assert run.status == status
    if status == 0:
        assert run.json["x"] == pytest.approx([3, 2], abs=1e-5)


def test_a_note_is_said_once(grabp):
    model = Path("model.mps").read_text().replace("ENDATA", " BV bnd flag\nENDATA")
    Path("whole.mps").write_text(model.replace("RHS\n", " flag spare 1\nRHS\n"))
    err = grabp("solve whole.mps").err
    assert err.lower().count("integrality") == 1
    assert all(line.startswith(("note: ", "warning: ")) for line in err.splitlines())


@pytest.mark.parametrize(
    ("name", "start"), [("p.png", b"\x89PNG"), ("p.SVG", b"<?xml"), ("p.pdf", b"%PDF")]
)
def test_plot(grabp, name, start):
    assert grabp(f"solve table.csv --plot {name}").status == 0
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_still_writes_the_best_point(grabp, monkeypatch, number):
    def signal_once(listener, state):
        if state.iteration == 0 and not listener.interrupted():
            os.kill(os.getpid(), number)

    monkeypatch.setattr(UserListener, "tell", signal_once)
    run = grabp("solve table.csv --method grabp-c --checkpoint run.ckpt -o x.npy --json")
    assert (run.status, run.json["status"]) == (1, "interrupted")
    assert np.load("x.npy").tolist() == run.json["x"]


def test_a_netlib_model_under_the_papers_rule(grabp):
    model = str(shared("data/netlib/recipe.mps.gz"))
    flags = ["--method", "grabp-a", "--stop", "gap", "--tol", "1e-3", "--seed", "0"]
    assert grabp(["solve", model, *flags]).status == 0
