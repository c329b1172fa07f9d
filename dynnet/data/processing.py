"""Operations on one signal, which may have gaps."""

import math

import numpy as np
from scipy import signal

from dynnet import limits
from dynnet.numerics.arrays import Array, Indices, Mask

# The Butterworth filter before decimation: its order, and its cutoff as a share of the new Nyquist
# frequency.
_FILTER_ORDER = 4
_PASSBAND = 0.8
# A gross outlier lies outside the bulk of a signal, which is between the quantiles `_BULK`, by this
# many times the bulk's width ...
_GROSS_WIDTHS = 4.0
_BULK = 0.02, 0.98
# ... or is a spike this many times the upper of those quantiles of its steps. Empirical choices.
_GROSS_SPIKE = 10.0
# Longer signals are thinned to about this many samples to find the quantiles.
_MOST_SAMPLES = 4000


def runs(present: Mask) -> list[tuple[int, int]]:
    """Where each stretch of true values begins and ends."""
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def detrended(values: Array, degree: int) -> Array:
    """The signal less the polynomial that fits it best."""
    present = np.isfinite(values)
    if not present.any():
        return values
    degree = min(degree, int(present.sum()) - 1)
    size = 32 * len(values) * (degree + 1)
    limits.require_memory(size, f"A trend of degree {degree:,}", "Lower the degree.")
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(values)), degree)
    return np.asarray(
        values - basis @ np.linalg.lstsq(basis[present], values[present], rcond=None)[0]
    )


def decimated(values: Array, factor: int) -> Array:
    """Low-pass filter from steady state and downsample. A gap makes the next kept sample NaN."""
    present = np.isfinite(values)
    if factor == 1 or not present.any():
        return values[::factor]
    places = np.arange(len(values))
    filled = np.interp(places, places[present], values[present])
    sections = signal.butter(_FILTER_ORDER, _PASSBAND / factor, output="sos")
    smooth = signal.sosfilt(sections, filled - filled[0]) + filled[0]
    result = smooth[::factor]
    result[np.minimum(-(-places[~present] // factor), len(result) - 1)] = np.nan
    return np.asarray(result)


def gross_outliers(values: Array) -> Indices:
    """The rows of values far from the bulk, or from both neighbours, that end abruptly.

    A transient or a real response decays gradually, and is not counted.
    """
    present = np.isfinite(values)
    if not present.all():
        rows = np.flatnonzero(present)
        return rows[gross_outliers(values[rows])]
    if len(values) < 3:
        return np.zeros(0, dtype=int)
    stride = max(1, len(values) // _MOST_SAMPLES)
    return np.flatnonzero(_far_values(values, stride) | _spikes(values, stride))


def _far_values(values: Array, stride: int) -> Mask:
    low, high = _bulk(values[::stride])
    found = np.zeros(len(values), dtype=bool)
    if low >= high or max(low - values.min(), values.max() - high) <= _GROSS_WIDTHS * (high - low):
        return found
    beyond = np.maximum(low - values, values - high)
    for begin, end in runs(beyond > _GROSS_WIDTHS * (high - low)):
        peak = begin + int(beyond[begin:end].argmax())
        held = values[peak:end] == values[peak]
        after = peak + (len(held) if held.all() else int(held.argmin()))
        found[begin:end] = after == len(values) or beyond[after] < 0.1 * beyond[peak]
    return found


def _spikes(values: Array, stride: int) -> Mask:
    steps = values[1:] - values[:-1]
    least = _GROSS_SPIKE * _bulk(np.abs(steps[::stride]))[1]
    found = np.zeros(len(values), dtype=bool)
    if least:
        up, down = steps > least, steps < -least
        found[1:-1] = (up[:-1] & down[1:]) | (down[:-1] & up[1:])
    return found


def _bulk(values: Array) -> list[float]:
    """The quantiles `_BULK`, as samples: interpolation could give a constant bulk a width."""
    ordered, last = np.sort(values), len(values) - 1
    return [float(ordered[math.ceil(_BULK[0] * last)]), float(ordered[int(_BULK[1] * last)])]


def statistics(values: Array) -> tuple[float | None, float | None, float | None, int, int]:
    """The minimum, mean and maximum, and the numbers of missing samples and gross outliers."""
    present = values[np.isfinite(values)]
    counts = len(values) - len(present), len(gross_outliers(values))
    if not present.size:
        return None, None, None, *counts
    return float(present.min()), float(present.mean()), float(present.max()), *counts
