"""The arguments that have an entry for each variable: points, costs and Q."""

from dataclasses import replace
from typing import Any

import numpy as np

from grabp_dist._api.system import System
from grabp_dist._core.arguments import number, vector
from grabp_dist._core.errors import InputError
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats
from grabp_dist._inputs.frames import collected, frame_values
from grabp_dist._inputs.labels import vector_labels, warn_if_reordered

_MOST_KEPT_ENTRIES = 2**16  # Reading a larger Q is a small part of its solve.


def per_column(system: System, name: str, value: Any) -> Floats:
    """A finite number for each variable; zeros for None."""
    if value is None:
        return np.zeros(system.stack.columns)
    value = collected(value)
    warn_if_reordered(name, vector_labels(value), system.first.column_labels, "A's columns")
    return vector(name, frame_values(value, name), system.stack.columns)


def added_cost(system: System, cost: Any, quadratic: Any) -> Objective:
    """Either may be None."""
    costs = per_column(system, "cost", cost)
    return Objective(costs, hessian=None if quadratic is None else _hessian(system, quadratic))


def _hessian(system: System, quadratic: Any) -> Hessian | None:
    from grabp_dist._inputs.quadratic import as_hessian

    last = system.last_quadratic
    is_plain = type(quadratic) is np.ndarray and quadratic.dtype == np.float64
    is_small = is_plain and quadratic.size <= _MOST_KEPT_ENTRIES
    if is_small and last and np.array_equal(last[0], quadratic):
        hessian: Hessian | None = last[1]
    else:
        hessian = as_hessian(quadratic, system.stack.columns, system.first.column_labels)
        last[:] = (quadratic.copy(), hessian) if is_small else ()
    return hessian


def objective_of(system: System, cost: Any, quadratic: Any) -> Objective:
    """Without `cost`, the linear part is the problem's own."""
    own = system.problem.objective
    if cost is not None or (own is None and quadratic is not None):
        return added_cost(system, cost, quadratic)
    if own is None:
        raise InputError("cost is missing, and the problem has no objective of its own")
    if own.quadratic and quadratic is None:
        raise InputError(
            "the problem's objective is quadratic, and those terms are not read from files; "
            "give a linear one as cost, or in Python give the terms as quadratic"
        )
    if own.maximise and quadratic is not None:
        raise InputError("the problem's objective is maximised, so quadratic needs a cost too")
    return replace(
        own,
        costs=per_column(system, "the objective", own.costs),
        offset=number("the objective's constant", own.offset, -np.inf),
        hessian=added_cost(system, None, quadratic).hessian,
    )
