"""Lagged covariances, from which every regression is built without its regressor matrix."""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from scipy import fft, linalg

from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.filtering import stretch

_VALUES_AT_A_TIME = 1 << 18
_LEAST_BLOCKS_AT_A_TIME = 32


@attrs.frozen(eq=False)
class TrendedSignals:
    """Signals sampled together, and trends (a constant, transients) that regressions ignore."""

    signals: Array
    trends: Array

    @property
    def samples(self) -> int:
        """The length of each signal."""
        return int(self.signals.shape[1])

    def between(self, begin: int, end: int) -> "TrendedSignals":
        """A stretch of the record."""
        return TrendedSignals(self.signals[:, begin:end], self.trends[:, begin:end])

    def detrended(self, start: int = 0) -> Array:
        """The signals without their trends from `start` on, and zero before."""
        return without_trends(np.array(self.signals, dtype=float, order="C"), self.trends, start)


@attrs.frozen(eq=False)
class BorrowedRecord:
    """A record whose signals stay in the arrays that they came from."""

    signals: tuple[Array, ...]
    trends: Array

    @property
    def samples(self) -> int:
        """The length of each signal."""
        return int(self.trends.shape[1])

    def between(self, begin: int, end: int) -> "BorrowedRecord":
        """A stretch of the record."""
        signals = tuple(values[begin:end] for values in self.signals)
        return BorrowedRecord(signals, self.trends[:, begin:end])


def without_trends(signals: Array, trends: Array, start: int = 0) -> Array:
    """`signals` less their `trends` from `start` on, and zero before. It may overwrite them."""
    basis = _trend_basis(trends, start)
    if signals.size:
        amounts = basis @ signals.T
        signals = linalg.blas.dgemm(-1.0, basis.T, amounts, 1.0, signals.T, overwrite_c=True).T
    signals[:, :start] = 0.0
    return signals


def _trend_basis(trends: Array, start: int) -> Array:
    used = trends[:, start:]
    if len(used) == 1:
        directions = used / np.linalg.norm(used)
    else:
        columns, small = linalg.qr(used.T, mode="economic", check_finite=False)
        turn, sizes, _ = np.linalg.svd(small, full_matrices=False)
        directions = turn[:, sizes > 1e-11 * sizes[0]].T @ columns.T
    return np.concatenate([np.zeros((len(directions), start)), directions], axis=1)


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
    _overhang: Array
    """Indexed by signal, lag and row."""
    lags: int
    rows: int
    """How many rows count, less one for each trend."""
    _samples: int
    """The total length of the records that were long enough to count."""

    @classmethod
    def of(
        cls,
        records: Sequence[TrendedSignals | BorrowedRecord],
        lags: int,
        start: int | None = None,
        known: "LagMoments | None" = None,
    ) -> "LagMoments":
        """Moments up to `lags`, over the samples of each record from `start` (`lags`) on.

        `known` moments of the records' first signals save work, if they reach far enough.
        """
        start = lags if start is None else start
        count = len(records[0].signals)
        records = [record for record in records if record.samples > start]
        samples = sum(record.samples for record in records)
        correlations, old = np.zeros((lags + 1, count, count)), 0
        if known is not None and known.lags >= lags and known._samples == samples:
            old = known._correlations.shape[1]
            correlations[:, :old, :old] = known._correlations[known.lags :][: lags + 1]
        overhang, rows = [], 0
        for record in records:
            basis = _trend_basis(record.trends, start)
            both = _correlate([*record.signals, *basis], lags, old)
            correlations += both[:, :count, :count]
            overhang.append(both[:, count:, :count].transpose(2, 0, 1))
            for begin, end in [(0, start), (record.samples, record.samples + lags)]:
                index = np.arange(end - begin) + np.arange(lags, -1, -1)[:, None]
                overhang.append(stretch(record.signals, begin - lags, end).take(index, axis=1))
            rows += record.samples - start - len(basis)
        two_sided = np.concatenate([correlations[:0:-1].transpose(0, 2, 1), correlations])
        return cls(two_sided, np.concatenate(overhang, axis=2), lags, rows, samples)

    def mixed(self, mixing: Array) -> "LagMoments":
        """The moments of ``mixing @ signals``, without another pass over the data."""
        overhang = np.tensordot(mixing, self._overhang, 1)
        correlations = mixing @ self._correlations @ mixing.T
        return attrs.evolve(self, correlations=correlations, overhang=overhang)

    def gram(self, regressors: Indices) -> Array:
        """ΦᵀΦ, where Φ has one column for each (signal, lag) row of `regressors`."""
        signals, lags = regressors.T
        count = self._correlations.shape[1]
        # The flat position of [lags + lag_b - lag_a, a, b] is a sum of a part for a and for b.
        first = ((self.lags - lags) * count + signals) * count
        second = lags * count * count + signals
        overhang = self._overhang[signals, lags]
        gram: Array = self._correlations.take(first[:, None] + second)
        gram -= overhang @ overhang.T
        return gram


def _correlate(signals: Sequence[Array], lags: int, old: int) -> Array:
    """Σ_t a(t) b(t - lag) of zero-padded signals, indexed by lag, a and b.

    Pairs among the first `old` signals are left at zero.

    The record is cut into blocks, and an FFT of each gives its circular correlation. That wrongly
    pairs the start of a block with its own end, so those products are then replaced by products
    with the end of the previous block.
    """
    count, samples = len(signals), len(signals[0])
    length = _block_length(lags, samples)
    blocks = -(-samples // length)
    passes = max(1, blocks // max(_LEAST_BLOCKS_AT_A_TIME, _VALUES_AT_A_TIME // (length * count)))
    spectrum = np.zeros((length // 2 + 1, count - old, count), dtype=complex)
    heads, tails = np.empty((2, count, lags, blocks))
    for index in range(passes):
        begin, end = blocks * index // passes, blocks * (index + 1) // passes
        chunk = stretch(signals, begin * length, end * length).reshape(count, -1, length)
        heads[:, :, begin:end] = chunk[:, :, :lags].transpose(0, 2, 1)
        tails[:, :, begin:end] = chunk[:, :, length - lags :].transpose(0, 2, 1)
        # On real and imaginary parts the products are faster, and need no conjugated copy.
        parts = np.ascontiguousarray(fft.rfft(chunk.T, axis=0)).view(float)
        products = (parts[:, :, 2 * old :].transpose(0, 2, 1) @ parts).view(complex)
        spectrum += products[:, ::2]
        spectrum -= 1j * products[:, 1::2]
    # That is the spectrum of b against a, so the lags of a against b come from the end.
    circular = fft.irfft(spectrum, length, axis=0)
    correlations = np.zeros((lags + 1, count, count))
    correlations[:, old:] = circular[-np.arange(lags + 1)]
    correlations[:, :old, old:] = circular[: lags + 1, :, :old].transpose(0, 2, 1)

    tails[:, :, 1:] -= tails[:, :, :-1]
    heads, tails = heads.reshape(count, -1), tails.reshape(count, -1).T
    for lag in range(1, lags + 1):
        early, late = heads[:, : lag * blocks], tails[-lag * blocks :]
        correlations[lag, old:] -= early[old:] @ late
        if old:
            correlations[lag, :old, old:] -= early[:old] @ late[:, old:]
    return correlations


def _block_length(lags: int, samples: int) -> int:
    """An FFT length that balances the corrections at block ends against the inverse transform."""
    multiple = min(max(samples**0.5 / 20, 1.0), 12.0)
    return max(64, 1 << int(multiple * lags).bit_length())
