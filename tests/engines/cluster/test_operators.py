"""Operators on real workers."""

import os
import traceback

import dask.array as da
import numpy as np
import pytest

import grabp_dist as gd
from tests.engines.cluster.sites import Site, assert_nothing_is_left
from tests.operators.formulas import operator_of
from tests.operators.test_answers import tall


class Logged:
    """It writes a line whenever a process unpickles it."""

    def __init__(self, A, log):
        self.A, self.log = A, log

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)

    def matvec(self, x):
        return self.A @ x

    def rows(self, numbers):
        return self.A[numbers]


class NoSuchLineError(Exception):
    pass


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_same_x_as_on_threads(client, is_lazy):
    A, b, cost = tall(90_000)
    blocks = [operator_of(A[:40_000]), A[40_000:41_000], operator_of(A[41_000:])]
    b = da.from_array(b, 25_000) + 0 if is_lazy else b
    for keywords in {"cost": cost, "weights": 0.1}, {"lower": b}:
        there, here = (gd.relax(blocks, b, **keywords, seed=0, client=c) for c in (client, None))
        assert there.status == "optimal"
        np.testing.assert_array_equal(there.x, here.x)
        assert gd.check(
            blocks, b, **{"penalty": "sum"} | keywords, x=there.x, duals=there.duals, client=client
        )
    assert_nothing_is_left(client)


def test_each_is_sent_once_and_again_only_if_its_worker_is_lost(tmp_path):
    A, b, cost = tall(80_000)
    formulas = [Logged(part, tmp_path / "log") for part in np.split(A, 4)]
    blocks = [gd.RowOperator((20_000, 8), f.matvec, f.rows) for f in formulas]
    with Site(workers=2) as site, gd.Model(blocks, b, client=site.client) as model:

        def arrivals_after(factor):
            model.update(b=factor * b)
            wanted = gd.minimize(A, factor * b, cost=cost).objective
            assert model.minimize(cost=cost).objective == pytest.approx(wanted)
            return (tmp_path / "log").read_text().split()

        assert len(set(arrivals_after(1))) == 2
        assert len(arrivals_after(2)) == 4
        site.kill(site.workers[0])
        assert len(arrivals_after(3)) == 6


@pytest.mark.parametrize("kind", [KeyError, OSError, NoSuchLineError])
def test_exceptions_arrive_with_their_tracebacks(client, kind):
    A, b, _ = tall(5000)

    def faulty(x):
        raise kind("line 7")

    with pytest.raises(kind, match="line 7") as caught:
        gd.solve(gd.RowOperator(A.shape, faulty, A.__getitem__), b, client=client)
    assert "in faulty" in "".join(traceback.format_exception(caught.value))
    with pytest.raises(ValueError, match=r"disagree in row \d+ of the RowOperator A"):
        gd.solve(gd.RowOperator(A.shape, (2 * A).__matmul__, A.__getitem__), b, client=client)
