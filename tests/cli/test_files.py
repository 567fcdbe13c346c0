import json
from pathlib import Path

import numpy as np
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
    write_certificate(tmp_path / "proof.json", proof)
    for name, array in vars(read_certificate(tmp_path / "proof.json")).items():
        assert array.tobytes() == getattr(proof, name).tobytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "other"}, "is not a certificate"),
        ({"version": 2}, "version 2"),
        ({"rows": [0.5, 1]}, '"rows" must be a list of whole'),
        ({"rows": [10**30, 1]}, '"rows" must be'),
        ({"rows": [0, 99]}, "has 99"),
        ({"weights": [float("nan"), 1]}, '"weights" must be a list of finite'),
        ({"weights": [1]}, "differ in length"),
        ({"bound_columns": None}, '"bound_columns" must be'),
    ],
)
def test_a_damaged_certificate_is_bad_input(grabp, change, cause):
    write_certificate("proof.json", gd.Certificate(np.arange(2), np.ones(2)))
    Path("proof.json").write_text(json.dumps(json.loads(Path("proof.json").read_text()) | change))
    run = grabp("check clash.mps --certificate proof.json")
    assert run.status == 2
    assert cause in run.err
