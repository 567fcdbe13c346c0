"""One small problem, written in every format."""

import io

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

A = [[1.125, 2.0], [0.0, -1500.0], [3.0, 0.5]]
B = [4.0, 1.5, 6.0]

CSV = "1.125,2,4\n0,-1500,1.5\n3,0.5,6\n"
MTX = """\
%%MatrixMarket matrix coordinate real general
% a comment
3 2 5
1 1 1.125
1 2 2
2 2 -1500
3 1 3
3 2 0.5
"""
MPS = """\
NAME sample
ROWS
 N cost
 L r1
 L r2
 L r3
COLUMNS
 x cost 1 r1 1.125
 x r3 3
 y r1 2 r2 -1500
 y r3 0.5
RHS
 rhs r1 4 r2 1.5
 rhs r3 6
BOUNDS
 UP bound x 9
ENDATA
"""
LP = """\
Minimize
 cost: x
Subject To
 r1: 1.125 x + 2 y <= 4
 r2: -1500 y <= 1.5
 r3: 3 x + 0.5 y <= 6
Bounds
 x <= 9
End
"""


def dense(matrix):
    return (matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)).tolist()


def saved(save, *args, **kwargs):
    file = io.BytesIO()
    save(file, *args, **kwargs)
    return file.getvalue()


def mat(variables, **options):
    return saved(scipy.io.savemat, variables, **options)


def mat73(variables):
    """The layout that MATLAB gives a file of version 7.3."""

    def add(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for item in value.items():
                add(node, *item)
        elif sp.issparse(value):
            node, kind, value = group.create_group(name), "double", sp.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = value.data
            node["ir"], node["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], "u2")
            node, kind = group.create_dataset(name, data=codes), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        for item in variables.items():
            add(file, *item)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + stream.getvalue()[128:]


TEXT_FILES = {"p.csv": CSV, "p.mtx": MTX, "p.mps": MPS, "p.lp": LP}
FILES = {name: text.encode() for name, text in TEXT_FILES.items()} | {
    "p.npy": saved(np.save, A),
    "p.npz": saved(np.savez, A=A, b=B),
    "sparse.npz": saved(sp.save_npz, sp.csc_array(A), compressed=False),
    "p.mat": mat({"Problem": {"A": sp.csc_array(A), "b": B, "name": "sample"}}),
    "packed.mat": mat({"A": A, "b": B}, do_compression=True),
    "p73.mat": mat73({"A": sp.csc_array(A), "b": B}),
}
