"""All that is asked of PIQP and Clarabel."""

from threading import Event
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._core.types import Floats
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.solvers.sparse.form import Form, Iterate

_PIQP_STEPS, _CLARABEL_STEPS = (60, 120), 200  # PIQP may have long since stopped gaining.
# With so many digits the weights mostly are a proof as they stand, and they take few more steps.
# Each pair is absolute, and relative. Where x is large, rows need the second pair of residuals.
_PIQP_GAP, _PIQP_RESIDUALS = (1e-12, 1e-11), ((1e-13, 1e-13), (1e-11, 1e-15))
_CLARABEL_TOL = 1e-12


def by_piqp(form: Form, is_strict: bool) -> Iterate:
    """It holds the interpreter until it is done, and so is only for small models."""
    import piqp

    solver: Any = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = _PIQP_GAP
    settings.eps_abs, settings.eps_rel = _PIQP_RESIDUALS[is_strict]
    settings.max_iter = _PIQP_STEPS[is_strict]
    G, level, is_equation = form.G, form.level, form.is_equation
    bounds = np.flatnonzero(form.is_bound & ~is_equation)
    columns, signs = form.bound_column[bounds], G.data[G.indptr[bounds]]
    places, limits = ((signs > 0).astype(int), columns), np.full((2, len(form.cost)), np.inf)
    limits[places] = level[bounds] / np.abs(signs)
    equations, others = is_equation.nonzero()[0], np.flatnonzero(~(form.is_bound | is_equation))
    Q, A, G = (sparse.csc_matrix(matrix) for matrix in (form.Q.T, G[equations], G[others]))
    solver.setup(Q, form.cost, A, level[equations], G, None, level[others], -limits[0], limits[1])
    status, found, weights = solver.solve(), solver.result, np.zeros(len(level))
    weights[equations], weights[others] = found.y, found.z_u
    weights[bounds] = np.array([found.z_bl, found.z_bu])[places] / np.abs(signs)
    endings = status == piqp.PIQP_PRIMAL_INFEASIBLE, status == piqp.PIQP_DUAL_INFEASIBLE
    return Iterate(np.array(found.x), weights, found.info.iter, *endings)


class Clarabel:
    """It runs on a thread, which a run that has to end leaves behind to stop at its next step."""

    def __init__(self, form: Form, effort: Effort) -> None:
        import clarabel

        settings: Any = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, _CLARABEL_STEPS
        settings.max_threads = 1  # Its sums must not depend on the machine's cores.
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _CLARABEL_TOL
        self._order, self._effort = np.argsort(~form.is_equation, kind="stable"), effort
        equations = np.count_nonzero(form.is_equation)
        cones = [
            clarabel.ZeroConeT(equations),
            clarabel.NonnegativeConeT(len(form.level) - equations),
        ]
        Q, G = sparse.triu(form.Q, format="csc"), form.G[self._order].tocsc()
        data = Q, form.cost, G, form.level[self._order], cones, settings
        self._solver: Any = clarabel.DefaultSolver(*data)
        self.factor_entries = int(self._solver.get_info().linsolver.nnzL)

    def solve(self) -> Iterate:
        abandoned = Event()
        self._solver.set_termination_callback(lambda info: abandoned.is_set())
        try:
            found = self._effort.wait_for(self._solver.solve)
        finally:
            abandoned.set()
        weights: Floats = np.empty(len(self._order))
        weights[self._order], status = found.z, str(found.status)
        endings = "PrimalInfeasible" in status, "DualInfeasible" in status
        return Iterate(np.array(found.x), weights, found.iterations, *endings)
