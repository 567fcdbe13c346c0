"""Seeded random sequences of changes and calls, beside the same system written out in full."""

import numpy as np
import pytest
from scipy import sparse

import grabp_dist as gd
from tests.methods.peers import optimum


class Mirror:
    """It draws the steps, and keeps plain arrays of what the model should now be."""

    def __init__(self, seed, rows=(30, 1500, 30_000)):
        self.rng = rng = np.random.default_rng(seed)
        m, self.n = rng.choice(rows), rng.integers(2, 9)
        self.centre, self.cost = rng.normal(0, 2, self.n), rng.standard_normal(self.n)
        self.is_sparse, self.is_cone = rng.random(2) < 0.3
        self.A = self._rows(m)
        self.b, self.lower, self.bounds = (
            self._sides(self.A),
            np.full(m, -np.inf),
            (-np.inf, np.inf),
        )

    def matrix(self, A):
        return sparse.csr_array(A) if self.is_sparse else A

    @property
    def system(self):
        return {"A": self.A, "b": self.b, "lower": self.lower, "bounds": self.bounds}

    def change(self):
        """The name of a method and its arguments."""
        rng, m = self.rng, len(self.b)
        kind = rng.choice(["nudge", "jump", "lower", "bounds", "cut", "batch", "clash", "open"])
        if kind in ("cut", "batch"):
            A = self._rows(1 if kind == "cut" else rng.choice([50, 20_000]))
            b, lower = self._sides(A), A @ self.centre - 2 if rng.random() < 0.3 else None
            self.A, self.b = np.vstack([self.A, A]), np.append(self.b, b)
            self.lower = np.append(self.lower, np.full(len(b), -np.inf) if lower is None else lower)
            return "add_rows", {
                "A": A if rng.random() < 0.2 else self.matrix(A),
                "b": b,
                "lower": lower,
            }
        if kind == "bounds":
            width = rng.choice([0.05, 3, np.inf], self.n)
            self.bounds = self.centre - width, self.centre + width[::-1]
            return "update", {"bounds": self.bounds}
        if kind == "lower":
            self.lower = np.where(
                rng.random(m) < rng.choice([0, 0.5]), self.A @ self.centre - 1, -np.inf
            )
            return "update", {"lower": self.lower}
        if kind == "jump":
            self.centre = self.centre + rng.normal(0, 0.3, self.n)
        if kind == "nudge":
            self.b = self.b + rng.normal(0, 0.01, m)
        elif kind == "open":
            share, far = [(0.5, np.inf), (0.5, 1e20), (0.999, np.inf)][rng.integers(3)]
            self.b = np.where(rng.random(m) < share, far, self.b)
        else:
            self.b = self._sides(self.A) - 2 * (kind == "clash") * (rng.random(m) < 20 / m)
        return "update", {"b": self.b}

    def call(self):
        rng, n, m = self.rng, self.n, len(self.b)
        self.cost = self.cost + rng.normal(0, rng.choice([0, 0.03, 3]), n)
        name = rng.choice(["solve", "project", "minimize", "relax"], p=[0.1, 0.15, 0.4, 0.35])
        if name in ("solve", "project"):
            return name, {"point": self.cost} if name == "project" else {}
        keywords = {"cost": self.cost}
        if rng.random() < 0.3:
            keywords["quadratic"] = rng.choice([0, 1.0], n, p=[0.2, 0.8])
        if name == "relax":
            some = rng.choice([0, 0.5, 2, np.inf], m, p=[0.1, 0.4, 0.4, 0.1])
            keywords["weights"] = some if rng.random() < 0.5 else rng.choice([0.01, 1.0])
            keywords["penalty"] = rng.choice(["sum", "squares", "max"], p=[0.6, 0.2, 0.2])
        return name, keywords

    def judge(self, name, keywords, result):
        """By a fresh call, by `check` on the plain arrays, and if those are small by a peer."""
        if "Raise memory_limit" in result.message:
            return
        fresh = getattr(gd, name)(**self.system, **keywords, seed=0)
        assert result.status == fresh.status or fresh.status == "stalled", (result, fresh)
        priced = {key: keywords[key] for key in ("weights", "penalty") if key in keywords}
        if result.status == "infeasible":
            assert gd.check(**self.system, certificate=result.certificate, **priced)
        elif name in ("solve", "project"):
            assert gd.check(**self.system, x=result.x)
            assert name == "solve" or result.x == pytest.approx(fresh.x, abs=1e-5)
        elif result.status != "stalled":
            assert gd.check(
                **self.system, **keywords, x=result.x, duals=result.duals, ray=result.ray
            )
        if result.status == fresh.status == "optimal":
            assert result.objective == pytest.approx(fresh.objective, rel=1e-6, abs=1e-6)
        if (
            name == "minimize"
            and len(self.b) < 2000
            and np.abs(self.b[self.b < np.inf]).sum() < 1e9
        ):
            verdict, value = optimum(**self.system, **keywords)
            assert verdict in (result.status, None)
            assert verdict != "optimal" or result.objective == pytest.approx(value, 1e-6, 1e-6)

    def _rows(self, count):
        A = self.rng.standard_normal((count, self.n))
        A[:, 0] = np.abs(A[:, 0]) if self.is_cone else A[:, 0]
        return A * (self.rng.random(A.shape) < (0.6 if self.is_sparse else 1))

    def _sides(self, A):
        return A @ self.centre + self.rng.uniform(0.2, 2, len(A))


def play(mirror, models, steps):
    """All models take the same steps, and must give the same bits. Returns the statuses."""
    statuses = []
    for step in range(steps):
        while mirror.rng.random() < 0.45:
            name, arguments = mirror.change()
            for model in models:
                getattr(model, name)(**arguments)
        name, keywords = mirror.call()
        first, *others = (getattr(model, name)(**keywords, seed=step) for model in models)
        mirror.judge(name, keywords, first)
        for other in others:
            assert other.status == first.status
            np.testing.assert_array_equal(other.x, first.x)
        statuses.append(first.status)
    return statuses
