"""Which of the named arrays in a MATLAB or NumPy archive make up the problem."""

import math
from collections.abc import Callable, Iterator, Mapping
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
_CONSTRAINT_NAMES = {"bounds", "upper", "lo", "hi", "l", "u", "g", "h", "intcon", "integrality"}
# These are left over only if they have a rival or the wrong shape, or lie in another struct.
_CONSTRAINT_NAMES |= {"lb", "ub", "lower", "aeq", "a_eq", "beq", "b_eq"}


def from_variables(place: object, variables: Mapping[str, Any]) -> Contents:
    """A variable is an array, a string, a mapping (a struct), or None if it is of another kind."""
    holder = _holder(variables)
    outside = dict(_arrays_outside(holder, variables))
    if "sense" in map(str.lower, holder):
        raise InputError(f"{place}: gives each row a sense; write the model as MPS or LP instead")
    kind, aux = holder.get("kind"), holder.get("aux")
    if isinstance(kind, str):
        # SuiteSparse's record of the zeros that A once stored changes nothing.
        holder = {name: value for name, value in holder.items() if name != "Zeros"}
    if isinstance(kind, str) and "linear programming" in kind:
        return suitesparse_lp(place, {**holder, **(aux if isinstance(aux, Mapping) else {})})
    arrays = _Arrays(place, holder)
    contents = _inequalities(arrays)
    contents.notes.append(f"Used the variables {_listed(arrays.used)}.")
    _report_ignored(contents, arrays.unused | outside, arrays.lengths)
    if isinstance(kind, str) and contents.b is not None:
        contents.notes.append(f"Read the A and b of a SuiteSparse {kind!r} as Ax <= b.")
    return contents


def _holder(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The variables themselves, or the one struct among them that holds the problem."""
    structs = [value for value in variables.values() if isinstance(value, Mapping)]
    for spell in str, str.lower:
        names = {*map(spell, _MATRIX_NAMES)}
        if any(spell(name) in names for name in variables):
            break
        names.add(spell("Aeq"))
        holders = [struct for struct in structs if names & {*map(spell, struct)}]
        if len(holders) == 1 and (spell is str or not any(map(_is_matrix, variables.values()))):
            return holders[0]
    return variables


def _arrays_outside(
    holder: Mapping[str, Any], struct: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _arrays_outside(holder, value, f"{prefix}{name}.")
        elif struct is not holder and _is_given(value):
            yield prefix + name, value


def _report_ignored(contents: Contents, ignored: Mapping[str, Any], lengths: set[int]) -> None:
    """An array with an entry for each row or column may be a constraint under another name."""
    suspects = [
        name
        for name, array in ignored.items()
        if name.rpartition(".")[2].lower() in _CONSTRAINT_NAMES
        or lengths & ({*array.shape} - {1} or {1})
    ]
    if suspects:
        contents.warnings.append(
            f"Ignored the variables {_listed(suspects)}, which by name or shape may belong to the"
            " problem. Sides are read from b and lower, and bounds from lb and ub."
        )
    if others := [name for name in ignored if name not in suspects]:
        contents.notes.append(f"Ignored the variables {_listed(others)}.")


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
    arrays.unused.pop("id", None)  # The entry's number in the collection.
    _report_ignored(contents, arrays.unused, arrays.lengths)
    return contents


def _inequalities(arrays: "_Arrays") -> Contents:
    """A and b, and the other arguments of MATLAB's or SciPy's linprog."""
    A = arrays.matrix(*_MATRIX_NAMES, fits=arrays.may_be_A)
    equations = arrays.matrix("Aeq", "A_eq")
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
    if (costs := arrays.costs(n)) is not None:
        contents.objective = Objective(costs)
    arrays.lengths.add(contents.A.shape[0])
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
        # Of the problem's rows and columns.
        self.lengths: set[int] = set()
        self.has_A = "A" in variables
        self.unused = {name: value for name, value in variables.items() if _is_given(value)}

    def matrix(self, *names: str, fits: Callable[[Any], bool] = lambda _: True) -> Matrix | None:
        if (name := self._claim(names, fits)) is None:
            return None
        matrix = as_matrix(f"{self.place}: {name}", self.unused.pop(name))
        self.lengths.update(matrix.shape)
        return matrix

    def may_be_A(self, array: Any) -> bool:
        rivals = (_is_matrix(v) or n.lower() in ("aeq", "a_eq") for n, v in self.unused.items())
        return _is_matrix(array) or not any(rivals)

    def vector(self, length: int, *names: str, fill: bool = False) -> Floats | None:
        def fits(array: Any) -> bool:
            return _is_vector(array, length) or (fill and _is_vector(array, 1))

        if (name := self._claim(names, fits)) is None:
            return None
        array = self.unused.pop(name)
        if fill and set(array.shape) <= {1}:
            return np.repeat(as_vector(f"{self.place}: {name}", array), length)
        return as_vector(f"{self.place}: {name}", array, length)

    def costs(self, length: int) -> Floats | None:
        """These names are common, so an array of another shape is no error."""
        for name in "fcFC":
            if name in self.unused and _is_vector(self.unused[name], length):
                return as_vector(self.place, self.unused.pop(name))
        return None

    def only_matrix(self) -> Matrix:
        if self.has_A:
            raise InputError(f"{self.place}: A is empty, or is not an array of numbers")
        names = list(self.unused)
        if len(names) > 1:
            names = [n for n in names if _is_matrix(self.unused[n])]
        if len(names) != 1:
            found = _listed(list(self.unused)) or "no numeric array"
            raise InputError(f"{self.place}: holds {found}; name the matrix A and its right side b")
        return self.matrix(*names)

    def _claim(self, names: tuple[str, ...], fits: Callable[[Any], bool]) -> str | None:
        """A name in another case counts only if its array fits, since B may be a second matrix."""
        exact = [name for name in names if name in self.unused]
        alike = [
            given
            for name in names
            for given, array in self.unused.items()
            if given.lower() == name.lower() and fits(array)
        ]
        name = next(iter(exact + alike), None)
        if name is not None:
            self.used.append(name)
        return name


def _is_given(value: Any) -> bool:
    """MATLAB passes [] for an argument that is left out."""
    return getattr(value, "shape", (0, 0)) != (0, 0)


def _is_matrix(value: Any) -> bool:
    return sum(size > 1 for size in getattr(value, "shape", ())) > 1


def _is_vector(array: Any, length: int) -> bool:
    return array.dtype.kind in "biuf" and not _is_matrix(array) and math.prod(array.shape) == length


def _listed(names: list[str]) -> str:
    shown = [name if name.replace(".", "_").isidentifier() else repr(name) for name in names[:10]]
    return ", ".join(shown + ["..."] * (len(names) > 10))
