"""A screen for failures of the equation error's assumptions: exact sensors, a delay in each loop.

Noise in the sensor of a node also shows in the equations that the node feeds, and the equation
error imitates it with sources and edges of H. So a score test alone would miss it. Our own
heuristic estimates the gain in score as ``g² / J + saving - penalty``. The first term is the score
statistic of the sensor's variance (Rao, 1948). The saving comes from the sources and edges that the
sensor makes needless, by Wald's test (Wald, 1943).
"""

import logging
from collections.abc import Collection, Sequence

import numpy as np

from dynnet.identification.likelihood.base import Direction, Fit
from dynnet.identification.parametrisations.polynomials import (
    CORRELATION,
    SENSOR,
    SOURCE,
    Part,
    Term,
)
from dynnet.identification.search.penalties import Penalties
from dynnet.model.edges import EdgeKey
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import solve_gram

_LOG = logging.getLogger(__name__)
_ONE = np.ones(1)


def suspects(
    fit: Fit, penalties: Penalties, sensors: Collection[str], modules: Collection[EdgeKey]
) -> tuple[list[str], list[EdgeKey]]:
    """Those of `sensors` that may be noisy, and those of `modules` that may have a direct term."""
    part = fit.part
    if not np.isfinite(fit.deviance):
        return [], []
    direct = [term for key in modules if (term := part.by_key["G", *key]).delay]
    tested = [Direction(SENSOR, node, node, _ONE, _ONE) for node in sensors]
    tested += [Direction(*term.key, _ONE, term.den) for term in direct]
    rivals = _correlations(part, direct)
    model, count = fit.extended(rivals + tested), len(part.coefficients) + len(rivals)
    gram = model.gram + np.diag(1e-9 * np.diagonal(model.gram) + 1e-300)
    covariance = solve_gram(gram[:count, :count], np.eye(count))
    step = covariance @ model.gradient[:count]
    values = np.append(part.coefficients, np.zeros(len(rivals))) + step
    before = _saving(part, penalties, values, covariance)

    found = []
    for place, one in enumerate(tested, count):
        follow = covariance @ gram[:count, place]
        information = gram[place, place] - gram[place, :count] @ follow
        size = (model.gradient[place] - gram[place, :count] @ step) / information
        worth = size**2 * information
        if one.matrix == SENSOR:
            # A negative variance gains nothing. But where edges of H imitate the sensor, the sign
            # is a matter of chance, so the saving still counts.
            worth *= size > 0
            wider = covariance + np.outer(follow, follow) / information
            worth += _saving(part, penalties, values - size * follow, wider) - before
            worth -= penalties.of_size(Term.scalar(SENSOR, one.target, one.target, 0.0, True))
        else:
            worth -= 2 * penalties.coefficient
        _LOG.debug("%s from %s to %s is worth %.1f.", one.matrix, one.source, one.target, worth)
        if worth > 0 and information > 0:
            found.append(one)
    return (
        [one.target for one in found if one.matrix == SENSOR],
        [(one.source, one.target) for one in found if one.matrix != SENSOR],
    )


def _correlations(part: Part, modules: Sequence[Term]) -> list[Direction]:
    """Directions for correlated noise at each module's two ends, which imitates a direct term."""
    ends = {tuple(sorted(term.key[1:], key=part.row.__getitem__)) for term in modules}
    return [
        Direction(CORRELATION, first, second, _ONE, _ONE)
        for first, second in sorted(ends)
        if first in part.sources and second in part.sources
    ]


def _saving(part: Part, penalties: Penalties, values: Array, covariance: Array) -> float:
    """The estimated drop in score from leaving out sources and edges of H, each tested alone."""
    total = 0.0
    for term, span in zip(part.terms, part.spans, strict=True):
        if term.matrix == SOURCE or (term.matrix == "H" and term.optional):
            top = slice(span.start, span.start + term.orders[0])
            loss = float(values[top] @ solve_gram(covariance[top, top], values[top]))
            total += max(penalties.of_size(term) - loss, 0.0)
    return total
