"""Signals as a user gives them, in a mapping or a DataFrame, as checked arrays."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynnet.data.calendar import compact_dates, index_seconds
from dynnet.data.clock import Clock, is_time, read_clock
from dynnet.data.gap_markers import is_gap
from dynnet.data.reading.stamps import is_stamp, seconds_of, with_times
from dynnet.errors import ArgumentTypeError, DataError, listed, unknown_name
from dynnet.numerics.arrays import Array

Signals: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")


def signal_names(signals: object) -> list[str]:
    """The names in a mapping or DataFrame, repeats included."""
    if not isinstance(signals, Mapping | pd.DataFrame):
        raise ArgumentTypeError(
            f"Signals go by name, and a {type(signals).__name__} has none. Give a Dataset, a "
            "DataFrame, or a mapping such as {'tank': values}. read_data opens a file."
        )
    return [str(name) for name in signals]


def matched(wanted: Sequence[str], columns: Sequence[str]) -> dict[str, str]:
    """The column of each wanted name that has one.

    An exact match wins, then one that ignores case and spaces, then also a unit in brackets.
    """
    present = set(columns)
    found = {name: name for name in wanted if name in present}
    for plain in (_folded, lambda name: _folded(_UNIT.sub("", name))):
        if len(found) == len(wanted):
            break
        spare, open_names = (
            _grouped(present.difference(found.values()), plain),
            set(wanted) - set(found),
        )
        for key, names in _grouped(open_names, _folded).items():
            if key in spare and len(spare[key]) + len(names) > 2:
                raise DataError(
                    f"It is ambiguous which of the columns {listed(map(repr, spare[key]))} belongs "
                    f"to {listed(map(repr, names))}. Say so with data.renamed({{column: name}})."
                )
            found |= dict(zip(names, spare.get(key, ()), strict=False))
    return found


def _folded(name: str) -> str:
    return "".join(name.casefold().split())


def _grouped(names: Iterable[str], key: Any) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in sorted(names):
        groups.setdefault(key(name), []).append(name)
    return groups


def read_signals(
    signals: Signals, wanted: Sequence[str] | None, timed: bool, checked: bool = False
) -> tuple[dict[str, Array], Clock | None]:
    """The wanted signals, or all. If `timed`, a time column or index places their samples.

    Signals that are already `checked` and read-only are shared, and others copied.
    """
    names = signal_names(signals)
    keys: dict[str, list[Any]] = {}
    for name, key in zip(names, signals, strict=True):
        keys.setdefault(name, []).append(key)
    columns = {name: name for name in names} if wanted is None else matched(wanted, names)
    taken = set() if wanted is None else set(columns.values())
    spare = {name: own[0] for name, own in keys.items() if name not in taken and len(own) == 1}
    stamps = _time_stamps(signals, spare) if timed else None

    result: dict[str, Array] = {}
    for name in names if wanted is None else wanted:
        if name not in columns:
            remedy = "The network needs it: add the missing signal to the data, or rename it."
            raise unknown_name(name, names, "signal", remedy, [n for n in names if n not in taken])
        if len(keys[columns[name]]) > 1:
            raise DataError(f"The column {name!r} is duplicated. Drop or rename one of them.")
        if stamps is None or name not in stamps[0]:
            values: Any = signals[keys[columns[name]][0]]
            result[name] = values if checked else numeric(name, values)
    _require_equal_lengths(result)
    if stamps is None or any(len(values) != len(stamps[2]) for values in result.values()):
        return result, None
    _, label, times = stamps
    clock = read_clock(times, label, "row {}".format, len(result))
    if label == _COUNTER:
        clock = Clock(None, clock.places)
    return {name: clock.spread(values) for name, values in result.items()}, clock


_COUNTER = "The index"


def _time_stamps(
    signals: Signals, spare: Mapping[str, Any]
) -> tuple[tuple[str, ...], str, Array] | None:
    """The columns that hold the time (none for the index), their label, and the stamps."""
    index = signals.index if isinstance(signals, pd.DataFrame) else pd.RangeIndex(0)
    for level in map(index.get_level_values, range(index.nlevels)):
        level = _typed(level, str(level.name))
        named = level.dtype.kind in "iu" and is_time(str(level.name))
        if level.dtype.kind in "fmM" or named or _holds_stamps(level):
            return (), "The time index", _seconds(level)
    following = dict(pairwise(spare))
    for name, key in spare.items():
        own = signals[key]
        if (getattr(getattr(own, "dtype", None), "kind", "") or "O") in "biufc" and not is_time(
            name
        ):
            continue
        if not isinstance(own, list | tuple) and np.ndim(own) != 1:
            continue
        column = _typed(own, name)
        dated = column.dtype.kind in "mM" or _holds_stamps(column)
        if dated and (other := following.get(name)) and np.ndim(signals[spare[other]]) == 1:
            times = _typed(signals[spare[other]], other)
            if _holds_stamps(times) and (joined := with_times(column, times)):
                return (name, other), f"The time column {other!r}", _seconds(pd.Index(joined))
        # Another date, such as that of the batch, hardly ever changes.
        if dated and (is_time(name) or 2 * column.nunique() > len(column)):
            return (name,), f"The time column {name!r}", _seconds(column)
        if column.dtype.kind in "iuf" and is_time(name, _seconds(column)):
            return (name,), f"The time column {name!r}", _seconds(column)
    if index.dtype.kind in "iu" and len(index) > 2 and np.all(np.diff(index) > 0):
        return (), _COUNTER, _seconds(index)
    return None


def _typed(values: Any, name: str) -> pd.Index:
    """A column as an index. One that is named like a time may hold its numbers as text."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "SUf":
        values = values.astype(float if values.dtype.kind == "f" else str)
    index = values if isinstance(values, pd.Index) else pd.Index(values, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index), name=index.name)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if is_time(name) and index.dtype.kind in "OU":
        with suppress(TypeError, ValueError):
            index = pd.to_numeric(index.astype(object))
    dates = compact_dates(name, _seconds(index)) if index.dtype.kind in "iuf" else None
    return index if dates is None else dates


def _holds_stamps(column: pd.Index) -> bool:
    """Whether a column is dates and times as text or objects, as pandas reads them by default."""
    first = column.dropna()[:3] if column.dtype.kind in "OU" else ()
    return len(first) > 0 and all(is_stamp(str(one)) for one in first)


def _seconds(stamps: pd.Index) -> Array:
    """Numbers as they are, and date-times in seconds from the first."""
    if stamps.dtype.kind in "OU":
        return seconds_of(list(map(str, stamps)), None, "row {}".format)
    if stamps.dtype.kind in "mM":
        return index_seconds(stamps)
    return np.asarray(stamps.to_numpy(dtype=float, na_value=np.nan))


def _require_equal_lengths(signals: Mapping[str, Array]) -> None:
    lengths = [len(values) for values in signals.values()]
    if len(set(lengths)) > 1:
        usual = max(lengths, key=lengths.count)
        odd = next(name for name, values in signals.items() if len(values) != usual)
        raise DataError(
            f"Unequal lengths: signal {odd!r} has {len(signals[odd])} samples, but "
            f"{list(signals)[lengths.index(usual)]!r} has {usual}. Cut them to the same length."
        )


def numeric(name: str, values: Any) -> Array:
    """A copy of a signal in floats, with NaN for what is missing or marked as a gap."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(values, dtype=object)
    if array.ndim != 1:
        raise DataError(
            f"Signal {name!r} has the shape {array.shape}. Give each signal as a 1-D array."
        )
    if array.dtype.kind not in "biuf":
        items = np.array(list(values), dtype=object)
        missing = np.asarray(pd.isna(items)) | [isinstance(x, str) and is_gap(x) for x in items]
        for row in np.flatnonzero(~missing):
            if not _is_number(items[row], bool(missing.any())) or array.dtype.kind in "mM":
                raise DataError(
                    f"Signal {name!r} is not numeric: row {row} holds {items[row]!r}. Drop the "
                    "column, or convert it to real numbers, for example with pandas.to_numeric."
                )
        array = np.where(missing, np.nan, items)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return np.array(array, dtype=float)


def _is_number(item: object, beside_gaps: bool) -> bool:
    """Whether `item` is a number. Beside gap markers, which make a column text, text may be one."""
    if isinstance(item, str) and beside_gaps:
        return re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", item) is not None
    return isinstance(item, Real | Decimal | np.bool_)
