"""Maros and Meszaros's quadratic programmes, against PIQP."""

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat

import grabp_dist as gd
from tests.shared_data import SHARED, shared

NAMES = sorted(path.stem for path in (SHARED / "data/quadratic").glob("*.mat")) or ["absent"]


def read(name):
    """The model, with 1e20 for no limit as the file has it."""
    saved = loadmat(shared(f"data/quadratic/{name}.mat"))
    cost, lower, upper = (saved[key].astype(float).ravel() for key in "qlu")
    A, Q, m = sparse.csr_array(saved["A"], dtype=float), saved["P"].astype(float), -len(cost)
    sides = {"b": upper[:m], "lower": lower[:m], "bounds": (lower[m:], upper[m:])}
    return {"A": A[:m], "cost": cost, "quadratic": Q, **sides}


def with_infinities(model):
    def side(values):
        return np.where(np.abs(values) > 1e19, np.copysign(np.inf, values), values)

    sides = {"b": side(model["b"]), "lower": side(model["lower"])}
    return model | sides | {"bounds": tuple(map(side, model["bounds"]))}


def least_by_piqp(A, b, lower, bounds, cost, quadratic):
    piqp = pytest.importorskip("piqp", reason="it comes with the extra 'test'")
    solver, equal = piqp.SparseSolver(), b == lower
    solver.settings.eps_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    Q, equations, others = map(sparse.csc_matrix, (quadratic, A[equal], A[~equal]))
    solver.setup(Q, cost, equations, b[equal], others, lower[~equal], b[~equal], *bounds)
    assert solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x @ (Q @ solver.result.x / 2 + cost)


@pytest.mark.parametrize("name", NAMES)
def test_the_optimum_is_that_of_piqp(name):
    raw = read(name)
    least = least_by_piqp(**with_infinities(raw))
    for model in raw, with_infinities(raw):
        result = gd.minimize(**model, seed=0)
        assert result.status == "optimal", result.message
        assert result.objective == pytest.approx(least, rel=1e-7, abs=1e-7)
        assert gd.check(**model, x=result.x, duals=result.duals).ok
