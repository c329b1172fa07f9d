"""Filters on long records, in memory that does not grow with the filter's length."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from dynnet.numerics.arrays import Array
from dynnet.numerics.rational import from_roots, impulse_response

_VALUES_AT_A_TIME = 1 << 16
_LEAST_WINDOWS_AT_A_TIME = 16


def window_length(lags: int) -> int:
    """An FFT length at which an overlap of `lags` samples wastes little."""
    return max(64, 1 << (4 * lags).bit_length())


def windows(signals: Sequence[Array], lags: int) -> Iterator[Array]:
    """Cut zero-padded signals into windows that overlap by `lags` samples.

    Yields a few at a time, indexed by signal, window and sample. Without their first `lags`
    samples the windows tile the record.
    """
    count, samples = len(signals), len(signals[0])
    length = window_length(lags)
    hop = length - lags
    stride = hop * max(_LEAST_WINDOWS_AT_A_TIME, _VALUES_AT_A_TIME // (length * count))
    for begin in range(0, samples, stride):
        end = min(begin + stride, samples)
        history = min(lags, begin)
        chunk = np.zeros((count, lags + -(-(end - begin) // hop) * hop))
        for row, values in zip(chunk, signals, strict=True):
            row[lags - history : lags + end - begin] = values[begin - history : end]
        yield sliding_window_view(chunk, length, axis=1)[:, ::hop]


def apply_responses(responses: Array, signals: Sequence[Array]) -> Array:
    """Filter `signals` from rest by impulse responses indexed by output, signal and lag."""
    lags = responses.shape[2] - 1
    length = window_length(lags)
    gains = np.ascontiguousarray(fft.rfft(responses, length).transpose(2, 0, 1))
    parts = []
    for chunk in windows(signals, lags):
        spectra = gains @ np.ascontiguousarray(fft.rfft(chunk).transpose(2, 0, 1))
        filtered = fft.irfft(spectra.transpose(1, 2, 0), length)[:, :, lags:]
        parts.append(filtered.reshape(len(responses), chunk.shape[1] * (length - lags)))
    return np.concatenate(parts, axis=1)[:, : len(signals[0])]


def bounded_filter(num: Array, den: Array, values: Array) -> Array:
    """A solution of ``den y = num values`` that stays bounded even if `den` is unstable.

    It differs from the output of a filter that was already running by `free_responses`.
    """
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
