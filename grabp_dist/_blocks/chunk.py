"""One loaded chunk: its rows, checked, and what sweeps have learned about them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from grabp_dist._blocks import kernels, penalty_kernel
from grabp_dist._blocks.partition import WHOLE, Labels, Partition
from grabp_dist._blocks.scaling import frozen, frozen_operand, frozen_vector
from grabp_dist._blocks.trail import Clearances, Position, carry_over
from grabp_dist._core.cached import cached_property
from grabp_dist._core.errors import InputError
from grabp_dist._core.memory import matrix_bytes
from grabp_dist._core.rows import Picked, Rows, gather
from grabp_dist._core.sides import Override, check_vector
from grabp_dist._core.types import Floats, Indices, Mask, Matrix

NOTHING = np.zeros(0)
_NO_SIDES = frozen(NOTHING)
NO_DISTANCES = kernels.Distances.of_rows(NOTHING)
STATE_BYTES_PER_ROW = 21  # norm, expiry, slot and label
_PREFETCH_BYTES = 4096


class View(NamedTuple):
    """How a chunk's rows differ from those that were loaded."""

    overrides: tuple[Override, ...] = ()
    coordinates: int = 0  # This is their serial.


AS_GIVEN = View()


class Chunk:
    def __init__(self, rows: Rows, index: int, start: int, earlier: "Chunk | None" = None) -> None:
        """What sweeps have learned of an `earlier` chunk with the same matrix carries over."""
        self.rows, self.index, self.start = rows, index, start
        self.size, self.columns = rows.A.shape
        self.kept = False  # whether it outlives the question that loaded it
        self.given: Rows | None = None  # These are the rows as loaded, if they are still held.
        self.view = AS_GIVEN
        self.norms = np.empty(self.size)
        self._fresh = True
        self._expiry = np.empty(self.size)
        self._slots = np.empty(self.size, np.uint8)
        self._due, self._values = np.empty(kernels.TILE, np.int64), np.empty(kernels.TILE)
        self._labelled: tuple[Partition, Labels] | None = None
        self._upper = self._checked("b", rows.upper)
        self._lower = _NO_SIDES if rows.lower is None else self._checked("lower", rows.lower)
        self._all_sides = self._upper, self._lower
        self.has_hard_sides = True
        if rows.weights is not None:
            self._keep_to_hard_sides()
        A = rows.A
        self._dense = isinstance(A, np.ndarray)
        self.nbytes = matrix_bytes(A) + sum(part.nbytes for part in rows.vectors().values())
        self._A = frozen_operand(A)
        self._ahead = 1 + _PREFETCH_BYTES * self.size // max(1, self.nbytes)
        self._scratch = np.zeros(self.columns, self._A.dtype if self._dense else np.float64)
        self._inherited: Clearances | None = None  # They are for `hardened`.
        if earlier and earlier.rows.A is A:
            self._inherit(earlier)

    def numbers(self, picks: Any) -> Indices:
        """The user's numbers for these rows of the chunk."""
        known = self.rows.numbers
        return np.asarray(self.start + picks if known is None else known[picks], np.int64)

    def places_of(self, numbers: Indices) -> tuple[Mask, Indices]:
        """Which of these rows the chunk has, and where."""
        if (own := self.rows.numbers) is None:
            is_here = (numbers >= self.start) & (numbers < self.start + self.size)
            return is_here, numbers[is_here] - self.start
        is_here, order = np.isin(numbers, own), np.argsort(own, kind="stable")
        return is_here, order[own.searchsorted(numbers[is_here], sorter=order)]

    def entries(self, picks: Indices) -> tuple[Matrix, Indices]:
        """A matrix that has these rows, and their places in it."""
        return self.rows.A, picks

    @property
    def state_bytes(self) -> int:
        return STATE_BYTES_PER_ROW * int(self.size)

    def lend(self, picks: Indices) -> Picked:
        return Picked(self._with_positions, picks, self.numbers(picks), self.kept).lightened()

    def copy_of(self, picks: Indices) -> Rows:
        return gather([Picked(self._with_positions, picks, self.numbers(picks), self.kept)])

    @cached_property
    def _with_positions(self) -> Rows:
        if self.rows.numbers is None:
            return self.rows
        return replace(self.rows, positions=np.arange(self.start, self.start + self.size))

    @property
    def hardened(self) -> "Chunk":
        """The same rows, with every side hard that has a weight. It skips rows by those sides."""
        return self if self.rows.weights is None else self._hardened

    @cached_property
    def _hardened(self) -> "Chunk":
        rows = self.rows
        above, below = rows.side_weights
        upper = rows.upper if above.min(initial=1) else np.where(above > 0, rows.upper, np.inf)
        lower = rows.lower
        if lower is not None and not below.min(initial=1):
            lower = np.where(below > 0, lower, -np.inf)
        hardened = Chunk(Rows(rows.A, upper, lower, rows.numbers), self.index, self.start)
        hardened._take_over(self._inherited or self._clearances)
        self._inherited = None
        return hardened

    @property
    def _clearances(self) -> Clearances | None:
        if self._fresh:
            return None
        sides = self._upper, self._lower
        return Clearances(self.norms, self.zero_rows, self._expiry, self._slots, *sides)

    def _inherit(self, earlier: "Chunk") -> None:
        hardened = vars(earlier).get("_hardened")
        of_all_sides = (hardened and hardened._clearances) or earlier._inherited
        if self.rows.weights is None:
            self._take_over(of_all_sides or earlier._clearances)
            return
        self._inherited = of_all_sides or earlier._clearances
        if self.has_hard_sides:
            self._take_over(earlier._clearances)

    def _take_over(self, known: Clearances | None) -> None:
        if known:
            carry_over(known, self._upper, self._lower, self._expiry)
            self.norms, self._slots, self._fresh = known.norms, known.slots.copy(), False
            self.zero_rows = known.zero_rows

    @cached_property
    def zero_rows(self) -> Indices:
        self.check()
        return np.flatnonzero(self.norms == 0)

    @cached_property
    def may_contradict(self) -> bool:
        """Whether some row is 0, or has sides that cross."""
        upper, lower = self._all_sides
        return len(self.zero_rows) > 0 or bool(lower.size and (lower > upper).any())

    @cached_property
    def broken_zero_rows(self) -> Indices:
        zero = self.zero_rows
        return np.asarray(zero[(self._upper[zero] < 0) | (self.rows.lower_or_infinite[zero] > 0)])

    @cached_property
    def is_plain(self) -> bool:
        """Whether picked rows can be read in place, as quickly and to the same bits as a copy."""
        if self._dense:
            return bool(self._A.flags.c_contiguous)
        self.check()
        return bool(self.rows.A.has_canonical_format)

    def labels(self, partition: Partition) -> Labels:
        if self._labelled is None or self._labelled[0] != partition:
            labels = partition.labels(self.index, self.start, self.start + self.size)
            self._labelled = partition, labels
        return self._labelled[1]

    def _sides(self) -> Any:
        """How many inequalities each row stands for: 0, 1 or 2."""
        count = np.isfinite(self._upper).view(np.uint8)
        return count + np.isfinite(self._lower) if self._lower.size else count

    def sweep(
        self,
        x: Floats,
        position: Position,
        tol: float,
        sums: Floats,
        partition: Partition = WHOLE,
        *,
        only: int = -1,
        unit: bool = False,
        power: float = 2.0,
        log_powers: Floats = NOTHING,
        distances: kernels.Distances = NO_DISTANCES,
    ) -> tuple[int, float, float, float, int]:
        """See `kernels.sweep`."""
        if only >= 0:
            self.check()
        labels = self.labels(partition).of_row
        found = kernels.sweep(
            self._A, self._upper, self._lower, self.norms, self._expiry, self._slots,
            self._fresh, self._scratch, self._due, self._values, self._ahead, x, *position, tol,
            labels, only, unit, power, sums, log_powers, distances,
        )  # fmt: skip
        if found[0] < 0:
            raise self._bad_row(found[-1])
        self._fresh = False
        return found

    def check(self) -> None:
        """Check the rows and compute their norms, if no sweep has yet."""
        if self._fresh:
            bad = kernels.measure_rows(
                self._A, self._scratch, self._ahead, np.zeros(self.columns), self.norms
            )
            if bad >= 0:
                raise self._bad_row(bad)
            self._expiry[:], self._slots[:], self._fresh = -np.inf, 0, False  # Every row is due.

    def check_pointers(self) -> None:
        """Enough of a check on a CSR chunk for SciPy to copy rows from it safely."""
        data, indices, indptr = self._A
        entries = min(len(data), len(indices))
        if indptr[0] < 0 or indptr[-1] > entries or (indptr[1:] < indptr[:-1]).any():
            self.check()

    def survey(self, labels: Labels, tol: float, unit: bool, out: Floats) -> tuple[int, float, int]:
        """See `kernels.survey`."""
        self.check()
        return kernels.survey(self._upper, self._lower, self.norms, tol, labels.of_row, unit, out)

    def gram(self, labels: Labels, first: int, vectors: Floats, out: Floats) -> int:
        """See `kernels.gram`."""
        self.check()
        return kernels.gram(
            self._A, self._sides(), labels.of_row, first - labels.first, self._scratch, vectors, out
        )

    def price(
        self, x: Floats, terms: penalty_kernel.Terms, keys: Floats, marks: Floats, sums: Floats
    ) -> tuple[float, float, float, float, float, float]:
        """See `penalty_kernel.price`."""
        rows = self._A, self._weighted_sides(), self._scratch, *penalty_kernel.new_tile()
        found = penalty_kernel.price(*rows, self._ahead, x, terms, keys, marks, sums)
        if found[0] >= 0:
            raise self._bad_row(found[0])
        return found[1:]

    def account(
        self,
        x: Floats,
        terms: penalty_kernel.Terms,
        picks: Indices,
        duals: Floats,
        with_slopes: bool,
        sums: Floats,
    ) -> tuple[float, float]:
        """See `penalty_kernel.account`."""
        rows = self._A, self._weighted_sides(), self._scratch
        return penalty_kernel.account(*rows, x, terms, picks, duals, with_slopes, sums)

    def _weighted_sides(self) -> penalty_kernel.Sides:
        above, below = (frozen_vector(side) for side in self.rows.side_weights)
        return *self._all_sides, above, below

    def _keep_to_hard_sides(self) -> None:
        """Sweeps see only those. The others are for `price`."""
        given = {"weights": self.rows.weights, "lower_weights": self.rows.lower_weights}
        vectors = {name: weights for name, weights in given.items() if weights is not None}
        for name, weights in vectors.items():
            check_vector(name, weights, self.numbers)
        if max(weights.max(initial=0) for weights in vectors.values()) < np.inf:
            self._upper, self._lower = frozen(np.full(self.size, np.inf)), _NO_SIDES
            self.has_hard_sides = False
            return
        hard = self.rows.hard()
        self._upper = frozen(hard.upper)
        self._lower = self._lower if hard.lower is None else frozen(hard.lower)
        self.has_hard_sides = bool(np.isfinite(self._upper).any() or np.isfinite(self._lower).any())

    def _checked(self, name: str, side: Floats) -> Floats:
        check_vector(name, side := frozen(np.ascontiguousarray(side, np.float64)), self.numbers)
        return side

    def _bad_row(self, row: int) -> InputError:
        place = f"row {self.numbers(row)}"
        if self._dense:
            values, columns = self._A[row], np.arange(self.columns)
        else:
            data, indices, indptr = self._A
            start, stop = indptr[row : row + 2]
            values, columns = data[start:stop], indices[start:stop]
            outside = (columns < 0) | (columns >= self.columns)
            if outside.any() or start < 0 or not len(values) == len(columns) == stop - start:
                return InputError(f"A is a broken CSR matrix: {place} has an index out of range")
        for k in np.flatnonzero(~np.isfinite(values))[:1]:
            return InputError(
                f"A has {values[k]} in {place}, column {columns[k]}; coefficients must be finite"
            )
        return InputError(f"the norm of {place} of A overflows float64; scale the row down")


def checked_chunk(rows: Rows) -> Chunk:
    """A bad entry, side or weight is an error."""
    (chunk := Chunk(rows, 0, 0)).check()
    return chunk
