"""The paper's extra row, which turns an LP's optimum into a matter of feasibility."""

import math
from numbers import Real

import numpy as np

from grabp_dist._core.errors import InputError
from grabp_dist._core.problem import Objective
from grabp_dist._formats.contents import Contents
from grabp_dist._inputs.arrays import is_sparse

UNUSED_OBJECTIVE = "Only minimize uses the objective."


def check_objective_bound(bound: object) -> None:
    is_number = isinstance(bound, Real) and not isinstance(bound, bool) and math.isfinite(bound)
    if not (bound is None or is_number or (isinstance(bound, str) and bound == "optimal")):
        raise InputError(f"objective_bound must be a finite number or 'optimal', not {bound!r}")


def no_objective(place: object) -> InputError:
    return InputError(f"{place}: has no objective, so an objective bound cannot apply")


def apply_objective_bound(place: object, contents: Contents, bound: float | str | None) -> None:
    """Append the row that keeps the objective, offset included, at least as good as `bound`."""
    objective = contents.objective
    if bound is None:
        if objective is not None and (objective.costs.any() or objective.quadratic):
            contents.notes.append(UNUSED_OBJECTIVE)
        return
    if objective is None or contents.b is None:
        raise no_objective(place)
    if objective.quadratic:
        raise InputError(f"{place}: the objective is quadratic, so a bound on it is not linear")
    if not (np.isfinite(objective.costs).all() and math.isfinite(objective.offset)):
        raise InputError(f"{place}: the objective has a coefficient that is not finite")

    from scipy.sparse import csr_array, vstack

    if isinstance(bound, str):
        limit = _optimum(place, contents, objective)
        bound = limit + objective.offset
    else:
        limit = bound - objective.offset
    sign = -1.0 if objective.maximise else 1.0
    row = sign * objective.costs[None, :]
    if is_sparse(contents.A):
        contents.A = csr_array(vstack([contents.A, csr_array(row)], format="csr"))
    else:
        contents.A = np.vstack([contents.A, row])
    contents.b = np.append(contents.b, sign * limit)
    if contents.lower is not None:
        contents.lower = np.append(contents.lower, -np.inf)
    if contents.row_names is not None:
        contents.row_names = [*contents.row_names, "objective_bound"]
    offset = f" {'-+'[objective.offset > 0]} {abs(objective.offset)!r}" * (objective.offset != 0)
    relation = ">=" if objective.maximise else "<="
    contents.notes.append(f"Added the last row: c.x{offset} {relation} {float(bound)!r}.")


def _optimum(place: object, contents: Contents, objective: Objective) -> float:
    """The best value of costs . x, without the offset and without integrality."""
    import highspy
    from scipy.sparse import csr_array

    A = csr_array(contents.A, dtype=np.float64)
    m, n = A.shape
    low, high = contents.bounds or (np.full(n, -np.inf), np.full(n, np.inf))
    upper = np.full(m, np.inf) if contents.b is None else contents.b
    lower = np.full(m, -np.inf) if contents.lower is None else contents.lower
    sign = -1.0 if objective.maximise else 1.0
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    accepted = (
        highs.addVars(n, low, high),
        highs.changeColsCost(n, np.arange(n, dtype=np.int32), sign * objective.costs),
        highs.addRows(m, lower, upper, A.nnz, A.indptr, A.indices, A.data),
    )
    if highspy.HighsStatus.kError in accepted:
        raise InputError(
            f"{place}: HiGHS refuses the model, so give the objective bound as a number"
        )
    highs.run()
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        verdict = highs.modelStatusToString(status).lower()
        raise InputError(
            f"{place}: there is no optimum to bound the objective by (HiGHS: {verdict})"
        )
    return sign * float(highs.getInfo().objective_function_value)
