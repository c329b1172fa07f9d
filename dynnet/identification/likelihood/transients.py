"""The free responses that correct for treating a record as periodic, and their prior.

On the grid of a record's Fourier transform an edge ``b / a`` gives its true output but for
``(d_0 + d_1 q⁻¹ + ...) / a``, where d is its state at the start less its state at the end
(Pintelon, Schoukens and Vandersteen, IEEE TAC, 1997). The prior of d is a multiple of the
covariance that the edge's input gives its state, which is our own choice. So a pole that a zero
cancels leaves the deviance unchanged, and an edge without gain cannot imitate a slow disturbance.
"""

from functools import cached_property

import attrs
import numpy as np

from dynnet.identification.parametrisations.polynomials import Term
from dynnet.numerics import fourier
from dynnet.numerics.arrays import Array, ComplexArray, Indices
from dynnet.numerics.least_squares import cholesky, invert_lower

# Added to the prior covariance, relative to its trace plus the noise variance, so that it has a
# Cholesky factor even if a pole cancels or the edge has no gain.
_RIDGE = 1e-10


@attrs.frozen(eq=False, slots=False)
class Transient:
    """The free response of one edge, and the prior of its state.

    Attributes
    ----------
    poles, response
        One over the edge's denominator, and its response.
    power
        The variance that its input has at each frequency, times the width of the prior.
    noise
        The noise variance at its target, which sets the least prior variance of a state.
    """

    term: Term
    grid: fourier.Grid
    poles: ComplexArray
    response: ComplexArray
    power: Array
    noise: float

    @cached_property
    def order(self) -> int:
        """The number of states."""
        return max(len(self.term.num), len(self.term.den)) - 1

    @cached_property
    def free(self) -> ComplexArray:
        """What each state adds to the edge's output."""
        pulse = self.grid.shares * np.sqrt(2 / self.grid.samples)
        return np.asarray(self.grid.delays(0, self.order) * (self.poles * pulse))

    @cached_property
    def root(self) -> Array:
        """The lower Cholesky factor of the prior covariance."""
        covariance = fourier.products(self._states * self.power, self._states)
        covariance.flat[:: self.order + 1] += _RIDGE * (covariance.trace() + self.noise)
        return np.tril(cholesky(covariance)[0])

    def gradient(self, deviation: Array) -> tuple[Array, ComplexArray]:
        """The gradient of the log prior: by ``[num, den]`` directly, and by the edge's response.

        `deviation` is the expected square of the whitened states, less its prior value.
        """
        inverse = invert_lower(self.root)
        by_state = fourier.combine(inverse.T @ deviation @ inverse, self._states) * self.power
        past = self.grid.delays(1, self.order + 1)
        direct = [
            np.bincount(self._lags.ravel(), fourier.products(by_state, one).ravel(), len(values))
            for values, one in ((self.term.num, past), (self.term.den, -past * self.response))
        ]
        through = -np.sum(by_state * self._tails[1].conj(), axis=0)
        return np.append(direct[0][: len(self.term.num)], direct[1][: len(self.term.den)]), through

    @cached_property
    def _lags(self) -> Indices:
        return np.add.outer(np.arange(self.order), np.arange(self.order)) + 1

    @cached_property
    def _tails(self) -> list[ComplexArray]:
        """For each state k, the numerator and the denominator from lag k + 1 on, as if from 1."""
        past = self.grid.delays(1, self.order + 1)
        return [
            fourier.combine(np.append(values, 0.0).take(self._lags, mode="clip"), past)
            for values in (self.term.num, self.term.den)
        ]

    @cached_property
    def _states(self) -> ComplexArray:
        """The response of each state of the observer form to the input."""
        return self._tails[0] - self._tails[1] * self.response
