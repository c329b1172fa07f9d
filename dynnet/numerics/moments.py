"""Lagged covariances, from which every regression is built without its regressor matrix."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy import fft

from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.filtering import window_length, windows


@attrs.frozen(eq=False)
class Record:
    """Signals sampled together, and trends (a constant, transients) that regressions ignore."""

    signals: Array
    trends: Array

    @property
    def samples(self) -> int:
        """The length of each signal."""
        return int(self.signals.shape[1])

    def between(self, begin: int, end: int) -> "Record":
        """A stretch of the record."""
        return Record(self.signals[:, begin:end], self.trends[:, begin:end])

    def trend_basis(self, start: int = 0) -> Array:
        """Orthonormal rows that span the trends from `start` on, and are zero before."""
        trends = self.trends[:, start:]
        if len(trends) == 1:
            directions = trends / np.linalg.norm(trends)
        else:
            _, sizes, directions = np.linalg.svd(trends, full_matrices=False)
            directions = directions[sizes > 1e-11 * sizes[0]]
        return np.pad(directions, ((0, 0), (start, 0)))

    def detrended(self, start: int = 0) -> Array:
        """The signals without their trends from `start` on, and zero before."""
        basis = self.trend_basis(start)
        result = -(self.signals @ basis.T) @ basis
        result += self.signals
        result[:, :start] = 0.0
        return result


def columns(signals: Iterable[int], lags: Iterable[int]) -> Indices:
    """Regressors as (signal, lag) rows: each of `signals` at the first lag, then at the next."""
    chosen = list(signals)
    return np.array([(one, lag) for lag in lags for one in chosen], dtype=int).reshape(-1, 2)


@attrs.frozen(eq=False)
class LagMoments:
    """Sums of products of lagged, detrended signals over the complete rows of some records.

    The Gram matrix of zero-padded signals is block Toeplitz. The exact one is that, less the
    few rows that reach outside a record, less the projections on the trends.
    """

    _correlations: Array
    _excess_rows: Array
    lags: int
    rows: int
    """How many rows count, less one for each trend."""

    @classmethod
    def of(cls, records: Sequence[Record], lags: int, start: int | None = None) -> "LagMoments":
        """Moments up to `lags`, over the samples of each record from `start` (`lags`) on."""
        start = lags if start is None else start
        count = len(records[0].signals)
        correlations = np.zeros((lags + 1, count, count))
        excess, rows = [], 0
        for record in records:
            if record.samples <= start:
                continue
            basis = record.trend_basis(start)
            both = _correlate([*record.signals, *basis], lags)
            correlations += both[:, :count, :count]
            excess.append(both[:, count:, :count].transpose(1, 2, 0))
            times = np.r_[:start, record.samples : record.samples + lags]
            index = times[:, None] - np.arange(lags + 1)
            inside = (index >= 0) & (index < record.samples)
            excess.append((record.signals[:, index * inside] * inside).transpose(1, 0, 2))
            rows += record.samples - start - len(basis)
        two_sided = np.concatenate([correlations[:0:-1].transpose(0, 2, 1), correlations])
        return cls(two_sided, np.concatenate(excess), lags, rows)

    def gram(self, regressors: Indices) -> Array:
        """ΦᵀΦ, where Φ has one column for each (signal, lag) row of `regressors`."""
        signals, lags = regressors.T
        count = self._correlations.shape[1]
        # The flat position of [lags + lag_b - lag_a, a, b] is a sum of a part for a and for b.
        first = ((self.lags - lags) * count + signals) * count
        second = lags * count * count + signals
        excess = self._excess_rows[:, signals, lags]
        return np.asarray(self._correlations.take(first[:, None] + second) - excess.T @ excess)


def _correlate(signals: Sequence[Array], lags: int) -> Array:
    """Σ_t a(t) b(t - lag) of zero-padded signals, indexed by lag, a and b."""
    length = window_length(lags)
    spectrum = np.zeros((length // 2 + 1, len(signals), len(signals)), dtype=complex)
    for chunk in windows(signals, lags):
        present = chunk.copy()
        present[:, :, :lags] = 0.0
        left = np.ascontiguousarray(fft.rfft(present).transpose(2, 0, 1))
        right = np.ascontiguousarray(fft.rfft(chunk).transpose(2, 1, 0))
        spectrum += left @ np.conjugate(right, out=right)
    return np.asarray(fft.irfft(spectrum, length, axis=0)[: lags + 1])
