import numpy as np
import pytest
import scipy.sparse as sp

from grabp_dist import load
from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import watching
from grabp_dist._io.generate import _planted_point, generate, paper_problem, paper_rhs
from tests.store.systems import assert_rows, dense

KINDS = pytest.mark.parametrize("kind", ["dense", "sparse"])


@KINDS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_papers_distributions(kind, dtype):
    A, b = paper_problem(kind, 5000, 500, 0, dtype)
    values = A.data if kind == "sparse" else A.ravel()
    density = 1 / (2 * np.log(5000 * 500)) if kind == "sparse" else 1
    assert (A.shape, A.dtype, b.dtype) == ((5000, 500), dtype, np.float64)
    assert len(values) / 2_500_000 == pytest.approx(density, rel=0.02)
    assert (values.mean(), values.std()) == pytest.approx((0, 1), abs=0.02)
    assert len(np.unique(dense(A), axis=0)) == 5000
    point = _planted_point(0, 500)
    assert point.var() == pytest.approx(0.5, rel=0.2)
    for side in b, paper_rhs(A, 0):
        slack = side - A @ point
        assert 0.1 <= slack.min() < 0.11
        assert 0.99 < slack.max() <= 1


def test_b_is_computed_from_the_rounded_matrix():
    systems = [paper_problem("dense", 100, 50, 0, dtype) for dtype in ("float32", "float64")]
    slacks = [b - A @ _planted_point(0, 50) for A, b in systems]
    np.testing.assert_allclose(*slacks, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "density", "count"), [((1, 1), None, 1), ((7, 3), 1, 21), ((7, 3), 1e-30, 0)]
)
def test_extreme_densities(shape, density, count):
    assert paper_problem("sparse", *shape, 0, density=density)[0].nnz == count


@pytest.mark.parametrize(("kind", "density"), [("dense", None), ("sparse", 0.5)])
@pytest.mark.parametrize("chunk_rows", [None, 700])
def test_a_store_holds_the_same_system_whatever_its_chunks(path, kind, density, chunk_rows):
    options, seen = {"seed": 4, "dtype": "float32", "density": density}, []
    with watching(lambda *progress: seen.append(progress[1:])):
        generate(path, kind, 3000, 200, chunk_rows=chunk_rows, **options)
    assert_rows(load(path), *paper_problem(kind, 3000, 200, **options))
    assert seen[-1] == (3000, 3000)


def test_a_drawn_seed_is_recorded(path):
    generate(path, "dense", 5, 2)
    seed = int(load(path).notes[0].split()[-1].rstrip("."))
    assert_rows(load(path), *paper_problem("dense", 5, 2, seed))


@KINDS
def test_npz(tmp_path, kind):
    file = tmp_path / "system.npz"
    generate(file, kind, 40, 6, seed=0)
    with pytest.raises(InputError, match="overwrite"):
        generate(file, kind, 40, 6, seed=1)
    generate(file, kind, 40, 6, seed=1, overwrite=True)
    A, b = paper_problem(kind, 40, 6, 1)
    np.testing.assert_array_equal(dense(load(file).A), dense(A))
    np.testing.assert_array_equal(load(file).b, b)
    if kind == "sparse":
        assert (sp.load_npz(file) != A).nnz == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "banded"}, "kind must be"),
        ({"m": 0}, "m must be"),
        ({"seed": -1}, "seed must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"dtype": "single precision"}, "dtype must be"),
        ({"density": 1.5}, "density must be"),
        ({"kind": "dense", "density": 0.5}, "only to a sparse"),
        ({"chunk_rows": 0}, "chunk_rows must be"),
    ],
)
def test_bad_arguments(path, change, message):
    with pytest.raises(InputError, match=message):
        generate(path, **{"kind": "sparse", "m": 5, "n": 2, **change})
    assert not path.exists()
