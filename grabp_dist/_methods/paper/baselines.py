"""The four methods that the paper compares GRABP with. Each iteration steps on one inequality.

Below, v(x) = (a.x - b)_+ a / |a|^2 for the chosen inequality. GSKM and PASKM are reconstructions
of the methods of Morshed, Islam and Noor-E-Alam, not checked against their formulas.
"""

import math
from dataclasses import dataclass

from grabp_dist._blocks.row_action import Inequalities, gskm, paskm, skm
from grabp_dist._core.arguments import number, whole_number
from grabp_dist._methods.paper.baseline_rows import least_eigenvalue
from grabp_dist._methods.paper.baseline_walk import (
    Baseline,
    Recipe,
    by_squared_norm,
    uniform_subsets,
)
from grabp_dist._methods.run import Run


@dataclass(frozen=True)
class RP(Baseline):
    """Randomized projection: draw an inequality in proportion to |a|^2, and step to x - v(x)."""

    def _recipe(self, run: Run, system: Inequalities) -> Recipe:
        return Recipe(by_squared_norm(system), skm, (1.0,))


@dataclass(frozen=True)
class _Sampling(Baseline):
    beta: int = 100
    delta: float = 0.8

    def __post_init__(self) -> None:
        self._keep(beta=whole_number("beta", self.beta, 1), delta=number("delta", self.delta, 0, 2))


@dataclass(frozen=True)
class SKM(_Sampling):
    """Sampling Kaczmarz-Motzkin: step to x - delta v(x), on the most violated of a sample.

    Attributes:
        beta: the size of the sample; all inequalities, if there are fewer.
        delta: the relaxation, in (0, 2).
    """

    def _recipe(self, run: Run, system: Inequalities) -> Recipe:
        return Recipe(uniform_subsets(system, self.beta), skm, (self.delta,))


@dataclass(frozen=True)
class GSKM(_Sampling):
    """Generalized SKM: step to (1 - xi) z_k + xi z_(k-1), where z_k is SKM's step from x_k.

    Attributes:
        beta: as for SKM.
        delta: as for SKM.
        xi: in (-1, 1]. Below 0 it adds momentum, of which too much makes the iterates diverge.
    """

    xi: float = -0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._keep(xi=number("xi", self.xi, -1, 1, "(]"))

    def _recipe(self, run: Run, system: Inequalities) -> Recipe:
        sampler = uniform_subsets(system, self.beta)
        return Recipe(sampler, gskm, (self.delta, self.xi), momentum=True)


@dataclass(frozen=True)
class PASKM(_Sampling):
    """Probably accelerated SKM: SKM's step from y = alpha u + (1 - alpha) x, after Nesterov.

    Then u becomes omega u + (1 - omega) y - gamma v(y). The three weights follow from delta and A.

    Attributes:
        beta: as for SKM.
        delta: as for SKM.
    """

    def _recipe(self, run: Run, system: Inequalities) -> Recipe:
        eta = self.delta * (2 - self.delta)
        gamma = 2 * math.sqrt(eta)
        omega = (2 - gamma) / 3
        # The formula in docs/paper.md, rearranged to avoid cancellation. At gamma = 2, mu is idle.
        alpha = 0.99
        if gamma < 2:
            pull = (1 - gamma + gamma**2) * eta * least_eigenvalue(run, system)
            alpha *= pull / (pull + gamma * (2 - gamma))
        sampler = uniform_subsets(system, self.beta)
        return Recipe(sampler, paskm, (self.delta, alpha, omega, gamma), momentum=True)
