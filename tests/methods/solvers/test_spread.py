"""A matrix that is spread, against the plain one that it stands for."""

from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from grabp_dist._blocks.scaling import column_squares, row_norms, scaled
from grabp_dist._core.rows import Rows
from grabp_dist._engines import memory_source
from grabp_dist._engines.case import LocalEngine
from grabp_dist._engines.stack import Stack
from grabp_dist._methods import settings
from grabp_dist._methods.cholesky.envelope import Envelope
from grabp_dist._methods.cholesky.triangle import Triangle
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import Holders, Spread
from grabp_dist._methods.placement.picking import pick_rows

FORMS = {
    "dense": lambda A: A,
    "by columns": np.asfortranarray,
    "whole numbers": lambda A: (4 * A).astype(np.int8),
    "sparse": sparse.csr_array,
}


@pytest.mark.parametrize("memory", [0, 2**24])
@pytest.mark.parametrize("is_widened", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_products_and_the_normal_matrix(monkeypatch, form, is_widened, memory):
    monkeypatch.setattr(memory_source, "_ENTRIES_IN_ONE_CHUNK", 1000)
    rng, (m, n), k = np.random.default_rng(0), (3000, 12), 2000
    A = FORMS[form](rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.5))
    positions, rows, last = rng.integers(0, m, k), rng.uniform(-2, 2, k), rng.standard_normal(k)
    source = memory_source.MemorySource(Rows(A, np.zeros(m)))
    with closing(LocalEngine(Stack.of(source), 2, memory, lambda: None)) as engine:
        W, plain = (
            Spread.of(Holders(engine, A[:9]), positions),
            sparse.csr_array(A).toarray()[positions],
        )
        if is_widened:
            W, plain, n = W.widened(last), np.c_[plain, last], n + 1
        columns, x, y = rng.uniform(1, 2, n), rng.standard_normal(n), rng.random(k)
        W, plain = scaled(W, rows, columns), plain * rows[:, None] * columns
        G, triangle = (
            pick_rows(W, np.arange(k), Effort(1, lambda: None)),
            Triangle(Envelope.full(n), float),
        )
        G.normal_matrix(y, columns, triangle, 0, densely=form != "sparse")
        normal = plain.T * y @ plain
        for found, expected in [
            (sparse.csr_array(W.gathered()).toarray(), plain),
            (G.times(x), plain @ x),
            (G.weighted_sum(y), y @ plain),
            (G.weighted_sizes(-y), y @ np.abs(plain)),
            (G.normal_times(y, x), normal @ x),
            (column_squares(W, y), y**2 @ plain**2),
            (row_norms(W, x), np.linalg.norm(plain * x, axis=1)),
            (np.tril(triangle.blocks[0], -1), np.tril(normal * columns * columns[:, None], -1)),
            (sum(s.T @ s for s in G.slabs(y, np.ones(n), float)), normal),
        ]:
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_bad_and_contradictory_rows_are_found_in_a_set_that_is_spread(monkeypatch):
    monkeypatch.setattr(settings, "MOST_GATHERED_BYTES", 0)
    A = np.random.default_rng(0).standard_normal((900, 60))
    A[700] = 0
    assert gd.minimize(A, np.where(A.any(axis=1), 1, -1), cost=A[0]).certificate.rows.tolist() == [
        700
    ]
    A[800, 3] = np.nan
    with pytest.raises(ValueError, match="nan in row 800, column 3"):
        gd.solve(A, 1)
