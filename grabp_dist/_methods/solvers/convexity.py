"""The test that Q is convex but for rounding. It runs within the limits of the call."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from grabp_dist._core.blas import single_threaded_blas
from grabp_dist._core.certificate import CANCELLED
from grabp_dist._core.convexity import ROUNDED, error_scales, nearest_convex
from grabp_dist._core.errors import InputError
from grabp_dist._core.hessian import Hessian
from grabp_dist._core.memory import memory_budget
from grabp_dist._core.problem import Objective
from grabp_dist._core.types import Floats, Matrix
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.linear.definite import is_definite, is_worth_a_factor

_MOST_FILLED = 2000  # A sparse block of so many variables may be made dense, to mend it.


def made_convex(objective: Objective, poll: Callable[[], None], memory: int | None) -> Objective:
    """The same, without any negative curvature that rounding has given to Q. More is an error."""
    hessian = objective.hessian
    if hessian is None or hessian.coupling is None:
        return objective
    with closing(Effort(1, poll)) as effort:
        if not isinstance(hessian.coupling, np.ndarray):
            effort.memory = memory_budget(memory)
        by_factor = is_worth_a_factor(hessian.coupling, effort)
        if by_factor and _is_convex(hessian, hessian.diagonal, CANCELLED, effort, by_factor):
            return objective
        scales = error_scales(hessian)
        if not _is_convex(hessian, scales, ROUNDED, effort, by_factor):
            raise InputError("quadratic is indefinite, so the objective is not convex")
        with single_threaded_blas():
            return replace(objective, hessian=effort.wait_for(partial(_mended, hessian, scales)))


def _is_convex(
    hessian: Hessian, scales: Floats, error: float, effort: Effort, by_factor: bool
) -> bool:
    """Whether Q is so if each entry may be off by this share of its row's and column's scale."""
    unit = hessian.scaled(np.where(scales > 0, scales, 1) ** -0.5)
    assert unit.coupling is not None
    others = abs(unit.coupling).sum(axis=1)
    if others[scales == 0].any() or not np.isfinite(others).all():
        return False
    shift = error * (1 + others)
    is_dominant = (others <= unit.diagonal + shift).all()
    return is_dominant or is_definite(unit.matrix(), shift, effort, by_factor)


def _mended(hessian: Hessian, scales: Floats) -> Hessian:
    """A sparse Q is mended block by block. One that would fill too much stays as it is."""
    if isinstance(hessian.coupling, np.ndarray):
        return nearest_convex(hessian, scales)
    labels = connected_components(hessian.coupling, directed=False)[1]
    sizes = np.bincount(labels)
    keys = np.where((sizes[labels] > 1) & (sizes[labels] <= _MOST_FILLED), labels, -1)
    order = np.argsort(keys, kind="stable")
    Q, edges = hessian.matrix()[order][:, order], np.unique(keys[order], return_index=True)[1]
    blocks: list[Matrix] = []
    for start, stop in zip(edges, [*edges[1:], len(keys)], strict=True):
        block = Q[start:stop, start:stop]
        if keys[order[start]] >= 0:
            block = nearest_convex(Hessian.of(block), scales[order[start:stop]]).matrix()
        blocks.append(sparse.csr_array(block))
    back = np.argsort(order)
    return Hessian.of(sparse.block_diag(blocks, "csr")[back][:, back])
