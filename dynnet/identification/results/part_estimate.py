"""What is kept of a final fit. It holds no signals, so it is cheap to store and to send."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dynnet.identification.likelihood.base import Fit
from dynnet.identification.parametrisations.polynomials import Part, Term, TermKey
from dynnet.model.edges import Unknown
from dynnet.numerics.arrays import Array

# An input's covariance matrix counts as singular below this ratio of its extreme eigenvalues, which
# is near the rounding error of the arithmetic.
_NO_CONTENT = 1e-13


@attrs.frozen(eq=False)
class PartEstimate:
    """A part at its optimum.

    Attributes
    ----------
    variances
        The variance of each node's residual.
    covariance
        The covariance of the part's coefficients.
    narrow
        The edges whose input holds too few frequencies for their orders.
    factor
        See `CovarianceBlock`.
    """

    part: Part
    deviance: float
    iterations: int
    converged: bool
    variances: Mapping[str, float]
    covariance: Array
    minimum_phase: bool
    narrow: frozenset[TermKey]
    factor: Array | None = None

    @classmethod
    def of(cls, fit: Fit, exact: bool = True) -> "PartEstimate":
        """From a fit at its optimum. See `EquationFit.covariance` for `exact`."""
        measured = (term for term in fit.part.terms if term.is_module and term.size)
        return cls(
            fit.part,
            fit.deviance,
            fit.iterations,
            fit.converged,
            fit.variances,
            fit.covariance(exact),
            not fit.noise_correction,
            frozenset(t.key for t in measured if has_few_frequencies(fit.inputs_of(t.source), t)),
        )


def has_few_frequencies(inputs: Iterable[Array], term: Term) -> bool:
    """Whether an edge's input is not persistently exciting of the order that it needs.

    The test is whether the covariance matrix of its lags is singular (Ljung, "System
    Identification: Theory for the User", 1999). If the orders were searched, two more lags are
    required, since the data could otherwise not have revealed a higher order.
    """
    declared = term.declared or Unknown()
    lags = term.size + 2 * (None in (declared.num, declared.den, declared.delay))
    gram = np.zeros((lags, lags))
    for signal in inputs:
        if len(signal) > 2 * lags:
            gram += np.cov(sliding_window_view(signal, len(signal) - lags + 1))
    sizes = np.linalg.eigvalsh(gram)
    return bool(sizes[0] < _NO_CONTENT * sizes[-1])
