"""Other solvers behind one signature. Each imports its library and returns `solve(system)`, which
gives a point, or None for a claim of infeasibility.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import grabp_dist as gd

TOL = 1e-8


class System(NamedTuple):
    """lower <= A x <= upper and low <= x <= high, with every side spelt out."""

    problem: gd.Problem
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tol: float
    cost: np.ndarray | None

    @classmethod
    def of(cls, problem: gd.Problem, tol: float = TOL, cost: np.ndarray | None = None) -> "System":
        (m, n), (low, high) = problem.A.shape, problem.bounds or (None, None)
        given = (problem.lower, m, -1), (problem.b, m, 1), (low, n, -1), (high, n, 1)
        sides = (np.zeros(k) + (sign * np.inf if v is None else v) for v, k, sign in given)
        return cls(problem, problem.A, *sides, tol, cost)

    def widened(self, norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest A x that the "rows" rule accepts."""
        return -ceiling(norms, -self.lower, self.tol), ceiling(norms, self.upper, self.tol)

    def is_met(self, x: np.ndarray) -> bool:
        values, (least, most) = self.A @ x, self.widened(row_norms(self.A))
        within = (x <= ceiling(1, self.high, self.tol)) & (-x <= ceiling(1, -self.low, self.tol))
        return bool(within.all() and ((least <= values) & (values <= most)).all())

    def one_sided(self) -> tuple[Any, np.ndarray]:
        b = np.concatenate([self.upper, -self.lower, self.high, -self.low])
        finite = np.isfinite(b)
        if not finite[len(self.upper) :].any():
            return self.A, self.upper
        A, identity = sparse.csr_array(self.A), sparse.eye_array(len(self.low))
        return sparse.vstack([A, -A, identity, -identity], "csr")[finite], b[finite]


Solver = Callable[[System], np.ndarray | None]


class _Met(Exception):
    """Stops an iterative peer at the first point that meets the rule, at no cost in products."""


def row_norms(A: Any) -> np.ndarray:
    return np.sqrt((A * A).sum(axis=1) if sparse.issparse(A) else np.einsum("ij,ij->i", A, A))


def ceiling(norms: Any, b: np.ndarray, tol: float = TOL) -> np.ndarray:
    return b + tol * (np.minimum(1, norms) + np.nan_to_num(np.abs(b), posinf=0))


def grabp() -> Solver:
    import scipy.optimize  # noqa: F401 - one stage loads it, and no peer's imports are timed

    def solve(system: System) -> np.ndarray | None:
        result = gd.solve(system.problem, tol=system.tol, seed=0)
        if result.status not in ("feasible", "infeasible"):
            raise RuntimeError(result.message)
        return result.x if result.success else None

    return solve


def suppy() -> Solver:
    from suppy.feasibility import ExtrapolatedLandweberHalfspace

    class Landweber(ExtrapolatedLandweberHalfspace):
        def map(self, x: np.ndarray) -> np.ndarray:
            values = super().map(x)
            if (values <= self.ceiling).all():
                raise _Met
            return values

    def solve(system: System) -> np.ndarray:
        A, b = system.one_sided()
        with np.errstate(divide="ignore"), suppress(_Met):
            method, x = Landweber(A, b, relaxation=1.95), np.zeros(A.shape[1])
            method.ceiling = ceiling(np.sqrt(method.a_i), b)
            while True:  # its own loop would spend a second product on each test
                x = method.project(x)
        return x

    return solve


def lbfgsb() -> Solver:
    from scipy.optimize import Bounds, minimize
    from threadpoolctl import ThreadpoolController

    # SciPy's own BLAS has only small work here, and its idle threads would slow NumPy's products.
    for library in ThreadpoolController().lib_controllers:
        if "scipy.libs" in library.filepath:
            library.set_num_threads(1)

    def solve(system: System) -> np.ndarray:
        A, norms = system.A, row_norms(system.A)
        (least, most), weights = system.widened(norms), np.where(norms > 0, norms, 1) ** -2.0
        two_sided = np.isfinite(least).any()

        def squared_violation(x: np.ndarray) -> tuple[float, np.ndarray]:
            values = A @ x
            if (values <= most).all() and (values >= least).all():
                raise _Met(x.copy())
            excess = np.maximum(values - system.upper, 0)
            if two_sided:
                excess += np.minimum(values - system.lower, 0)
            pull, rows = weights * excess, np.flatnonzero(excess)
            few = len(rows) < len(values) / 10
            return excess @ pull / 2, pull[rows] @ A[rows] if few else pull @ A

        options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
        start = np.clip(0, system.low, system.high)
        bounds = system.problem.bounds and Bounds(system.low, system.high)
        try:
            return minimize(
                squared_violation, start, (), "L-BFGS-B", True, bounds=bounds, options=options
            ).x
        except _Met as met:
            return met.args[0]

    return solve


def _highs_model(low: np.ndarray, high: np.ndarray, **options: Any) -> Any:
    import highspy

    model = highspy.Highs()
    settings = {"output_flag": False, "primal_feasibility_tolerance": 1e-9, "threads": 2}
    for name, value in (settings | options).items():
        model.setOptionValue(name, value)
    model.addVars(len(low), low, high)
    return model


def _highs_run(model: Any, A: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | None:
    """Add these rows, and solve from the last basis."""
    A = sparse.csr_array(A)
    model.addRows(len(upper), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    model.run()
    infeasible = model.getModelStatus().name == "kInfeasible"
    return None if infeasible else np.array(model.getSolution().col_value)


def highs(**options: Any) -> Solver:
    def solve(system: System) -> np.ndarray | None:
        model = _highs_model(system.low, system.high, **options)
        return _highs_run(model, system.A, system.lower, system.upper)

    return solve


def row_generation() -> Solver:
    """One warm HiGHS model: 2n random rows, then n a round, half the worst and half at random."""

    def solve(system: System) -> np.ndarray | None:
        A, (m, n), rng = system.A, system.A.shape, np.random.default_rng(0)
        box = np.inf if system.cost is None else 1e7  # so that few rows have an optimum
        model = _highs_model(system.low.clip(-box), system.high.clip(None, box), presolve="off")
        if system.cost is not None:
            model.changeColsCost(n, np.arange(n), system.cost)
        norms, outside = row_norms(A), np.ones(m, bool)
        least, most = system.widened(norms)
        new = rng.choice(m, min(m, 2 * n), replace=False)
        while True:
            x, outside[new] = _highs_run(model, A[new], system.lower[new], system.upper[new]), False
            if x is None:
                return None
            values = A @ x
            new = np.flatnonzero(((values > most) | (values < least)) & outside)
            if not len(new):
                return x
            if len(new) > n:
                excess = np.maximum(values[new] - most[new], least[new] - values[new]) / norms[new]
                worst = new[np.argpartition(-excess, n // 2)[: n // 2]]
                new = np.union1d(worst, rng.choice(new, n - n // 2, replace=False))

    return solve


def piqp() -> Solver:
    """Its dense solver, or its sparse one on the n x n condensed system."""
    import piqp

    def solve(system: System) -> np.ndarray | None:
        A, n = system.A, len(system.low)
        if sparse.issparse(A):
            solver, P, G = piqp.SparseSolver(), sparse.csc_matrix((n, n)), sparse.csc_matrix(A)
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
        else:
            solver, P, G = piqp.DenseSolver(), np.zeros((n, n), order="F"), np.asfortranarray(A)
        solver.settings.check_duality_gap = False
        solver.settings.eps_abs, solver.settings.eps_rel = TOL, 0
        sides = system.lower, system.upper, system.low, system.high
        solver.setup(P, np.zeros(n), None, None, G, *sides)
        infeasible = solver.solve() == piqp.Status.PIQP_PRIMAL_INFEASIBLE
        return None if infeasible else np.array(solver.result.x)

    return solve


def solved_by_clarabel(P: Any, cost: np.ndarray, system: System) -> Any:
    import clarabel

    (A, b), settings = system.one_sided(), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 2
    cones = [clarabel.NonnegativeConeT(len(b))]
    return clarabel.DefaultSolver(P, cost, sparse.csc_matrix(A), b, cones, settings).solve()


def clarabel() -> Solver:
    def solve(system: System) -> np.ndarray | None:
        n = len(system.low)
        found = solved_by_clarabel(sparse.csc_matrix((n, n)), np.zeros(n), system)
        return None if "PrimalInfeasible" in str(found.status) else np.array(found.x)

    return solve


def pdlp() -> Solver:
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    def solve(system: System) -> np.ndarray | None:
        A, b = system.one_sided()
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

    def solve(system: System) -> np.ndarray | None:
        A, b = system.one_sided()
        data = {"A": sparse.csc_matrix(A), "b": b, "c": np.zeros(A.shape[1])}
        result = scs.solve(data, {"l": len(b)}, eps_abs=TOL, eps_rel=0, verbose=False)
        return None if result["info"]["status"] == "infeasible" else result["x"]

    return solve
