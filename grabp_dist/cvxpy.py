"""A CVXPY solver for linear and quadratic programmes with many rows. It needs the extra `cvxpy`."""

import re
import sys
from typing import Any

import numpy as np

from grabp_dist._core import clock
from grabp_dist._core.errors import InputError, missing_extra
from grabp_dist._core.result import Status

_OLDEST_CVXPY = (1, 9)

try:
    from cvxpy import __version__ as _cvxpy_version
    from cvxpy import settings
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import defines
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ImportError as error:
    raise missing_extra(__name__, "cvxpy") from error

if tuple(map(int, re.findall(r"\d+", _cvxpy_version)[:2])) < _OLDEST_CVXPY:
    raise ImportError(
        f"{__name__} needs CVXPY {'.'.join(map(str, _OLDEST_CVXPY))} or later, and this is "
        f"{_cvxpy_version}: pip install --upgrade 'grabp-dist[cvxpy]'"
    )

__all__ = ["Solver", "register"]

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.ITERATION_LIMIT: settings.USER_LIMIT,
}
_CVXPYS_OWN = ("use_quad_obj",)
_CITATION = """@misc{grabp_dist,
  title = {grabp-dist},
  note = {Greedy randomized average block projection (Zhu, Lei and Xie), with an exact finish}
}"""


class Solver(QpSolver):  # type: ignore[misc]
    """Pass an instance as `problem.solve(solver=Solver())`.

    Further keywords of `solve` are those of `minimize`: tol, max_iter, time_limit, seed, progress,
    checkpoint, client, threads and memory_limit. With `warm_start`, a problem whose parameters are
    only in its cost and its sides is solved from where its last solve ended.
    """

    def __eq__(self, other: object) -> bool:
        """CVXPY compiles a problem again unless its solver equals the last one."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "GRABP"

    def import_solver(self) -> None:
        """It is this package."""

    def cite(self, data: Any) -> str:
        return _CITATION

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> dict[str, Any]:
        from grabp_dist._api.running import Options, Place
        from grabp_dist._plugins.reuse import LastModel
        from grabp_dist._plugins.standard_form import solve_standard_form

        started = clock.now()
        known = [name for name in (*Options._fields, *Place._fields) if name != "callback"]
        options = {name: v for name, v in solver_opts.items() if name not in _CVXPYS_OWN}
        for name in options.keys() - known:
            raise InputError(f"there is no option {name!r}; there are {', '.join(known)}")
        if (data[settings.G] == -np.inf).any() or np.isinf(data[settings.B]).any():
            return {"status": settings.INFEASIBLE, "duals": None, "stats": {}}
        model, cache = _standard_form(data), {} if solver_cache is None else solver_cache
        if not warm_start:
            cache.pop(self.name(), None)
        last = cache.setdefault(self.name(), LastModel()) if warm_start else None
        options = {"seed": 0, "progress": verbose} | options
        result, x, duals = solve_standard_form(model, options, last)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if result.status not in _STATUSES:
            raise SolverError(f"Solver {self.name()!r} failed. {result.message}")
        value = float((model.Q @ x / 2 + model.cost) @ x)
        stats = {
            settings.SOLVE_TIME: clock.now() - started,
            settings.NUM_ITERS: result.iterations,
            settings.EXTRA_STATS: {"message": result.message},
        }
        status = _STATUSES[result.status]
        if status == settings.USER_LIMIT:
            # Given none, CVXPY would keep those of the last solve.
            duals = np.full(len(model.b) + len(model.g), np.nan)
        return {"status": status, "x": x, "value": value, "duals": duals, "stats": stats}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Any:
        status, duals, stats = solution["status"], {}, solution["stats"]
        if solution["duals"] is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(solution["duals"], extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals)
        value = solution["value"] + inverse_data[settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: solution["x"]}, duals, stats)


def register() -> None:
    """Make `solver="GRABP"` work, for libraries that take only a solver's name.

    CVXPY's own choice of a solver stays as it is. Each process must call this for itself.
    """
    solver = Solver()
    defines.SOLVER_MAP_QP[solver.name()] = solver
    # skfolio makes its own list when it is imported, which may have been before this call.
    skfolios = getattr(
        sys.modules.get("skfolio.optimization.convex._base"), "INSTALLED_SOLVERS", []
    )
    for names in defines.QP_SOLVERS, skfolios:
        if solver.name() not in names:
            names.append(solver.name())


def _standard_form(data: dict[str, Any]) -> Any:
    from scipy import sparse

    from grabp_dist._plugins.folding.chain import StandardForm

    P, cost = data[settings.P], np.asarray(data[settings.Q], np.float64)
    rows = (data[name] for name in (settings.A, settings.B, settings.F, settings.G))
    return StandardForm(sparse.csc_array((P + P.T) / 2), cost, *rows)
