"""Other orders for one edge at a time, found by approximating its response.

Pruning removes one coefficient at a time, so it cannot get from a long numerator to the pole that
the numerator imitates.
"""

from collections.abc import Container, Hashable, Iterator

import attrs
import numpy as np

from dynnet.identification.likelihood.descent import Fit
from dynnet.identification.likelihood.prices import Prices
from dynnet.identification.likelihood.pruning import Pruned
from dynnet.identification.likelihood.terms import Term, TermKey
from dynnet.numerics import rational
from dynnet.numerics.approximation import Bands
from dynnet.numerics.arrays import Array, ComplexArray

# The forecast holds the other edges still, so it overrates the loss.
_HOPE = 1.5
_LEAST_WORTH = 1.0


@attrs.frozen(eq=False)
class Surroundings:
    """The deviance as a function of one edge's response from a lag on, with all else held."""

    bands: Bands
    first: int
    response: ComplexArray
    weights: Array
    slope: ComplexArray

    @classmethod
    def of(cls, fit: Fit, term: Term, spare_lags: int = 1) -> "Surroundings":
        """Around `term`, whose source and target are the fit's."""
        longest = fit.longest
        pull, weight = fit.sensitivity
        grid, row = fit.criterion.records[longest].grid, fit.part.row[term.target]
        first = max(term.delay - 1, min(term.earliest, term.delay))
        signal = fit.residuals.input_of(longest, term.matrix, term.source)
        signal = signal * grid.delays(first, first + 1)[0]
        bands = Bands.of(grid.angles, len(term.num) - first + len(term.den) + spare_lags)
        share = fit.residuals.samples / grid.samples
        return cls(
            bands,
            first,
            bands.response(term.num[first:], term.den),
            share * np.add.reduceat(np.abs(signal) ** 2 * weight[row], bands.starts),
            np.add.reduceat(signal.conj() * pull[row], bands.starts),
        )

    def approximation(self, term: Term, num: int, den: int, delay: int) -> Term:
        """The term with these orders."""
        advanced = self.response / self.bands.delays[delay - self.first]
        direct = float(term.num[0]) if term.own else None
        top, bottom = self.bands.approximate(advanced, self.weights, num, den, direct)
        bottom = rational.mirrored(bottom) if term.bounded else bottom
        return attrs.evolve(term, num=np.append(np.zeros(delay), top), den=bottom, delay=delay)

    def loss(self, term: Term) -> float:
        """How much the deviance would rise with this term instead."""
        change = self.bands.response(term.num[self.first :], term.den) - self.response
        return float(self.weights @ np.abs(change) ** 2 - 2 * np.vdot(change, self.slope).real)


def reductions(fit: Fit, prices: Prices, barred: Container[Hashable]) -> list[Pruned]:
    """The part after the best change of orders, after the best two, and so on."""
    found: list[tuple[float, Hashable, Term]] = []
    for term in fit.part.terms:
        name = term.key, term.orders, "reduction"
        if name in barred or not (options := list(_other_orders(term))):
            continue
        surroundings = Surroundings.of(fit, term)
        best, worth = None, _LEAST_WORTH
        for orders in options:
            other = surroundings.approximation(term, *orders)
            saving = _HOPE * (prices.of_size(term) - prices.of_size(other))
            if saving < worth - prices.coefficient and best is not None:
                break
            if (value := saving - surroundings.loss(other)) > worth:
                best, worth = other, value
        if best is not None:
            found.append((worth, name, best))
    changes: dict[TermKey, Term] = {}
    results = []
    for _, name, term in sorted(found, key=lambda item: -item[0]):
        changes[term.key] = term
        results.append(Pruned(name, fit.part.with_terms(changes)))
    return results


def _other_orders(term: Term) -> Iterator[tuple[int, int, int]]:
    """Those that were left open and take no more coefficients, fewest first."""
    declared = term.declared
    num, den, delay = term.orders
    if declared is None or (term.matrix == "H" and term.size < 3):
        return
    shifts = [0, 1, -1] if declared.delay is None and term.matrix != "H" else [0]
    for size in range(1, num + den + 1):
        for poles in range(size):
            for shift in shifts:
                orders = size - poles, poles, delay + shift
                allowed = declared.num in (None, size - poles) and declared.den in (None, poles)
                if allowed and orders != term.orders and delay + shift >= min(term.earliest, delay):
                    yield orders
