"""Recognise a signal that was rounded to a grid, in whatever unit it now is."""

import numpy as np

from dynnet.numerics.arrays import Array

# Least number of distinct steps for a grid. A signal with fewer is switched, not quantised.
_LEAST_LEVELS = 16
# Longer signals are thinned to about this many samples.
_MOST_SAMPLES = 4000


def rounding_variance(values: Array) -> float:
    """The variance, step² / 12, of the error of rounding to the signal's grid; 0 without one."""
    levels = np.unique(values[:: max(1, len(values) // _MOST_SAMPLES)])
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-12 * np.abs(levels).max()]
    if len(gaps) < _LEAST_LEVELS:
        return 0.0
    step = gaps.min()
    multiples = np.sort(gaps)[: max(_LEAST_LEVELS, len(gaps) // 2)] / step
    on_grid = np.abs(multiples - np.round(multiples)) < 0.05
    return float(step**2 / 12) if on_grid.mean() > 0.9 else 0.0
