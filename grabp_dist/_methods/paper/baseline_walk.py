"""The loop that the baselines share: compiled runs of row steps, with a full test between them.

A test reads every row and a step reads only a few, so tests are spaced to take a small share of
the work. When one succeeds, the last stretch is bisected for the step at which the rule was met.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from grabp_dist._blocks.questions import Measure, Residual
from grabp_dist._blocks.row_action import Inequalities, draw_subsets, draw_weighted
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods.paper.baseline_rows import inequalities
from grabp_dist._methods.run import TRY_AUTO, Method, Outcome, Run, stalled

_SAMPLING_STREAM = 3
_BYTES_BETWEEN_POLLS = 2**25
_MOST_DRAWS_AT_ONCE = 2**15
# Work is reckoned in bytes of rows and never in seconds, so that a seed fixes the result.
_TEST_OVERHEAD = 2**21
_ROW_OVERHEAD = 256
_STEP_WORK_PER_TEST = 4
_COUNT_PRECISION = 0.01
_PATIENCE_PASSES = 1000
_LEAST_PATIENCE_ROWS = 200_000
_PATIENCE_PER_COLUMN = 10


class Sampler(NamedTuple):
    size: int
    draw: Callable[[Floats, Indices], None]  # fills samples, from one uniform number for each


def uniform_subsets(system: Inequalities, beta: int) -> Sampler:
    taken = np.zeros(len(system.rows), bool)
    return Sampler(min(beta, len(taken)), partial(draw_subsets, taken=taken))


def by_squared_norm(system: Inequalities) -> Sampler:
    inverse_norms = np.abs(system.scales)
    cumulative = np.square(inverse_norms.min() / inverse_norms).cumsum()
    cumulative /= cumulative[-1]
    cells = 1 << len(cumulative).bit_length()  # a power of two, so that scaling by it is exact
    guide = cumulative.searchsorted(np.arange(cells) / cells, "right")
    return Sampler(1, partial(draw_weighted, cumulative=cumulative, guide=guide))


class Recipe(NamedTuple):
    """What sets one baseline apart."""

    sampler: Sampler
    kernel: Callable[..., None]  # from `row_action`
    parameters: tuple[float, ...]
    momentum: bool = False  # whether the kernel keeps a second vector


class Baseline(Method):
    _in_memory_only = True

    def _recipe(self, run: Run, system: Inequalities) -> Recipe:
        raise NotImplementedError

    def _drive(self, run: Run) -> Outcome:
        state = run.state
        run.stage = type(self).__name__.lower()
        memory = state.momentum if state.iteration else state.x
        here = _measured(run, state.iteration, state.x, memory, survey=True)
        if end := run.observe(here.x, here.residual, here.iteration):
            return end
        system = inequalities(run)
        if not len(system.rows):
            return stalled(f"the violated rows are too small for a step to move x. {TRY_AUTO}")
        walk = _Walk(run, system, self._recipe(run, system))
        while True:
            here = walk.next_test(here)
            if not here.residual.largest < math.inf:
                return stalled(f"the iterates have overflowed. {TRY_AUTO}")
            state.momentum = here.memory
            end = run.observe(here.x, here.residual, here.iteration)
            if end := end or run.stall(here.residual, walk.patience):
                return end


class _Point(NamedTuple):
    iteration: int
    x: Floats
    memory: Floats  # GSKM's z, or PASKM's u
    residual: Residual


def _measured(run: Run, iteration: int, x: Floats, memory: Floats, survey: bool = False) -> _Point:
    residual = run.ask(Measure(x, run.state.rule.tol, survey=survey))
    run.count(residual.read)
    return _Point(iteration, x, memory, residual)


@dataclass
class _Walk:
    run: Run
    system: Inequalities
    recipe: Recipe

    def __post_init__(self) -> None:
        layout, beta = self.run.layout, self.recipe.sampler.size
        row = layout.row_bytes + _ROW_OVERHEAD
        step = beta * row + 16 * layout.columns * self.recipe.momentum
        test = layout.all_rows * row + _TEST_OVERHEAD
        # A callback is promised every iterate, with its violation.
        self._spacing = 1 if self.run.limits.report_all else int(_STEP_WORK_PER_TEST * test / step)
        self._batch = max(1, min(int(_BYTES_BETWEEN_POLLS / step), _MOST_DRAWS_AT_ONCE // beta))
        rows = max(_PATIENCE_PASSES * len(self.system.rows), _LEAST_PATIENCE_ROWS)
        self.patience = max(rows // beta, _PATIENCE_PER_COLUMN * layout.columns)
        self._bits = np.random.PCG64([self.run.state.seed, _SAMPLING_STREAM])
        self._drawn = 0

    def next_test(self, start: _Point) -> _Point:
        stop = start.iteration + max(1, self._spacing)
        end = self._advanced(start, min(stop, self.run.limits.max_iter or stop))
        if not self._meets_rule(end):
            return end
        while end.iteration - start.iteration > max(1, _COUNT_PRECISION * start.iteration):
            middle = self._advanced(start, (start.iteration + end.iteration) // 2)
            start, end = (start, middle) if self._meets_rule(middle) else (middle, end)
        return end

    def _meets_rule(self, point: _Point) -> bool:
        rule = self.run.state.rule
        return rule.error(point.residual) <= rule.tol

    def _advanced(self, start: _Point, stop: int) -> _Point:
        sampler, kernel, parameters, _ = self.recipe
        x, memory = start.x.copy(), start.memory.copy()
        # Each step has its own place in the stream, so a stretch can be replayed or resumed.
        self._bits.advance((start.iteration - self._drawn) * sampler.size % 2**128)
        random, self._drawn = np.random.Generator(self._bits), stop
        for first in range(start.iteration, stop, self._batch):
            self.run.poll()
            uniforms = random.random((min(self._batch, stop - first), sampler.size))
            samples = np.empty(uniforms.shape, np.int64)
            sampler.draw(uniforms, samples)
            kernel(self.system, samples, x, memory, *parameters)
            self.run.count(samples.size)
        return _measured(self.run, stop, x, memory)
