"""Other local optima of H at the same orders, which no descent reaches from the present one.

The moves are our own heuristics, and the score decides on each.
"""

from collections.abc import Callable, Iterator
from itertools import product

import attrs
import numpy as np

from dynnet.identification.likelihood.base import AnyFit
from dynnet.identification.parametrisations.polynomials import Part, Term
from dynnet.identification.search.loop import Search
from dynnet.identification.search.penalties import SLOW_ZERO, Penalties
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

# A pole-zero pair whose estimated gain in deviance is below this is poorly located, so other places
# are tried. An empirical choice.
_WEAK = 25.0
# The poles to which a weak pair is moved, if they are more than `_LEAST_MOVE` from its own. Both
# are empirical choices.
_PLACES = -0.5, 0.5
_LEAST_MOVE = 0.3
# The deviance that a spurious pair gains by chance at its best location.
_SPURIOUS_PAIR_GAIN = 4.0
# The least drop in score for which another optimum is accepted. An empirical choice.
_LEAST_OPTIMUM_GAIN = 0.5
# Bounds the pole-zero exchanges in one call. An empirical choice.
_MOST_EXCHANGES = 4


def at_best_optimum(search: Search[AnyFit], fit: AnyFit) -> AnyFit:
    """The fit after the pole-zero exchanges and moves of weak pairs that lower its score."""
    score = search.penalties.score
    for _ in range(_MOST_EXCHANGES):
        trials = (fit.at(part) for part in _exchanges(fit.part))
        best = min(trials, key=score, default=fit)
        if not score(best) < score(fit) - _LEAST_OPTIMUM_GAIN:
            break
        fit = search.fitted(best.part, best)
    for node in () if search.budget.spent else fit.part.leading:
        for term in _moved_pairs(fit.part.by_key["H", node, node], search.penalties.samples):
            trial = search.fitted(fit.part.with_terms({term.key: term}), fit)
            if score(trial) < score(fit) - _LEAST_OPTIMUM_GAIN:
                fit = trial
    return fit


def _exchanges(part: Part) -> Iterator[Part]:
    """The parts in which a zero of one edge of H is swapped with a pole of another.

    The two are a source's own edge and its only other edge. An exact relation fixes their ratio,
    which the swap leaves unchanged.
    """
    for node in part.leading:
        own = part.by_key["H", node, node]
        others = [t for t in part.terms if part.shares(t) and t.source == node and not t.own]
        if len(others) != 1 or not (own.size and others[0].size):
            continue
        for first, second in (own, others[0]), (others[0], own):
            for zero, pole in product(
                _real_roots(first.num[first.delay :]), _real_roots(second.den)
            ):
                if abs(zero) < 1:
                    top = attrs.evolve(first, num=_with_root(first.num, zero, pole))
                    bottom = attrs.evolve(second, den=_with_root(second.den, pole, zero))
                    yield part.with_terms({top.key: top, bottom.key: bottom})


def without_stray_pairs(
    fit: AnyFit, penalties: Penalties, polish: Callable[[Part], AnyFit]
) -> AnyFit:
    """The fit without weak pole-zero pairs of H near the unit circle that gain little.

    Near the circle, the free offset and initial state lower the deviance spuriously. So declared
    orders that the data hardly support often end there.
    """
    for node in fit.part.leading:
        term = fit.part.by_key["H", node, node]
        pair = _weak_pair(term, penalties.samples)
        if pair and max(map(abs, pair)) > SLOW_ZERO:
            num, den = _without_root(term.num, pair[0]), _without_root(term.den, pair[1])
            trial = polish(fit.part.with_terms({term.key: attrs.evolve(term, num=num, den=den)}))
            if penalties.score(trial) < penalties.score(fit) + _SPURIOUS_PAIR_GAIN:
                fit = trial
    return fit


def _moved_pairs(term: Term, samples: int) -> Iterator[Term]:
    """The term with its weak pole-zero pair shifted to each of `_PLACES`."""
    if pair := _weak_pair(term, samples):
        zero, pole = pair
        for place in _PLACES:
            if abs(place - pole) > _LEAST_MOVE:
                num = _with_root(term.num, zero, place + zero - pole)
                yield attrs.evolve(term, num=num, den=_with_root(term.den, pole, place))


def _weak_pair(term: Term, samples: int) -> tuple[float, float] | None:
    """The real zero z and pole p with the least estimated gain, if that is below `_WEAK`.

    The gain in deviance is ``N (z - p)² / (1 - min(z², p²))``.
    """

    def worth(pair: tuple[float, float]) -> float:
        zero, pole = pair
        return samples * (zero - pole) ** 2 / max(1 - min(zero**2, pole**2), 1e-9)

    pairs = product(_real_roots(term.num), _real_roots(term.den)) if term.size else ()
    return min((pair for pair in pairs if worth(pair) < _WEAK), key=worth, default=None)


def _real_roots(polynomial: Array) -> list[float]:
    return [
        float(root.real) for root in rational.roots(polynomial / polynomial[0]) if not root.imag
    ]


def _without_root(polynomial: Array, root: float) -> Array:
    return rational.impulse_response(polynomial, np.array([1, -root]), len(polynomial) - 1)


def _with_root(polynomial: Array, old: float, new: float) -> Array:
    return np.convolve(_without_root(polynomial, old), [1, -new])
