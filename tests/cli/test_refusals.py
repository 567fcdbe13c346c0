import os
import signal
import sys
from pathlib import Path

import pytest

from grabp_dist._api import calls
from grabp_dist._core.errors import ClusterError, InputError


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(calls, "solve", lambda *_, **__: pytest.fail("the solve began"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dissolve table.csv", "invalid choice"),
        ("solve", "FILE"),
        ("solve absent.mps", "absent.mps: cannot read"),
        ("solve A.npy", "--rhs"),
        ("solve table.csv --meth auto", "unrecognized"),
        ("solve table.csv --method newton", "auto, grabp-a, grabp-c"),
        ("solve table.csv --theta 0", "--theta applies only to --method grabp-a"),
        ("solve table.csv --method grabp-a --relaxation 2", "--relaxation must be"),
        ("solve table.csv --tol nan", "--tol"),
        ("solve table.csv --tol -1e-3", "not at least 0"),
        ("solve table.csv --max-iter 1.5", "whole number"),
        ("solve table.csv --workers 0", "--workers"),
        ("solve table.csv --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("solve table.csv --workers 2 --memory-limit 10MB", "400MB"),
        ("solve table.csv --memory-limit lots", "--memory-limit must be"),
        ("solve table.csv --x0 b.npy", "b.npy"),
        ("solve --objective-bound model.mps", "goes after FILE"),
        ("solve table.csv -o x.txt", ".npy, .csv or .mtx"),
        ("solve table.csv -o absent/x.npy", "does not exist"),
        ("solve table.csv --certificate .", "not a regular file"),
        ("solve table.csv --plot p.doc", ".png, .svg or .pdf"),
        ("solve table.csv -o ./table.csv", "overwrite the input table.csv"),
        ("solve A.npy --rhs b.npy -o b.npy", "overwrite the input b.npy"),
        ("solve table.csv --x0 b.npy --checkpoint b.npy", "overwrite the input b.npy"),
        ("solve table.csv -o x.npy --certificate x.npy", "overwrite --output"),
        ("project table.csv --point b.npy -o b.npy", "overwrite the input b.npy"),
        ("check table.csv", "either --x or --certificate"),
        ("check table.csv b.npy --x b.npy", "twice"),
        ("check table.csv --certificate table.csv", "is not a certificate"),
        ("convert table.csv", "with -o"),
        ("convert table.csv -o . --overwrite", "overwrite the input"),
        ("generate dense 5 2 -o p.npz --density 0.5", "only to a sparse"),
    ],
)
def test_bad_input_is_refused_before_the_solve(grabp, no_solve, line, cause):
    run = grabp(line)
    assert (run.status, run.out) == (2, "")
    assert run.err.splitlines()[-1].startswith("error: ")
    assert cause in run.err


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_known_by_another_name(grabp, no_solve, link):
    link("table.csv", "other.csv")
    assert "overwrite the input" in grabp("solve table.csv -o other.csv").err


def test_the_parts_of_an_input_are_safe(grabp, no_solve):
    grabp("convert table.csv p.zarr")
    assert "overwrite the input" in grabp("solve p.zarr --certificate p.zarr/zarr.json").err
    Path("lp.mtx").touch()
    Path("lp_b.mtx").touch()
    assert "a part of the input" in grabp("solve lp.mtx -o lp_b.mtx").err


def test_a_missing_matplotlib_is_noticed_first(grabp, no_solve, monkeypatch):
    monkeypatch.delitem(sys.modules, "grabp_dist._core.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    run = grabp("solve table.csv --plot p.png")
    assert run.status == 2
    assert "grabp-dist[plot]" in run.err


def test_a_path_cannot_steer_the_terminal(grabp):
    err = grabp(["info", "[red]a\x1b]0;title\x07\n\u202e.mps"]).err
    assert err.startswith(r"error: [red]a\x1b]0;title\x07\n\u202e.mps: ")


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (ClusterError("every worker left"), "no verdict from the cluster: every worker left"),
        (MemoryError(), "out of memory"),
        (KeyboardInterrupt(), "interrupted"),
        (OSError(5, "Input/output error"), "Input/output error"),
        (ZeroDivisionError("oops"), "unexpected ZeroDivisionError('oops')"),
    ],
)
def test_a_failure_is_one_line_and_no_verdict(grabp, monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(calls, "solve", fail)
    run = grabp("solve A.npy --rhs b.npy --json")
    assert (run.status, run.out, run.err.count("\n")) == (1, "", 1)
    assert words in run.err


def test_a_failed_write_still_shows_the_verdict(grabp, monkeypatch):
    def full(*_):
        raise InputError("x.npy: cannot write: No space left on device")

    monkeypatch.setattr("grabp_dist._cli.solving.write_solution", full)
    run = grabp("solve table.csv -o x.npy")
    assert run.status == 2
    assert run.out.startswith("feasible")


def test_sigterm_during_a_conversion_leaves_nothing(grabp, monkeypatch):
    monkeypatch.setattr(
        "grabp_dist._store.save.report", lambda *_: os.kill(os.getpid(), signal.SIGTERM)
    )
    before = set(os.listdir())
    run = grabp("convert table.csv -o p.zarr")
    assert (run.status, run.err) == (1, "interrupted\n")
    assert set(os.listdir()) == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
