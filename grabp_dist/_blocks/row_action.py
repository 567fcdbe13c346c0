"""Kernels of the methods that step on one inequality at a time.

`samples` has a line of inequality numbers for each step. The step is on the one with the largest
a.x - b, along v = (a.x - b)_+ a / |a|^2.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.jit import kernel, subroutine
from grabp_dist._blocks.row_ops import add_row, dot
from grabp_dist._core.types import Floats, Indices


class Inequalities(NamedTuple):
    """x is (A[rows[k]].x - sides[k]) * scales[k] past the boundary of inequality k."""

    A: Any  # as `row_ops` takes it
    rows: Indices  # ~j for a bound on x_j
    sides: Floats
    scales: Floats  # 1 / |a| for an upper side, and minus that for a lower one
    scratch: Any
    ahead: int  # how many rows in advance to prefetch


@kernel
def skm(system: Inequalities, samples: Indices, x: Floats, unused: Floats, delta: float) -> None:
    for step in range(len(samples)):
        row, weight = _worst(system, samples, step, x)
        _move(system, row, -delta * weight, x)


@kernel
def gskm(
    system: Inequalities, samples: Indices, x: Floats, z: Floats, delta: float, xi: float
) -> None:
    for step in range(len(samples)):
        row, weight = _worst(system, samples, step, x)
        _move(system, row, -delta * weight, x)
        for j in range(x.size):
            x[j], z[j] = x[j] + xi * (z[j] - x[j]), x[j]


@kernel
def paskm(
    system: Inequalities,
    samples: Indices,
    x: Floats,
    u: Floats,
    delta: float,
    alpha: float,
    omega: float,
    gamma: float,
) -> None:
    for step in range(len(samples)):
        for j in range(x.size):
            x[j] += alpha * (u[j] - x[j])  # y, until the step makes it x again
            u[j] = x[j] + omega * (u[j] - x[j])
        row, weight = _worst(system, samples, step, x)
        _move(system, row, -delta * weight, x)
        _move(system, row, -gamma * weight, u)


@subroutine
def _worst(system: Inequalities, samples: Indices, step: int, x: Floats) -> tuple[int, float]:
    """The chosen row, and the multiple of it that is v."""
    A, rows, sides, scales, scratch, ahead = system
    picks, beta = samples.flat, samples.shape[1]
    chosen, largest = np.uint64(0), 0.0
    for place in range(step * beta, (step + 1) * beta):
        k = np.uint64(picks[place])
        if rows[k] < 0:
            value = x[~rows[k]]
        else:
            upcoming = rows[np.uint64(picks[min(place + ahead, samples.size - 1)])]
            value = dot(A, rows[k], max(upcoming, 0), x, scratch)
        excess = (value - sides[k]) * math.copysign(1.0, scales[k])
        if excess > largest:
            chosen, largest = k, excess
    return rows[chosen], largest * abs(scales[chosen]) * scales[chosen]


@subroutine
def _move(system: Inequalities, row: int, weight: float, x: Floats) -> None:
    if weight == 0.0:
        return
    if row < 0:
        x[~row] += weight
    else:
        add_row(system.A, row, weight, x)


@kernel
def draw_subsets(uniforms: Floats, samples: Indices, taken: Any) -> None:
    """Uniform subsets of range(taken.size), by Floyd's method. `taken` starts and ends false."""
    beta = samples.shape[1]
    for step in range(len(samples)):
        for j in range(beta):
            top = taken.size - beta + j
            k = int(uniforms[step, j] * (top + 1))
            k = top if taken[np.uint64(k)] else k
            samples[step, j], taken[np.uint64(k)] = k, True
        for j in range(beta):
            taken[np.uint64(samples[step, j])] = False


@kernel
def draw_weighted(uniforms: Floats, samples: Indices, cumulative: Floats, guide: Indices) -> None:
    """Invert a distribution function. guide[i] is the answer at i / guide.size."""
    for step in range(len(samples)):
        uniform = uniforms[step, 0]
        k = guide[int(uniform * guide.size)]
        while cumulative[k] <= uniform:
            k += 1
        samples[step, 0] = k
