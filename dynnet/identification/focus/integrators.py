"""Whether the data support a pole that maximum likelihood has put at 1.

Such a pole also lets a free initial state absorb drift. A real integrator shows in more than that:
the sum of its input has a clear effect, and the data rule out a pole that is much faster. This
rule is our own heuristic.
"""

import numpy as np

from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.model.edges import edge_label
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

# Least t statistic of the numerator's sum. Drift, which is one slow event, scores far lower.
_LEAST_T_STATISTIC = 6.0
# Even two standard errors faster, the pole must have fewer time constants than this in the record.
_MOST_DECAY = 4.0


def unearned(estimate: NetworkEstimate, samples: int) -> list[str]:
    """The edges of G and R with a pole at its bound that the data do not show to be real."""
    return [
        edge_label(term.matrix, term.key[1:])
        for one in estimate.parts
        for term, span in zip(one.part.terms, one.part.spans, strict=True)
        if term.is_module and term.bounded and rational.outside(term.den, estimate.slowest).size
        if not _is_earned(term, one.covariance[span, span], samples)
    ]


def _is_earned(term: Term, covariance: Array, samples: int) -> bool:
    count, poles = term.orders[0], rational.roots(term.den)
    others = np.abs(np.prod(1 - np.delete(poles, np.abs(poles).argmax())))
    num_stderr, den_stderr = (
        np.sqrt(np.abs(block.sum()))
        for block in (covariance[:count, :count], covariance[count:, count:])
    )
    is_slow = (term.den.sum() + 2 * den_stderr) * samples < _MOST_DECAY * others
    return bool(is_slow and abs(term.num.sum()) > _LEAST_T_STATISTIC * num_stderr)
