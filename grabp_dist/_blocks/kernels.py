"""Passes over one chunk. An empty array stands for an argument that is not wanted."""

import math
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks.jit import inlined, kernel, subroutine
from grabp_dist._blocks.row_ops import (
    activity_range,
    add_row,
    add_scaled_squares,
    add_share,
    dot,
    dot_and_norm,
    exact_residual,
    raise_to_sizes,
    scaled_squares,
)
from grabp_dist._blocks.simd import lowest_bit
from grabp_dist._blocks.tolerance import side_scale
from grabp_dist._core.rounding import ZERO_SIDE
from grabp_dist._core.types import Floats, Indices

TILE = 1024
# Rows are marked in the bits of a word, and listed afterwards. A store whose place depends on the
# data would hold up the next row's loads.
_ZERO, _ONE, _WORD = np.uint64(0), np.uint64(1), np.uint64(64)


class Distances(NamedTuple):
    """Room for the rows' signed distances past their boundaries. It is empty if none is wanted.

    With room for `places`, only the rows within the depth are listed. Without, each row that is
    read has its own entry.
    """

    values: Floats
    places: Indices
    listed: Indices  # Its one entry is the number of rows that are listed.
    depth: float

    @classmethod
    def of_rows(cls, values: Floats, depth: float = math.inf) -> "Distances":
        places = np.empty(len(values) * (depth < math.inf), np.int64)
        return cls(values, places, np.zeros(1, np.int64), depth)


@kernel
def sweep(
    A: Any,
    upper: Floats,
    lower: Floats,
    norms: Floats,
    expiry: Floats,
    slots: Any,
    fresh: bool,
    scratch: Any,
    due: Any,
    values: Floats,
    ahead: int,
    x: Floats,
    horizons: Floats,
    slot: int,
    odometer: float,
    noise: float,
    tol: float,
    labels: Any,
    only: int,
    unit: bool,
    power: float,
    sums: Floats,
    log_powers: Floats,
    distances: Distances,
) -> tuple[int, float, float, float, int]:
    """Residuals, their norms and their directions, in one pass over the rows that are due.

    With r the positive part of the residual, divided by the row's norm if `unit`, a row of
    label i adds r^2 to sums[i, 0], r a to sums[i, 1:] and r^power to exp(log_powers[i]).
    If `only` is a label, other rows are passed over and the sums go to sums[0].
    A `fresh` chunk has its norms computed on the way.

    Returns the number of rows read, the largest violation, the sum of their squares, the largest
    on the scale of the "rows" rule, and the row that has it. If a row is not finite, it returns
    -1 first and that row last.
    """
    read, largest, squares, relative, worst = 0, 0.0, 0.0, 0.0, -1
    for start in range(0, upper.size, TILE):
        count = _list_due(start, expiry, slots, fresh, horizons, labels, only, due)
        read += count
        bad = _multiply(A, due[:count], ahead, x, scratch, fresh, norms, values)
        if bad >= 0:
            return -1, 0.0, 0.0, 0.0, bad
        state = norms, expiry, slots, distances
        count = _list_suspects(due[:count], values, upper, lower, state, slot, odometer, noise)
        for k in range(count):
            i = np.uint64(due[k])
            value, norm = values[k], norms[i]
            over = value - upper[i]
            under = lower[i] - value if lower.size else -math.inf
            excess = max(over, under) if math.isfinite(value) else math.inf
            side, sign = (upper[i], 1.0) if over >= under else (lower[i], -1.0)
            scale, judged = side_scale(norm, side), excess
            if excess <= tol * scale < excess + noise * norm:
                # Rounding could hide a violation, so the row must hold in exact arithmetic too.
                judged = max(excess, sign * exact_residual(A, due[k], x, side))
            if norm == 0.0 and excess <= ZERO_SIDE and tol > 0.0:
                judged = 0.0
            if judged > relative * scale or excess == math.inf:
                relative, worst = judged / scale if excess < math.inf else excess, due[k]
            if excess <= 0.0:
                continue

            over, under = max(over, 0.0), max(under, 0.0)
            largest = max(largest, excess)
            squares += over * over + under * under
            if over > 0.0 and under > 0.0 and judged > 0.0:
                # Where the sides cross, the smaller violation counts as well.
                other = lower[i] if sign > 0.0 else upper[i]
                relative = max(relative, min(over, under) / side_scale(norm, other))
            factor = 1.0
            if unit:
                factor = 1.0 / norm if norm > 0.0 else 0.0
                over, under = over * factor, under * factor
            block = labels[i] if labels.size and only < 0 else 0
            sums[block, 0] += over * over + under * under
            if sums.shape[1] > 1:
                add_row(A, due[k], (over - under) * factor, sums[block, 1:])
            if log_powers.size:
                term = _log_of_sum(power * math.log(over), power * math.log(under))
                log_powers[block] = _log_of_sum(log_powers[block], term)
    return read, largest, squares, relative, worst


@inlined
def _log_of_sum(a: float, b: float) -> float:
    """np.logaddexp, whose implementation takes a tenth of a second to compile."""
    return max(a, b) + math.log1p(1.0 if a == b else math.exp(-abs(a - b)))


@subroutine
def _multiply(
    A: Any, due: Any, ahead: int, x: Floats, scratch: Any, fresh: bool, norms: Floats, out: Floats
) -> int:
    """The values of these rows, and if `fresh` their norms. Returns a row that is bad, or -1."""
    last = due.size - 1
    if not fresh:
        for k in range(due.size):
            out[k] = dot(A, due[k], due[np.uint64(min(k + ahead, last))], x, scratch)
        return -1
    for k in range(due.size):
        out[k], norm = dot_and_norm(A, due[k], due[np.uint64(min(k + ahead, last))], x, scratch)
        if not norm < math.inf:
            return int(due[k])
        norms[np.uint64(due[k])] = norm
    return -1


@inlined
def _excess(value: float, upper: Floats, lower: Floats, i: Any) -> float:
    excess = max(value - upper[i], lower[i] - value) if lower.size else value - upper[i]
    return float(excess) if math.isfinite(value) else math.inf


@subroutine
def _list_suspects(
    due: Any,
    values: Floats,
    upper: Floats,
    lower: Floats,
    state: tuple[Floats, Floats, Any, Distances],
    slot: int,
    odometer: float,
    noise: float,
) -> int:
    """Notes each row's distance, and moves those that may be violated to the front of the lists."""
    norms, expiry, slots, (distances, places, listed_before, depth) = state
    count, listed = np.uint64(0), np.uint64(listed_before[0])
    for first in range(_ZERO, np.uint64(due.size), _WORD):
        near = suspects = _ZERO
        for bit in range(min(_WORD, np.uint64(due.size) - first)):
            i = np.uint64(due[first + bit])
            excess, norm = _excess(values[first + bit], upper, lower, i), norms[i]
            distance = excess / norm if norm > 0.0 else -math.inf
            expiry[i], slots[i] = odometer - distance if excess <= 0.0 else -math.inf, slot
            if distances.size and not places.size:
                distances[i] = distance
            near |= np.uint64(distance >= -depth) << bit
            suspects |= np.uint64(not excess <= -noise * norm) << bit
        while near and places.size:
            k, near = first + lowest_bit(near), near & (near - _ONE)
            i = np.uint64(due[k])
            distance = _excess(values[k], upper, lower, i) / norms[i]
            distances[listed], places[listed] = distance if norms[i] > 0.0 else -math.inf, i
            listed += _ONE
        while suspects:
            k, suspects = first + lowest_bit(suspects), suspects & (suspects - _ONE)
            due[count], values[count] = due[k], values[k]
            count += _ONE
    if places.size:
        listed_before[0] = listed
    return int(np.int64(count))


@subroutine
def _list_due(
    start: int,
    expiry: Floats,
    slots: Any,
    fresh: bool,
    horizons: Floats,
    labels: Any,
    only: int,
    due: Any,
) -> int:
    """List the rows of a tile that must be read."""
    count, stop = np.uint64(0), np.uint64(min(start + TILE, expiry.size))
    if fresh and not (only >= 0 and labels.size):
        for i in range(np.uint64(start), stop):
            due[i - np.uint64(start)] = i
        return int(np.int64(stop)) - start
    if not (only >= 0 and labels.size):  # This is all the work if most rows are skipped.
        for first in range(np.uint64(start), stop, _WORD):
            bits = _ZERO
            for k in range(min(_WORD, stop - first)):
                bits |= np.uint64(not expiry[first + k] > horizons[slots[first + k]]) << k
            while bits:
                due[count] = first + lowest_bit(bits)
                count, bits = count + _ONE, bits & (bits - _ONE)
        return int(np.int64(count))
    for i in range(np.uint64(start), stop):
        due[count] = i
        count += np.uint64((labels[i] == only) & (fresh or not expiry[i] > horizons[slots[i]]))
    return int(np.int64(count))


@kernel
def measure_rows(A: Any, scratch: Any, ahead: int, zeros: Floats, norms: Floats) -> int:
    """Fills `norms` as a first sweep would. Returns a row that is bad, or -1."""
    for i in range(norms.size):
        _, norm = dot_and_norm(A, i, min(i + ahead, norms.size - 1), zeros, scratch)
        if not norm < math.inf:
            return i
        norms[i] = norm
    return -1


@kernel
def gram(
    A: Any, sides: Any, labels: Any, first: int, scratch: Any, vectors: Floats, out: Floats
) -> int:
    """out[k] += B'B vectors[k], where B holds each row of label first + k once for each side."""
    read = 0
    for i in range(sides.size):
        k = (labels[i] if labels.size else 0) - first
        if 0 <= k < len(vectors) and sides[i]:
            add_row(
                A, i, sides[i] * dot(A, i, min(i + 2, sides.size - 1), vectors[k], scratch), out[k]
            )
            read += 1
    return read


@kernel
def survey(
    upper: Floats, lower: Floats, norms: Floats, tol: float, labels: Any, unit: bool, out: Floats
) -> tuple[int, float, int]:
    """Adds each row's squared norm, once for each finite side, to out[its label].

    Returns the number of finite sides, the sum of their squares, and a row that no x can meet,
    or -1.
    """
    count, squares, contradiction = 0, 0.0, -1
    for i in range(upper.size):
        high, low = upper[i], lower[i] if lower.size else -math.inf
        sides = (high < math.inf) + (low > -math.inf)
        count += sides
        squares += (high * high if high < math.inf else 0.0) + (
            low * low if low > -math.inf else 0.0
        )
        if sides and norms[i] > 0.0:
            out[labels[i] if labels.size else 0] += sides * (1.0 if unit else norms[i] ** 2)
        elif max(-high, low) > (ZERO_SIDE if tol > 0.0 else 0.0):
            contradiction = i
        if low - high > tol * (abs(low) + abs(high)) and norms[i] > 0.0:
            contradiction = i
    return count, squares, contradiction


@inlined
def _scaled_norm(A: Any, i: int, columns: Floats) -> float:
    factor, squares = 1.0, scaled_squares(A, i, columns, 1.0)
    if not 1e-280 < squares < 1e280:
        factor = 2.0**600 if squares < 1.0 else 2.0**-600
        squares = scaled_squares(A, i, columns, factor)
    return math.sqrt(squares) / factor


@kernel
def scaled_norms(A: Any, columns: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = _scaled_norm(A, i, columns)


@kernel
def picked_norms(A: Any, picks: Indices, columns: Floats, out: Floats) -> None:
    for k in range(out.size):
        out[k] = _scaled_norm(A, picks[k], columns)


@kernel
def activity_ranges(A: Any, low: Floats, high: Floats, least: Floats, most: Floats) -> None:
    """The least and the most that each a.x can be, for low <= x <= high."""
    for i in range(least.size):
        least[i], most[i] = activity_range(A, i, low, high)


@kernel
def scale_entries(
    data: Floats, indices: Any, indptr: Any, rows: Floats, columns: Floats, out: Floats
) -> None:
    for i in range(rows.size):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[k] = data[k] * rows[i] * columns[np.uint64(indices[k])]


@kernel
def column_maxima(A: Any, skipped: Any, out: Floats) -> None:
    for i in range(skipped.size):
        if not skipped[i]:
            raise_to_sizes(A, i, out)


@kernel
def column_squares(A: Any, rows: Floats, out: Floats) -> None:
    for i in range(rows.size):
        add_scaled_squares(A, i, rows[i], out)


@kernel
def column_shares(A: Any, has_several: Any, out: Floats) -> None:
    for i in range(has_several.size):
        has_several[i] = add_share(A, i, out)
