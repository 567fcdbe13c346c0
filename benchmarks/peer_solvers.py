"""Other solvers behind one signature. Each imports its library and returns `solve(A, b)`, which
gives a point, or None for a claim of infeasibility.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

Solver = Callable[[Any, np.ndarray], np.ndarray | None]
TOL = 1e-8


class _Met(Exception):
    """Stops an iterative peer at the first point that meets the rule, at no cost in products."""


def row_norms(A: Any) -> np.ndarray:
    return np.sqrt((A * A).sum(axis=1) if sparse.issparse(A) else np.einsum("ij,ij->i", A, A))


def ceiling(norms: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The largest A x that the "rows" rule accepts."""
    return b + TOL * (np.minimum(1, norms) + np.abs(b))


def grabp() -> Solver:
    import grabp_dist as gd

    def solve(A: Any, b: np.ndarray) -> np.ndarray | None:
        result = gd.solve(A, b, seed=0)
        return None if result.status == "infeasible" else result.x

    return solve


def suppy() -> Solver:
    from suppy.feasibility import ExtrapolatedLandweberHalfspace

    class Landweber(ExtrapolatedLandweberHalfspace):
        def map(self, x: np.ndarray) -> np.ndarray:
            values = super().map(x)
            if (values <= self.ceiling).all():
                raise _Met
            return values

    def solve(A: Any, b: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"), suppress(_Met):
            method, x = Landweber(A, b, relaxation=1.95), np.zeros(A.shape[1])
            method.ceiling = ceiling(np.sqrt(method.a_i), b)
            while True:  # its own loop would spend a second product on each test
                x = method.project(x)
        return x

    return solve


def lbfgsb() -> Solver:
    from scipy.optimize import minimize
    from threadpoolctl import ThreadpoolController

    # SciPy's own BLAS has only small work here, and its idle threads would slow NumPy's products.
    for library in ThreadpoolController().lib_controllers:
        if "scipy.libs" in library.filepath:
            library.set_num_threads(1)

    def solve(A: Any, b: np.ndarray) -> np.ndarray:
        norms = row_norms(A)
        highest, weights = ceiling(norms, b), np.where(norms > 0, norms, 1) ** -2.0

        def squared_violation(x: np.ndarray) -> tuple[float, np.ndarray]:
            values = A @ x
            if (values <= highest).all():
                raise _Met(x.copy())
            excess = np.maximum(values - b, 0)
            pull = weights * excess
            rows = np.flatnonzero(excess)
            few = len(rows) < len(b) / 10
            return excess @ pull / 2, pull[rows] @ A[rows] if few else pull @ A

        options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
        start = np.zeros(A.shape[1])
        try:
            return minimize(
                squared_violation, start, jac=True, method="L-BFGS-B", options=options
            ).x
        except _Met as met:
            return met.args[0]

    return solve


def highs(**options: Any) -> Solver:
    import highspy

    def solve(A: Any, b: np.ndarray) -> np.ndarray | None:
        A, (m, n) = sparse.csr_array(A), A.shape
        model = highspy.Highs()
        settings = {"output_flag": False, "primal_feasibility_tolerance": 1e-9, "threads": 2}
        for name, value in (settings | options).items():
            model.setOptionValue(name, value)
        model.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
        model.addRows(m, np.full(m, -np.inf), b, A.nnz, A.indptr[:-1], A.indices, A.data)
        model.run()
        infeasible = model.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        return None if infeasible else np.array(model.getSolution().col_value)

    return solve


def pdlp() -> Solver:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    def solve(A: Any, b: np.ndarray) -> np.ndarray | None:
        (m, n), program = A.shape, pdlp.QuadraticProgram()
        program.constraint_matrix, program.objective_vector = sparse.csc_matrix(A), np.zeros(n)
        program.constraint_lower_bounds, program.constraint_upper_bounds = np.full(m, -np.inf), b
        program.variable_lower_bounds = np.full(n, -np.inf)
        program.variable_upper_bounds = np.full(n, np.inf)
        settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
        criteria = settings.termination_criteria
        criteria.optimality_norm = solvers_pb2.OPTIMALITY_NORM_L_INF
        detailed = criteria.detailed_optimality_criteria
        detailed.eps_optimal_primal_residual_absolute = TOL
        detailed.eps_optimal_primal_residual_relative = 0
        # With no objective, only the primal residual matters.
        detailed.eps_optimal_dual_residual_absolute = np.inf
        detailed.eps_optimal_objective_gap_absolute = np.inf
        result = pdlp.primal_dual_hybrid_gradient(program, settings)
        reason = result.solve_log.termination_reason
        infeasible = reason == solve_log_pb2.TERMINATION_REASON_PRIMAL_INFEASIBLE
        return None if infeasible else result.primal_solution

    return solve


def scs() -> Solver:
    import scs

    def solve(A: Any, b: np.ndarray) -> np.ndarray | None:
        data = {"A": sparse.csc_matrix(A), "b": b, "c": np.zeros(A.shape[1])}
        result = scs.solve(data, {"l": len(b)}, eps_abs=TOL, eps_rel=0, verbose=False)
        return None if result["info"]["status"] == "infeasible" else result["x"]

    return solve
