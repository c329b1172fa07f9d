"""Dates, times of day and durations that are written as text."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from dynnet.data.calendar import DAY, sampling_seconds
from dynnet.data.reading.numbers import is_number
from dynnet.errors import DataError
from dynnet.numerics.arrays import Array, Indices

_CLOCK = re.compile(
    r"(?<![0-9:])([0-9]{1,5}):([0-5]?[0-9])(?::([0-6]?[0-9]))?(?:[.,:]([0-9]+))?"
    r"\s*([AaPp][Mm])?\s*(Z|[A-Z]{1,3}T|UTC)?\s?(?:([-+])([0-9]{2}):?([0-9]{2})?)?"
)
_DATE = re.compile(r"([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})")
_MONTH = re.compile(
    r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+[0-9]"
)
_DAYS = re.compile(r"([0-9]{1,6}) days?")
_DURATION = re.compile(r"([0-9.]+(?:e[-+]?[0-9]+)?) (ms|s|sec|min|hr)")
_SECONDS_IN = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "hr": 3600}
_SUMMER = re.compile(r"[A-Z]+DT|[CEW]EST|BST")
_EPOCH = date(1970, 1, 1).toordinal()
# A clock is even if its stamps fill this share of the samples that it spans.
_FILLED = 0.5


def is_stamp(cell: str) -> bool:
    """Whether a cell is a date, a time of day, both, or a duration."""
    if (span := _DURATION.fullmatch(cell.strip())) and is_number(span[1]):
        return True
    day = _day_part(cell, _CLOCK.search(cell))
    if not day:
        return bool(_CLOCK.search(cell))
    return bool(
        _DATE.fullmatch(day)
        or _DAYS.fullmatch(day)
        or (len(day) < 30 and _MONTH.search(day) and re.search(r"[0-9]{2}", day))
    )


def with_times(dates: Iterable[object], times: Iterable[object]) -> list[str] | None:
    """Each date joined to its time of day; `None` unless the columns are such a pair."""
    clocks = ["" if pd.isna(one) else str(one) for one in times]
    if not re.match(r"\s*\d+:", "".join(clocks[:99])):
        return None
    days = ["" if pd.isna(one) else str(one).removesuffix(" 00:00:00") for one in dates]
    if any(":" in day for day in days):
        return None
    return list(map(" ".join, zip(days, clocks, strict=True)))


def seconds_of(
    cells: Sequence[str],
    dayfirst: bool | None,
    row: Callable[[int], str],
    minutes: bool = False,
    series: Sequence[Indices] | None = None,
) -> Array:
    """Dates and times in seconds from the first. A time of day alone may pass midnight.

    With `minutes`, a time such as 12:30 is minutes and seconds. `series` has the places of each
    clock, if the cells are those of several.
    """
    if _DURATION.fullmatch(cells[0].strip()):
        spans = (_DURATION.fullmatch(cell.strip()) for cell in cells)
        return np.array(
            [float(m[1]) * _SECONDS_IN[m[2]] if m and is_number(m[1]) else np.nan for m in spans]
        )
    days: dict[str, int] = {}
    zones: dict[str | None, int] = {}
    which, clock = np.zeros(len(cells), dtype=int), np.zeros((len(cells), 3))
    for place, cell in enumerate(cells):
        match = _CLOCK.search(cell)
        day = _day_part(cell, match)
        if (day not in days and not is_stamp(cell)) or not (day or match):
            raise DataError(f"{cell!r} at {row(place)} is no date or time. Correct that row.")
        which[place] = days.setdefault(day, len(days))
        if match:
            clock[place] = _time_of_day(match, minutes or bool(match[4] and not day))
            zones.setdefault(None if match[7] else match[6], place)
    if len(zones) > 1 and (len(zones) > 2 or None in zones or sum(map(_is_summer, zones)) != 1):
        raise DataError(
            f"The time zone changes at {row([*zones.values()][-1])}. Convert it to UTC."
        )
    whole, fraction, offset = (clock - clock[0]).T
    series = [np.arange(len(cells))] if series is None else series
    if list(days) == [""]:
        for own in series:
            whole[own[1:]] += DAY * np.cumsum(np.diff(whole[own]) < -0.9 * DAY)
        return np.asarray(whole - offset + fraction)
    numbers = _day_numbers(list(days), dayfirst, which, whole - offset + fraction, series)
    whole += DAY * (numbers - numbers[0])[which]
    if _DAYS.fullmatch(next(iter(days))):
        return np.asarray(whole + fraction)
    start = DAY * (numbers[0] - _EPOCH) + clock[0, 0]
    return sampling_seconds(whole - offset + fraction, whole + fraction, start)


def _day_part(cell: str, clock: re.Match[str] | None) -> str:
    day = cell if clock is None else cell[: clock.start()] + cell[clock.end() :]
    return day.strip().rstrip("T_, ")


def _is_summer(zone: str | None) -> bool:
    return bool(zone and _SUMMER.fullmatch(zone))


def _time_of_day(match: re.Match[str], no_hours: bool) -> tuple[int, float, int]:
    """The whole seconds, the fraction, and by how many seconds that clock is ahead."""
    first, second, third, fraction, half, zone, sign, zone_hours, zone_minutes = match.groups()
    hours, minutes, seconds = int(first), int(second), int(third or 0)
    if third is None and no_hours:
        hours, minutes, seconds = 0, hours, minutes
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    ahead = 60 * _is_summer(zone)
    if sign:
        ahead = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    return 3600 * hours + 60 * minutes + seconds, float(f"0.{fraction or 0}"), 60 * ahead


def _day_numbers(
    days: Sequence[str],
    dayfirst: bool | None,
    which: Indices,
    times: Array,
    series: Sequence[Indices],
) -> Array:
    """The ordinal of each day, in the one order of day, month and year that can be meant.

    Of the valid orders, those count that run one way, then those that give an even clock, and then
    those with the fewest years. Dates with points have the day first unless that settles it.
    """
    readings: dict[str, list[date]] = {}
    for order in {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy", "ymd")}[dayfirst]:
        try:
            readings[order] = [_date(day, order) for day in days]
        except (ValueError, OverflowError) as error:
            fault = error
    if not readings:
        raise DataError(
            f"The dates, from {days[0]!r} on, cannot be read: {fault}. Check dayfirst=."
        )
    ordinals = {k: np.array([one.toordinal() for one in own], float) for k, own in readings.items()}

    def faults(order: str) -> tuple[bool, bool, int]:
        stamps = DAY * (ordinals[order] - ordinals[order][0])[which] + times
        steps = [np.diff(stamps[own]) for own in series]
        turns = any(one.size and min(one.max(), -one.min()) > DAY / 2 for one in steps)
        moves = np.abs(max(steps, key=len))
        moves = moves[moves > 0]
        uneven = moves.size and len(moves) * np.median(moves) < _FILLED * moves.sum()
        return turns, bool(uneven), len({one.year for one in readings[order]})

    scores = {order: faults(order) for order in readings}
    best = [ordinals[order] for order, score in scores.items() if score == min(scores.values())]
    if any(np.ptp(one - best[0]) for one in best) and "." not in days[0]:
        raise DataError(
            f"Dates such as {days[-1]!r} are ambiguous: the day or the month may come first. Pass "
            "dayfirst=True or dayfirst=False."
        )
    return best[0]


def _date(day: str, order: str) -> date:
    if count := _DAYS.fullmatch(day):
        return date.fromordinal(1 + int(count[1]))
    if (match := _DATE.fullmatch(day)) is None:
        if not _MONTH.search(day):
            raise ValueError(f"{day!r} is no date")
        return date.fromordinal(pd.Timestamp(day).toordinal())
    parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
    if len(parts["y"]) < 2:
        raise ValueError(f"{day!r} has no year")
    # A year of two digits lies from 1969 to 2068, as POSIX has it.
    year = int(parts["y"]) if len(parts["y"]) > 2 else 1969 + (int(parts["y"]) + 31) % 100
    return date(year, int(parts["m"]), int(parts["d"]))
