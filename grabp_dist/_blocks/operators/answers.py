"""How an operator answers each question: mostly by putting it to the rows that matter to it."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce, singledispatch
from typing import Any

import numpy as np

from grabp_dist._blocks.audit import Account, Audit
from grabp_dist._blocks.candidates import NO_CANDIDATES, Candidates, Scan, Shortlist
from grabp_dist._blocks.chunk import Chunk
from grabp_dist._blocks.inspection import ExtremeEntries, Extremes, Findings, Inspect, SlopeChanges
from grabp_dist._blocks.left_rows import Leaving
from grabp_dist._blocks.operators.chunk import OperatorChunk, Piece
from grabp_dist._blocks.operators.screening import (
    STAND_IN_POINT,
    WINDOW,
    Ranking,
    Screening,
    batches,
    places_in,
)
from grabp_dist._blocks.pricing import NO_SAMPLE, Price, PriceFew, Prices, SoftSample
from grabp_dist._blocks.questions import (
    Answer,
    Both,
    ColumnSquares,
    Digest,
    Measure,
    Question,
    Residual,
)
from grabp_dist._blocks.rays import RayScan
from grabp_dist._blocks.scaling import row_norms
from grabp_dist._blocks.trail import Position
from grabp_dist._core.duality import Slope
from grabp_dist._core.rows import is_among
from grabp_dist._core.types import NO_ROWS, Floats, Indices

_ROWS_PER_COLUMN = 20  # So many tell the columns' sizes.
_FIRST = np.zeros(1, np.int64)


def answer(question: Question[Answer], chunk: Chunk, position: Position) -> Answer:
    """That of any kind of chunk."""
    if not isinstance(chunk, OperatorChunk):
        return question.answer(chunk, position)
    with np.errstate(all="ignore"):
        found: Answer = _answer(question, chunk, position)
    return found


@singledispatch
def _answer(question: Question[Any], chunk: OperatorChunk, position: Position) -> Any:
    """The other questions only pick rows, which the chunk forms as it lends them."""
    return question.answer(chunk, position)


@_answer.register(Both)
def _both(question: Both[Any, Any], chunk: OperatorChunk, position: Position) -> Any:
    return _answer(question.first, chunk, position), _answer(question.second, chunk, position)


@_answer.register(Leaving)
def _leaving(question: Leaving[Any], chunk: OperatorChunk, position: Position) -> Any:
    return _answer(question.question, chunk, position)


@_answer.register
def _measure(question: Measure, chunk: OperatorChunk, position: Position) -> Residual:
    if chunk.weight_range[1] < np.inf:  # No side is hard.
        return _completed(question, chunk, _of_no_rows(question, chunk, position))
    return _measured(question, Screening(chunk, question.x, True), position, None)


@_answer.register
def _scan(question: Scan, chunk: OperatorChunk, position: Position) -> tuple[Residual, Candidates]:
    screening, shortlist = Screening(chunk, question.x, True), question.shortlist
    residual = _measured(question.measure, screening, position, Ranking(shortlist, True))
    formed = Scan(Measure(question.x, 0.0), _unlimited(shortlist))
    return residual, _offers(screening, shortlist, lambda piece: formed.answer(piece, position)[1])


def _measured(
    question: Measure, screening: Screening, position: Position, ranking: Ranking | None
) -> Residual:
    chunk, brief = screening.chunk, replace(question, suspects_only=True)
    if question.directions:
        pieces = screening.all_formed(ranking)
    elif question.suspects_only:  # The rule is "rows", under which one broken row is too many.
        pieces = screening.until_refuted(ranking, question)
    else:
        pieces = screening.unless_clear(ranking, question.tol)
    residual, stand_in = _of_no_rows(brief, chunk, position), replace(brief, x=STAND_IN_POINT)
    for piece in pieces:
        residual = residual.merged(
            (stand_in if piece.is_stand_in else brief).answer(piece, position)
        )
    if residual.relative > 0:  # The row that may be named is not taken on trust.
        chunk.confirm(chunk.places_of(np.array([residual.worst_row]))[1], screening.product)
    return _completed(question, chunk, residual)


def _completed(question: Measure, chunk: OperatorChunk, residual: Residual) -> Residual:
    """With what the rows that are met add to the count and the survey."""
    survey = residual.survey
    if survey and question.survey and not question.suspects_only:
        count, norm = 0, 0.0
        for first in range(0, chunk.size, WINDOW):
            places = np.arange(first, min(first + WINDOW, chunk.size))
            rows = chunk.sides_at(places, None).hard()
            sides = np.append(rows.upper, rows.lower_or_infinite)
            count += len(sides := sides[np.isfinite(sides)])
            norm = math.hypot(norm, row_norms(sides[None])[0])
        survey = survey._replace(inequalities=count, side_norm=norm)
    return residual._replace(read=chunk.size, survey=survey)


@_answer.register
def _price(question: Price, chunk: OperatorChunk, position: Position) -> Prices:
    screening = Screening(chunk, question.x, False)
    terms, shortlist = question.terms, question.shortlist
    held, ranking = NO_ROWS, None
    if isinstance(question, PriceFew):
        held = np.sort(chunk.places_of(question.held)[1])
    offers_soft_rows = terms.loss.is_max or isinstance(question, PriceFew)
    if shortlist and (offers_soft_rows or chunk.weight_range[1] == np.inf):
        ranking = Ranking(shortlist, not offers_soft_rows, terms.level * terms.loss.is_max, held)
    if question.sample_size:
        prices = _sampled(question, screening, position, ranking)
    else:
        prices = _priced(question, screening, position, ranking, held)
    prices = prices._replace(residual=_completed(question.measure, chunk, prices.residual))
    if not ranking:
        return prices
    formed = replace(question, shortlist=_unlimited(ranking.shortlist), sample_size=0)
    offers = _offers(screening, ranking.shortlist, lambda p: formed.answer(p, position).candidates)
    return prices._replace(candidates=offers)


def _priced(
    question: Price,
    screening: Screening,
    position: Position,
    ranking: Ranking | None,
    held: Indices,
) -> Prices:
    """Broken rows are formed only for their gradient, which `max` does not have.

    Where each row is to stand for itself, one that is broken and not `held` rules out a verdict.
    Then the gradient is not needed either, and is NaN.
    """
    measure, is_max = replace(question.measure, suspects_only=True), question.terms.loss.is_max
    is_squared = question.terms.loss.is_squared
    if is_max:
        pieces = screening.unless_clear(ranking, measure.tol, is_max)
    elif isinstance(question, PriceFew):
        pieces = screening.until_refuted(ranking, measure, held, is_squared)
    else:
        pieces = screening.all_formed(ranking, 0.0 if is_squared else measure.tol)
    plain = Price(measure, question.terms, listing=question.listing)
    parts = (_of_piece(plain, piece, position, 0 if is_max else np.nan) for piece in pieces)
    return reduce(plain.combine, parts, _of_no_rows(plain, screening.chunk, position))


def _sampled(
    question: Price, screening: Screening, position: Position, ranking: Ranking | None
) -> Prices:
    """Rows that are met compete for the sample as if they had the usual leverage."""
    chunk, weights = screening.chunk, question.terms.column_weights
    assert question.shortlist
    shortlist = replace(question.shortlist, is_cheap_to_copy=True, depth=0.0)
    measure = replace(question.measure, suspects_only=True)
    drawing = replace(question, measure=measure, shortlist=shortlist)
    usual = np.array([0, np.sqrt(np.mean(row_norms(chunk.probe.specimen, weights) ** 2)) or 1.0])
    for_met = replace(drawing, terms=question.terms._replace(column_weights=usual))
    prices = _of_no_rows(replace(drawing, shortlist=None), chunk, position)

    for piece in screening.every_row(ranking):
        piece.lends_places = True
        part = _of_piece(for_met if piece.is_stand_in else drawing, piece, position, 0)
        prices = drawing.combine(prices, part._replace(candidates=NO_CANDIDATES))
        prices.sample.parts[:] = [chunk.reference(places_in(prices.sample.parts))]
    places = places_in(prices.sample.parts)
    order = places.argsort()
    sample = SoftSample([chunk.lend(places[order])], *(field[order] for field in prices.sample[1:]))
    return prices._replace(sample=sample if len(places) else NO_SAMPLE)


def _of_piece(question: Price, piece: Piece, position: Position, gradient: float) -> Prices:
    """Stand-ins are taken to have this `gradient`, unless they are met."""
    if not piece.is_stand_in:
        return question.answer(piece, position)
    moved = replace(question, measure=replace(question.measure, x=STAND_IN_POINT))
    prices = moved.answer(piece, position)
    sums = np.full((2, len(question.x)), 0.0 if piece.is_met else float(gradient))
    return prices._replace(tally=prices.tally._replace(sums=sums))


@_answer.register
def _audit(question: Audit, chunk: OperatorChunk, position: Position) -> tuple[Prices, Account]:
    accounts = map(question.account, chunk.pieces(np.unique(chunk.places_of(question.numbers)[1])))
    account = reduce(Account.merged, accounts, Account(np.zeros((2, chunk.columns))))
    return _price(question.price, chunk, position), account


@_answer.register
def _inspect(question: Inspect, chunk: OperatorChunk, position: Position) -> Findings:
    screening = Screening(chunk, question.x, question.terms is None)
    listed = np.unique(chunk.places_of(question.numbers)[1])
    others = (places[~is_among(places, listed)] for places in screening.suspects())
    findings = _of_no_rows(replace(question, numbers=NO_ROWS, duals=np.zeros(0)), chunk, position)
    findings = _with_rows(question, findings, screening, [listed], position)
    return _with_rows(question, findings, screening, others, position)


@_answer.register
def _slope_changes(question: SlopeChanges, chunk: OperatorChunk, position: Position) -> Any:
    screening = Screening(chunk, question.x, False)
    return _with_rows(question, [], screening, screening.suspects(), position)


@_answer.register
def _ray_scan(
    question: RayScan, chunk: OperatorChunk, position: Position
) -> tuple[Slope, Candidates]:
    screening, shortlist = Screening(chunk, question.ray, False, is_ray=True), question.shortlist
    plain = replace(question, shortlist=None)
    stand_in = replace(plain, ray=STAND_IN_POINT, basis=None)
    ranking = Ranking(shortlist, not question.offers_soft_rows) if shortlist else None
    reach = chunk.probe.length * np.linalg.norm(screening.product.x)
    doubt = screening.product.noise + question.tol * reach
    found = Slope(None, 0.0), NO_CANDIDATES
    for places in batches(screening.suspects(ranking), WINDOW // 8):
        is_clear = np.abs(screening.product.values[places]) > doubt
        if is_clear.any() and not question.basis and not chunk.coordinates:
            [piece] = screening.stood_in(places[is_clear])
            found = plain.combine(found, stand_in.answer(piece, position))
            places = places[~is_clear]
        if found[0].stopping_row is None:
            found = _with_rows(plain, found, screening, [places], position)
    if not shortlist:
        return found
    formed = replace(question, shortlist=_unlimited(shortlist))
    return found[0], _offers(screening, shortlist, lambda piece: formed.answer(piece, position)[1])


@_answer.register
def _column_squares(question: ColumnSquares, chunk: OperatorChunk, position: Position) -> Floats:
    """They only scale the steps, so a sample will do."""
    count = min(chunk.size, _ROWS_PER_COLUMN * chunk.columns)
    places = np.unique(np.random.default_rng(0).choice(chunk.size, count, replace=False))
    squares = sum(question.answer(piece, position) for piece in chunk.pieces(places))
    return np.asarray(squares * chunk.size / count)


@_answer.register
def _extremes(question: ExtremeEntries, chunk: OperatorChunk, position: Position) -> Extremes:
    """A product with a unit vector is a column."""
    places, has_say = [], chunk.rows.has_say
    for column in question.columns:
        unit = np.eye(1, chunk.columns, column)[0]
        values = chunk.product(chunk.coordinates.basis @ unit if chunk.coordinates else unit).values
        places += [(values := values * has_say).argmax(), values.argmin()]
    parts = (question.answer(piece, position) for piece in chunk.pieces(np.unique(places)))
    return reduce(question.combine, parts)


@_answer.register
def _digest(question: Digest, chunk: OperatorChunk, position: Position) -> bytes:
    """Every entry has a part in the probe. Its last digits may depend on the machine."""
    probe, digest = chunk.probe, hashlib.sha256()
    for first in range(0, chunk.size, WINDOW):
        window = slice(first, first + WINDOW)
        for vector in (probe.product.values, *chunk.rows.vectors().values()):
            digest.update(np.ascontiguousarray(vector[window]).data)
    return digest.digest()


def _offers(
    screening: Screening, shortlist: Shortlist, ask: Callable[[Piece], Candidates]
) -> Candidates:
    """Once they are formed, the rows that have ranked highest are measured as any others are."""
    chunk, offers = screening.chunk, NO_CANDIDATES
    for piece in chunk.pieces(screening.offers, screening.product):
        offers = _unlimited(shortlist).merged(offers, ask(piece))
    positions = np.concatenate([NO_ROWS, *(part.positions for part in offers.parts)])
    return offers._replace(stretches=positions // shortlist.stretch_length)


def _unlimited(shortlist: Shortlist) -> Shortlist:
    """It takes every row of a piece that lies within the depth."""
    depth = min(shortlist.depth, 1e300)
    return replace(shortlist, quota=2**40, chunks=1, is_cheap_to_copy=True, depth=depth)


def _with_rows(
    question: Question[Answer],
    found: Answer,
    screening: Screening,
    parts: Iterable[Indices],
    position: Position,
) -> Answer:
    for places in batches(parts, screening.chunk.formula.piece_rows):
        for piece in screening.chunk.pieces(places, screening.product):
            found = question.combine(found, question.answer(piece, position))
    return found


def _of_no_rows(question: Question[Answer], chunk: OperatorChunk, position: Position) -> Answer:
    """That of one row without sides, to which those of others can be added."""
    rows = chunk.sides_at(_FIRST, np.zeros((1, chunk.columns)))
    rows = replace(rows, upper=np.full(1, np.inf), lower=None)
    return question.answer(Piece(rows, chunk, _FIRST), position)
