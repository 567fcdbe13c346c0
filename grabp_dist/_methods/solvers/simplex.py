"""HiGHS's simplex method on few rows: one model, which grows and keeps its basis.

HiGHS's tolerances are absolute. So its point is refined: the same model is solved again for a
correction, magnified, from the basis that it has found.
"""

import numpy as np
from scipy import sparse

from grabp_dist._blocks.candidates import worst_and_random
from grabp_dist._blocks.scaling import scaled
from grabp_dist._core.rows import matches
from grabp_dist._core.types import Floats, Indices
from grabp_dist._methods import settings
from grabp_dist._methods.effort import Effort
from grabp_dist._methods.placement.matrix import gathered
from grabp_dist._methods.solvers.highs_model import HighsModel, pivot_work
from grabp_dist._methods.solvers.interface import Failure, Found, Report, Subproblem
from grabp_dist._methods.solvers.program import NO_BASIS, Basis, Program, typical_size
from grabp_dist._methods.solvers.proofs.balancing import remainders, with_bound_weights
from grabp_dist._methods.solvers.proofs.farkas import Proof, proof_from
from grabp_dist._methods.solvers.proofs.optimum import Optimum, optimum_from
from grabp_dist._methods.solvers.proofs.ray import Ray, ray_from
from grabp_dist._methods.solvers.subsystem import PRECISION


class Simplex:
    name = "highs"

    def __init__(
        self,
        effort: Effort,
        rng: np.random.Generator,
        report: Report = lambda x, violation: None,
    ) -> None:
        self._effort, self._rng, self._report = effort, rng, report
        self._model: HighsModel | None = None
        self._keys: Indices = np.zeros(0, np.int64)  # These name the sides in the model.
        self._built_for: tuple[Floats, ...] = ()

    def solve(self, subproblem: Subproblem, budget: float) -> Found:
        program = subproblem.program
        self._report(subproblem.far_sides.start, program.violation(subproblem.z))
        found = self._solve(program, subproblem.z, budget, subproblem.basis)
        if isinstance(found, np.ndarray):
            found = Optimum(found * program.columns)
        if isinstance(found, Optimum):
            return found._replace(basis=Basis(self._keys))
        return found or Failure()

    def point(self, program: Program, z: Floats, budget: float) -> Floats | Proof | None:
        found = self._solve(program, z, budget, NO_BASIS)
        assert not isinstance(found, Optimum | Ray)
        return found

    def _solve(
        self, program: Program, z: Floats, budget: float, basis: Basis
    ) -> Floats | Optimum | Ray | Proof | None:
        sides = program.constraints
        model, held = self._model_for(program)
        general = program.bound_column < 0
        zoom = 1 / typical_size(program.slack(z)[general], sides.allowance[general], z)
        new = self._first_rows(program, held, z, basis)
        push, loosenings = np.zeros(len(sides.row)), list(settings.LOOSENINGS)
        for _ in range(settings.MOST_REFINEMENTS):
            loosened = loosenings[0] * sides.allowance
            room = zoom * (program.slack(z) - push + loosened)
            floor = np.where(sides.floor < 0, room - 2 * zoom * loosened, -np.inf)
            _set_limits(program, model, held, room, floor)
            step, held = self._generate_rows(program, held, new, room, floor, z, zoom, budget)
            new = new[:0]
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
            zoom = (
                max(zoom, settings.ZOOMED_VIOLATION / missed.max()) if missed.any() else 100 * zoom
            )
        return None

    def _generate_rows(
        self,
        program: Program,
        held: Indices,
        new: Indices,
        room: Floats,
        floor: Floats,
        z: Floats,
        zoom: float,
        budget: float,
    ) -> tuple[Floats | None, Indices]:
        """A step with floor <= G step <= room, or None; and the constraints now in the model."""
        sides, model = program.constraints, self._model
        assert model
        outside = program.bound_column < 0
        outside[held] = False
        while True:
            matrix = scaled(sparse.csr_array(gathered(program.W[sides.row[new]])), sides.sign[new])
            model.add_rows(matrix, floor[new], room[new], sides.cap[new], -sides.floor[new])
            held, outside[new] = np.append(held, new), False
            self._keys = program.keys[held]
            self._built_for = _prices(program, held)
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
            new = worst_and_random(violated, slack, _batch(program), self._rng)
            if not len(new):
                return step, held

    def _spread(self, program: Program, held: Indices, values: Floats) -> Floats:
        """Weights on the model's rows, as weights on all constraints."""
        weights = np.zeros(len(program.constraints.row))
        weights[held] = values
        left, size = remainders(program, weights, program.linear, self._effort)
        return with_bound_weights(program, weights, np.where(np.abs(left) > 1e-11 * size, left, 0))

    def _first_rows(self, program: Program, held: Indices, z: Floats, basis: Basis) -> Indices:
        """Equations are never generated, and so all join at once."""
        sides, outside = program.constraints, program.bound_column < 0
        outside[held] = False
        is_generated = is_tall(program) or (is_boxed(program) and not is_lp_model(program))
        wanted, slack = (sides.floor < 0) | (not is_generated), program.slack(z)
        if not len(held):
            wanted[matches(program.keys, np.append(basis.active, basis.at_limit))[0]] = True
        # A start from the bounds, or from a basis, needs only the rows that it breaks.
        is_warm = len(held) > 0 or is_boxed(program)
        candidates = np.flatnonzero(outside & (slack < -sides.allowance) if is_warm else outside)
        count = _batch(program) if is_warm else 2 * len(program.columns) + 20
        wanted[worst_and_random(candidates, slack, count, self._rng)] = True
        return np.flatnonzero(outside & wanted)

    def _model_for(self, program: Program) -> tuple[HighsModel, Indices]:
        """The last round's model if it fits this program, and where its rows now are."""
        held = matches(program.keys, self._keys)[0]
        is_alike = all(map(np.array_equal, self._built_for, _prices(program, held)))
        if self._model and is_alike and len(held) == len(self._keys):
            return self._model, held
        self._model = HighsModel(program.linear, self._effort, not is_lp_model(program))
        return self._model, held[:0]


def _batch(program: Program) -> int:
    """From the bounds few rows may be needed. Otherwise about one is for each column."""
    rows = len(program.columns) + 10
    return min(rows, settings.MOST_NEW_ROWS) if is_boxed(program) else rows


def _prices(program: Program, held: Indices) -> tuple[Floats, ...]:
    """All of a model that cannot be changed, beside its rows."""
    sides = program.constraints
    return program.linear, program.columns, sides.floor[held], sides.cap[held]


def _set_limits(
    program: Program, model: HighsModel, held: Indices, room: Floats, floor: Floats
) -> None:
    sides, is_bound, n = program.constraints, program.bound_column >= 0, len(program.columns)
    high, low = np.full(n, np.inf), np.full(n, -np.inf)
    for limits, own, values in (
        (high, sides.sign > 0, room),
        (low, sides.sign < 0, -room),
        (low, sides.equation, floor),
    ):
        limits[program.bound_column[is_bound & own]] = values[is_bound & own]
    model.set_limits(low, high, floor[held], room[held])


def is_boxed(program: Program) -> bool:
    return program.subsystem.stops(program.linear)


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
    return bool(sparse.issparse(W) and W.nnz - bounds <= settings.SHORT_ROW * (W.shape[0] - bounds))


def usual_work(program: Program) -> float:
    n = len(program.columns)
    return n * pivot_work(4 * n, 3 * n * program.W.size // len(program.rows))


def _quarter_widths(program: Program) -> Floats:
    upper, lower = program.subsystem.sides
    return np.asarray((np.maximum(upper - lower, 0) * program.rows / 4)[program.constraints.row])
