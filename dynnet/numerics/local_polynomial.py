"""A frequency response from the data alone, by the local polynomial method with instruments.

Over a narrow band of the discrete Fourier transform, ``Y(k) = Σ G_i(k) U_i(k) + T(k) + V(k)``, and
the responses G_i and the transient T are nearly quadratic in k. Least squares then gives G_i at the
band's centre without leakage (Pintelon, Schoukens, Vandersteen and Barbé, Mechanical Systems and
Signal Processing, 2010). With instruments it is two-stage least squares.
"""

from collections.abc import Sequence
from itertools import pairwise

import attrs
import numpy as np
from scipy import linalg

from dynnet.numerics.arrays import Array, ComplexArray, Indices

# Coefficients of each local polynomial, which is thus quadratic.
_TERMS = 3
# Points of the logarithmic grid of frequencies. An empirical choice.
_POINTS = 60
# Complex degrees of freedom left for the noise in the narrowest band, even with one more term.
_LEAST_FREEDOM = 6
# A band is widened at most to its own frequency or, if that is low, to this share of all lines.
_LOW_SHARE = 1 / 32
# A band is doubled while its estimate agrees with that of each narrower band to within this
# multiple of the sum of their standard errors. An empirical choice.
_AGREEMENT = 1.5
# Noise alone seldom makes a squared change more than this multiple of its mean.
_CHANGE_FACTOR = 2.0
# The most frequency lines in one band. An empirical choice.
_MOST_LINES = 4096
# Relative singular value below which regressors count as collinear.
_COLLINEAR = 1e-10


@attrs.frozen(eq=False)
class Spectra:
    """The lines of some experiments in order of frequency, with a column for each signal."""

    angles: Array
    experiments: Indices
    output: ComplexArray
    inputs: ComplexArray
    instruments: ComplexArray

    @classmethod
    def of(cls, records: Sequence[Array], inputs: int) -> "Spectra":
        """The rows of a record are the output, so many inputs, and then the instruments."""
        angles = [2 * np.pi * np.fft.rfftfreq(one.shape[1])[1:] for one in records]
        lines = np.hstack([np.fft.rfft(one, norm="ortho")[:, 1:] for one in records])
        order = np.argsort(np.concatenate(angles), kind="stable")
        owners = np.repeat(np.arange(len(records)), list(map(len, angles)))[order]
        output, driving, instruments = np.hsplit(lines.T[order], [1, 1 + inputs])
        return cls(np.concatenate(angles)[order], owners, output, driving, instruments)

    @property
    def narrowest(self) -> int:
        """The fewest lines in a band."""
        unknowns = self.instruments.shape[1] + len(np.unique(self.experiments))
        return (_TERMS + 1) * int(unknowns) + _LEAST_FREEDOM


@attrs.frozen
class LocalEstimate:
    """The response to the first input at one frequency."""

    angle: float
    width: int
    response: complex
    variance: float
    """The variance of the complex error; infinite if the band does not determine the response."""
    freedom: int
    coherence: float
    """The partial coherence of the output with the first instrument, given the others."""


def local_estimates(spectra: Spectra) -> list[LocalEstimate]:
    """An estimate at the best excited line in each of some logarithmically spaced intervals."""
    least, count = spectra.narrowest, len(spectra.angles)
    edges = np.unique(np.geomspace(2, count + 1, _POINTS).round().astype(int) - 1).tolist()
    found = []
    for begin, end in pairwise(edges):
        centre = begin + int(np.abs(spectra.instruments[begin:end, 0]).argmax())
        tried, width = [_estimate(spectra, centre, least)], 2 * least
        while width <= min(max(centre, count * _LOW_SHARE), _MOST_LINES):
            wider = _estimate(spectra, centre, width)
            if any(_differ(wider, one) for one in tried):
                # The last band is half as wide as one that shows a bias, and may have some too.
                tried = tried[:-1] or tried
                break
            tried, width = [*tried, wider], 2 * width
        found.append(_with_bias(spectra, centre, min(tried, key=lambda one: one.variance)))
    return found


def _with_bias(spectra: Spectra, centre: int, estimate: LocalEstimate) -> LocalEstimate:
    """Add a squared bias to the variance, estimated from the change that one more term makes.

    The part of that change which noise explains is subtracted. This is our own heuristic.
    """
    finer = _estimate(spectra, centre, estimate.width, _TERMS + 1)
    if not np.isfinite(finer.variance):
        return attrs.evolve(finer, coherence=estimate.coherence)
    change = abs(finer.response - estimate.response) ** 2
    bias = change - _CHANGE_FACTOR * max(finer.variance - estimate.variance, 0.0)
    return attrs.evolve(estimate, variance=estimate.variance + max(bias, 0.0))


def _differ(wide: LocalEstimate, narrow: LocalEstimate) -> bool:
    reach = _AGREEMENT * (narrow.variance**0.5 + wide.variance**0.5)
    return bool(abs(wide.response - narrow.response) > reach)


def _estimate(spectra: Spectra, centre: int, width: int, terms: int = _TERMS) -> LocalEstimate:
    begin = int(np.clip(centre - width // 2, 0, len(spectra.angles) - width))
    band, angle = slice(begin, begin + width), float(spectra.angles[centre])
    offsets = spectra.angles[band] - angle
    powers = np.vander(offsets / np.abs(offsets).max(), terms, increasing=True)

    def expanded(columns: ComplexArray) -> ComplexArray:
        return np.asarray(columns[:, :, None] * powers[:, None]).reshape(width, -1)

    owners = spectra.experiments[band]
    transients = _basis(expanded((owners[:, None] == np.unique(owners)).astype(complex)))
    output = _without(transients, spectra.output[band])
    inputs, instruments = (
        _without(transients, expanded(one[band])) for one in (spectra.inputs, spectra.instruments)
    )
    room, basis = width - transients.shape[1], _basis(instruments)
    explained = basis.conj().T @ inputs
    # The weights give the first coefficient, whether or not the others are determined.
    own = _without(_basis(explained[:, 1:]), explained[:, :1])
    strength = _squares(own)
    if strength <= _COLLINEAR**2 * width or room <= basis.shape[1]:
        return LocalEstimate(angle, width, complex(np.nan, np.nan), np.inf, 1, 0.0)
    projected = basis.conj().T @ output
    response = (own.conj().T @ projected).item() / strength
    residual = output - inputs @ np.linalg.lstsq(explained, projected, rcond=_COLLINEAR)[0]
    freedom, others = room - min(explained.shape), _basis(instruments[:, terms:])
    left, before = (
        _squares(_without(one, output)) / (room - one.shape[1]) for one in (basis, others)
    )
    coherence = max(1 - left / before, 0.0) if before else 0.0
    return LocalEstimate(
        angle, width, response, _squares(residual) / freedom / strength, freedom, coherence
    )


def _basis(columns: ComplexArray) -> ComplexArray:
    """An orthonormal basis of the numerical range of `columns`, which have about unit variance."""
    if not columns.size:
        return columns[:, :0]
    vectors, values, _ = linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")
    return np.asarray(vectors[:, values > _COLLINEAR * max(values[0], 1.0)])


def _without(basis: ComplexArray, columns: ComplexArray) -> ComplexArray:
    return np.asarray(columns - basis @ (basis.conj().T @ columns))


def _squares(values: ComplexArray) -> float:
    return float(np.vdot(values, values).real)
