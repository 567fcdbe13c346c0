"""MATLAB files of version 7.3, which are HDF5 with every array transposed."""

from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._formats.arrays.compressed_sparse import checked_sparse
from grabp_dist._formats.arrays.matlab import DEEPEST_STRUCT, as_text
from grabp_dist._formats.arrays.variables import from_variables
from grabp_dist._formats.contents import Contents
from grabp_dist._formats.input_file import InputFile
from grabp_dist._formats.limits import check_expansion, check_shape

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read(infile: InputFile) -> Contents:
    try:
        import h5py
    except ImportError as error:
        raise infile.error(
            "is a MATLAB 7.3 file, which needs h5py: pip install 'grabp-dist[hdf5]'"
        ) from error
    with infile.seekable() as stream:
        try:
            with h5py.File(stream, "r") as file:
                variables = _Reader(infile).members(file, depth=0)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, RuntimeError, OverflowError) as error:
            raise infile.error(f"is a damaged or incomplete MATLAB file ({error})") from error
    return from_variables(infile, variables)


class _Reader:
    def __init__(self, infile: InputFile) -> None:
        self.infile = infile
        self.expanded = 0

    def members(self, group: Any, depth: int) -> dict[str, Any]:
        import h5py

        # Any other kind of link could lead out of the file.
        return {
            name: self.variable(group[name], depth)
            for name in group
            if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    def variable(self, node: Any, depth: int) -> Any:
        if not hasattr(node, "shape"):
            if depth > DEEPEST_STRUCT:
                return None
            members = self.members(node, depth + 1)
            if "MATLAB_sparse" not in node.attrs:
                return members
            pointers = members["jc"].ravel()
            shape = int(node.attrs["MATLAB_sparse"]), len(pointers) - 1
            data, indices = (members.get(n, np.empty(0, int)).ravel() for n in ("data", "ir"))
            return checked_sparse(self.infile, "csc", shape, data, indices, pointers)
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if node.attrs.get("MATLAB_empty") or not kind.startswith(("char", *_NUMERIC_CLASSES)):
            return None
        if node.dtype.names == ("real", "imag"):
            return np.zeros((2, 2), complex)  # Refused if used, so only the type matters.
        if node.dtype.kind not in "biuf":
            return None
        if node.external or node.is_virtual:
            raise self.infile.error(f"{node.name!r} keeps its data in another file")
        self.expanded += node.nbytes
        check_expansion(self.infile, self.infile.size, self.expanded)
        check_shape(self.infile, node.shape, node.size)
        values = np.asarray(node[()]).T
        return as_text(values) if kind == "char" else values
