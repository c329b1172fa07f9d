"""Other orders for one edge at a time, found by approximating its response.

Pruning removes one coefficient at a time, so it cannot get from a long numerator to the pole that
the numerator imitates. Our own screen estimates the loss in deviance from a change ΔG of the
response as ``Σ (J |ΔG|² - 2 Re(ΔG* g))`` over bands, with the information J and the gradient g.
"""

from collections.abc import Hashable, Iterator

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Fit
from dynnet.identification.parametrisations.polynomials import Term, TermKey
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.search.pruning import Pruned
from dynnet.identification.thresholds import REDUCTION_MARGIN
from dynnet.numerics import rational
from dynnet.numerics.approximation import Bands
from dynnet.numerics.arrays import Array, ComplexArray

# The least estimated drop in score for which other orders are fitted. An empirical choice.
_LEAST_WORTH = 1.0
# Other orders are tried up to this many coefficients. An empirical choice.
_MOST_COEFFICIENTS = 7
# The changes of delay that are tried: all at the present orders, and the first three at others. An
# empirical grid.
_SHIFTS = (0, 1, -1, 3, -3, 8, -8)


@attrs.frozen(eq=False)
class _EdgeDeviance:
    """The deviance as a function of one edge's response, with all else held."""

    term: Term
    bands: Bands
    response: ComplexArray
    """The term's frequency response in the bands, without its delay."""
    weights: Array
    slope: ComplexArray

    @classmethod
    def of(cls, fit: Fit, term: Term) -> "_EdgeDeviance":
        (gradient, information), grid = fit.along(term.key), fit.grid
        gradient = gradient * grid.delays(term.delay, term.delay + 1)[0].conj()
        bands = Bands.of(grid.angles, sum(term.orders[:2]) + 1)
        return cls(
            term,
            bands,
            bands.response(term.num[term.delay :], term.den),
            np.add.reduceat(information, bands.starts),
            np.add.reduceat(gradient, bands.starts),
        )

    def approximation(self, num: int, den: int, delay: int) -> tuple[Term, float]:
        """The term with these orders, and how much the deviance would rise with it."""
        term, shift = self.term, self.bands.delays[1] ** (delay - self.term.delay)
        direct = float(term.num[0]) if term.own else None
        top, bottom = self.bands.approximate(self.response / shift, self.weights, num, den, direct)
        bottom = rational.mirrored(bottom) if term.bounded else bottom
        change = shift * self.bands.response(top, bottom) - self.response
        loss = self.weights @ np.abs(change) ** 2 - 2 * np.vdot(change, self.slope).real
        other = attrs.evolve(term, num=np.append(np.zeros(delay), top), den=bottom, delay=delay)
        return other, float(loss)


def reductions(fit: Fit, penalties: Penalties, barred: set[Hashable]) -> list[Pruned]:
    """The part after the best change of orders, after the best two, and so on.

    A term for which there is none is added to `barred`.
    """
    found: list[tuple[float, Hashable, Term]] = []
    for term in fit.part.terms:
        name: Hashable = term.state, "reduction"
        if name in barred or not (options := list(_other_orders(term))):
            continue
        surroundings = _EdgeDeviance.of(fit, term)
        best, worth = None, _LEAST_WORTH
        for orders in options:
            other, loss = surroundings.approximation(*orders)
            saving = penalties.of_size(term) - penalties.of_size(other)
            if saving < worth / REDUCTION_MARGIN - penalties.coefficient and best is not None:
                break
            if (value := max(REDUCTION_MARGIN * saving, saving) - loss) > worth:
                best, worth = other, value
        if best is None:
            barred.add(name)
        else:
            found.append((worth, name, best))
    changes: dict[TermKey, Term] = {}
    results = []
    for _, name, term in sorted(found, key=lambda item: -item[0]):
        changes[term.key] = term
        results.append(Pruned(name, fit.part.with_terms(changes)))
    return results


def _other_orders(term: Term) -> Iterator[tuple[int, int, int]]:
    """The other (num, den, delay) that the declaration allows, with no more coefficients.

    The smallest come first.
    """
    declared = term.declared
    num, den, delay = term.orders
    if declared is None or not term.is_edge or (term.matrix == "H" and term.size < 3):
        return
    movable = declared.delay is None and term.is_module
    for size in range(1, min(num + den, _MOST_COEFFICIENTS) + 1):
        for poles in range(size):
            shifts = (
                (0,)
                if not movable
                else _SHIFTS
                if (size, poles) == (num + den, den)
                else _SHIFTS[:3]
            )
            for shift in shifts:
                orders = size - poles, poles, delay + shift
                allowed = declared.num in (None, size - poles) and declared.den in (None, poles)
                if allowed and orders != term.orders and delay + shift >= min(term.earliest, delay):
                    yield orders
