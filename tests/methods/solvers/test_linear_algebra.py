"""The Newton step and the normal equations, against dense systems written out in full."""

from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

from grabp_dist._blocks.candidates import largest_keys
from grabp_dist._core.rows import Rows
from grabp_dist._methods.cholesky.envelope import envelope_of
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear import preconditioners
from grabp_dist._methods.linear.normal_equations import NormalEquations
from grabp_dist._methods.placement.picking import pick_rows
from grabp_dist._methods.solvers.interior.newton import Aim, NewtonSystem
from grabp_dist._methods.solvers.interior.variables import Variables
from grabp_dist._methods.solvers.interior.work import Work
from grabp_dist._methods.solvers.program import Cost, Program
from grabp_dist._methods.solvers.subsystem import Subsystem
from grabp_dist._methods.stopping import Rule
from tests.methods.planted import feasible
from tests.methods.reference import dense, newton_step


@pytest.fixture(params=[1, 3], ids="{} threads".format)
def effort(request):
    with closing(Effort(request.param, lambda: None)) as effort:
        yield effort


def banded(shuffled, m=3000, n=900):
    rng = np.random.default_rng(0)
    columns = rng.integers(0, n - 20, (m, 1)) + rng.integers(0, 20, (m, 4))
    columns = rng.permutation(n)[columns] if shuffled else columns
    entries = rng.standard_normal(4 * m), (np.arange(m).repeat(4), columns.ravel())
    return sparse.csr_array(entries, (m, n))


MATRICES = {
    "dense": lambda: feasible(700, 300)[0],
    "filled": lambda: sparse.csr_array(feasible(700, 300, density=0.3)[0]),
    "banded": lambda: banded(False),
    "banded in another order": lambda: banded(True, 6000, 1500),
    "wide": lambda: sparse.vstack([feasible(9, 400)[0], sparse.eye_array(400)], "csr"),
}


def system(W, effort):
    rng = np.random.default_rng(1)
    picks = np.flatnonzero(rng.random(W.shape[0]) < 0.7)
    weights, shift = 10 ** rng.uniform(-2, 2, len(picks)), rng.uniform(0.1, 1, W.shape[1])
    matrix = dense(W[picks].T @ (weights[:, None] * W[picks])) + np.diag(shift)
    return (pick_rows(W, picks, effort), weights, shift), matrix, rng.standard_normal(len(shift))


@pytest.mark.parametrize("name", MATRICES)
def test_every_factor_inverts_the_normal_matrix(name, effort):
    W = MATRICES[name]()
    parts, matrix, x = system(W, effort)
    factors = [
        (preconditioners.Cholesky(W, envelope_of(W), np.float64, effort), 1e-9),
        (preconditioners.Cholesky(W, envelope_of(W), np.float32, effort), 0.05),
        (preconditioners.Orthogonal(W.shape[1], effort), 1e-9),
        (preconditioners.Woodbury.if_wide(W, effort), 1e-5),
    ]
    for factor, error in factors[: 3 + (name == "wide")]:
        factor.update(*parts)
        np.testing.assert_allclose(factor.apply(matrix @ x), x, atol=error)


def test_long_rows_stay_out_of_the_factor(effort):
    rng = np.random.default_rng(2)
    W = sparse.vstack([rng.random((2, 1500)), sparse.eye_array(1500), rng.random((1, 1500))], "csr")
    parts, matrix, x = system(W, effort)
    factor = preconditioners.LongRowsApart.if_few(W, effort, None)
    factor.update(*parts)
    np.testing.assert_allclose(factor.apply(matrix @ x), x, atol=1e-5)
    assert factor.nbytes < matrix.nbytes / 10


def test_a_hidden_band_is_found():
    assert envelope_of(banded(True, 6000, 1500)).entries < 1500**2 / 6


@pytest.mark.parametrize("memory", [0, np.inf])
def test_without_room_for_a_factor_the_solution_is_the_same(effort, memory):
    W, effort.memory = MATRICES["filled"](), memory
    (parts, matrix, x), normal = system(W, effort), NormalEquations(W, effort)
    normal.update(*parts)
    np.testing.assert_allclose(normal.solve(matrix @ x, 1e-10), x, atol=1e-6)
    assert normal.factored == bool(memory)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_newton_step_solves_the_full_system(form, effort):
    (A, b), rng = feasible(40, 6), np.random.default_rng(2)
    cost, z = rng.standard_normal((2, 6))
    rows = Rows(form(A), b, b - 2, np.arange(40))
    program = Program(Subsystem.of(rows, 40, True, Rule("rows", 1e-8)), None, Cost(cost))
    s, y = rng.uniform(0.5, 2, (2, 80))
    at = Variables(program, None, effort, None)
    at.z, at.slacks[0], at.duals[0], at.y[:], at.gap = z, s, y, y, s @ y
    at.first_mu = 1e18  # with the length, it makes both proximal terms negligible
    newton = NewtonSystem(Work(program, effort), at, 1e9)
    newton.linearise(at, program.slack(z))
    step, change = newton.direction(Aim(target=0.3), newton.direction(Aim())), 0.3 - s * y

    norms = np.linalg.norm(A, axis=1).repeat(2)
    G = np.stack([A, -A], axis=1).reshape(80, 6) / norms[:, None]
    level = np.column_stack([b, 2 - b]).ravel() / norms
    expected = newton_step(G, level, cost, z, s, y, change)
    for found, literal in zip((step.z, step.slacks[0], step.y), expected, strict=True):
        np.testing.assert_allclose(found, literal, atol=1e-8)
    assert (s + step.primal_reach * step.slacks).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("values", [3, 10**9])
@pytest.mark.parametrize("count", [0, 1, 500, 30_000, 10**6])
def test_the_largest_keys_are_those_of_a_sort(values, count):
    rng = np.random.default_rng(3)
    keys = np.where(rng.random(50_000) < 0.5, rng.integers(0, values, 50_000), -np.inf)
    top = largest_keys(keys, count)
    assert len(set(top)) == len(top)
    np.testing.assert_array_equal(np.sort(-keys[top]), np.sort(-keys[keys > -np.inf])[:count])
