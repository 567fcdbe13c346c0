import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import grabp_dist as gd
from grabp_dist._io.certificate_file import read_certificate, write_certificate
from grabp_dist._io.generate import paper_problem


def test_generate_tells_the_seed_that_it_drew(grabp):
    seed = int(grabp("generate dense 30 4 -o p.npz").out.split()[-1].rstrip("."))
    A, b = paper_problem("dense", 30, 4, seed)
    assert np.array_equal(gd.load("p.npz").A, A)
    assert np.array_equal(gd.load("p.npz").b, b)


def test_a_store_is_replaced_only_on_request(grabp):
    assert grabp("generate dense 30 4 -o p.zarr").status == 0
    again = "generate sparse 1e2 8 p.zarr --density 0.5 --dtype float32 --chunk-rows 25"
    assert grabp(again).status == 2
    assert grabp(f"{again} --overwrite").status == 0
    found = grabp("info p.zarr --json").json
    assert (found["shape"], found["storage"], found["dtype"]) == ([100, 8], "sparse", "float32")
    assert gd.load("p.zarr").A.chunks[0] == (25,) * 4


def test_convert_shuffles(grabp, system):
    run = grabp("convert A.npy --rhs b.npy -o p.zarr --shuffle --seed 5")
    assert run.out == "Wrote p.zarr: 200 x 5, dense float64.\n"
    stored = gd.load("p.zarr")
    order = np.asarray(stored.row_numbers)
    assert order.tolist() != sorted(order)
    assert np.array_equal(stored.A.compute(), system[0][order])


def test_a_conflict_in_a_shuffled_store_keeps_its_names(grabp):
    grabp("convert clash.mps clash.zarr --shuffle --seed 1")
    words = " ".join(grabp("solve clash.zarr").out.split())
    assert "row demand lower side" in words
    assert "bound on wood <= 4" in words


def test_info_shows_what_was_understood(grabp):
    assert grabp("info model.mps").out.splitlines() == [
        "model.mps",
        "  format     MPS",
        "  matrix     3 x 2, sparse float64, 4 entries",
        "  rows       2 bounded above, 1 bounded below",
        "  variables  1 bounded below, 1 bounded on both sides",
        "  objective  minimise, 2 costs",
        "  names      rows and variables",
        "  note       Only minimize uses the objective.",
    ]
    assert grabp("info A.npy --json").json["has_rhs"] is False


def test_a_certificate_reads_back_exactly(tmp_path):
    weights = np.array([0.1 + 0.2, -5e-324, 1.7976931348623157e308])
    proof = gd.Certificate(np.array([0, 7, 2**62 + 1]), weights)
    result = dataclasses.replace(gd.solve([[1]], [1]), certificate=proof)
    write_certificate(tmp_path / "proof.json", result)
    for name, array in vars(read_certificate(tmp_path / "proof.json")["certificate"]).items():
        assert array.tobytes() == getattr(proof, name).tobytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "other"}, "is not a certificate"),
        ({"version": 4}, "version 4"),
        ({"version": 2}, '"claim" must be'),
        ({"version": 2, "claim": "optimal"}, '"x" must be'),
        ({"rows": [0.5, 1]}, '"rows" must be a list of whole'),
        ({"rows": [10**30, 1]}, '"rows" must be'),
        ({"rows": [0, 99]}, "has 99"),
        ({"weights": [float("nan"), 1]}, '"weights" must be a list of finite'),
        ({"weights": [1]}, "differ in length"),
        ({"bound_columns": None}, '"bound_columns" must be'),
    ],
)
def test_a_damaged_certificate_is_bad_input(grabp, change, cause):
    grabp("solve clash.mps --certificate proof.json")
    Path("proof.json").write_text(json.dumps(json.loads(Path("proof.json").read_text()) | change))
    run = grabp("check clash.mps --certificate proof.json")
    assert run.status == 2
    assert cause in run.err


@pytest.mark.parametrize("name", ["p.csv", "p.xlsx", "p.parquet"])
def test_every_command_takes_every_table_and_its_column_for_b(grabp, name):
    frame = pd.DataFrame({"limit": [1.5, -2.5], "x": [1, -1], "name": ["cap", "need"]})
    getattr(frame, {"p.csv": "to_csv", "p.xlsx": "to_excel"}.get(name, "to_parquet"))(name)
    problem = f"{name} --rhs-column limit"
    assert "row need" in grabp(f"solve {problem} --certificate proof.json --seed 0").out
    assert grabp(f"check {problem} --certificate proof.json").status == 0
    assert grabp(f"project {problem} --seed 0").status == 3
    assert grabp(f"info {problem} --json").json["shape"] == [2, 1]
    assert grabp(f"convert {problem} -o p.zarr").status == 0
    assert np.asarray(gd.load("p.zarr").b).tolist() == [1.5, -2.5]
    for other in "p.zarr", "model.mps":
        assert "takes no --rhs-column" in grabp(f"info {other} --rhs-column limit").err


def test_a_guess_is_shown_once_and_as_a_warning(grabp):
    Path("p.csv").write_text("x,y,z\n1,2,3\n")
    for command in "solve p.csv --seed 0", "convert p.csv -o p.zarr":
        [line] = [line for line in grabp(command).err.splitlines() if "'z'" in line]
        assert line.startswith("warning: Took b from the last column")
    assert "warning    Took b" in grabp("info p.csv").out
