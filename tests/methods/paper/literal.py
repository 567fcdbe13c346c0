"""The baselines, written straight from their definitions for a dense Ax <= b with no zero row."""

from itertools import islice

import numpy as np

import grabp_dist as gd


def uniforms(seed):
    return np.random.Generator(np.random.PCG64([seed, 3])).random


def subset(uniform, m, beta):
    chosen = []
    for top in range(m - min(beta, m), m):
        pick = int(uniform() * (top + 1))
        chosen.append(top if pick in chosen else pick)
    return chosen


def v(A, b, rows, x):
    i = max(rows, key=lambda i: A[i] @ x - b[i])
    return max(A[i] @ x - b[i], 0) * A[i] / (A[i] @ A[i])


def rp(A, b, x, uniform):
    cumulative = (A**2).sum(axis=1).cumsum() / (A**2).sum()
    while True:
        x = x - v(A, b, [np.searchsorted(cumulative, uniform())], x)
        yield x


def skm(A, b, x, uniform, beta, delta):
    while True:
        x = x - delta * v(A, b, subset(uniform, len(b), beta), x)
        yield x


def gskm(A, b, x, uniform, beta, delta, xi):
    earlier = x
    while True:
        z = x - delta * v(A, b, subset(uniform, len(b), beta), x)
        x, earlier = (1 - xi) * z + xi * earlier, z
        yield x


def paskm(A, b, x, uniform, beta, delta):
    unit = A / np.linalg.norm(A, axis=1, keepdims=True)
    mu = np.linalg.svdvals(unit)[np.linalg.matrix_rank(unit) - 1] ** 2 / len(b)
    eta = 2 * delta - delta**2
    h, gamma = 1 - eta * mu, 2 * np.sqrt(eta)
    omega = (2 - gamma) / 3
    alpha = 0.99 * (1 - gamma + gamma**2) * (1 - h) / (1 - h + gamma + gamma * h - gamma**2 * h)
    u = x
    while True:
        y = alpha * u + (1 - alpha) * x
        step = v(A, b, subset(uniform, len(b), beta), y)
        x, u = y - delta * step, omega * u + (1 - omega) * y - gamma * step
        yield x


def iterates(method, A, b, count, seed, x0=None):
    """x^1, ..., x^count."""
    function = {gd.RP: rp, gd.SKM: skm, gd.GSKM: gskm, gd.PASKM: paskm}[type(method)]
    x0 = np.zeros(A.shape[1]) if x0 is None else x0
    return np.array(list(islice(function(A, b, x0, uniforms(seed), **vars(method)), count)))
