"""Which of the named arrays in a MATLAB or NumPy archive make up the problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._formats.contents import Contents, as_matrix, as_vector
from grabp_dist._formats.models.model import with_infinities
from grabp_dist._inputs.arrays import is_sparse

_MATRIX_NAMES = ("A", "Aineq", "A_ub")
_SIDE_NAMES = ("b", "bineq", "b_ub", "rhs", "arr_1")
# Other programs' names for constraints, with no one agreed meaning.
_CONSTRAINT_NAMES = {"bounds", "upper", "lo", "hi", "l", "u", "G", "h", "intcon", "integrality"}


def from_variables(place: object, variables: Mapping[str, Any]) -> Contents:
    """A variable is an array, a string, a mapping (a struct), or None if it is of another kind."""
    if not any(name in variables for name in _MATRIX_NAMES):
        structs = [value for value in variables.values() if isinstance(value, Mapping)]
        holders = [s for s in structs if any(name in s for name in (*_MATRIX_NAMES, "Aeq"))]
        if len(holders) == 1:
            variables = holders[0]
    if "sense" in variables:
        raise InputError(f"{place}: gives each row a sense; write the model as MPS or LP instead")
    kind, aux = variables.get("kind"), variables.get("aux")
    if isinstance(kind, str) and "linear programming" in kind:
        return suitesparse_lp(place, {**variables, **(aux if isinstance(aux, Mapping) else {})})
    contents = _inequalities(_Arrays(place, variables))
    if isinstance(kind, str) and contents.b is not None:
        contents.notes.append(f"Read the A and b of a SuiteSparse {kind!r} as Ax <= b.")
    return contents


def suitesparse_lp(place: object, variables: Mapping[str, Any]) -> Contents:
    """The collection's form: minimise c.x + z0 where Ax = b and lo <= x <= hi."""
    arrays = _Arrays(place, variables)
    A = arrays.matrix("A")
    if A is None or (b := arrays.vector(A.shape[0], "b")) is None:
        raise InputError(f"{place}: is a SuiteSparse LP, but its A or b is missing")
    n = A.shape[1]
    contents = Contents(A, b, b.copy(), notes=["Read a SuiteSparse LP as Ax = b, lo <= x <= hi."])
    low, high = arrays.vector(n, "lo"), arrays.vector(n, "hi")
    if low is None:
        contents.notes.append("Took x >= 0, as there is no lo.")
    contents.bounds = (
        np.zeros(n) if low is None else with_infinities(low),
        np.full(n, np.inf) if high is None else with_infinities(high),
    )
    if (costs := arrays.vector(n, "c")) is not None:
        offset = arrays.vector(1, "z0")
        contents.objective = Objective(costs, 0.0 if offset is None else float(offset[0]))
    return contents


def _inequalities(arrays: "_Arrays") -> Contents:
    """A and b, and the other arguments of MATLAB's or SciPy's linprog."""
    A, equations = arrays.matrix(*_MATRIX_NAMES), arrays.matrix("Aeq", "A_eq")
    if A is None:
        A = arrays.only_matrix() if equations is None else equations[:0]
    m, n = A.shape
    contents = Contents(A, arrays.vector(m, *_SIDE_NAMES), arrays.vector(m, "lower"))
    if equations is not None:
        _add_equations(arrays, contents, equations)
    low, high = arrays.vector(n, "lb", fill=True), arrays.vector(n, "ub", fill=True)
    if low is not None or high is not None:
        contents.bounds = (
            np.full(n, -np.inf) if low is None else low,
            np.full(n, np.inf) if high is None else high,
        )
    for name in ("f", "c"):
        if name in arrays.unused and arrays.unused[name].shape in ((n,), (n, 1), (1, n)):
            contents.objective = Objective(as_vector(arrays.place, arrays.unused.pop(name)))
            break
    contents.notes.append(f"Used the variables {_listed(arrays.used)}.")
    if arrays.unused:
        said = contents.warnings if _CONSTRAINT_NAMES & set(arrays.unused) else contents.notes
        said.append(f"Ignored the variables {_listed(list(arrays.unused))}.")
    return contents


def _add_equations(arrays: "_Arrays", contents: Contents, equations: Matrix) -> None:
    from scipy.sparse import csr_array, vstack

    m, n = contents.A.shape
    sides = arrays.vector(equations.shape[0], "beq", "b_eq")
    upper = contents.b if m else np.empty(0)
    if sides is None or upper is None or equations.shape[1] != n:
        raise InputError(f"{arrays.place}: Aeq needs beq and b, and as many columns as A")
    if is_sparse(contents.A) or is_sparse(equations):
        contents.A = vstack([csr_array(contents.A), csr_array(equations)], format="csr")
    else:
        contents.A = np.vstack([contents.A, equations])
    contents.b = np.append(upper, sides)
    lower = np.full(m, -np.inf) if contents.lower is None else contents.lower
    contents.lower = np.append(lower, sides)


class _Arrays:
    """Hands out each numeric variable once, and keeps track of the rest."""

    def __init__(self, place: object, variables: Mapping[str, Any]) -> None:
        self.place = place
        self.used: list[str] = []
        self.has_A = "A" in variables
        # MATLAB passes [] for an argument that is left out.
        self.unused = {
            name: value
            for name, value in variables.items()
            if getattr(value, "shape", (0, 0)) != (0, 0)
        }

    def matrix(self, *names: str) -> Matrix | None:
        name = self._claim(names)
        return None if name is None else as_matrix(f"{self.place}: {name}", self.unused.pop(name))

    def vector(self, length: int, *names: str, fill: bool = False) -> Floats | None:
        if (name := self._claim(names)) is None:
            return None
        array = self.unused.pop(name)
        if fill and set(array.shape) <= {1}:
            return np.repeat(as_vector(f"{self.place}: {name}", array), length)
        return as_vector(f"{self.place}: {name}", array, length)

    def only_matrix(self) -> Matrix:
        if self.has_A:
            raise InputError(f"{self.place}: A is empty, or is not an array of numbers")
        names = list(self.unused)
        if len(names) > 1:
            names = [n for n in names if sum(size > 1 for size in self.unused[n].shape) > 1]
        if len(names) != 1:
            found = _listed(list(self.unused)) or "no numeric array"
            raise InputError(f"{self.place}: holds {found}; name the matrix A and its right side b")
        return self.matrix(*names)

    def _claim(self, names: tuple[str, ...]) -> str | None:
        name = next((name for name in names if name in self.unused), None)
        if name is not None:
            self.used.append(name)
        return name


def _listed(names: list[str]) -> str:
    shown = [name if name.isidentifier() else repr(name) for name in names[:10]]
    return ", ".join(shown + ["..."] * (len(names) > 10))
