import numpy as np
import pytest

import grabp_dist as gd
from benchmarks import paper
from tests.shared_data import shared


def deviations(table, instance, methods, runs):
    shared("paper-results.csv")
    if table == "suitesparse":
        shared(f"data/suitesparse/{instance}.mat")
    ours = paper.measure(table, [instance], methods, runs, time_limit=np.inf)
    found = paper.deviations(ours, paper.published(table))
    return {name: found[instance, name] for name in methods}


@pytest.mark.parametrize(
    ("table", "instance", "runs"),
    [
        ("dense", "5000x500", 3),
        ("sparse", "5000x500", 3),
        *(("suitesparse", name, 5) for name in paper.TABLES["suitesparse"][:-1]),
        ("suitesparse", "Franz1", 10),  # its counts vary widely with b
    ],
)
def test_grabp_needs_the_papers_iterations(table, instance, runs):
    found = deviations(table, instance, paper.GRABP, runs)
    assert found == pytest.approx(dict.fromkeys(paper.GRABP, 0), abs=0.3)


@pytest.mark.parametrize(("table", "instance"), [("dense", "2000x200"), ("sparse", "3000x300")])
def test_the_default_baselines_need_the_papers_iterations(table, instance):
    methods = {name: paper.BASELINES[name] for name in ("RP", "SKM", "GSKM")}
    found = deviations(table, instance, methods, 5)
    assert found == pytest.approx(dict.fromkeys(methods, 0), abs=0.3)


@pytest.mark.parametrize(
    ("name", "blocks"), list(zip(paper.TABLES["suitesparse"], [18, 5, 4, 56, 5, 18], strict=True))
)
def test_the_suitesparse_block_counts_are_the_papers(name, blocks):
    shared(f"data/suitesparse/{name}.mat")
    A, b = paper.system("suitesparse", name, 0)
    assert paper.spectral_blocks(A) == blocks
    named, counted = (
        gd.solve(A, b, method=gd.GRABP(blocks=t), seed=0) for t in ("spectral", blocks)
    )
    assert np.array_equal(named.x, counted.x)


@pytest.mark.parametrize(
    ("name", "shape", "optimum"),
    [
        ("share2b", (189, 79), -415.73224074),
        ("recipe", (434, 180), -266.616),
        ("scsd1", (915, 760), 8.66666667),
        ("scsd6", (1645, 1350), 50.50000008),
        ("fit1d", (2078, 1026), -9146.37809242),
    ],
)
def test_netlib_systems_have_the_papers_sizes(name, shape, optimum):
    shared(f"data/netlib/{name}.mps.gz")
    A, b = paper.netlib_system(name)
    assert A.shape == shape
    assert b[-1] == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("name", ["SKM", "GRABP-a 1"])
def test_a_netlib_model_needs_the_papers_iterations(name):
    shared("data/netlib/recipe.mps.gz")
    found = deviations("netlib", "recipe", {name: paper.METHODS[name]}, 3)
    assert found[name] == pytest.approx(0, abs=0.3)


def test_a_table_sets_ours_beside_the_papers_and_marks_unfinished_runs():
    ours = {("a", "RP"): paper.Entry(1234.4, 0.5), ("b", "RP"): paper.Entry(7, 5, False)}
    theirs = {("a", "RP"): paper.Entry(61.72, 2), ("b", "RP"): paper.Entry(9, 1)}
    assert paper.markdown(ours, theirs).splitlines()[2] == "| RP | 1,234 / 61.7 | >7.0 / 9.0 |"
    assert paper.markdown(ours, {}, "seconds").splitlines()[2] == "| RP | 0.5 | >5 |"
    assert paper.deviations(ours, theirs) == {("a", "RP"): pytest.approx(19)}


def test_fewer_blocks_and_a_longer_step_need_fewer_iterations():
    curves = paper.block_curves("dense", 600, 40)
    counts = {w: [len(curves[w][t]) for t in (2, 10, 100)] for w in (1, 1.95)}
    assert all(row == sorted(row) for row in counts.values())
    assert np.all(np.less(counts[1.95], counts[1]))
    assert all(curve[-1] <= 1e-8 < curve[-2] for curve in curves[1].values())


def test_the_command_prints_tables_and_writes_figures(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    paper.main(["--quick", "--runs", "1", "--images", str(tmp_path), "sparse", "figures"])
    printed = capsys.readouterr().out
    assert "| iterations | 1000x100 | 2000x200 |" in printed
    assert all(printed.count(f"| {name} |") == 2 for name in paper.METHODS)
    for kind in ("dense", "sparse"):
        assert (tmp_path / f"blocks-{kind}.png").read_bytes().startswith(b"\x89PNG")
