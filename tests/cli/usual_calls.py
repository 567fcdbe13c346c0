"""What users do, as a program. It prints the kernels that had to be compiled."""

import numpy as np
import pandas as pd
from numba.core import event
from scipy import sparse

import grabp_dist as gd
from grabp_dist.sklearn import QuantileRegressor


def all_calls(A):
    m, n = A.shape
    values = np.asarray(A @ np.ones(n), float)
    b, y = values + rng.uniform(0.1, 1, m), values + rng.standard_normal(m)
    assert gd.check(A, b, x=gd.solve(A, b, bounds=(0, 2)).x).ok
    assert gd.check(A, y, lower=y, certificate=gd.solve(A, y, lower=y).certificate).ok
    assert gd.project(A, b, point=np.full(n, 3.0)).success
    best = gd.minimize(A, b, cost=np.ones(n), quadratic=np.ones(n))
    assert gd.check(A, b, cost=np.ones(n), quadratic=np.ones(n), x=best.x, duals=best.duals).ok
    for penalty in "sum", "squares", "max":
        assert gd.relax(A, y, lower=y, penalty=penalty).success
    gd.solve(A, b, method="grabp-a", max_iter=3)
    with gd.Model(A, b, bounds=(-5, 5)) as model:
        model.minimize(cost=np.ones(n))
        model.update(b=b + 1)
        assert model.minimize(cost=-np.ones(n)).success
    QuantileRegressor(quantile=0.8, alpha=0.01).fit(A, y)
    if n < 10:
        assert gd.reduce(A, b).success


rng = np.random.default_rng(5)
narrow = rng.standard_normal((40_000, 6))
wide = sparse.random_array((6000, 250), density=0.02, rng=rng, data_sampler=rng.standard_normal)
with event.install_recorder("numba:compile") as recorder:
    for matrix in narrow, narrow.astype(np.float32), pd.DataFrame(narrow), narrow[:500, :4] + 2e3:
        all_calls(matrix)
    for matrix in rng.integers(-50, 50, (300, 3)), rng.standard_normal((2000, 120)), wide.tocsr():
        all_calls(matrix)
    gd.save("rows.zarr", narrow, np.ones(len(narrow)), chunk_rows=5000)
    assert gd.minimize(gd.load("rows.zarr"), cost=np.ones(6)).success
    np.savetxt("rows.csv", narrow, delimiter=",")
    gd.load("rows.csv")
for _, compiled in recorder.buffer:
    print(compiled.data["dispatcher"], compiled.data["args"])
