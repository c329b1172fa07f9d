"""The logged signals as the observed-output likelihood uses them: spectra, and the empty cells."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import fft

from dynnet.data.dataset import Dataset, stacked
from dynnet.model.description import Model
from dynnet.numerics.arrays import Array, ComplexArray, Indices, Mask
from dynnet.numerics.autoregression import Autoregression
from dynnet.numerics.fourier import Grid, products
from dynnet.numerics.least_squares import solve_gram

# A longer record is cut up, which bounds the memory and loses a few samples at each cut.
MOST_SAMPLES = 1 << 13
# The work on a record grows with the cube of its empty cells. So it is cut into pieces with about
# `_CELLS` of them, as long as each sensor keeps `_LEAST_READINGS` readings in a piece, and in any
# case into pieces with about `_MOST_CELLS` or fewer.
_CELLS, _MOST_CELLS, _LEAST_READINGS = 500, 2000, 64
# From this length on, a record with empty cells gets a few more, up to a length with a fast FFT.
_PADDED = 256
# The prior variance of an empty cell over the variance of its signal: a nearly flat prior.
_WIDE = 1e6
# The order of the AR model that is the prior of an excitation's empty cells. An empirical choice.
_EXCITATION_ORDER = 8
# `Batch.sketch` keeps this many frequency values, which give the information to within about 5 %.
_SKETCH = 400


@attrs.frozen(eq=False, slots=False)
class Batch:
    """Records of one length that have the same cells empty.

    Attributes
    ----------
    signals
        The spectra of the measured nodes and then the excitations, by signal, record and
        frequency. An empty cell holds a guess, which does not affect the likelihood of a node.
    channels, times
        The signal and the sample of each empty cell.
    precision
        The inverse covariance of the prior of those cells, whose mean is their guesses.
    """

    grid: Grid
    signals: ComplexArray
    channels: Indices
    times: Indices
    precision: Array
    _probes: dict[tuple[int, int], ComplexArray] = attrs.field(init=False, factory=dict)

    @property
    def records(self) -> int:
        """The number of records."""
        return int(self.signals.shape[1])

    @cached_property
    def incomplete(self) -> Indices:
        """The signals that have an empty cell."""
        return np.unique(self.channels)

    @cached_property
    def _places(self) -> Indices:
        return np.searchsorted(self.incomplete, self.channels)

    @cached_property
    def _pairs(self) -> Indices:
        """For each pair of cells, the flat index of their signals and the lag between them."""
        lags = np.subtract.outer(self.times, self.times) % self.grid.samples
        signals = np.add.outer(self._places * len(self.incomplete), self._places)
        return np.asarray(signals * self.grid.samples + lags, dtype=np.int32)

    @cached_property
    def sketch(self) -> Array:
        """A few mixtures of the records, whose sums of products are on average those of all.

        The principal components of the records are added with random signs.
        """
        count = -(-_SKETCH // len(self.grid.angles))
        if count >= self.records:
            return np.eye(self.records)
        sizes = np.linalg.norm(self.signals, axis=(1, 2), keepdims=True) + 1e-300
        flat = (self.signals / sizes).transpose(1, 0, 2).reshape(self.records, -1)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, self.records))
        return np.asarray(signs @ np.linalg.eigh(products(flat, flat))[1].T / np.sqrt(count))

    def probe(self, records: int, outputs: int) -> ComplexArray:
        """A signal with a flat periodogram and random phases, for estimating a trace.

        It is scaled so that `records` records of it have the energy of unit white noise in all
        records of the batch.
        """
        if (records, outputs) not in self._probes:
            shape = records, outputs, len(self.grid.angles)
            phases = np.random.default_rng(int(self.times.sum())).random(shape)
            probe = np.sqrt(2) * self.grid.shares * np.exp(2j * np.pi * phases)
            if self.grid.samples % 2 == 0:
                probe[..., -1] = np.sign(phases[..., -1] - 0.5)
            self._probes[records, outputs] = probe * np.sqrt(self.records / records)
        return self._probes[records, outputs]

    def at_cells(self, spectra: ComplexArray) -> Array:
        """The values in the empty cells, from spectra whose first axis is `incomplete`."""
        return self.grid.restore(spectra)[self._places, :, self.times]

    def of_cells(self, values: Array) -> ComplexArray:
        """The adjoint of `at_cells`: the spectra of signals that are zero but in those cells."""
        signals = np.zeros((len(self.incomplete), values.shape[1], self.grid.samples))
        signals[self._places, :, self.times] = values
        return self.grid.transform(signals)

    def cell_gram(self, weights: ComplexArray) -> Array:
        """The Gram matrix of the cells, under a weight on the `incomplete` signals."""
        pulse = self.grid.shares * np.sqrt(2 / self.grid.samples)
        return np.asarray(self.grid.restore(weights * pulse).take(self._pairs))

    def cell_spectrum(self, covariance: Array) -> ComplexArray:
        """The expected periodogram of cells that have this covariance."""
        count, samples = len(self.incomplete), self.grid.samples
        by_lag = np.bincount(self._pairs.ravel(), covariance.ravel(), count**2 * samples)
        pulse = self.grid.shares * np.sqrt(2 / samples)
        return np.asarray(
            self.grid.transform(np.asarray(by_lag, float).reshape(count, count, -1)) * pulse
        )


def batches_of(
    model: Model,
    experiments: Sequence[Dataset],
    empty: Sequence[Mapping[str, Mask]],
    longest: int = MOST_SAMPLES,
) -> tuple[Batch, ...]:
    """The batches of some experiments, in which guesses fill the cells that `empty` marks."""
    names, outputs = model.measured + model.excitations, len(model.measured)
    signals = [stacked(data, names) for data in experiments]
    groups: dict[tuple[int, bytes], tuple[Mask, list[Array]]] = {}
    for values, marks in zip(signals, empty, strict=True):
        mask = np.array([marks.get(name, np.zeros(values.shape[1], bool)) for name in names])
        for piece, own in _pieces(values, mask, longest):
            groups.setdefault((own.shape[1], own.tobytes()), (own, []))[1].append(piece)
    variances = np.hstack([one - one.mean(axis=1, keepdims=True) for one in signals]).var(axis=1)
    grids: dict[int, Grid] = {}
    filters: dict[int, Array] = {}
    batches = []
    for (samples, _), (mask, pieces) in groups.items():
        grid = grids.setdefault(samples, Grid(samples))
        channels, times = np.nonzero(mask)
        precision = np.diag(1 / (_WIDE * variances[channels]))
        for channel in np.unique(channels[channels >= outputs]).tolist():
            if channel not in filters:
                filters[channel] = _autocorrelation([one[channel] for one in signals])
            cells, by_lag = np.flatnonzero(channels == channel), filters[channel]
            lags = np.abs(np.subtract.outer(times[cells], times[cells])) + len(by_lag) // 2
            precision[np.ix_(cells, cells)] += np.append(by_lag, 0.0).take(lags, mode="clip")
            for piece in pieces:
                _centre(piece[channel], times[cells], by_lag, precision[np.ix_(cells, cells)])
        most = max(MOST_SAMPLES // samples, 1)
        for begin in range(0, len(pieces), most):
            spectra = grid.transform(np.stack(pieces[begin : begin + most], axis=1))
            batches.append(Batch(grid, spectra, channels, times, precision))
    return tuple(batches)


def _pieces(signals: Array, mask: Mask, longest: int) -> Iterator[tuple[Array, Mask]]:
    """A record in pieces of one length, each less its means."""
    samples, cells = signals.shape[1], int(mask.sum())
    readings = int((~mask).sum(axis=1).min())
    wanted = min(-(-cells // _CELLS), readings // _LEAST_READINGS)
    count = max(-(-samples // MOST_SAMPLES), samples // longest, -(-cells // _MOST_CELLS), wanted)
    length = samples // count
    if cells and length >= _PADDED:
        length = int(fft.next_fast_len(-(-samples // count)))
    for begin in range(0, min(count * length, samples) if length > 2 else 0, length):
        piece = signals[:, begin : begin + length]
        padding = (0, 0), (0, length - piece.shape[1])
        yield (
            np.pad(piece - piece.mean(axis=1, keepdims=True), padding, "edge"),
            np.pad(mask[:, begin : begin + length], padding, constant_values=True),
        )


def _autocorrelation(records: Sequence[Array]) -> Array:
    """The autocorrelation of the AR filter that turns an excitation into unit white noise."""
    taps = Autoregression.of([one[None] for one in records], 1, _EXCITATION_ORDER).whitening[0, 0]
    return np.correlate(taps, taps, "full")


def _centre(values: Array, times: Indices, by_lag: Array, precision: Array) -> None:
    """Put an excitation's empty cells at their mean given its other samples, in place."""
    gradient = np.convolve(np.pad(values, len(by_lag) // 2, "edge"), by_lag, "valid")
    values[times] -= solve_gram(precision, gradient[times])
