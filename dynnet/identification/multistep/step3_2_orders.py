"""Step 3.2: the orders and delays that the declaration leaves open, by BIC on each edge."""

from itertools import product

import numpy as np

from dynnet.identification.multistep.responses import Input
from dynnet.identification.multistep.step3_1_nonparametric import NodeResponses
from dynnet.identification.multistep.step3_3_wnsf import ImpulseResponse, fit_wnsf
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import Regression, cholesky, invert_lower

# The most coefficients in a numerator of open order. A denominator gets half as many. Empirical.
_MOST_COEFFICIENTS = 12
# The search ends after this many sizes in a row bring no gain. Empirical.
_PATIENCE = 2
# The most WNSF iterations for each candidate order. Empirical.
_ITERATIONS = 8
# The penalty of an unstable fit, in coefficients. Such a pole seldom does more than fit the last
# few lags.
_INSTABILITY_PENALTY = 10
# Misfit below this share of a node's variance is not worth a coefficient, even without noise.
_LEAST_MISFIT_SHARE = 1e-7


def terms_of(fit: NodeResponses) -> list[ImpulseResponse]:
    """Each edge into a node with its impulse response, and with all its orders settled."""
    terms = []
    for one, span, response in zip(fit.inputs, fit.spans, fit.responses, strict=True):
        num, den, delay = one.orders.num, one.orders.den, one.orders.delay
        if num is not None and den is not None and delay is not None:
            terms.append(ImpulseResponse(response, one.first_lag, delay, num, den))
            continue
        factor = cholesky(fit.covariance[span, span] * (1 + _LEAST_MISFIT_SHARE / fit.variance))[0]
        weight = np.ascontiguousarray(invert_lower(factor))
        terms.append(_best_term(one, response, weight, np.log(fit.rows)))
    return terms


def _best_term(edge: Input, response: Array, weight: Array, penalty: float) -> ImpulseResponse:
    """The orders and delay that minimise ``misfit + penalty * coefficients``.

    `weight` whitens the error of this response alone.
    """
    orders = edge.orders
    delays = _delays(edge, response, weight, penalty) if orders.delay is None else [orders.delay]
    nums = [orders.num] if orders.num else range(1, _MOST_COEFFICIENTS + 1)
    dens = range(_MOST_COEFFICIENTS // 2 + 1) if orders.den is None else [orders.den]
    by_size: dict[int, list[tuple[int, int, int]]] = {}
    for delay, num, den in product(delays, nums, dens):
        if delay + num + den <= len(response) or not by_size:
            size = den + max(num - max(edge.first_lag - delay, 0), 0)
            by_size.setdefault(size, []).append((delay, num, den))

    sizes = sorted(by_size)
    best, lowest = ImpulseResponse(response, edge.first_lag, *by_size[sizes[0]][0]), np.inf
    for size in sizes:
        # Once the misfit is at the level of chance, one size more is enough to try.
        settled = lowest - penalty * best.size < len(weight) + penalty
        if lowest < np.inf and size > best.size + (1 if settled else _PATIENCE):
            break
        terms = [ImpulseResponse(response, edge.first_lag, *shape) for shape in by_size[size]]
        fits = {term: fit_wnsf([term], weight, _ITERATIONS) for term in terms}
        # Lowest misfit first, so that few fits need a test of stability.
        for term, fit in sorted(fits.items(), key=lambda pair: pair[1].misfit):
            if fit.misfit + penalty * size >= lowest:
                break
            instability = 0 if rational.is_stable(fit.polynomials[0][1]) else _INSTABILITY_PENALTY
            score = fit.misfit + penalty * (size + instability)
            if score < lowest:
                best, lowest = term, score
    return best


def _delays(edge: Input, response: Array, weight: Array, penalty: float) -> list[int]:
    """The estimated delay, before which the response is best set to zero, and one sample less."""
    estimated = response[edge.first_lag :]
    # With the lags reversed, the leading sets of regressors are the responses of each delay.
    matrix = np.column_stack([weight[:, ::-1], weight @ estimated])
    misfits = Regression.of(matrix.T @ matrix).residual_sums()[:0:-1]
    room = len(response) - (edge.orders.num or 1) - (edge.orders.den or 0) - edge.first_lag
    scores = (misfits - np.arange(len(misfits)) * min(penalty, 4.0))[: max(room, 0) + 1]
    first_sign = int(np.argmax(misfits > penalty + np.arange(len(misfits))))
    skipped = min(int(np.argmin(scores)), max(first_sign - 1, 0))
    return sorted({edge.first_lag + max(skipped - back, 0) for back in (0, 1)})
