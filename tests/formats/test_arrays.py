from math import inf

import numpy as np
import pytest
import scipy.sparse as sp

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning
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
        problem = gd.load(write("p", save({"M": A, "rhs": B, "x": np.ones(5)})))
        assert (dense(problem.A), problem.b.tolist()) == (A, B)
        assert "Ignored the variables x." in problem.notes

    def test_capital_bounds_count(self, write, save):
        path = write("p", save({"A": [[-1.0, -1.0]], "b": -5.0, "LB": [0.0, 0.0], "UB": 1.0}))
        assert dense(gd.load(path).bounds) == [[0, 0], [1, 1]]

    def test_the_exact_name_comes_first(self, write, save):
        with pytest.warns(InputWarning, match="Ignored the variables B,"):
            problem = gd.load(write("p", save({"A": A, "B": [7.0, 8.0, 9.0], "rhs": B})))
        assert problem.b.tolist() == B

    def test_a_second_matrix_B_is_no_right_side(self, write, save):
        with pytest.warns(InputWarning, match="Ignored the variables B,"):
            problem = gd.load(write("p", save({"A": A, "B": A})), rhs=B)
        assert (dense(problem.A), problem.b.tolist()) == (A, B)

    @pytest.mark.parametrize("shape", [2, 3, (7, 2), (3, 7)])
    def test_an_ignored_array_that_fits_gets_a_warning(self, write, save, shape):
        path = write("p", save({"A": A, "b": B, "cap": np.ones(shape), "seed": 1.0}))
        with pytest.warns(InputWarning, match="Ignored the variables cap, which"):
            assert "Ignored the variables seed." in gd.load(path).notes

    @pytest.mark.parametrize("spell", [str, str.upper, str.lower, str.title])
    def test_the_arguments_of_linprog(self, write, save, spell):
        variables = {"A": A, "b": B, "Aeq": [[1.0, 1.0]], "beq": 2.0, "lb": 0.0, "f": [5.0, 6.0]}
        variables = {spell(name): value for name, value in variables.items()}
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


@pytest.mark.parametrize("save", [mat, mat73])
@pytest.mark.parametrize(
    ("variables", "ignored"),
    [
        ({"model": {"a": A, "B": B}, "ub": 1.0}, "ub"),
        ({"A": A, "b": B, "limits": {"most": [1.0, 1.0]}}, "limits.most"),
        ({"A": A, "b": B, "UB": np.ones(5)}, "UB"),
    ],
)
def test_bounds_out_of_place_get_a_warning(write, save, variables, ignored):
    with pytest.warns(InputWarning, match=f"Ignored the variables {ignored}, which"):
        problem = gd.load(write("p.mat", save(variables)))
    assert (dense(problem.A), problem.b.tolist()) == (A, B)


def test_unnamed_arrays_are_A_and_b(write):
    assert gd.load(write("p.npz", saved(np.savez, A, B))).b.tolist() == B


@pytest.mark.parametrize("save", [mat, mat73])
def test_a_suitesparse_lp_means_equations_and_bounds(write, save):
    aux = {"c": [1.0, 2.0], "lo": [-inf, 0.0], "hi": [5.0, 1e308], "z0": 10.0}
    entry = {"A": sp.csc_array(A), "b": B, "kind": "linear programming problem", "aux": aux}
    entry["Zeros"] = sp.csc_array(A)
    problem = gd.load(write("lp.mat", save({"Problem": entry})), objective_bound=17)
    assert dense(problem.A) == [*A, [1, 2]]
    assert (problem.lower.tolist(), problem.b.tolist()) == ([*B, -inf], [*B, 7])
    assert dense(problem.bounds) == [[-inf, 0], [5, inf]]
    assert not any("Ignored" in note for note in problem.notes)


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
