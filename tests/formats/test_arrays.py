from math import inf

import numpy as np
import pytest
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from tests.formats.samples import FILES, A, B, dense, mat, mat73, saved


def npz(variables):
    return saved(np.savez_compressed, **variables)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", ">f8"])
@pytest.mark.parametrize("order", "CF")
def test_npy_is_mapped_as_it_is(write, dtype, order):
    given = np.array(A, dtype, order=order)
    found = gd.load(write("A.npy", saved(np.save, given)), rhs=B).A
    assert (found.tolist(), found.dtype) == (given.tolist(), given.dtype.newbyteorder("="))
    if given.dtype.isnative:
        assert isinstance(found, np.memmap)
        assert not found.flags.writeable


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_sparse_archives(write, layout):
    found = gd.read_matrix(write("A.npz", saved(sp.save_npz, sp.csr_array(A).asformat(layout))))
    assert (type(found), dense(found)) == (sp.csr_array, A)


@pytest.mark.parametrize("save", [npz, mat, mat73])
class TestNamedArrays:
    def test_the_only_matrix_is_A(self, write, save):
        problem = gd.load(write("p", save({"M": A, "rhs": B, "x": [1.0, 2.0]})))
        assert (dense(problem.A), problem.b.tolist()) == (A, B)
        assert "Ignored the variables x." in problem.notes

    def test_the_arguments_of_linprog(self, write, save):
        variables = {"A": A, "b": B, "Aeq": [[1.0, 1.0]], "beq": 2.0, "lb": 0.0, "f": [5.0, 6.0]}
        problem = gd.load(write("p", save(variables)), objective_bound=9)
        assert (dense(problem.A), problem.b.tolist()) == ([*A, [1, 1], [5, 6]], [*B, 2, 9])
        assert problem.lower.tolist() == [-inf, -inf, -inf, 2, -inf]
        assert dense(problem.bounds) == [[0, 0], [inf, inf]]

    @pytest.mark.parametrize(
        ("variables", "cause"),
        [
            ({"P": A, "Q": A}, "holds P, Q; name the matrix A"),
            ({"A": A, "b": B[:2]}, "b: has 2 numbers, but 3 are needed"),
            ({"A": np.ones((2, 2, 2))}, "A: has 3 dimensions"),
            ({"A": A, "rhs": B, "sense": "<>="}, "gives each row a sense"),
        ],
    )
    def test_errors(self, write, save, variables, cause):
        with pytest.raises(InputError, match=cause):
            gd.load(write("p", save(variables)))


def test_unnamed_arrays_are_A_and_b(write):
    assert gd.load(write("p.npz", saved(np.savez, A, B))).b.tolist() == B


@pytest.mark.parametrize("save", [mat, mat73])
def test_a_suitesparse_lp_means_equations_and_bounds(write, save):
    aux = {"c": [1.0, 2.0], "lo": [-inf, 0.0], "hi": [5.0, 1e308], "z0": 10.0}
    entry = {"A": sp.csc_array(A), "b": B, "kind": "linear programming problem", "aux": aux}
    problem = gd.load(write("lp.mat", save({"Problem": entry})), objective_bound=17)
    assert dense(problem.A) == [*A, [1, 2]]
    assert (problem.lower.tolist(), problem.b.tolist()) == ([*B, -inf], [*B, 7])
    assert dense(problem.bounds) == [[-inf, 0], [5, inf]]


def test_matlab_types(write):
    others = {"cell": np.array([[1], "a"], object), "z": 1j, "text": "", "none": np.empty((0, 0))}
    for matrix in np.array(A, "i2"), np.array(A, "f4"), sp.csc_array(A) > 1, sp.csc_array((3, 2)):
        assert dense(gd.read_matrix(write("p.mat", mat({**others, "A": matrix})))) == dense(matrix)


def test_pickles_are_never_loaded(write, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    array = np.array([Trap()])
    for content in saved(np.save, array), saved(np.savez, A=array):
        with pytest.raises(InputError, match=r"pickled object, which is never loaded.*save_npz"):
            gd.read_matrix(write("p", content))
    assert not (tmp_path / "sprung").exists()


def damaged_csr(**changes):
    parts = {"data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2], "shape": [2, 2]}
    return npz({"format": b"csr", **parts, **changes})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FILES["p.npy"][:-8], "cut short"),
        (FILES["p.npy"] * 2, "more than one array"),
        (FILES["p.npy"].replace(b"{'descr'", b" a\n\0escr'"), "damaged .npy header"),
        (FILES["p.npz"][:-30], "damaged or incomplete"),
        (FILES["packed.mat"][:-9], "damaged or incomplete"),
        (FILES["p73.mat"][:-900], "damaged or incomplete"),
        (saved(np.save, [[1j]]), "complex numbers"),
        (mat({"A": [[1j]]}), "complex numbers"),
        (mat({"A": np.array([[1], "a"], object), "b": B}), "not an array of numbers"),
        (saved(np.save, ["1"]), "only real numbers"),
        (damaged_csr(indices=[0, 2]), "sparse matrix is damaged"),
        (damaged_csr(indices=[0, -1]), "sparse matrix is damaged"),
        (damaged_csr(indptr=[0, 9, 0]), "sparse matrix is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files(write, content, cause):
    with pytest.raises(InputError, match=cause):
        gd.read_matrix(write("p", content))
