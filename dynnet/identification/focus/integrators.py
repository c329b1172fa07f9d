"""Whether the data support a pole that maximum likelihood has put at 1.

Such a pole also lets a free initial state absorb drift. A real integrator shows in more than that:
the sum of its input has a clear effect, and the data rule out a pole that is much faster.
"""

import numpy as np

from dynnet.identification.parametrisations.polynomials import Term
from dynnet.identification.results.network_estimate import NetworkEstimate
from dynnet.model.edges import edge_label
from dynnet.numerics import rational
from dynnet.numerics.arrays import Array

# In standard errors. Drift, which is one slow event, gets far fewer.
_CLEAR = 6.0
# The most time constants in a record that may lie within two standard errors.
_MOST_DECAY = 4.0


def unearned(findings: NetworkEstimate, samples: int) -> list[str]:
    """The edges of G and R whose pole is held at its bound without such support."""
    return [
        edge_label(term.matrix, term.key[1:])
        for one in findings.solutions
        for term, span in zip(one.part.terms, one.part.spans, strict=True)
        if term.is_module and term.bounded and rational.outside(term.den, findings.slowest).size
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
    return bool(is_slow and abs(term.num.sum()) > _CLEAR * num_stderr)
