"""Spells, or runs of equal values in a signal, and the probability that quantisation makes them."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dynnet.numerics.arrays import Array, Indices, Mask

# The resolution is taken from this many levels on either side, since it may change with the value:
# a river's flow is logged to three digits.
_NEAR_LEVELS = 4
# The activity is taken from this many steps on either side, since it may change with time.
_NEAR_STEPS = 3
# Least resolution, as a share of the range. A noise-free signal settles in ever smaller steps.
_ARITHMETIC = 1e-9
# With fewer revisits per distinct value, the values are too sparse to show a quantisation grid, and
# the smallest distance between them is taken as the resolution.
_FEW_RETURNS = 0.03


@attrs.frozen(eq=False)
class Spells:
    """A signal as spells of one value. Most last one sample, and so does each empty cell.

    Attributes
    ----------
    resolution
        The usual distance between the signal's levels near each spell's `level`.
    activity
        The usual step before the spell or after it, whichever is less.
    """

    level: Array
    length: Indices
    resolution: Array
    activity: Array

    @classmethod
    def of(cls, records: Sequence[Array]) -> "Spells":
        """The spells of the concatenated records, which must hold at least two distinct values."""
        values = np.concatenate(records)
        new = np.concatenate([np.diff(one, prepend=np.nan) != 0 for one in records])
        level, length = values[new], np.diff(np.flatnonzero(new), append=len(values))
        logged = ~np.isnan(level)
        levels, index = np.unique(level[logged], return_inverse=True)
        gaps = _medians(np.diff(levels), _NEAR_LEVELS, 2 * _NEAR_LEVELS)
        if np.sum(np.bincount(index)[1:-1] - 1) < _FEW_RETURNS * len(levels):
            gaps[:] = np.diff(levels).min()
        steps = _medians(np.abs(np.diff(level[logged])), _NEAR_STEPS, _NEAR_STEPS)
        resolution, activity = np.full(len(level), np.inf), np.zeros(len(level))
        resolution[logged] = np.maximum(gaps[index], _ARITHMETIC * np.ptp(levels))
        activity[logged] = np.minimum(steps[:-_NEAR_STEPS], steps[_NEAR_STEPS:])
        return cls(level, length, resolution, activity)

    @property
    def ends(self) -> tuple[Mask, Mask]:
        """The spells at the lowest level, and those at the highest."""
        return self.level == np.nanmin(self.level), self.level == np.nanmax(self.level)

    def chance_of_repeat(self, noise: float) -> Array:
        """For each spell, the probability that a Gaussian step is rounded to zero.

        It is about ``resolution / (√(2π) σ)``, at most 1, with σ the smaller of activity and
        `noise`.
        """
        spread = np.sqrt(2 * np.pi) * np.minimum(self.activity, noise)
        return np.asarray(1 / np.maximum(spread / self.resolution, 1.0))

    @property
    def steps(self) -> Array:
        """The size of each change."""
        return np.abs(np.diff(self.level[~np.isnan(self.level)]))

    def samples(self, chosen: Mask) -> Mask:
        """A mask of the samples in the `chosen` spells."""
        return np.repeat(chosen, self.length)

    def repeats(self, chosen: Mask) -> Mask:
        """A mask of the samples in the `chosen` spells, except the first of each."""
        mask = self.samples(chosen)
        mask[np.cumsum(self.length) - self.length] = False
        return mask


def clock(records: Sequence[Array]) -> int:
    """The greatest common divisor of the intervals between changes; 0 if there are none."""
    times = [np.diff(np.flatnonzero(np.abs(np.diff(one)) > 0)) for one in records]
    return int(np.gcd.reduce(np.concatenate(times)))


def _medians(values: Array, padding: int, width: int) -> Array:
    windows = sliding_window_view(np.pad(values, padding, mode="symmetric"), width)
    return np.asarray(np.median(windows, axis=1))
