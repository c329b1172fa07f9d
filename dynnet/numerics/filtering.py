"""Filters on long records, in memory that does not grow with the filter's length."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft, linalg, signal

from dynnet.numerics.arrays import Array
from dynnet.numerics.rational import from_roots, impulse_response

_VALUES_AT_A_TIME = 1 << 16
_LEAST_WINDOWS_AT_A_TIME = 16


def stretch(signals: Array | Sequence[Array], begin: int, end: int) -> Array:
    """A copy of the samples from `begin` to `end`, with zeros outside the record."""
    first = max(begin, 0)
    last = max(min(end, len(signals[0])), first)
    chunk = np.empty((len(signals), end - begin))
    chunk[:, : first - begin] = 0.0
    chunk[:, last - begin :] = 0.0
    for row, values in zip(chunk[:, first - begin : last - begin], signals, strict=True):
        row[:] = values[first:last]
    return chunk


def apply_responses(responses: Array, signals: Sequence[Array]) -> Array:
    """Filter `signals` from rest by impulse responses indexed by output, signal and lag."""
    outputs, count, lags = len(responses), len(signals), responses.shape[2] - 1
    samples = len(signals[0])
    # Windows overlap by `lags` samples, which at this length wastes little.
    length = max(64, 1 << (4 * lags).bit_length())
    hop = length - lags
    stride = hop * max(_LEAST_WINDOWS_AT_A_TIME, _VALUES_AT_A_TIME // (length * count))
    gains = fft.rfft(responses.transpose(2, 0, 1), length, axis=0)
    result = np.empty((outputs, samples))
    for begin in range(0, samples, stride):
        size = min(stride, samples - begin)
        hops = -(-size // hop)
        chunk = stretch(signals, begin - lags, begin + hops * hop)
        row, step = chunk.strides
        windows = as_strided(chunk, (length, count, hops), (step, row, hop * step))
        spectra = gains @ fft.rfft(windows, axis=0)
        filtered = fft.irfft(spectra.transpose(1, 2, 0), length)[:, :, lags:]
        result[:, begin : begin + size] = filtered.reshape(outputs, hops * hop)[:, :size]
    return result


def divide(den: Array, values: Array) -> Array:
    """Filter short columns from rest by ``1 / den``, which is monic.

    As a banded triangular solve, this has a fraction of `scipy.signal.lfilter`'s overhead.
    """
    if len(den) == 1 or not values.size:
        return values
    band = np.empty((len(values), len(den)))
    band[:] = den
    quotient: Array = linalg.lapack.dtbtrs(band.T, values, "L", "N", "U")[0]
    return quotient


def bounded_filter(num: Array, den: Array, values: Array) -> Array:
    """A solution of ``den y = num values`` that stays bounded even if `den` is unstable.

    It differs from the output of a filter that was already running by `free_responses`.
    """
    if len(num) == len(den) == 1:
        return np.asarray(num[0] / den[0] * values)
    forward, backward = _split_by_growth(den, len(values))
    output = np.asarray(signal.lfilter(num, forward, values))
    if len(backward) == 1:
        return output
    advance = np.append(np.zeros(len(backward) - 1), 1.0)
    return np.asarray(signal.lfilter(advance, backward[::-1], output[::-1])[::-1])


def free_responses(den: Array, samples: int) -> list[Array]:
    """Signals that span what an unknown initial state and input offset add to ``1 / den``."""
    forward, backward = _split_by_growth(den, samples)
    responses = [np.cumsum(impulse_response(np.ones(1), forward, samples))]
    for order in range(1, len(forward)):
        responses.append(impulse_response(np.eye(order)[-1], forward, samples))
    for order in range(1, len(backward)):
        responses.append(impulse_response(np.eye(order)[-1], backward[::-1], samples)[::-1])
    return responses


def _split_by_growth(den: Array, samples: int) -> tuple[Array, Array]:
    """Factor `den` into poles that are safe to run forward over the record, and the rest."""
    poles = np.roots(den).astype(complex)
    growing = np.abs(poles) > 1 + 3 / samples
    if not growing.any():
        return den, np.ones(1)
    return from_roots(poles[~growing]), from_roots(poles[growing])
