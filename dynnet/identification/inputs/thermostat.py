"""Recognise an on/off signal that a node switches at two thresholds, which no linear test shows."""

from collections.abc import Sequence

import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.numerics.arrays import Array, Mask

# Least number of switches in each direction. Fewer could fit a threshold by chance.
_FEWEST_SWITCHES = 5
# Samples on the wrong side of the threshold that are allowed for each switch, since the logged
# signal is not exactly what the thermostat reads.
_MOST_ERRORS = 0.2


def is_thermostat(experiments: Sequence[Dataset], excitation: str, node: str) -> bool:
    """Whether `excitation` switches one way at a high level of `node`, and back at a low one."""
    first = experiments[0][excitation]
    low, high = first.min(), first.max()
    if not all(np.all((one[excitation] == low) | (one[excitation] == high)) for one in experiments):
        return False
    on = np.concatenate([one[excitation][:-1] == high for one in experiments])
    switched = np.concatenate([np.diff(one[excitation]) != 0 for one in experiments])
    if min(np.sum(switched & on), np.sum(switched & ~on)) < _FEWEST_SWITCHES:
        return False
    # Rule out a square wave: it also switches at fixed levels, but at fixed intervals too.
    spells = np.diff(np.flatnonzero(switched))
    # Rule out a test sequence, whose intervals are multiples of a clock period.
    if np.gcd.reduce(spells) > 1 or max(np.ptp(spells[::2]), np.ptp(spells[1::2])) <= 1:
        return False
    before = np.concatenate([one[node][:-1] for one in experiments])
    now = np.concatenate([one[node][1:] for one in experiments])
    return any(
        _switches_at_top(sign * level[on], sign * before[on], switched[on])
        and _switches_at_top(-sign * level[~on], -sign * before[~on], switched[~on])
        for sign in (1, -1)
        for level in (now, before)
    )


def _switches_at_top(level: Array, before: Array, switched: Mask) -> bool:
    """Whether the switches are the samples at which `level` is above some threshold."""
    # The level must be high before the switch too. A direct term makes it jump only afterwards.
    if switched.all() or np.median(before[switched]) <= np.quantile(before[~switched], 2 / 3):
        return False
    falling = np.lexsort((switched, -level))
    errors = switched.sum() + np.cumsum(np.where(switched[falling], -1, 1))
    return bool(errors.min() <= _MOST_ERRORS * switched.sum())
