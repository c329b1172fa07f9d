"""The unknowns of a batch of records, integrated out: initial states, ramps and empty cells.

All enter the residual linearly and have Gaussian priors. So the deviance is
``min_x (|ε + E x|² + xᵀ P x) + log det(EᵀE + P)``, for the whitened residual ε, the effects E of
the unknowns x, and their prior precision P. For an empty cell this is what the Kalman
filter gives by skipping it (Gómez, Maravall and Peña, Journal of Econometrics, 1999).
"""

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from dynnet.identification.likelihood.batches import Batch
from dynnet.numerics import fourier
from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.least_squares import solve_lower


@attrs.frozen(eq=False, slots=False)
class Posterior:
    """The unknowns of one batch: the states in units of their prior, and then the cells.

    Attributes
    ----------
    effects
        What each logged signal adds to the whitened residual, by signal, output and frequency.
    states
        What each state adds to the whitened residual, by state, output and frequency.
    state_gram
        The Gram matrix of `states`.
    """

    batch: Batch
    effects: ComplexArray
    states: ComplexArray
    state_gram: Array

    @cached_property
    def _cells(self) -> ComplexArray:
        return self.effects[self.batch.incomplete]

    @cached_property
    def _factor(self) -> Array:
        """The Cholesky factor of the information, or NaN."""
        count = len(self.states)
        information = np.zeros((count + len(self.batch.times),) * 2, order="F")
        information[:count, :count] = self.state_gram + np.eye(count)
        if self.batch.times.size:
            weights = fourier.product(self._cells.conj(), self._cells.transpose(1, 0, 2))
            information[count:, count:] = self.batch.cell_gram(weights) + self.batch.precision
            information[count:, :count] = self._on_cells(self.states)
        if not information.size:
            return information
        factor, failed = linalg.lapack.dpotrf(information, lower=True, overwrite_a=True)
        return np.asarray(factor * np.nan if failed else factor)

    @cached_property
    def _solution(self) -> tuple[Array, ComplexArray]:
        raw = fourier.product(self.batch.signals.transpose(1, 0, 2), self.effects)
        return self.fitted(raw)

    @property
    def mean(self) -> Array:
        """The posterior mean of each unknown in each record."""
        return self._solution[0]

    @property
    def residuals(self) -> ComplexArray:
        """The whitened residuals at the posterior mean, by record, output and frequency."""
        return self._solution[1]

    @cached_property
    def covariance(self) -> Array:
        """The posterior covariance of the unknowns, which is the same in every record."""
        if not self._factor.size:
            return self._factor
        lower = linalg.lapack.dpotri(self._factor, lower=True)[0]
        whole = lower + lower.T
        np.fill_diagonal(whole, np.diagonal(lower))
        return np.asarray(whole)

    @property
    def deviance(self) -> float:
        """The sum of squares, and the log determinant of the information."""
        states, cells = np.split(self.mean, [len(self.states)])
        squares = np.vdot(self.residuals, self.residuals).real + np.sum(states**2)
        squares += np.sum(cells * (self.batch.precision @ cells))
        return float(squares + 2 * self.batch.records * np.log(np.diagonal(self._factor)).sum())

    @cached_property
    def signals(self) -> ComplexArray:
        """The spectra of the batch, with each empty cell at its posterior mean."""
        signals = self.batch.signals.copy()
        if self.batch.times.size:
            signals[self.batch.incomplete] += self.batch.of_cells(self.mean[len(self.states) :])
        return signals

    def fitted(self, raw: ComplexArray) -> tuple[Array, ComplexArray]:
        """The unknowns that best cancel some whitened signals, and the signals that remain."""
        values = -solve_lower(self._factor, self._explained(raw), transposed=True)
        states, cells = np.split(values, [len(self.states)])
        left = raw + mixed(states.T, self.states)
        if cells.size:
            left += fourier.product(self.batch.of_cells(cells).transpose(1, 0, 2), self._cells)
        return values, left

    def gram(self, columns: ComplexArray) -> Array:
        """The Gram matrix of changes in the whitened residuals, with the unknowns eliminated.

        `columns` is indexed by change, record, output and frequency.
        """
        flat = columns.reshape(len(columns), -1)
        explained = self._explained(columns.reshape(-1, *columns.shape[2:]))
        explained = explained.T.reshape(len(columns), -1)
        return np.asarray(fourier.products(flat, flat) - explained @ explained.T)

    def covariances(self) -> tuple[ComplexArray, ComplexArray]:
        """The posterior covariance of the residual with each state and each incomplete signal."""
        count, covariance = len(self.states), self.covariance
        with_states = mixed(covariance[:count, :count], self.states)
        if not self.batch.times.size:
            return with_states, self._cells
        cross = self.batch.of_cells(covariance[count:, :count])
        with_states += fourier.product(cross.transpose(1, 0, 2), self._cells)
        among = self.batch.cell_spectrum(covariance[count:, count:])
        with_cells = fourier.product(among.conj(), self._cells)
        return with_states, with_cells + fourier.product(cross.conj(), self.states)

    def _explained(self, raw: ComplexArray) -> Array:
        """The components of some whitened signals along the unknowns, made orthonormal."""
        size = raw[0].size
        along = fourier.products(self.states.reshape(-1, size), raw.reshape(-1, size))
        if self.batch.times.size:
            along = np.vstack([along, self._on_cells(raw)])
        return solve_lower(self._factor, along)

    def _on_cells(self, raw: ComplexArray) -> Array:
        return self.batch.at_cells(fourier.product(self._cells.conj(), raw.transpose(1, 0, 2)))


def mixed(weights: Array, spectra: ComplexArray) -> ComplexArray:
    """Real combinations of some vector signals."""
    flat = spectra.reshape(len(spectra), int(np.prod(spectra.shape[1:])))
    return fourier.combine(weights, flat).reshape(len(weights), *spectra.shape[1:])
