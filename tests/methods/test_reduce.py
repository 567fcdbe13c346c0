"""`reduce`, against an LP for every side."""

import dataclasses
import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._engines import memory_source
from grabp_dist._methods import settings
from tests.methods.regions import KINDS, flaw, polytope, random_region

SEEDS = int(os.environ.get("RANDOM_MODELS", 800)) // 100


def test_a_square_with_idle_rows():
    A = [[1, 0], [0, 1], [1, 1], [2, 0], [0, 0], [1, 1]]
    result = gd.reduce(A, [1, 1, 2, 2, 0, 5], lower=[0, -7, -9, -9, 0, -9], bounds=([-5, 0], None))
    assert (result.status, result.lower_kept.tolist()) == ("feasible", [0])
    assert result.kept.tolist() in ([0, 1], [1, 3])
    assert "2 upper and 1 lower sides" in str(result)
    assert gd.solve(A, 1).kept is None


@pytest.mark.parametrize("kind", KINDS)
def test_random_regions(kind, monkeypatch):
    for seed in range(SEEDS):
        if seed == SEEDS // 2:  # several chunks, and many rounds
            monkeypatch.setattr(memory_source, "_ENTRIES_IN_ONE_CHUNK", 30)
            monkeypatch.setattr(settings, "FEWEST_RAYS", 4)
            monkeypatch.setattr(settings, "ALL_PAIRS_WORK", 0)
        system = random_region(kind, seed)
        result = gd.reduce(**system, seed=seed)
        assert (seed, result.status, flaw(system, result)) == (seed, "feasible", None)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array, da.from_array])
def test_planted_rows_among_many_that_lie_close(form):
    A, b, needed = polytope(20_000, 6, 80, gap=1e-4)
    result = gd.reduce(form(A), b, seed=0)
    assert (result.kept.tolist(), result.lower_kept.size) == (needed.tolist(), 0)
    assert gd.check(A, b, x=result.x).ok


def test_one_of_equal_equations_stays_whole():
    A, b = np.outer([3, -1, 0.1, 7], [1, 2, 3]), np.array([3, -1, 0.1, 7])
    result = gd.reduce(A, b, lower=b)
    assert len(result.kept) == 1
    assert result.kept.tolist() == result.lower_kept.tolist()


def test_an_empty_region_and_a_free_one():
    A, b, _ = polytope(500, 3, 20)
    empty = gd.reduce(A, b - 2)
    assert (empty.status, empty.kept) == ("infeasible", None)
    assert gd.check(A, b - 2, certificate=empty.certificate).ok
    for free in gd.reduce(A[:0], b[:0]), gd.reduce(A, np.inf), gd.reduce(A, b, bounds=(0, 0.1)):
        assert (free.status, free.kept.size, free.lower_kept.size) == ("feasible", 0, 0)


def test_a_large_tolerance_does_not_add_up_over_dropped_sides():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    system = {"A": np.column_stack([np.cos(angles), np.sin(angles)]), "b": np.ones(400)}
    result = gd.reduce(**system, tol=0.01, seed=0)
    assert len(result.kept) < 80
    assert flaw(system, result, tol=0.01) is None


@pytest.mark.parametrize(
    "limit", [{"time_limit": 0}, {"max_iter": 2}, {"callback": lambda p: True}]
)
def test_a_run_cut_short_keeps_the_region(limit, monkeypatch):
    monkeypatch.setattr(settings, "ALL_PAIRS_WORK", 0)
    A, b, needed = polytope(3000, 5, 200)
    b[:10], needed = np.where(np.isin(range(10), needed), b[:10], np.inf), set(needed)
    result = gd.reduce(A, b, seed=0, **limit)
    assert not result.success
    assert needed < set(result.kept)
    assert np.isfinite(b[result.kept]).all()
    assert f"{len(result.kept):,} undecided" in result.message
    assert result.lower_kept.size == 0


def test_a_checkpoint_keeps_what_has_been_decided(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "SIFTING_WORK", 1e7)
    monkeypatch.setattr(settings, "ALL_PAIRS_WORK", 0)
    A, b, needed = polytope(5000, 5, 60)
    sizes, result = [], None
    while not (result and result.success):
        result = gd.reduce(A, b, max_iter=2 * len(sizes) + 2, checkpoint=tmp_path / "c", seed=0)
        sizes.append(len(result.kept))
        assert set(needed) <= set(result.kept)
    assert len(set(sizes)) > 2
    assert result.kept.tolist() == needed.tolist()
    assert gd.reduce(A, b, checkpoint=tmp_path / "c").kept.tolist() == needed.tolist()


def whole_numbered():
    A = np.array([[i, j] for i in range(-6, 7) for j in range(-6, 7)], float)
    return {"A": A, "b": np.abs(A).sum(axis=1) + (np.abs(A).sum(axis=1) > 1)}


def test_the_sample_of_a_version_2_checkpoint_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "api/version-2.ckpt", tmp_path)
    result = gd.reduce(**whole_numbered(), checkpoint=path)
    assert (result.status, result.seed, result.kept.tolist()) == ("feasible", 7, [71, 83, 85, 97])


def test_progress_counts_the_sides(capsys, monkeypatch):
    monkeypatch.setattr(settings, "ALL_PAIRS_WORK", 0)
    gd.reduce(**whole_numbered(), progress=True)
    assert " undecided" in capsys.readouterr().err


def test_bad_rows_are_named():
    A, b, _ = polytope(5000, 3, 20)
    A[4321, 1] = np.nan
    with pytest.raises(ValueError, match="nan in row 4321, column 1"):
        gd.reduce(A, b)


def test_the_reference_sees_both_kinds_of_fault():
    system = whole_numbered()
    result = gd.reduce(**system)
    for kept, fault in (result.kept[1:], "dropped"), (np.append(0, result.kept), "kept"):
        assert fault in flaw(system, dataclasses.replace(result, kept=kept))


@pytest.mark.parametrize("call", ["minimize", "project", "sum", "max"])
def test_rows_that_keep_the_numbers_of_a_larger_problem(call):
    A, b, _ = polytope(30, 3, 10)
    numbers, options = 3 * np.arange(30)[::-1] + 20, {"cost": [1, 2, -3], "seed": 0}
    options = {"point": [1, 2, -3]} if call == "project" else options
    options |= {"penalty": call} if call in ("sum", "max") else {}
    for shift in 0, 2:
        plain = gd.Problem(A, b - shift, bounds=(-0.7, 0.7))
        numbered = dataclasses.replace(plain, row_numbers=numbers)
        expected, found = (getattr(gd, call, gd.relax)(p, **options) for p in (plain, numbered))
        assert found.status == expected.status
        if found.certificate:
            assert gd.check(numbered, certificate=found.certificate).ok
            continue
        np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
        if found.duals:
            claim = {"x": found.x, "duals": found.duals, "penalty": options.get("penalty")}
            assert gd.check(numbered, cost=options["cost"], **claim).ok
            assert set(found.duals.rows) <= set(numbers)
