"""HiGHS's simplex method on few rows: one model, which grows and keeps its basis.

HiGHS's tolerances are absolute. So its point is refined: the same model is solved again for a
correction, magnified, from the basis that it has found.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from grabp_dist._blocks.candidates import worst_and_random
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.types import Floats, Indices, Mask
from grabp_dist._methods.exact.effort import Effort
from grabp_dist._methods.exact.highs_model import HighsModel, pivot_work
from grabp_dist._methods.exact.program import Program, typical_size
from grabp_dist._methods.exact.proofs.balancing import remainders, with_bound_weights
from grabp_dist._methods.exact.proofs.farkas import Proof, proof_from
from grabp_dist._methods.exact.proofs.optimum import Optimum, optimum_from
from grabp_dist._methods.exact.proofs.ray import Ray, ray_from
from grabp_dist._methods.exact.spread.matrix import gathered
from grabp_dist._methods.exact.subsystem import PRECISION

# Shares of its allowance by which a side is loosened when the rows meet only up to rounding.
_LOOSENINGS = (0.0, 0.2, 0.9)
_MOST_REFINEMENTS = 8
_ZOOMED_VIOLATION = 1e-3
_SHORT_ROW = 8


class Simplex:
    name = "highs"

    def __init__(
        self,
        effort: Effort,
        rng: np.random.Generator,
        report: Callable[[Floats, float], None] = lambda x, violation: None,
    ) -> None:
        self._effort, self._rng, self._report = effort, rng, report
        self._model: HighsModel | None = None
        self._keys: Indices = np.zeros(0, np.int64)  # of the model's rows: 2 number + side
        self._solving: tuple[object, Floats] | None = None

    @property
    def needed(self) -> Indices:
        return self._keys // 2

    def point(self, program: Program, z: Floats, budget: float) -> Floats | Proof | None:
        found = self._solve(program, z, budget)
        assert not isinstance(found, Optimum | Ray)
        return found

    def optimum(self, program: Program, z: Floats, budget: float) -> Optimum | Ray | None:
        found = self._solve(program, z, budget)
        return found if isinstance(found, Optimum | Ray) else None

    def _solve(
        self, program: Program, z: Floats, budget: float
    ) -> Floats | Optimum | Ray | Proof | None:
        """`budget` is the reading of the work count at which to give up."""
        sides = program.constraints
        model, held = self._model_for(program)
        general = program.bound_column < 0
        zoom = 1 / typical_size(program.slack(z)[general], sides.allowance[general], z)
        push, loosenings = np.zeros(len(sides.row)), list(_LOOSENINGS)
        for _ in range(_MOST_REFINEMENTS):
            loosened = loosenings[0] * sides.allowance
            room = zoom * (program.slack(z) - push + loosened)
            floor = np.where(sides.floor < 0, room - 2 * zoom * loosened, -np.inf)
            step, held = self._generate_rows(program, model, held, room, floor, z, zoom, budget)
            if step is None and program.cost is not None:
                ray = model.primal_ray()
                return None if ray is None else ray_from(program, ray, self._effort)
            if step is None:
                if (ray := model.dual_ray()) is None:
                    break
                if proof := proof_from(program, self._spread(program, held, ray), self._effort):
                    return proof
                del loosenings[0]
                if not loosenings:
                    break
                continue
            z = z + step / zoom
            found = program.clipped(z)
            missed = program.missed(found)
            if program.cost is not None:
                weights = self._spread(program, held, model.duals())
                if best := optimum_from(program, z, weights, self._effort):
                    return best
            elif not missed.any():
                return found
            push = np.maximum(
                push, np.where((missed > 0) & ~sides.equation, 2 * program.noise(z), 0)
            )
            push = np.minimum(push, _quarter_widths(program))
            zoom = max(zoom, _ZOOMED_VIOLATION / missed.max()) if missed.any() else 100 * zoom
        return None

    def _generate_rows(
        self,
        program: Program,
        model: HighsModel,
        held: Indices,
        room: Floats,
        floor: Floats,
        z: Floats,
        zoom: float,
        budget: float,
    ) -> tuple[Floats | None, Indices]:
        """A step with floor <= G step <= room, or None; and the constraints now in the model."""
        sides, n = program.constraints, len(program.columns)
        is_bound = program.bound_column >= 0
        high, low = np.full(n, np.inf), np.full(n, -np.inf)
        for limits, own, values in (
            (high, sides.sign > 0, room),
            (low, sides.sign < 0, -room),
            (low, sides.equation, floor),
        ):
            limits[program.bound_column[is_bound & own]] = values[is_bound & own]
        model.set_limits(low, high, floor[held], room[held])
        keys, outside = _keys(program), ~is_bound
        outside[held] = False
        new = self._first_rows(program, outside, room) if not len(held) else held[:0]
        while True:
            matrix = scaled(sparse.csr_array(gathered(program.W[sides.row[new]])), sides.sign[new])
            model.add_rows(matrix, floor[new], room[new], sides.cap[new], -sides.floor[new])
            held, outside[new] = np.append(held, new), False
            self._keys = keys[held]
            step = model.solve(budget)
            direction = step if step is not None else model.primal_ray()
            if direction is None:
                return None, held
            slack = room * (step is not None) - sides.sign * (program.W @ direction)[sides.row]
            self._effort.spend(50 * program.W.size + 1000 * len(slack) + 5e7)
            if step is not None:
                violation = -(slack / sides.scale).min(initial=0) / zoom
                self._report((z + step / zoom) * program.columns, float(violation))
            violated = np.flatnonzero(
                outside & (slack < -PRECISION * zoom * sides.allowance * (step is not None))
            )
            new = worst_and_random(violated, slack, n + 10, self._rng)
            if not len(new):
                return step, held

    def _spread(self, program: Program, held: Indices, values: Floats) -> Floats:
        """Weights on the model's rows, as weights on all constraints."""
        weights = np.zeros(len(program.constraints.row))
        weights[held] = values
        left, size = remainders(program, weights, program.linear, self._effort)
        return with_bound_weights(program, weights, np.where(np.abs(left) > 1e-11 * size, left, 0))

    def _first_rows(self, program: Program, general: Mask, room: Floats) -> Indices:
        sides, n = program.constraints, len(program.columns)
        candidates = np.flatnonzero(general)
        if not is_tall(program):
            return candidates
        some = worst_and_random(candidates, room, 2 * n + 20, self._rng)
        return np.union1d(some, np.flatnonzero(general & (sides.equation | ~sides.hard)))

    def _model_for(self, program: Program) -> tuple[HighsModel, Indices]:
        """The last round's model if it fits this program, and where its rows now are."""
        keys, last = _keys(program), self._solving
        self._solving = program.cost, program.columns
        same = last and last[0] is program.cost and np.array_equal(last[1], program.columns)
        if self._model and same and np.isin(self._keys, keys).all():
            order = np.argsort(keys)
            return self._model, order[keys.searchsorted(self._keys, sorter=order)]
        self._model = HighsModel(program.linear, self._effort, not is_lp_model(program))
        return self._model, np.zeros(0, np.int64)


def is_tall(program: Program) -> bool:
    return bool(np.count_nonzero(~program.subsystem.is_bound) > 3 * len(program.columns))


def is_lp_model(program: Program) -> bool:
    """Whether it is of the kind that the simplex method is made for, as a whole."""
    subsystem = program.subsystem
    equations = (subsystem.sides.upper == subsystem.sides.lower)[~subsystem.is_bound]
    is_flat = equations.any() or len(equations) <= len(program.columns)
    return bool(subsystem.whole and is_flat and not is_tall(program))


def has_short_rows(program: Program) -> bool:
    """Long rows fill the factors of the basis, and then every pivot is slow."""
    W, bounds = program.W, np.count_nonzero(program.subsystem.is_bound)
    return bool(sparse.issparse(W) and W.nnz - bounds <= _SHORT_ROW * (W.shape[0] - bounds))


def usual_work(program: Program) -> float:
    n = len(program.columns)
    return n * pivot_work(4 * n, 3 * n * program.W.size // len(program.rows))


def _keys(program: Program) -> Indices:
    sides = program.constraints
    return np.asarray(2 * program.subsystem.rows.known_numbers[sides.row] + (sides.sign < 0))


def _quarter_widths(program: Program) -> Floats:
    upper, lower = program.subsystem.sides
    return np.asarray((np.maximum(upper - lower, 0) * program.rows / 4)[program.constraints.row])
