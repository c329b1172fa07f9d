"""Coefficients, pole-zero pairs and edges that a fit can do without, by Wald's test.

A cut is a constraint ``A θ = b``. Its estimated loss in deviance is
``(A θ - b)ᵀ (A P Aᵀ)⁻¹ (A θ - b)``, where P is the covariance of θ (Wald, Transactions of the
American Mathematical Society, 1943).
"""

from collections.abc import Callable, Container, Hashable, Iterator

import attrs
import numpy as np

from dynnet.identification.likelihood.base import Fit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.identification.search.penalties import Penalties
from dynnet.identification.thresholds import PRUNING_MARGIN
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram


@attrs.frozen(eq=False)
class _Cut:
    """The constraint ``rows @ [num, den] == targets``, under which a term has a smaller form.

    `shrink` returns that form, or `None` if the term vanishes.
    """

    name: Hashable
    rows: Array
    shrink: Callable[[Term], Term | None]
    targets: Array | float = 0.0


@attrs.frozen(eq=False)
class Pruned:
    """A part after some cuts, with θ at its estimated optimum. `name` is the last cut's."""

    name: Hashable
    part: Part


def prunings(fit: Fit, penalties: Penalties, barred: Container[Hashable]) -> list[Pruned]:
    """The part after the best cut, after the best two, and so on; at most one to a term."""
    part, options = fit.part, []
    for term, span in zip(part.terms, part.spans, strict=True):
        state = term.state
        for cut in _cuts(term):
            name = state, cut.name
            if name not in barred:
                saving = penalties.of_term(term) - penalties.of_term(cut.shrink(term))
                options.append((name, term, span, cut, saving, *_on_coefficients(term, cut)))
    if not options:
        return []
    covariance = fit.quadratic.covariance()
    values = part.coefficients
    made: dict[TermKey, _Cut] = {}
    results = []
    while options:
        worth = [
            PRUNING_MARGIN * saving
            - _wald_loss(rows, targets - rows @ values[span], covariance[span, span])
            for _, _, span, _, saving, rows, targets in options
        ]
        if not max(worth) > 0:
            break
        name, term, span, cut, _, rows, targets = options[int(np.argmax(worth))]
        moves = covariance[:, span] @ rows.T
        gains = solve_gram(_widened(rows @ moves[span], rows, covariance[span, span]), moves.T).T
        values = values + gains @ (targets - rows @ values[span])
        covariance = covariance - gains @ moves.T
        made[term.key] = cut
        moved = part.with_coefficients(values)
        changes = {key: one.shrink(moved.by_key[key]) for key, one in made.items()}
        results.append(Pruned(name, moved.with_terms(changes)))
        options = [
            option
            for option, value in zip(options, worth, strict=True)
            if option[1] is not term and value > -option[4]
        ]
    return results


def _wald_loss(rows: Array, gap: Array, covariance: Array) -> float:
    spread = _widened(rows @ covariance @ rows.T, rows, covariance)
    return float(gap[0] ** 2 / spread[0, 0] if len(gap) == 1 else gap @ solve_gram(spread, gap))


def _widened(spread: Array, rows: Array, covariance: Array) -> Array:
    """A covariance made symmetric, with a positive diagonal, which rounding may have spoilt."""
    spread = (spread + spread.T) / 2
    slack = 1e-13 * rows**2 @ np.abs(np.diagonal(covariance)) + 1e-300
    np.fill_diagonal(spread, np.abs(np.diagonal(spread)) + slack)
    return spread


def _on_coefficients(term: Term, cut: _Cut) -> tuple[Array, Array]:
    """A cut's equations in the estimated coefficients alone."""
    free = np.r_[term.first_free : len(term.num), len(term.num) + 1 : cut.rows.shape[1]]
    fixed = np.concatenate([term.num, term.den])
    fixed[free] = 0.0
    return cut.rows[:, free], cut.targets - cut.rows @ fixed


def _cuts(term: Term) -> Iterator[_Cut]:
    if term.declared is None:
        return
    num, den, delay = term.orders
    spare_num, spare_den = num - (term.declared.num or 1), den - (term.declared.den or 0)
    end, unit = len(term.num), np.eye(len(term.num) + len(term.den))
    if spare_num > 0:
        yield _Cut("num", unit[[end - 1]], lambda t: attrs.evolve(t, num=t.num[:-1]))
        if term.declared.delay is None and not term.own:
            yield _Cut("delay", unit[[delay]], _delayed)
    if spare_den > 0:
        yield _Cut("den", unit[[-1]], lambda t: attrs.evolve(t, den=t.den[:-1]))
    if min(spare_num, spare_den) > 0:
        yield _Cut(
            "both", unit[[end - 1, -1]], lambda t: attrs.evolve(t, num=t.num[:-1], den=t.den[:-1])
        )
    # A module's declared orders may be too high, and a pair that cancels would drift anywhere.
    pairs = min(spare_num, spare_den) if term.matrix == "H" else min(num - 1, den)
    for index, pole in enumerate(np.sort(rational.roots(term.den))):
        if pole.imag >= 0 and pairs > (pole.imag > 0):
            yield _cancellation(term, index, pole)
    if term.optional:
        # Without a numerator the poles mean nothing, so they are held where they are.
        rows = np.delete(unit, [*range(delay), end], axis=0)
        yield _Cut("edge", rows, lambda t: None, np.concatenate([np.zeros(num), term.den[1:]]))


def _delayed(term: Term) -> Term:
    num = term.num.copy()
    num[term.delay] = 0.0
    return attrs.evolve(term, num=num, delay=term.delay + 1)


def _cancellation(term: Term, index: int, pole: complex) -> _Cut:
    """The cut that puts a zero on a pole and divides both out."""
    num, _, delay = term.orders
    powers = np.zeros((2, len(term.num) + len(term.den)), dtype=complex)
    powers[0, delay : len(term.num)] = pole ** np.arange(num)[::-1]
    powers[1, len(term.num) :] = pole ** np.arange(len(term.den))[::-1]
    rows = np.vstack([powers.real, powers.imag]) if pole.imag else powers.real
    factor = np.array([1, -2 * pole.real, abs(pole) ** 2] if pole.imag else [1, -pole.real])

    def divided(one: Term) -> Term:
        num, den = (
            rational.impulse_response(whole, factor, len(whole) - len(factor) + 1)
            for whole in (one.num, one.den)
        )
        return attrs.evolve(one, num=num, den=den)

    return _Cut(index, rows, divided)
