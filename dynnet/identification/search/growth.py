"""Poles, lags and edges that a fit lacks, by the score test.

The estimated gain in deviance is ``gᵀ J⁻¹ g``, for the gradient g and the information J of the new
coefficients with θ eliminated (Rao, Proceedings of the Cambridge Philosophical Society, 1948).

To first order a further pole and a further zero change an edge alike. So an edge grows by a pair
that cancels, and pruning then finds which of the two it needed.
"""

from collections.abc import Container, Hashable, Iterable, Iterator, Sequence

import attrs
import numpy as np
from scipy import fft

from dynnet.identification.likelihood.base import Direction, Fit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.thresholds import ADDED_POLES, GROWTH_MARGIN, NEW_EDGE_POLES
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array, spans_of
from dynnet.numerics.least_squares import solve_gram

# The moduli that are tried for a new pair of complex poles. An empirical grid.
_RESONANCE_RADII = (0.85, 0.97, 0.997)
# A new edge of H is screened at delays below this. An empirical choice.
_LONGEST_LAG = 128
# A delay at least this far above its minimum is also tried as a first-order lag. Empirical.
_LEAST_SPAN_OF_A_LAG = 4
# An open denominator or numerator stops growing at these orders. Both are empirical choices.
_MOST_DEN = 8
_MOST_NUM = 12
# The least gain in deviance for a move that could replace a coefficient instead of adding one.
_TRADE = 2.0
# A move with less than this share of the best gain waits for the next round, since any move
# explains a little of a large misfit.
_LEAST_SHARE_OF_BEST = 0.05
# Only the sources with the highest peaks, this many for each node, get a full score test as new
# edges of H. An empirical choice.
_NEW_EDGES_PER_NODE = 4
# No pole is added that takes the denominator at q = 1 below this: its coefficients could not
# represent so many poles near 1.
_LEAST_DENOMINATOR = 1e-9


@attrs.frozen(eq=False)
class Move:
    """A candidate term that extends the model, with the directions for its score test.

    It is tried if its estimated `gain` in deviance exceeds `threshold`.
    """

    name: Hashable
    term: Term
    directions: tuple[Direction, ...]
    threshold: float
    gain: float = 0.0
    companions: tuple[Term, ...] = ()
    """Further terms that are added with it."""


def applied(part: Part, found: Iterable[Move]) -> Part:
    """The part after some moves."""
    return part.with_terms({t.key: t for move in found for t in (move.term, *move.companions)})


def moves(
    fit: Fit,
    penalties: Penalties,
    barred: Container[Hashable],
    new_edges: bool,
    others: Iterable[Move] = (),
) -> list[Move]:
    """The moves whose estimated gain exceeds their threshold: best first, at most one to a term.

    Each gain is conditional on the moves before it.
    """
    options = [move for term in fit.part.terms for move in _of_term(fit, term, penalties)]
    options += _new_edges(fit, penalties) if new_edges else ()
    options += others
    options = [move for move in options if move.name not in barred]
    if not options:
        return []
    model = fit.beyond([direction for move in options for direction in move.directions])
    gram = model.bordered()
    spans = spans_of(len(move.directions) for move in options)

    firsts = np.array([span.start for span in spans])
    wide = [index for index, move in enumerate(options) if len(move.directions) > 1]
    variance = np.array([move.term.is_variance for move in options])
    thresholds = np.array([move.threshold for move in options])
    # Rank against at least a coefficient's penalty, so that the low threshold `_TRADE` gives a move
    # no advantage.
    hurdles = np.maximum(thresholds, GROWTH_MARGIN * penalties.coefficient)

    chosen: list[Move] = []
    left = np.ones(len(options), dtype=bool)
    while True:
        gradient, information = gram[firsts, -1], gram[firsts, firsts]
        possible = (information > 0) & ~(variance & (gradient < 0))
        gains = np.divide(gradient**2, information, out=np.zeros(len(options)), where=possible)
        for index in (index for index in wide if left[index]):
            gains[index] = _gain(gram, spans[index])
        if not (eligible := left & (gains > thresholds)).any():
            return chosen
        best = int(np.where(eligible, gains - hurdles, -np.inf).argmax())
        chosen.append(attrs.evolve(options[best], gain=float(gains[best])))
        span = spans[best]
        gram -= gram[:, span] @ solve_gram(gram[span, span], gram[span])
        left &= [move.term.key != chosen[-1].term.key for move in options]


def strongest(found: Sequence[Move]) -> list[Move]:
    """The moves whose gain exceeds `_LEAST_SHARE_OF_BEST` of the first move's."""
    return [move for move in found if move.gain > _LEAST_SHARE_OF_BEST * found[0].gain]


def _gain(gram: Array, span: slice) -> float:
    block, gradient = gram[span, span], gram[span, -1]
    if not (np.diagonal(block) > 0).all():
        return 0.0
    sizes, vectors = np.linalg.eigh(block)
    kept = np.abs(sizes) > 1e-15 * np.abs(sizes).max()
    return float(np.sum((gradient @ vectors)[kept] ** 2 / sizes[kept]))


def _of_term(fit: Fit, term: Term, penalties: Penalties) -> Iterator[Move]:
    declared = term.declared
    if declared is None or not term.is_edge:
        return
    num, den, delay = term.orders
    each = penalties.of_size(attrs.evolve(term, num=np.append(term.num, 0.0))) - penalties.of_size(
        term
    )
    open_orders = declared.num is None and declared.den is None
    trades = open_orders and term.is_module and num + den > 1

    def move(name: Hashable, larger: Term, lags: Sequence[int], threshold: float) -> Move:
        directions = (Direction(*term.key, _lag(lag), larger.den) for lag in lags)
        return Move((term.key, term.orders, name), larger, tuple(directions), threshold)

    def with_factor(factor: Array) -> Term:
        num, den = np.convolve(term.num, factor), np.convolve(term.den, factor)
        return attrs.evolve(term, num=num, den=den)

    end = len(term.num)
    if (
        declared.den != 0
        and (den < _MOST_DEN or declared.den)
        and (num < _MOST_NUM or declared.num)
    ):
        for pole in ADDED_POLES:
            threshold = _TRADE if trades and not pole else GROWTH_MARGIN * each
            if abs(term.den.sum()) * (1 - pole) > _LEAST_DENOMINATOR:
                yield move(pole, with_factor(np.array([1, -pole])), [end], threshold)
        if declared.den != 1:
            factor = _resonance(fit, term)
            yield move("resonance", with_factor(factor), [end, end + 1], GROWTH_MARGIN * 3 * each)
    if declared.num is None and declared.den is not None and num < _MOST_NUM:
        for more in (1, 2, 3):
            larger = attrs.evolve(term, num=np.append(term.num, np.zeros(more)))
            yield move(("lags", more), larger, range(end, end + more), GROWTH_MARGIN * more * each)
    if declared.delay is None and not term.own:
        if delay > term.earliest:
            threshold = _TRADE if term.is_module else GROWTH_MARGIN * each
            yield move("earlier", attrs.evolve(term, delay=delay - 1), [delay - 1], threshold)
        if declared.den is None and delay - term.earliest >= _LEAST_SPAN_OF_A_LAG:
            for span in {(delay - term.earliest) // 2, delay - term.earliest}:
                # In a slow edge, a dead time and a lag of that time constant look much alike.
                pole = span / (span + 1)
                lagged = attrs.evolve(
                    term,
                    num=(1 - pole) * term.num[span:],
                    den=np.convolve(term.den, [1, -pole]),
                    delay=delay - span,
                )
                yield move(("lag", span), lagged, [delay - span, delay], _TRADE)
        if declared.num is not None:
            yield move("later", attrs.evolve(term, num=np.append(term.num, 0.0)), [end], _TRADE)


def _new_edges(fit: Fit, penalties: Penalties) -> Iterator[Move]:
    part = fit.part
    for target in part.nodes:
        earliest = int(target in part.leading)
        absent = [source for source in part.leading if ("H", source, target) not in part.by_key]
        peaks = {source: _peak(fit, ("H", source, target), earliest) for source in absent}
        for source in sorted(absent, key=lambda one: -peaks[one][1])[:_NEW_EDGES_PER_NODE]:
            shapes = [(lag, pole) for lag in {earliest, 1} for pole in NEW_EDGE_POLES]
            for lag, pole in dict.fromkeys([*shapes, (2, 0.0), (peaks[source][0], 0.0)]):
                den = np.array([1.0, -pole] if pole else [1.0])
                term = Term("H", source, target, 0 * _lag(lag), den, lag, Unknown(), earliest, True)
                direction = Direction(*term.key, _lag(lag), den)
                yield Move(
                    (term.key, lag, pole),
                    term,
                    (direction,),
                    GROWTH_MARGIN * penalties.of_size(term),
                )


def _lag(lag: int) -> Array:
    return np.append(np.zeros(lag), 1.0)


def _peak(fit: Fit, key: TermKey, earliest: int) -> tuple[int, float]:
    """The lag at which a new edge has the largest estimated gain with θ held, and that gain."""
    products, squares = _by_lag(fit, key, np.ones(1))
    scores = products[earliest : min(_LONGEST_LAG, 2 + fit.grid.samples // 20)] ** 2
    return earliest + int(scores.argmax()), float(scores.max() / (squares[0] or 1.0))


def _resonance(fit: Fit, term: Term) -> Array:
    """The quadratic factor whose complex poles have the largest estimated gain in a term."""
    products, squares = _by_lag(fit, term.key, term.den)
    lags = np.arange(max(min(fit.grid.samples // 3, 1024), 3))
    decay = np.power.outer(_RESONANCE_RADII, lags)
    length = 4 * len(lags)
    later = products.take(len(term.num) + lags, mode="wrap")
    along = np.abs(fft.rfft(decay * later, length)) ** 2
    energy = 2 * fft.rfft(decay * squares[: len(lags)], length).real - squares[0]
    energy = np.abs(energy) + 1e-6 * squares[0] + 1e-300
    scores = (along / energy * (1 - decay[:, 1:2] ** 2))[:, 2:-2]
    ring, place = np.unravel_index(scores.argmax(), scores.shape)
    radius, angle = _RESONANCE_RADII[ring], 2 * np.pi * (place + 2) / length
    return np.array([1, -2 * radius * np.cos(angle), radius**2])


def _by_lag(fit: Fit, key: TermKey, den: Array) -> tuple[Array, Array]:
    """The gradient by each numerator coefficient over `den`, and their information.

    The information between two coefficients is indexed by the difference of their lags. All else in
    θ is held, so this is only a screen.
    """
    (gradient, information), poles = fit.along(key), fit.grid.reciprocal(den)
    spectra = np.array([gradient * poles.conj(), information * np.abs(poles) ** 2])
    products, squares = fit.grid.restore(spectra) * np.sqrt(2 / fit.grid.samples)
    return products, squares
