import bz2
import codecs
import gzip
import lzma
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import grabp_dist as gd
from grabp_dist._core.errors import InputError
from grabp_dist._core.progress import watching
from grabp_dist._io.describe import describe
from grabp_dist._io.load import read_vector
from tests.formats.samples import CSV, FILES, MPS, MTX, TEXT_FILES, A, B, dense, mat, saved


def matrix_in(path):
    return [row[:2] for row in dense(gd.read_matrix(path))]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_content_decides_the_format(write, name, compress):
    for alias in name.upper(), "data", "wrong.csv", f"{name}.GZ":
        assert matrix_in(write(alias, compress(FILES[name]))) == A


WAYS_TO_SAVE = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": lambda text: text.rstrip() + " ",
    "blank lines": lambda text: "\n" + text.replace("\n", " \t\n \n"),
    "indented": lambda text: "  " + text.replace("\n", "\n  "),
    "dos end mark": lambda text: text + "\x1a",
    "typeset minus": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", TEXT_FILES)
@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_text_as_it_is_saved(write, either_parser, name, way):
    assert matrix_in(write(name, WAYS_TO_SAVE[way](TEXT_FILES[name]))) == A


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16"])
def test_names_survive_their_encoding(write, encoding):
    path = write("p.mps", MPS.replace("r2", "Größe€").encode(encoding))
    assert gd.load(path).row_names == ["r1", "Größe€", "r3"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_errors_count_lines_across_chunks(write, either_parser, end):
    lines = ["1,2,3"] * 40 + ["", "1,x,3"]
    with pytest.raises(InputError, match=r"p\.csv, line 42: column 2: 'x' is not a number"):
        gd.load(write("p.csv", end.join(lines)))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("p.csv", b" \n", "is empty"),
        ("p.csv", b"1,2\n3,\0\0\0\0", "line 2: holds a zero byte"),
        ("p.npy", pickle.dumps(np.ones(3)), "is a pickle, which is never loaded"),
        ("p.mat", mat({"A": A}, format="4"), "version 4"),
        ("p.mat", b"# Created by Octave\n# name: A\n# type: matrix\n 1 2\n", "Octave"),
        ("p.mtx", b"3 2 1\n1 1 1\n", "line 1: expected a banner"),
        ("p.gz", gzip.compress(MTX.encode())[:-12], "damaged or cut short"),
        ("p.txt", b"Dear reader,\nhello.\n", "has no rows of numbers"),
    ],
)
def test_what_cannot_be_read_is_named(write, name, content, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        gd.read_matrix(write(name, content))


def test_paths_that_are_no_files(tmp_path):
    for path, cause in (tmp_path / "x", "No such file"), (tmp_path, "directory"), (3, "not int"):
        with pytest.raises(InputError, match=cause):
            gd.load(path)


SIDES = {
    "column.csv": "b\n4\n1.5\n6\n",
    "row.csv": "4,1.5,6",
    "commas.csv": "4\n1,5\n6\n",
    "named.csv": "cap;4\nneed;1,5\nrest;6\n",
    "vector.mtx": "%%MatrixMarket vector array real general\n3\n4\n1.5\n6\n",
    "flat.npy": saved(np.save, B),
    "row.npz": saved(sp.save_npz, sp.csr_array([B])),
    "b.mat": mat({"anything": B}),
}


@pytest.mark.parametrize("name", SIDES)
def test_right_side_from_a_file(write, name):
    assert gd.load(write("p.mtx", MTX), rhs=write(name, SIDES[name])).b.tolist() == B


def test_right_side_rules(write):
    matrix = write("p.mtx", MTX)
    assert gd.load(matrix, rhs=np.array([B]).T).b.tolist() == B
    assert gd.load(write("p.csv", CSV), rhs=B).A.shape == (3, 3)
    assert gd.load(write("p.npz", FILES["p.npz"]), rhs=[7, 8, 9]).b.tolist() == [7, 8, 9]
    for path, rhs, cause in [
        (matrix, None, "no right-hand side; give b with --rhs"),
        (matrix, write("b.csv", "1\n2\n"), r"b\.csv: has 2 numbers, but 3 are needed"),
        (matrix, matrix, "is 3 x 2, but one row or one column"),
        (matrix, ["a", "b", "c"], "only real numbers"),
        (write("p.mps", MPS), B, "takes no --rhs"),
    ]:
        with pytest.raises(InputError, match=cause):
            gd.load(path, rhs=rhs)


def test_describe(write):
    model = describe(write("p", gzip.compress(MPS.replace("L r2", "E r2").encode())))
    assert (model.format, model.compression, model.shape) == ("MPS", "gzip", (3, 2))
    assert model.entries == 5
    assert model.rows == {"upper": 2, "lower": 0, "range": 0, "equal": 1, "free": 0}
    assert model.bounds == {"upper": 0, "lower": 1, "range": 1, "equal": 0, "free": 0}
    matrix = describe(write("p.npy", FILES["p.npy"]))
    assert (matrix.storage, matrix.entries, matrix.has_rhs, matrix.rows) == (
        "dense",
        6,
        False,
        None,
    )


def test_stores(tmp_path):
    gd.save(tmp_path / "p.zarr", sp.csr_array(A), B)
    zarr.save_array(tmp_path / "A.zarr", np.array(A))
    zarr.save_array(tmp_path / "b.zarr", np.array(B))
    assert read_vector(tmp_path / "b.zarr").tolist() == B
    problem = gd.load(tmp_path / "A.zarr", rhs=tmp_path / "b.zarr")
    assert (dense(problem.A), dense(problem.b)) == (A, B)
    ours, plain = describe(tmp_path / "p.zarr"), describe(tmp_path / "A.zarr")
    assert (ours.storage, ours.entries, ours.has_rhs) == ("sparse", 5, True)
    assert (plain.shape, plain.has_rhs) == ((3, 2), False)


def test_long_reads_report_progress(write):
    path = write("p.csv", ("1" + " " * 1000 + ",2\n") * 4500)
    calls = []
    with watching(lambda *call: calls.append(call)):
        gd.load(path)
    size = path.stat().st_size
    assert calls[-1] == ("Reading p.csv", size, size)
    done = [call[1] for call in calls]
    assert done == sorted(done)
    assert len(set(done)) > 2


def test_small_files_import_nothing_heavy(write):
    paths = [str(write(name, FILES[name])) for name in FILES if name != "p73.mat"]
    code = f"""
import sys, grabp_dist
for path in {paths}:
    grabp_dist.read_matrix(path)
assert not {{"numba", "dask", "zarr", "h5py", "highspy", "scipy.io", "pyarrow"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
