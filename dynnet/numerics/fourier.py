"""Signals and filters at the frequencies of a record's discrete Fourier transform.

At those frequencies filtering is multiplication, whether the filter is stable or not. The product
differs from the filter's output only by a free response, so it is exact once the initial state is
estimated.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from dynnet.numerics.arrays import Array, ComplexArray, Mask, spans_of


class Frequencies:
    """Some `angles` on the unit circle, with the powers of q⁻¹ there kept for reuse."""

    def __init__(self, angles: Array) -> None:
        self.angles = angles
        self._delays = np.zeros((0, len(angles)), dtype=complex)

    def delays(self, first: int, end: int) -> ComplexArray:
        """q⁻ⁱ for i from `first` up to `end`, one to a row."""
        # Read once, as another thread may replace it.
        known = self._delays
        if end > len(known):
            known = self._delays = np.exp(-1j * np.outer(np.arange(end + 8), self.angles))
        return known[first : max(end, first)]

    def polynomial(self, coefficients: Array) -> ComplexArray:
        """The values of a polynomial in q⁻¹ at the frequencies."""
        return combine(coefficients, self.delays(0, len(coefficients)))


class Grid(Frequencies):
    """The positive frequencies of a record. Leaving out zero removes each signal's offset."""

    def __init__(self, samples: int) -> None:
        super().__init__(2 * np.pi * np.arange(1, samples // 2 + 1) / samples)
        self.samples = samples
        # Each frequency also counts for its negative, except the Nyquist frequency.
        self.shares = np.where(2 * np.arange(1, samples // 2 + 1) == samples, np.sqrt(0.5), 1.0)

    def __reduce__(self) -> tuple[type["Grid"], tuple[int]]:
        return Grid, (self.samples,)

    @cached_property
    def ramp(self) -> ComplexArray:
        """The spectrum of a straight line, as a row."""
        return self.transform(np.linspace(0, 1, self.samples)[None])

    def transform(self, signals: Array) -> ComplexArray:
        """Spectra whose `products` are the sums of products of the signals less their means."""
        return np.asarray(fft.rfft(signals)[..., 1:] * (self.shares * np.sqrt(2 / self.samples)))

    def restore(self, spectra: ComplexArray) -> Array:
        """The signals, less their means, that `transform` turns into `spectra`."""
        whole = np.zeros((*spectra.shape[:-1], len(self.angles) + 1), dtype=complex)
        whole[..., 1:] = spectra / (self.shares * np.sqrt(2 / self.samples))
        return np.asarray(fft.irfft(whole, self.samples))

    def mean(self, responses: ComplexArray) -> Array:
        """The mean of `responses` over the unit circle. The lowest frequency stands in for zero."""
        return np.asarray(
            (2 * responses.real @ self.shares**2 + responses[..., 0].real) / self.samples
        )

    def reciprocal(self, coefficients: Array) -> ComplexArray:
        """The reciprocal of a polynomial in q⁻¹, finite even where that rounds to zero."""
        return np.asarray(1 / (self.polynomial(coefficients) + 1e-17j))


def combine(weights: Array, spectra: ComplexArray) -> ComplexArray:
    """``weights @ spectra`` for real weights, at half the cost of a complex product."""
    return np.asarray(weights @ spectra.view(float)).view(complex)


def products(left: ComplexArray, right: ComplexArray) -> Array:
    """The inner product of each row of `left` with each row of `right`."""
    return np.asarray(left.view(float) @ right.view(float).T)


def weighted_gram(rows: Sequence[ComplexArray], weights: ComplexArray) -> Array:
    """The Gram matrix of vector signals that each have one nonzero entry.

    ``rows[j]`` holds those whose entry is j. `weights` is a Hermitian matrix at each frequency,
    of which the upper triangle is read.
    """
    spans = spans_of(map(len, rows))
    gram = np.zeros((spans[-1].stop, spans[-1].stop))
    used = [index for index, block in enumerate(rows) if len(block)]
    for place, first in enumerate(used):
        for second in used[place:]:
            if weights[first, second, :3].any():
                block = products(rows[first], rows[second] * weights[first, second])
                gram[spans[first], spans[second]] = block
                gram[spans[second], spans[first]] = block.T
    return gram


def invert(matrix: ComplexArray, pattern: Mask) -> ComplexArray:
    """Invert, in place, a matrix at each frequency (the last axis) that is zero off `pattern`.

    The pivots are the diagonal's, so a sparse matrix stays sparse.
    """
    pattern = pattern.copy()
    for pivot in range(len(matrix)):
        factor = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        filled = np.flatnonzero(pattern[pivot]).tolist()
        for column in filled:
            matrix[pivot, column] *= factor
        for row in np.flatnonzero(pattern[:, pivot]).tolist():
            if row != pivot:
                factor = matrix[row, pivot].copy()
                matrix[row, pivot] = 0.0
                for column in filled:
                    matrix[row, column] -= factor * matrix[pivot, column]
                pattern[row] |= pattern[pivot]
    return matrix


def multiply(matrix: ComplexArray, vector: ComplexArray) -> ComplexArray:
    """A matrix times a vector at each frequency."""
    result = matrix[:, 0] * vector[0]
    for column in range(1, len(vector)):
        result += matrix[:, column] * vector[column]
    return np.asarray(result)


def product(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """A matrix times a matrix at each frequency. Entries of `left` that are zero are skipped."""
    result = np.zeros((len(left), *right.shape[1:]), dtype=complex)
    for row, column in np.argwhere(left[:, :, :3].any(axis=2)).tolist():
        result[row] += left[row, column] * right[column]
    return result


def adjoint(matrix: ComplexArray) -> ComplexArray:
    """The conjugate transpose at each frequency."""
    return np.conjugate(matrix.transpose(1, 0, 2), order="C")


def whitener(spectrum: ComplexArray) -> ComplexArray:
    """The inverse of the lower Cholesky factor of a spectrum at each frequency, or NaN."""
    count = len(spectrum)
    left, inverse = spectrum.copy(), np.zeros_like(spectrum)
    for pivot in range(count):
        size, later = left[pivot, pivot].real, slice(pivot + 1, None)
        inverse[pivot, pivot] = 1.0
        factors = left[later, pivot, None] / size
        left[later, later] -= factors * left[pivot, later]
        inverse[later, : pivot + 1] -= factors * inverse[pivot, : pivot + 1]
        inverse[pivot, : pivot + 1] /= np.sqrt(size)
    return inverse
