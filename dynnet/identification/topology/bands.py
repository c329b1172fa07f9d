"""The data as cross-spectra in frequency bands, so that the search's work does not grow with N."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import fft, signal

from dynnet.identification.topology import kernels
from dynnet.identification.topology.kernels import Kernel
from dynnet.numerics.arrays import Array, ComplexArray, Indices

# In the lowest `1 / _LOW` of the frequency range, a band's width is proportional to its frequency,
# to resolve slow poles. Empirical.
_LOW = 12
# The share of a record that is tapered against leakage, and the fewest samples tapered. Empirical.
_TAPER, _LEAST_FADED = 0.06, 20


@attrs.frozen(eq=False, slots=False)
class SpectrumBands:
    """Bands of the positive Fourier frequencies of `length` samples.

    `starts` has each band's first index, and `samples` is the effective number of samples.
    """

    length: int
    starts: Indices
    samples: float
    _products: dict[tuple[str, str], tuple[Array, Array]] = attrs.field(init=False, factory=dict)

    @classmethod
    def of(cls, lengths: Sequence[int], bands: int, dispersion: float) -> "SpectrumBands":
        """Bands for records of these lengths. The widest span ``1 / bands`` of the frequencies.

        With the taper h, the effective number of samples is ``(Σ h²)² / Σ h⁴ / dispersion``.
        """
        count, starts = sum(lengths) // 2, [0]
        widest = max(round(count / bands), 1)
        while (end := starts[-1] + min(int(_LOW / bands * starts[-1]) + 1, widest)) < count:
            starts.append(end)
        taper = _taper(lengths)
        samples = np.sum(taper**2) ** 2 / np.sum(taper**4)
        return cls(sum(lengths), np.array(starts), float(samples / dispersion))

    @cached_property
    def widths(self) -> Indices:
        """How many Fourier frequencies each band has."""
        return np.diff(self.starts, append=self.length // 2)

    @cached_property
    def weights(self) -> Array:
        """The effective number of samples in each band."""
        return np.asarray(self.samples * self.widths / self.widths.sum())

    @cached_property
    def frequencies(self) -> Array:
        """The middle of each band, in radians per sample."""
        return 2 * np.pi * (self.starts + (self.widths + 1) / 2) / self.length

    @cached_property
    def shapes(self) -> dict[str, ComplexArray]:
        """The frequency responses of each shape's basis, as (band, coefficient)."""
        return {one: self.delays.T @ kernels.impulse_responses(one) for one in kernels.SHAPES}

    @cached_property
    def delays(self) -> ComplexArray:
        """The frequency response of each delay, as (delay, band)."""
        return np.exp(-1j * np.outer(np.arange(kernels.LENGTH), self.frequencies))

    def products(self, one: str, other: str) -> tuple[Array, Array]:
        """``a b̄`` and ``a b`` for every response a of one basis and b of another.

        A complex row over the bands, viewed as real numbers, times either is the real part of its
        sum with them.
        """
        if (one, other) not in self._products:
            first, second = self.shapes[one].T.conj()[:, None], self.shapes[other].T
            both = (np.ascontiguousarray(first * b).view(float) for b in (second, second.conj()))
            same, opposite = (each.reshape(-1, each.shape[2]).T for each in both)
            self._products[one, other] = same, opposite
        return self._products[one, other]

    def basis(self, kernel: Kernel) -> ComplexArray:
        """The frequency responses of a kernel's basis, as (band, coefficient)."""
        delay = kernel.scale * self.delays[kernel.delay]
        return np.asarray(delay[:, None] * self.shapes[kernel.shape])

    def transforms(self, records: Sequence[Array]) -> ComplexArray:
        """The Fourier transforms, as (signal, frequency), of records given as (signal, time).

        The records are tapered and joined end to end. A product of transforms is a periodogram.
        """
        taper = _taper([one.shape[1] for one in records])
        joined = np.hstack([one - one.mean(axis=1, keepdims=True) for one in records])
        return np.asarray(fft.rfft(joined * taper)[:, 1:] / np.sqrt(taper @ taper))

    def spectra(self, transforms: ComplexArray, others: ComplexArray) -> ComplexArray:
        """The mean cross-periodogram in each band, as (band, signal, other)."""
        pieces = (np.split(one, self.starts[1:], axis=1) for one in (transforms, others.conj()))
        return np.array([a @ b.T / a.shape[1] for a, b in zip(*pieces, strict=True)])

    def means(self, values: Array) -> Array:
        """The mean in each band of values whose last axis is the frequency."""
        return np.asarray(np.add.reduceat(values, self.starts, axis=-1) / self.widths)

    def response(self, kernel: Kernel, theta: Array) -> ComplexArray:
        """The response of a kernel with the coefficients θ, at every Fourier frequency."""
        taps = kernel.scale * kernels.impulse_responses(kernel.shape) @ theta
        lags = (kernel.delay + np.arange(len(taps))) % self.length
        return np.asarray(fft.rfft(np.bincount(lags, taps, self.length))[1:])


def _taper(lengths: Sequence[int]) -> Array:
    shares = (min(max(_TAPER, _LEAST_FADED / one), 1.0) for one in lengths)
    return np.concatenate(list(map(signal.windows.tukey, lengths, shares)))
