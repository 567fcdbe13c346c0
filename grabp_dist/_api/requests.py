"""What each call asks for, from those of its arguments that no other call shares."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from grabp_dist._api.objectives import added_cost, objective_of, per_column
from grabp_dist._api.system import System
from grabp_dist._core.arguments import number, one_of
from grabp_dist._core.certificate import Certificate
from grabp_dist._core.errors import InputError
from grabp_dist._core.loss import LOSSES, SUM
from grabp_dist._core.problem import Objective
from grabp_dist._methods.default import Minimize, Nearest, Relax
from grabp_dist._methods.names import method_from
from grabp_dist._methods.run import Method
from grabp_dist._methods.stopping import RULES, Rule
from grabp_dist._methods.verification.checks import (
    Check,
    CheckCertificate,
    CheckOptimum,
    CheckPoint,
    CheckRay,
    Weights,
)


class Request(NamedTuple):
    method: Callable[[System], Method]
    stop: str = "rows"
    start: tuple[str, Any] = ("x0", None)  # This is the argument's name, and its value.
    weights: Mapping[str, Any] = {}
    has_expensive_rows: bool = False


class CheckRequest(NamedTuple):
    job: Callable[[System, int | None], Check]  # It is also given the memory limit.
    weights: Mapping[str, Any]


def solving(method: Method | str = "auto", x0: Any = None, stop: str = "rows") -> Request:
    driver = method_from(method)
    return Request(lambda system: driver, one_of("stop", stop, RULES), ("x0", x0))


def projecting(point: Any = None) -> Request:
    return Request(lambda system: Nearest(), start=("point", point))


def minimizing(cost: Any = None, quadratic: Any = None) -> Request:
    return Request(lambda system: Minimize(objective_of(system, cost, quadratic)))


def relaxing(
    penalty: str = "sum",
    weights: Any = 1.0,
    lower_weights: Any = None,
    cost: Any = None,
    quadratic: Any = None,
) -> Request:
    costs = _given(cost=cost, quadratic=quadratic)
    if one_of("penalty", penalty, LOSSES) == "count" and costs:
        raise InputError(f"{costs[0]} does not go with penalty='count'; choose sum, squares or max")
    return Request(
        lambda system: Relax(added_cost(system, cost, quadratic), penalty),
        weights=_weights(weights, lower_weights),
    )


def reducing() -> Request:
    from grabp_dist._methods.redundancy.loop import Reduce

    return Request(lambda system: Reduce(), has_expensive_rows=True)


REQUESTS: dict[str, Callable[..., Request]] = {
    "solve": solving,
    "project": projecting,
    "minimize": minimizing,
    "relax": relaxing,
    "reduce": reducing,
}


def checking(
    *,
    x: Any = None,
    certificate: Certificate | None = None,
    cost: Any = None,
    quadratic: Any = None,
    duals: Certificate | None = None,
    ray: Any = None,
    penalty: str | None = None,
    weights: Any = None,
    lower_weights: Any = None,
    stop: str = "rows",
    tol: float = 1e-8,
    x0: Any = None,
) -> CheckRequest:
    if (x is None) == (certificate is None):
        raise InputError("give either x or certificate to check, and not both")
    if duals is not None and ray is not None:
        raise InputError("give either duals or ray to check, and not both")
    if (duals is not None or ray is not None) and x is None:
        raise InputError("duals and ray are checked together with x, and not with a certificate")
    if (costs := _given(cost=cost, quadratic=quadratic)) and duals is None and ray is None:
        raise InputError(f"{costs[0]} is checked only together with duals or ray")
    loss = None
    if not (penalty is None and weights is None and lower_weights is None):
        if penalty == "count":
            raise InputError("penalty='count' is a heuristic, and has no proof to check")
        provable = [name for name, loss in LOSSES.items() if not loss.is_count]
        loss = LOSSES[one_of("penalty", "sum" if penalty is None else penalty, provable)]
        if certificate is None and duals is None and ray is None:
            raise InputError("a compromise is checked together with its duals, or with a ray")
    rule = Rule(one_of("stop", stop, RULES), number("tol", tol, 0, 1, "[)"))

    def objective(system: System, memory_limit: int | None) -> Objective:
        given = (added_cost if loss else objective_of)(system, cost, quadratic)
        if not given.hessian:
            return given
        from grabp_dist._methods.solvers.convexity import made_convex

        return made_convex(given, lambda: None, memory_limit)

    def job(system: System, memory_limit: int | None) -> Check:
        shape = system.first_bound, system.stack.columns
        shuffled = system.problem.row_numbers is not None
        if certificate is not None:
            proof = Weights.of("certificate", certificate, shape, shuffled)
            return CheckCertificate(proof, rule.tol)
        point = CheckPoint(per_column(system, "x", x), per_column(system, "x0", x0), rule)
        if duals is not None:
            listed = Weights.of("duals", duals, shape, shuffled)
            return CheckOptimum(point, objective(system, memory_limit), listed, loss)
        if ray is None:
            return point
        direction = per_column(system, "ray", ray)
        return CheckRay(point, objective(system, memory_limit), direction, loss or SUM)

    return CheckRequest(job, _weights(weights, lower_weights) if loss else {})


def _given(**arguments: Any) -> list[str]:
    return [name for name, value in arguments.items() if value is not None]


def _weights(weights: Any, lower_weights: Any) -> dict[str, Any]:
    extra = {"weights": 1.0 if weights is None else weights, "lower_weights": lower_weights}
    for name, value in extra.items():
        if isinstance(value, Real):
            number(name, value, 0, ends="[]")
    return extra
