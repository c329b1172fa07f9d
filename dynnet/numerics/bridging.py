"""Values for the empty cells of a signal, from the signal alone."""

import numpy as np

from dynnet.numerics.arrays import Array

# Keeps the correlation below 1, where the interpolation would divide by zero.
_MOST_CORRELATION = 1 - 1e-9


def bridged(values: Array) -> tuple[Array, Array]:
    """The signal with its NaN filled in, and the standard error of each cell.

    The signal is taken to be a first-order autoregression, so a slow one is interpolated and a
    white one gets its mean. It needs at least one value.
    """
    missing = np.isnan(values)
    filled, errors = values.copy(), np.zeros(len(values))
    if not missing.any():
        return filled, errors
    rows, known = np.flatnonzero(missing), np.flatnonzero(~missing)
    mean, variance = values[known].mean(), values[known].var()
    steps = np.diff(values[known])[np.diff(known) == 1]
    correlation = 1 - np.mean(steps**2) / (2 * variance) if steps.size and variance else 0.0
    correlation = np.clip(correlation, 0.0, _MOST_CORRELATION)
    # Beyond the ends, the nearest value is infinitely far away.
    places, deviations = np.r_[-np.inf, known, np.inf], np.r_[0.0, values[known] - mean, 0.0]
    after = places.searchsorted(rows)
    a, b = correlation ** (rows - places[after - 1]), correlation ** (places[after] - rows)
    both = 1 - (a * b) ** 2
    weighted = a * (1 - b**2) * deviations[after - 1] + b * (1 - a**2) * deviations[after]
    filled[rows] = mean + weighted / both
    errors[rows] = np.sqrt(variance * (1 - a**2) * (1 - b**2) / both)
    return filled, errors
