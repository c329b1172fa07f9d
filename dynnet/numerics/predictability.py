"""A quick measure, for very many pairs, of how well one signal's past predicts another."""

import numpy as np
from scipy import fft, linalg

from dynnet.numerics.arrays import Array, Mask
from dynnet.numerics.least_squares import solve_gram

# The order of the autoregression that whitens each signal. An empirical choice.
_WHITENING_ORDER = 8
_WINDOW = 128
_PRODUCTS_AT_A_TIME = 1 << 17


def whitened(signals: Array) -> Array:
    """The innovation of each signal under a short autoregression, of unit length.

    Single precision is enough to pick suspects, and twice as fast.
    """
    result = np.zeros(signals.shape, dtype=np.float32)
    order = min(_WHITENING_ORDER, signals.shape[1] // 10)
    for row, values in zip(result, signals, strict=True):
        products = np.array(
            [values[lag:] @ values[: len(values) - lag] for lag in range(order + 1)]
        )
        weights = solve_gram(linalg.toeplitz(products)[1:, 1:], products[1:])
        innovation = np.convolve(values, np.append(1, -weights), "valid")
        row[order:] = innovation / (np.linalg.norm(innovation) or 1.0)
    return result


def explained(targets: Array, signals: Array, lags: int, present: Mask) -> Array:
    """For each target and signal, the summed squared correlations at the lags 1 to `lags`.

    Both are `whitened`. Lag 0 counts too for the signals marked in `present`.
    """
    left, right = _windows(targets, lags), _windows(signals, lags)
    left[:, :, :lags] = 0.0
    spectra = np.ascontiguousarray(fft.rfft(left).transpose(2, 0, 1))
    others = np.ascontiguousarray(fft.rfft(right).conj().transpose(2, 1, 0))
    # So few lags are wanted that a product with part of the inverse transform is quickest.
    unit = np.eye(len(spectra))
    from_real, from_imaginary = (
        fft.irfft(part * unit, axis=0)[: lags + 1].astype(np.float32) for part in (1, 1j)
    )
    result = np.empty((len(targets), len(signals)))
    step = max(_PRODUCTS_AT_A_TIME // len(signals), 1)
    for begin in range(0, len(targets), step):
        parts = (spectra[:, begin : begin + step] @ others).view(np.float32).reshape(len(unit), -1)
        correlations = (from_real @ parts)[:, ::2] + (from_imaginary @ parts)[:, 1::2]
        squares = np.square(correlations, out=correlations).reshape(lags + 1, -1, len(signals))
        result[begin : begin + step] = squares[1:].sum(axis=0) + squares[0] * present
    return result


def _windows(signals: Array, lags: int) -> Array:
    """Consecutive stretches of each signal, each with the `lags` samples before it."""
    hop = _WINDOW - lags
    padded = np.pad(signals, ((0, 0), (lags, -signals.shape[1] % hop)))
    return np.lib.stride_tricks.sliding_window_view(padded, _WINDOW, axis=1)[:, ::hop].copy()
