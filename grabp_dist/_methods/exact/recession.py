"""Directions in which a working set is unbounded."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from grabp_dist._core.rows import Picked, Rows, gather
from grabp_dist._core.types import Floats
from grabp_dist._methods.exact.finish import Finish
from grabp_dist._methods.exact.program import Cost, Program
from grabp_dist._methods.exact.subsystem import Subsystem
from grabp_dist._methods.stopping import Rule

_TOL = 1e-10
_NOISE = 1e-12


def cheapening_ray(finish: Finish, program: Program) -> Floats | None:
    """The optimum of the same program with every side moved to 0, in a box; if that is below 0."""
    subsystem, cost, columns = program.subsystem, program.cost, program.columns
    if cost is None or cost.anchor is not None or not cost.linear.any():
        return None
    rows, n = subsystem.rows, len(columns)
    upper, lower = (np.where(np.isfinite(side), 0.0, side) for side in subsystem.sides)
    moved = replace(rows, upper=upper, lower=lower)
    if cost.squares:  # far out, a square outweighs any cost
        moved = moved.weighted(*(np.where(side > 0, np.inf, 0.0) for side in rows.side_weights))
    high, low = (
        np.where(np.isfinite(bound), 0.0, np.sign(bound) * columns) for bound in subsystem.bounds
    )
    general, box = np.flatnonzero(~subsystem.is_bound), np.arange(n)
    limits = Rows(sparse.eye_array(n, format="csr"), high, low)
    parts = [Picked(moved, general, rows.known_numbers[general], True)]
    cone = gather([*parts, Picked(limits, box, subsystem.first_bound + box, True)])
    size = float(np.abs(program.linear).max())
    boxed = Subsystem.of(cone, subsystem.first_bound, True, Rule("rows", _TOL))
    search = Program(boxed, columns, Cost(cost.linear, unit=size))
    while not (best := finish.optimum(search, np.zeros(n))):
        if not finish.escalate():
            return None
    ray = np.where(np.abs(best.x) > _NOISE * columns, best.x, 0.0)
    sides = search.constraints
    slope = (
        cost.linear @ ray
        + np.maximum(-search.slack(ray / columns), 0)[~sides.hard] @ sides.cap[~sides.hard]
    )
    return ray if slope < -10 * _TOL * size else None
