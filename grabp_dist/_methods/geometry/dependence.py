"""Columns that are nearly dependent, and a basis in which they are not."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from grabp_dist._blocks.compensated import accurate_products
from grabp_dist._blocks.coordinates import Basis
from grabp_dist._blocks.scaling import power_of_two
from grabp_dist._core.rounding import EPSILON
from grabp_dist._core.types import Floats, Indices, Mask, Matrix
from grabp_dist._methods.geometry.projection import Projection

# Of a direction's terms, what rounding leaves where columns are dependent by design. Fifteen
# decimal digits, as spreadsheets write them, stay below it.
_DEPENDENT = 6 * EPSILON
_EXACT = EPSILON / 1000
_SQUARE_IS_LOST = 2 * _DEPENDENT**0.5  # A column as weak as this has a square that is dependent.
NOTABLE = 1e-3  # A message names the columns with this share of a direction's largest term.
_MOST_REFINEMENTS = 6
_NONE = np.zeros(0, np.int64)


class Dependence(NamedTuple):
    """A direction d is weak if A d is far smaller than its terms, and yet above their rounding."""

    basis: Basis  # In it, a weak direction takes the place of one of its columns.
    weakness: float = 1.0  # No direction leaves a smaller share of its terms.
    weak_columns: Indices = _NONE
    # These are dependent to rounding error, but as high powers are, and hardly by design.
    lost_columns: Indices = _NONE


def dependence_of(
    A: Matrix, weights: Floats, scales: Floats, projection: Projection, least_weakness: float
) -> Dependence:
    """Among the columns of `projection`. The basis is diagonal unless one is as weak as that."""
    plain, suspects = Dependence(Basis.diagonal(scales)), projection.suspects
    if not len(suspects):
        return plain
    lengths, sizes = projection.lengths, abs(A)
    directions = np.zeros((len(suspects), len(scales)))
    directions[np.arange(len(suspects)), suspects] = 1 / lengths[suspects]

    def strengths(left: Floats, directions: Floats) -> Floats:
        terms = weights[:, None] * (sizes @ np.abs(directions).T)
        return np.asarray(left / np.linalg.norm(terms, axis=0))

    directions, images = _projected(A, weights, projection, directions, accurately=False)
    R, order = qr(images, mode="r", pivoting=True, check_finite=False)
    first = strengths(_diagonal(R), directions[order])
    if not ((first < least_weakness) & (first > _DEPENDENT / 2)).any():
        return plain

    directions, images = _projected(A, weights, projection, directions, accurately=True)
    Q, R, order = qr(images, mode="economic", pivoting=True, check_finite=False)
    suspects, directions, left = suspects[order], directions[order], _diagonal(R)
    rank = int(np.count_nonzero(strengths(left, directions) > _DEPENDENT))
    combinations = np.eye(len(left))
    while rank:
        combinations = np.eye(len(left))
        inverse = solve_triangular(R[:rank, :rank], np.eye(rank), check_finite=False)
        combinations[:rank, :rank] = inverse * R.diagonal()[:rank]
        combinations[:rank, rank:] = -inverse @ R[:rank, rank:]
        if (strengths(left, combinations.T @ directions)[:rank] > _DEPENDENT).all():
            break
        rank, combinations = rank - 1, np.eye(len(left))
    directions = combinations.T @ directions
    if not rank:
        return plain
    weak, shares = directions[:rank], strengths(left, directions)[:rank]
    if shares.min() >= least_weakness:
        return plain
    lost = _NONE
    if shares.min() < _SQUARE_IS_LOST and rank < len(left):
        images = _projected(A, weights, projection, directions[rank:], accurately=True)[1]
        images -= Q[:, :rank] @ (Q[:, :rank].T @ images)
        is_inexact = strengths(np.linalg.norm(images, axis=0), directions[rank:]) > _EXACT
        lost = _lost(projection, directions[rank:][is_inexact], suspects[rank:][is_inexact])
    # A term that is hardly larger than what is left does not help, and would fill a sparse column.
    is_idle = np.abs(weak) * lengths < 3 * left[:rank, None]
    is_idle[np.arange(rank), suspects[:rank]] = False
    usual = np.median((lengths * scales)[lengths > 0])
    weak = np.where(is_idle, 0, weak) * power_of_two(usual / left[:rank])[:, None]
    named = np.flatnonzero(_notable(weak[shares < least_weakness], lengths).any(axis=0))
    return Dependence(Basis(scales, suspects[:rank], weak), float(shares.min()), named, lost)


def with_pinned(A: Matrix, weights: Floats, basis: Basis, pinned: Mask, least: float) -> Basis:
    """Variables that lie on a bound must stay unmixed, but their columns can shed the others'.

    Those do so of which less than the share `least` is left.
    """
    image = basis.image(A)
    projection, columns = Projection(image, weights, ~pinned), np.flatnonzero(pinned)
    columns = columns[projection.lengths[columns] > 0]
    if not (projection.is_factored and len(columns) and len(projection.independent)):
        return basis
    steps = np.zeros((len(columns), len(pinned)))
    steps[np.arange(len(columns)), columns] = 1 / projection.lengths[columns]
    steps, images = _projected(image, weights, projection, steps, accurately=False)
    if not (is_weak := np.linalg.norm(images, axis=0) < least).any():
        return basis
    columns = columns[is_weak]
    steps, images = _projected(image, weights, projection, steps[is_weak], accurately=True)
    left = np.linalg.norm(images, axis=0)
    is_weak = left > 4 * _DEPENDENT
    usual = np.median(projection.lengths[projection.independent])
    steps = steps[is_weak] * power_of_two(usual / left[is_weak])[:, None]
    directions = np.vstack([basis.directions, *(basis @ step for step in steps)])
    return Basis(basis.scales, np.append(basis.mixed, columns[is_weak]), directions)


def _projected(
    A: Matrix, weights: Floats, projection: Projection, directions: Floats, accurately: bool
) -> tuple[Floats, Floats]:
    """The directions less their parts along the independent columns, and their weighted images."""
    least = np.inf
    for _ in range(_MOST_REFINEMENTS):
        products = accurate_products(A, directions) if accurately else A @ directions.T
        images = weights[:, None] * products
        steps = projection.coefficients(images)
        images = images - weights[:, None] * (A @ steps.T)
        directions = directions - steps
        before, least = least, float(np.abs(steps * projection.lengths).max())
        if least < 1e-9 or least > before / 2:
            break
    return directions, images


def _diagonal(R: Floats) -> Floats:
    """With a 0 for each column beyond the rows."""
    return np.abs(np.pad(R.diagonal(), (0, R.shape[1] - min(R.shape))))


def _notable(directions: Floats, lengths: Floats) -> Mask:
    terms = np.abs(directions) * lengths
    return np.asarray(terms > NOTABLE * terms.max(axis=1, keepdims=True))


def _lost(projection: Projection, directions: Floats, owners: Indices) -> Indices:
    """The columns of those dependent directions whose other columns are nearly dependent too."""
    is_lost = np.zeros(len(projection.lengths), bool)
    for involved, owner in zip(_notable(directions, projection.lengths), owners, strict=True):
        others = projection.unit[:, np.setdiff1d(np.flatnonzero(involved), owner)]
        others = others if isinstance(others, np.ndarray) else others.toarray()
        is_tall = others.shape[0] > 2 * others.shape[1] > 0
        if is_tall and np.linalg.svd(others, compute_uv=False).min() < _SQUARE_IS_LOST:
            is_lost |= involved
    return np.flatnonzero(is_lost)
