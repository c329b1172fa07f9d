"""Date-times as the seconds of a sampling clock, across summer time and weekends."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dynnet.errors import DataWarning
from dynnet.numerics.arrays import Array

DAY = 86_400

# Least number of weekends without a sample from which dates count as business days.
_WEEKENDS = 3
# Day 0 is 1 January 1970, which came this many days after a Monday.
_THURSDAY = 3
_DATED = re.compile(r"(?i)time|date|datum|zeit")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def index_seconds(index: pd.Index) -> Array:
    """Date-times or durations in seconds from the earliest."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = (pd.TimedeltaIndex if index.dtype.kind == "m" else pd.DatetimeIndex)(index)
    if index.dtype.kind == "m":
        return _seconds(index, index.min())
    if (
        isinstance(getattr(index, "freq", None), pd.offsets.BusinessDay | pd.offsets.BusinessHour)
        and len(index) > 1
    ):
        return np.arange(len(index)) * float(np.diff(_seconds(index, index[0])).min())
    origin = index.min()
    if pd.isna(origin):
        return np.full(len(index), np.nan)
    wall = _seconds(index.tz_localize(None), origin.tz_localize(None))
    start = (origin.tz_localize(None) - pd.Timestamp(0)).total_seconds()
    return sampling_seconds(_seconds(index, origin), wall, start)


def compact_dates(name: str, values: Array) -> pd.Index | None:
    """The date-times of a column of numbers such as 202403011200, if its name allows that."""
    numbers = values[~np.isnan(values)] if _DATED.search(name) else values[:0]
    for digits, layout in _COMPACT.items() if numbers.size else ():
        years = numbers // 10.0 ** (digits - 4)
        if years.min() >= 1900 and years.max() < 2100 and not np.any(numbers % 1):
            texts = [None if np.isnan(one) else f"{one:.0f}" for one in values]
            dates = pd.to_datetime(texts, format=layout, errors="coerce")
            return dates if dates.notna().sum() == len(numbers) else None
    return None


def _seconds(index: pd.Index, origin: Any) -> Array:
    return np.asarray((index - origin).total_seconds(), dtype=float)


def sampling_seconds(elapsed: Array, wall: Array, start: float) -> Array:
    """The `elapsed` time or, if the samples are more evenly spaced in it, the `wall` clock time.

    Both count from `start`, in seconds since 1970 by the wall clock. Daily samples that skip every
    weekend count in business days.
    """
    if not np.array_equal(elapsed, wall, equal_nan=True) and _odd(wall) < _odd(elapsed):
        elapsed = wall
    days = np.floor((wall + start) / DAY) + _THURSDAY
    steps = np.diff(np.unique(wall))
    if not steps.size or not np.isfinite(wall).all() or np.median(steps) != DAY:
        return elapsed
    weekends = days // 7 - days.min() // 7
    if np.any(days % 7 > 4) or weekends.max() < _WEEKENDS or steps.min() < DAY / 2:
        return elapsed
    message = (
        "The dates skip every weekend, so each sample is one business day and Monday follows "
        "Friday. If the plant runs on meanwhile, add the weekends as empty rows, as "
        "DataFrame.asfreq('D') does."
    )
    warnings.warn(message, DataWarning, stacklevel=2)
    return np.asarray(wall - 2 * DAY * weekends)


def _odd(times: Array) -> int:
    """How many steps are no multiple of the usual one."""
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    ratios = steps / np.median(steps) if steps.size else steps
    return int(np.sum(np.abs(ratios - np.rint(ratios)) > 1e-3))
