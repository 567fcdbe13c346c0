"""The chunk of an operator, and the ordinary chunks that it forms from some of its rows."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xxhash

from grabp_dist._blocks.chunk import AS_GIVEN, Chunk
from grabp_dist._blocks.coordinates import Coordinates
from grabp_dist._blocks.operators.formula import Formula, is_single
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._core.cached import cached_property
from grabp_dist._core.errors import InputError
from grabp_dist._core.rows import Picked, Rows, take_rows
from grabp_dist._core.sides import FIELDS, check_vector
from grabp_dist._core.types import Floats, Indices, Mask, Matrix

# A formula's terms may cancel, as in a factorisation or a Fourier transform. So its rounding errors
# are measured by its longest rows: they may be this share of |a| |x|, in float64 and in float32.
_ROUNDING = (1e-10, 2e-5)
# Mostly they are far less. They are taken for so many times the largest seen, and at least this.
_CAUTION, _LEAST_ROUNDING = 1000, 1e-13
_SPOT_CHECKS = 8  # So many rows of each product are formed, wherever they lie.
_SPECIMEN_ROWS = 64


class Product(NamedTuple):
    x: Floats
    values: Floats
    noise: float  # No value is further than this from that of its row, as far as is known.
    allowed: float  # One that is further than this is a mistake.


class Probe(NamedTuple):
    """The product with a random vector. A row with a wrong entry cannot agree with it."""

    product: Product
    length: float  # The longest rows have about this one.
    specimen: Matrix


class Piece(Chunk):
    """Some of an operator's rows. It may lend only their places, for them to be formed again."""

    def __init__(
        self, rows: Rows, owner: "OperatorChunk", places: Indices, is_stand_in: bool = False
    ) -> None:
        super().__init__(rows, owner.index, owner.start + int(places[0]))
        self.places, self._owner = places, owner
        self.is_stand_in, self.lends_places = is_stand_in, False
        self.is_met = False  # If true, the rule lets all of its rows pass.

    def lend(self, picks: Indices) -> Picked:
        if self.lends_places:
            return self._owner.reference(self.places[picks])
        return Picked(self.rows, picks, self.numbers(picks), False).lightened()


class OperatorChunk(Chunk):
    """It has no state for each row, so its questions are put by `answers.answer`.

    Its `rows` have the user's own sides. What it forms is in its coordinates.
    """

    is_plain = False

    def __init__(
        self,
        rows: Rows,
        index: int,
        start: int,
        earlier: Chunk | None,
        coordinates: Coordinates | None,
        poll: Callable[[], None],
    ) -> None:
        self.rows, self.index, self.start = rows, index, start
        self.formula: Formula = rows.A
        self.size, self.columns = self.formula.shape
        self.kept, self.given, self.view = False, None, AS_GIVEN
        self.coordinates, self._poll = coordinates, poll
        vectors = {name: _distinct(vector) for name, vector in rows.vectors().items()}
        for name, field in FIELDS.items():
            if field in vectors:
                check_vector(name, vectors[field], self.numbers)
        self.nbytes = sum(vector.nbytes for vector in vectors.values())
        if isinstance(earlier, OperatorChunk) and "probe" in vars(earlier):
            self.probe = earlier.probe

    @property
    def state_bytes(self) -> int:
        return 8 * int(self.size)

    @cached_property
    def weight_range(self) -> tuple[float, float]:
        above, below = map(_distinct, self.rows.side_weights)
        sides = [above] if self.rows.lower_weights is None else [above, below]
        return min(float(side.min()) for side in sides), max(float(side.max()) for side in sides)

    @cached_property
    def probe(self) -> Probe:
        self._poll()
        specimen = self.formula.rows(places := self.formula.scattered(_SPECIMEN_ROWS, 0))
        x = np.random.default_rng(0).standard_normal(self.columns)
        x += np.copysign(0.5, x)  # An entry near 0 would hide its column.
        self._poll()
        values = self.formula.product(x)
        rounding = _ROUNDING[self.formula.is_single or is_single(values)]
        length = float(max(values.max(), -values.min(), row_norms(specimen).max()))
        reach = length * float(np.linalg.norm(x))
        # The user's function may write its next result to the same place.
        product = Product(x, values.copy(), _LEAST_ROUNDING * reach, rounding * reach)
        return Probe(self._calibrated(product, specimen, places), length, specimen)

    def check(self) -> None:
        _ = self.probe

    def check_pointers(self) -> None:
        """Rows are checked as they are formed."""

    def product(self, x: Floats) -> Product:
        """At a point in the user's coordinates."""
        probe, size = self.probe.product, float(np.hypot.reduce(x))
        if not self.probe.length * size < 1e300:
            # The formula might overflow, so each row must speak for itself.
            return Product(x, np.broadcast_to(0.0, self.size), math.inf, math.inf)
        self._poll()
        factor = size / float(np.linalg.norm(probe.x))
        product = Product(x, self.formula.product(x), factor * probe.noise, factor * probe.allowed)
        places = self.formula.scattered(_SPOT_CHECKS, xxhash.xxh3_64_intdigest(x.tobytes()))
        return self._calibrated(product, self._formed(places), places)

    def confirm(self, places: Indices, product: Product) -> None:
        """It is an error if these few rows do not agree with the product."""
        self._formed(places, product)

    def may_be_zero(self, places: Indices) -> Mask:
        product = self.probe.product
        return np.asarray(np.abs(product.values[places]) <= product.noise)

    def sides_at(self, places: Indices, A: Matrix) -> Rows:
        """The user's own sides, weights and numbers of these rows, with this matrix."""
        vectors = {name: vector[places] for name, vector in self.rows.vectors().items()}
        positions = None if self.rows.numbers is None else self.start + places
        vectors.update(numbers=self.numbers(places), positions=positions)
        return Rows(A, **vectors)

    def pieces(self, places: Indices, product: Product | None = None) -> Iterator[Piece]:
        """These rising rows, which must agree with the `product` too."""
        for first in range(0, len(places), step := self.formula.piece_rows):
            part = places[first : first + step]
            yield Piece(self._moved(self.sides_at(part, self._formed(part, product))), self, part)

    def reference(self, places: Indices) -> Picked:
        """These rows, still to be formed."""
        return Picked(self.rows, places, self.numbers(places), True)

    def lend(self, picks: Indices) -> Picked:
        places, order = np.unique(picks, return_inverse=True)
        rows = self._moved(self.sides_at(places, self._joined(places)))
        rows = rows if np.array_equal(places, picks) else take_rows(rows, order)
        return Picked(rows, np.arange(len(picks)), rows.known_numbers, False)

    def entries(self, picks: Indices) -> tuple[Matrix, Indices]:
        return self.lend(picks).parent.A, np.arange(len(picks))

    def _joined(self, places: Indices) -> Matrix:
        from scipy import sparse

        step = self.formula.piece_rows
        parts = [slice(first, first + step) for first in range(0, len(places), step)]
        if len(parts) == 1:
            return self._formed(places)
        if not self.formula.is_dense:
            blocks = [self._formed(places[part]) for part in parts]
            return sparse.vstack(blocks, "csr") if blocks else sparse.csr_array((0, self.columns))
        A = np.empty((len(places), self.columns))
        for part in parts:
            A[part] = self._formed(places[part])
        return A

    def _moved(self, rows: Rows) -> Rows:
        return self.coordinates.rows(rows, 0) if self.coordinates and len(rows.upper) else rows

    def _formed(self, places: Indices, product: Product | None = None) -> Matrix:
        probe = self.probe.product
        self._poll()
        A = self.formula.rows(places)
        for known in (probe, product) if product else (probe,):
            self._compare(A, places, known)
        return A

    def _calibrated(self, product: Product, A: Matrix, places: Indices) -> Product:
        seen = _CAUTION * self._compare(A, places, product)
        return product._replace(noise=min(max(product.noise, seen), product.allowed))

    def _compare(self, A: Matrix, places: Indices, product: Product) -> float:
        """Returns the largest difference."""
        own, given = A @ product.x, product.values[places]
        for k in ((errors := np.abs(own - given)) > product.allowed).nonzero()[0][:1]:
            raise InputError(
                f"rows and matvec disagree in {self.formula.place(places[k])}: for one x, the row "
                f"gives {own[k]:.12g} and matvec gives {given[k]:.12g}. Both must describe one "
                "fixed matrix; a formula that works in float32 must return float32"
            )
        return float(errors.max())


def _distinct(vector: Floats) -> Floats:
    """One entry stands for a number that is broadcast."""
    return vector[:1] if vector.strides == (0,) else vector
