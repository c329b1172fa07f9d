"""Periodograms, averaged over bands of frequencies that may come from several records."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from dynnet.numerics.arrays import Array, ComplexArray
from dynnet.numerics.fourier import Frequencies, Grid
from dynnet.numerics.rational import outside

# There are at least this many times √N bands. A response then varies within a band by a share of
# its power that falls as 1 / N.
_BANDS = 0.6
# The most even bands, and the least for each coefficient of a polynomial. Empirical choices.
_MOST_BANDS = 256
_BANDS_PER_LAG = 4
# Only a root beyond this radius makes a peak that is narrower than a band.
_PEAK_RADIUS = 0.9

_Values = TypeVar("_Values", Array, ComplexArray)


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """The conjugate transpose in each band, which is the first axis."""
    return matrices.conj().transpose(0, 2, 1)


class Periodogram(Frequencies):
    """Bands within which some `polynomials` in q⁻¹ are smooth, and so are their reciprocals.

    Attributes
    ----------
    weights
        How many of the samples each band stands for.
    """

    def __init__(self, grids: Sequence[Grid], polynomials: Iterable[Array]) -> None:
        angles = np.concatenate([grid.angles for grid in grids])
        self._order = np.argsort(angles, kind="stable")
        angles, shares = angles[self._order], np.concatenate([grid.shares for grid in grids])
        edges = _edges(2 * len(angles), polynomials)
        self._starts = np.unique(np.searchsorted(angles[:-1], edges))
        self._sizes = np.diff(self._starts, append=len(angles))
        self.weights: Array = np.add.reduceat(2 * shares[self._order] ** 2, self._starts)
        super().__init__(np.add.reduceat(angles, self._starts) / self._sizes)

    def of(self, spectra: ComplexArray) -> ComplexArray:
        """The cross-periodogram matrix in each band. A row of `spectra` concatenates the grids."""
        ordered = spectra[:, self._order]
        conjugate = ordered.conj().T
        spans = (slice(*ends) for ends in pairwise([*self._starts.tolist(), len(self._order)]))
        sums = np.array([ordered[:, span] @ conjugate[span] for span in spans])
        return np.asarray(sums / self.weights[:, None, None])

    def at_frequencies(self, values: ComplexArray) -> ComplexArray:
        """A value for each band, repeated at its frequencies."""
        result = np.empty(len(self._order), dtype=complex)
        result[self._order] = np.repeat(values, self._sizes)
        return result

    def spread(self, sums: _Values, grid: Grid) -> _Values:
        """Sums over the bands, shared out among the frequencies of another grid."""
        share = self.weights.sum() / len(grid.angles)
        spread: _Values = np.interp(grid.angles, self.angles, sums / self.weights) * share
        return spread

    def response(self, num: Array, den: Array) -> ComplexArray:
        """``num / den`` at the centre of each band."""
        return self.polynomial(num) / self.polynomial(den)


def _edges(samples: int, polynomials: Iterable[Array]) -> Array:
    """Even bands that resolve dead times and resonances, and finer ones for slow roots."""
    count, slowest = _BANDS * samples**0.5, 1.0
    for polynomial in polynomials:
        count = max(count, _BANDS_PER_LAG * len(polynomial))
        for root in outside(polynomial, _PEAK_RADIUS) if polynomial[0] == 1 else ():
            width = max(abs(1 - abs(root)), 1 / samples)
            if abs(np.angle(root)) < 1 - _PEAK_RADIUS:
                slowest = min(slowest, width)
            else:
                count = max(count, 2 * np.pi / width)
    even = np.linspace(0, np.pi, int(min(count, _MOST_BANDS)), endpoint=False)
    fine = slowest / 2 * 1.3 ** np.arange(64)
    return np.append(even, fine[fine < min(3 * even[1], 1 - _PEAK_RADIUS + even[1])])
