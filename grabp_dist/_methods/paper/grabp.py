"""Algorithm 1 of Zhu, Lei and Xie: greedy randomized average block projection."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

from grabp_dist._blocks.partition import Partition
from grabp_dist._blocks.questions import Measure, Residual
from grabp_dist._core.arguments import number, one_of, whole_number
from grabp_dist._core.errors import InputError
from grabp_dist._core.types import Floats
from grabp_dist._engines.protocol import Engine
from grabp_dist._methods.paper.spectral import largest_share
from grabp_dist._methods.run import TRY_AUTO, Method, Outcome, Run, stalled

_DEFAULT_BLOCKS = 10
_SAMPLING_STREAM = 2
# Beyond this many numbers, asking again for one direction is cheaper than being sent them all.
_MOST_DIRECTION_ENTRIES = 2**17
_PATIENCE = 10_000
_MOST_IDLE_STEPS = 100


@dataclass(frozen=True)
class GRABP(Method):
    """The paper's Algorithm 1.

    Attributes:
        step: "adaptive" (GRABP-a) or "constant" (GRABP-c).
        relaxation: w for the adaptive step, alpha times zeta for the constant one; in (0, 2).
        blocks: t, or "spectral" for the paper's ceil(|A|_2^2). By default 10 for an array in
            memory, and one for each chunk of a Dask array or a store.
        theta: in [0, 1]. At 1, only the worst block can be chosen.
        p: a block of U_k is chosen in proportion to |r|_p^p. The default is 2.
        mu: it is chosen in proportion to |r|_2^mu instead.
    """

    step: Literal["adaptive", "constant"] = "adaptive"
    relaxation: float = 1.95
    blocks: int | Literal["spectral"] | None = None
    _: KW_ONLY
    theta: float = 0.5
    p: float | None = None
    mu: float | None = None

    def __post_init__(self) -> None:
        one_of("step", self.step, ("adaptive", "constant"))
        if self.p is not None and self.mu is not None:
            raise InputError("p and mu are two rules for the same choice; give only one")
        self._keep(relaxation=number("relaxation", self.relaxation, 0, 2))
        self._keep(theta=number("theta", self.theta, 0, 1, "[]"))
        if self.mu is None:
            self._keep(p=number("p", 2 if self.p is None else self.p, 0))
        else:
            self._keep(mu=number("mu", self.mu, 0))
        if self.blocks is not None and self.blocks != "spectral":
            self._keep(blocks=whole_number("blocks, unless 'spectral',", self.blocks, 1))

    def _drive(self, run: Run) -> Outcome:
        state = run.state
        partition = self._partition(run)
        question = Measure(state.x, state.rule.tol, partition)
        sequence = iterates(
            self, run.engine, question, draws(state.seed, state.iteration), run.count,
            zeta=lambda frobenius: largest_share(run, partition, frobenius),
        )  # fmt: skip
        for k, (x, residual) in enumerate(sequence, state.iteration):
            if end := run.observe(x, residual, k) or run.stall(residual, _PATIENCE):
                return end
        return stalled(
            "no step can move x, either for rounding or because violated rows cancel out. "
            + TRY_AUTO
        )

    def _partition(self, run: Run) -> Partition:
        """Step 1."""
        layout, blocks = run.layout, self.blocks
        if blocks is None and not layout.in_memory:
            return Partition("chunks", layout.chunks, layout.all_rows)
        count = _squared_norm(run) if blocks == "spectral" else blocks or _DEFAULT_BLOCKS
        count = max(1, min(count, layout.all_rows))
        if layout.in_memory:
            return Partition.random(count, layout.edges, run.state.seed)
        return Partition("even", count, layout.all_rows)


def iterates(
    method: GRABP,
    engine: Engine,
    question: Measure,
    uniform: Callable[[], float],
    count: Callable[[int], None],
    zeta: Callable[[Floats], float] | None = None,
) -> Iterator[tuple[Floats, Residual]]:
    """x^0, x^1, ... with their residuals, for as long as a step can move x."""
    x, layout, partition = question.x, engine.layout, question.partition
    sent = partition.blocks * layout.chunks if partition.kind == "random" else partition.blocks
    question.directions = partition.blocks == 1 or sent * layout.columns <= _MOST_DIRECTION_ENTRIES
    question.power = method.p or 2.0
    residual = engine.ask(replace(question, survey=True))
    count(residual.read)
    yield x, residual
    assert residual.survey is not None
    frobenius = residual.survey.frobenius.values
    total_frobenius = frobenius.sum()
    if not 1e-290 < total_frobenius < 1e290:
        return
    divisors = np.where(frobenius > 0, frobenius, np.inf)  # an all-zero block is never chosen
    constant = method.step == "constant" and zeta is not None and zeta(frobenius)

    idle_steps = 0
    while idle_steps < _MOST_IDLE_STEPS:
        # Step 2. The threshold is epsilon_k |(Ax - b)_+|^2; rounding must not lift it over all.
        squares = residual.sums.values[:, 0]
        ratios = squares / divisors
        top = ratios[ratios.argmax()]
        if not 0 < top < math.inf:
            return
        threshold = method.theta * top + (1 - method.theta) * squares.sum() / total_frobenius
        # Step 3.
        (greedy,) = (ratios >= min(threshold, top)).nonzero()
        # Step 4.
        odds = _weights(method, residual, greedy).cumsum()
        chosen = int(greedy[min(odds.searchsorted(uniform() * odds[-1], "right"), len(odds) - 1)])
        # Step 5. The step is alpha_k / |A_I|_F^2.
        direction = _direction(engine, question, residual, chosen, count)
        if constant:
            step = method.relaxation / constant / frobenius[chosen]
        else:
            step = method.relaxation * squares[chosen] / np.einsum("i,i", direction, direction)
        moved = x - step * direction if step < math.inf else x
        idle_steps = idle_steps + 1 if moved.tobytes() == x.tobytes() else 0
        question.x = x = moved
        residual = engine.ask(question)
        count(residual.read)
        if not residual.largest < math.inf:
            return
        yield x, residual


def _weights(method: GRABP, residual: Residual, greedy: np.ndarray) -> Floats:
    """In proportion to the probabilities p_k,i. Dividing by the largest keeps powers in range."""
    if residual.log_powers is not None:
        logs = residual.log_powers.values[greedy]
        return np.asarray(np.exp(logs - logs.max()))
    squares = residual.sums.values[:, 0][greedy]
    return np.asarray(
        squares if method.mu is None else (squares / squares.max()) ** (method.mu / 2)
    )


def _direction(
    engine: Engine, question: Measure, residual: Residual, block: int, count: Callable[[int], None]
) -> Floats:
    """A_I'(A_I x - b_I)_+, which takes a second exchange unless it came with the norms."""
    if question.directions:
        return residual.sums.values[block, 1:]
    chunks = question.partition.chunks_of(block, engine.layout.edges)
    answer = engine.ask(replace(question, directions=True, only=block, power=2.0), chunks)
    count(answer.read)
    return answer.sums.values[0, 1:]


def draws(seed: int, skip: int = 0) -> Callable[[], float]:
    """One uniform number an iteration, so that a resumed run can skip to its place."""
    bits = np.random.PCG64([seed, _SAMPLING_STREAM])
    return np.random.Generator(bits.advance(skip)).random


def _squared_norm(run: Run) -> int:
    residual = run.ask(Measure(run.state.x, run.state.rule.tol, survey=True))
    run.count(residual.read)
    assert residual.survey is not None
    frobenius = residual.survey.frobenius.values
    if not 0 < frobenius[0] < 1e290:
        return 1
    # A whole number, such as that of an incidence matrix, must not be rounded up by noise.
    whole = Partition("even", 1, run.layout.all_rows)
    return math.ceil(largest_share(run, whole, frobenius) * float(frobenius[0]) * (1 - 1e-10))
