"""Small calls that between them use every kernel, on each usual kind of matrix."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from grabp_dist._api import calls
from grabp_dist._api.model import Model
from grabp_dist._blocks import kernels, scaling, side_kernels
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.compensated import accurate_excess
from grabp_dist._blocks.penalty_kernel import Terms
from grabp_dist._core.loss import SUM
from grabp_dist._core.rows import Rows
from grabp_dist._core.types import NO_ROWS, Floats, Matrix
from grabp_dist._formats.arrays.row_sort import sort_by_row
from grabp_dist._formats.text import decoding, scanner
from grabp_dist._methods.cholesky.envelope import Envelope
from grabp_dist._methods.cholesky.kernels import first_neighbours
from grabp_dist._methods.cholesky.triangle import Triangle, slabs_of
from grabp_dist._methods.paper.baselines import GSKM, PASKM, RP, SKM
from grabp_dist._methods.paper.grabp import GRABP
from grabp_dist._methods.redundancy.sides import Frame
from grabp_dist._methods.solvers.interior.kernels import shorten

# A kind is a layout and a type. The layout of a CSR matrix is the type of its indices.
_FLOAT64_KINDS = [(layout, "float64") for layout in ("C", "int32", "int64", "F", "strided")]
_KINDS = [
    *_FLOAT64_KINDS,
    *((layout, "float32") for layout, _ in _FLOAT64_KINDS),
    ("C", "int64"),
    ("int32", "int64"),
]
_OPTIONS: dict[str, Any] = {"seed": 0, "threads": 1}


def steps() -> Iterator[Callable[[], None]]:
    """Steps that are near each other share few kernels, so processes seldom wait for each other."""
    yield from (_interior_point_method, _readers, _rays)
    for kind in _KINDS:
        for step in _calls, _soft_rows, _products, _paper_methods:
            yield partial(_on_kind, step, *kind)
    yield from (partial(_on_kind, _working_set, *kind) for kind in _FLOAT64_KINDS)


def _on_kind(step: Callable[[Matrix, Floats], None], layout: str, dtype: str) -> None:
    A: Any = np.random.default_rng(0).integers(-9, 10, (120, 4)).astype(dtype)
    if layout == "F":
        A = np.asfortranarray(A)
    elif layout == "strided":
        A = A[:, :3]
    elif layout != "C":
        A = sparse.csr_array(A)
        A.indices, A.indptr = A.indices.astype(layout), A.indptr.astype(layout)
    step(A, A @ np.ones(A.shape[1]) + 1.0)


def _calls(A: Matrix, b: Floats) -> None:
    calls.reduce(A, b, **_OPTIONS)
    calls.project(A, b, **_OPTIONS)


def _soft_rows(A: Matrix, b: Floats) -> None:
    calls.relax(A, b - 2.0, **_OPTIONS)
    # A small system is copied whole, so these see the user's own matrix only in a large one.
    chunk, x = Chunk(Rows(A, b, weights=np.ones(len(b))), 0, 0), np.ones(A.shape[1])
    chunk.check()
    chunk.account(x, Terms(SUM, 1e-8), NO_ROWS, np.zeros(0), False, np.zeros((2, len(x))))
    Frame(x, x, 1e-8).sides(chunk.rows, chunk.norms, NO_ROWS)


def _paper_methods(A: Matrix, b: Floats) -> None:
    for method in GRABP("constant"), RP(), SKM(), GSKM(), PASKM():
        calls.solve(A, b, method=method, max_iter=2, **_OPTIONS)


def _products(A: Matrix, b: Floats) -> None:
    """Only a large working set is multiplied where it lies, so these are called directly."""
    operand, sides, x = scaling.frozen_operand(A), 2 * np.arange(len(b)), np.ones(A.shape[1])
    weights = np.ones(len(b))
    kernels.picked_norms(operand, sides // 2, x, np.empty(len(b)))
    side_kernels.products(operand, sides, x, np.empty(len(b)))
    side_kernels.normal_product(operand, sides, weights, x, x.copy())
    side_kernels.weighted_sum(operand, sides, weights, x.copy())
    side_kernels.weighted_sizes(operand, sides, weights, x.copy())
    side_kernels.weighted_squares(operand, sides, weights, x.copy())
    for dtype in np.float32, np.float64:
        list(slabs_of([(operand, sides, weights)], x, dtype, len(x), lambda: None))
        (triangle := Triangle(Envelope.full(len(x)), dtype)).entries.fill(1.0)
        triangle.substitute(x.copy())
        if sparse.issparse(A):
            triangle.add_rows(operand, sides, weights, x, lambda: None)


def _working_set(A: Matrix, b: Floats) -> None:
    """The driver's copy of some rows is float64, whatever A is."""
    x = np.ones(A.shape[1])
    for measure in scaling.row_norms, scaling.column_maxima, scaling.column_shares, scaling.scaled:
        measure(A)
    scaling.column_squares(A, b)
    kernels.activity_ranges(scaling.frozen_operand(A), -x, x, b.copy(), b.copy())
    accurate_excess(A, x, b)
    if not isinstance(A, np.ndarray):
        first_neighbours(A.indices, A.indptr, np.arange(len(x)), np.arange(len(x)))
    with Model(A, b, threads=1) as model:
        for slack in 0.0, 1.0:
            model.update(b=b + slack)
            model.minimize(cost=x, seed=0)


def _interior_point_method() -> None:
    """The first system has a conflict to prune."""
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((3000, 150)), rng.standard_normal(3000)
    calls.solve(A, b, **_OPTIONS)
    calls.relax(A, b, lower=b, **_OPTIONS)
    shorten(0, 0, b, b, b, 1.0)


def _rays() -> None:
    """`reduce` shoots rays only in a large system."""
    rng = np.random.default_rng(0)
    calls.reduce(rng.standard_normal((50_000, 4)), rng.uniform(1, 2, 50_000), **_OPTIONS)


def _readers() -> None:
    scanner.scan(decoding.Chunk(b"1,2\n", 1, 1), 2, ",", ".", False)
    places = np.zeros(1, np.int32)
    sort_by_row(places, places, np.ones(1), 1)
