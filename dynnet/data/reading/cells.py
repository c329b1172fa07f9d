"""What the text in a column's cells means: numbers in any style, gaps, dates and times."""

import re
from collections.abc import Callable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from dynnet.data.gap_markers import is_gap
from dynnet.errors import DataError
from dynnet.numerics.arrays import Array

_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_BLANK = "[ \u00a0\u202f\u2009'’]"
_STYLES = {
    decimal: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|{_GROUPED % group}|{_GROUPED % _BLANK})(?:{point}[0-9]*)?"
        rf"|{point}[0-9]+){_EXPONENT}"
    )
    for decimal, point, group in [(".", r"\.", ","), (",", ",", r"\.")]
}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_CLOCK = re.compile(
    r"(?<![0-9:])([0-9]{1,4}):([0-5]?[0-9])(?::([0-6]?[0-9]))?(?:[.,:]([0-9]+))?"
    r"\s*([AaPp][Mm])?\s*(Z|[A-Z]{1,3}T|UTC)?(?:([-+])([0-9]{2}):?([0-9]{2})?)?"
)
_DATE = re.compile(r"([0-9]{1,4})([-/.])([0-9]{1,2})\2([0-9]{1,4})")
_MONTH = re.compile(
    r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+[0-9]"
)
_DAYS = re.compile(r"([0-9]{1,6}) days?")
_DURATION = re.compile(r"([0-9.]+(?:e[-+]?[0-9]+)?) (ms|s|sec|min|hr)")
_SECONDS_IN = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "hr": 3600}
_PATTERN = str.maketrans("23456789", "1" * 8)
_DAY = 86_400


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    cell = cell.strip()
    return any(style.fullmatch(cell) for style in _STYLES.values()) or cell.casefold() in _WORDS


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


def possible_decimals(cells: Sequence[str]) -> set[str]:
    """The decimal marks with which every number among some cells can be read."""
    marks = set(_STYLES)
    # Only the pattern of digits matters, and a column has few patterns.
    for cell in set("\n".join(cells).translate(_PATTERN).split("\n")):
        if "," in cell or "." in cell:
            own = {mark for mark, style in _STYLES.items() if style.fullmatch(cell.strip())}
            marks &= own or marks
    return marks


def numbers_of(cells: Sequence[str], decimal: str) -> tuple[Array, list[int]]:
    """The values, with NaN at gaps, and the places of the cells that are other text."""
    joined = "\n".join(cells)
    if joined.isascii() and "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, dtype=float), []
        except ValueError:
            pass
    groups = _BLANK[1:-1] + ".,".replace(decimal, "")
    table = str.maketrans(f"−dD{decimal}", "-ee.", groups)
    values, text = np.full(len(cells), np.nan), []
    for place, cell in enumerate(cell.strip() for cell in cells):
        if _STYLES[decimal].fullmatch(cell):
            values[place] = float(cell.translate(table))
        elif cell.casefold() in _WORDS:
            values[place] = _WORDS[cell.casefold()]
        elif not is_gap(cell):
            text.append(place)
    return values, text


def seconds_of(
    cells: Sequence[str], dayfirst: bool | None, row: Callable[[int], str], minutes: bool = False
) -> Array:
    """Dates and times in seconds from the first. A time of day alone may pass midnight.

    With `minutes`, a time such as 12:30 is minutes and seconds.
    """
    if _DURATION.fullmatch(cells[0].strip()):
        spans = (_DURATION.fullmatch(cell.strip()) for cell in cells)
        return np.array(
            [float(m[1]) * _SECONDS_IN[m[2]] if m and is_number(m[1]) else np.nan for m in spans]
        )
    zones = set()
    days: dict[str, int] = {}
    which, clock = np.zeros(len(cells), dtype=int), np.zeros((len(cells), 2))
    for place, cell in enumerate(cells):
        match = _CLOCK.search(cell)
        day = _day_part(cell, match)
        if (day not in days and not is_stamp(cell)) or not (day or match):
            raise DataError(f"{cell!r} at {row(place)} is no date or time. Correct that row.")
        which[place] = days.setdefault(day, len(days))
        if match:
            clock[place] = _time_of_day(match, minutes or bool(match[4] and not day))
            zones.add(match[6])
            if len(zones) > 1:
                raise DataError(f"The time zone changes at {row(place)}. Convert the times to UTC.")
    whole = clock[:, 0] - clock[0, 0]
    if list(days) == [""]:
        whole += _DAY * np.append(0, np.cumsum(np.diff(whole) < -0.9 * _DAY))
    else:
        whole += _DAY * _day_numbers(list(days), dayfirst)[which]
    return np.asarray(whole + (clock[:, 1] - clock[0, 1]))


def _day_part(cell: str, clock: re.Match[str] | None) -> str:
    day = cell if clock is None else cell[: clock.start()] + cell[clock.end() :]
    return day.strip().rstrip("T_, ")


def _time_of_day(match: re.Match[str], no_hours: bool) -> tuple[int, float]:
    """Whole seconds in UTC, and the fraction."""
    first, second, third, fraction, half, _, sign, zone_hours, zone_minutes = match.groups()
    hours, minutes, seconds = int(first), int(second), int(third or 0)
    if third is None and no_hours:
        hours, minutes, seconds = 0, hours, minutes
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    if sign:
        minutes -= int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    return 3600 * hours + 60 * minutes + seconds, float(f"0.{fraction or 0}")


def _day_numbers(days: Sequence[str], dayfirst: bool | None) -> Array:
    """Counted from the first, in the one order of day and month that can be meant."""
    readings = {}
    for order in (True, False) if dayfirst is None else (dayfirst,):
        try:
            numbers = np.array([_ordinal(day, order) for day in days], dtype=float)
            readings[order] = numbers - numbers[0]
        except (ValueError, OverflowError) as error:
            fault = error
    if not readings:
        raise DataError(
            f"The dates, from {days[0]!r} on, cannot be read: {fault}. Check dayfirst=."
        )
    if len(readings) == 2 and not np.array_equal(*readings.values()) and "." not in days[0]:
        raise DataError(
            f"Dates such as {days[-1]!r} are ambiguous: the day or the month may come first. Pass "
            "dayfirst=True or dayfirst=False."
        )
    return np.asarray(next(iter(readings.values())))


def _ordinal(day: str, dayfirst: bool) -> int:
    match = _DATE.fullmatch(day)
    if count := _DAYS.fullmatch(day):
        return int(count[1])
    if match is None:
        if not _MONTH.search(day):
            raise ValueError(f"{day!r} is no date")
        return int(pd.Timestamp(day).toordinal())
    first, second, third = int(match[1]), int(match[3]), int(match[4])
    if len(match[1]) == 4:
        return date(first, second, third).toordinal()
    year = third + 2000 * (third < 100)
    return (date(year, second, first) if dayfirst else date(year, first, second)).toordinal()
