"""The columns of a file as signals with their time stamps: one table for each clock.

A wide file has one time column, or one before each group of signals. A long file has a tag, a time
and a value in each row.
"""

import re
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
import pandas as pd

from dynnet.data.calendar import index_seconds
from dynnet.data.clock import is_time, rises_evenly
from dynnet.data.dataset import SAMPLE_COLUMN
from dynnet.data.reading.columns import Column, ReadOptions
from dynnet.data.reading.stamps import seconds_of, with_times
from dynnet.data.signal_input import matched
from dynnet.errors import DataError, unknown_name
from dynnet.numerics.arrays import Array, Indices, Mask, spans_of

_TAG = re.compile(
    r"(?i)_?(pi|data)?\W?(tag|point|sensor|channel|signal|variable|item|metric|parameter|entity|"
    r"device|field|key|topic|node|name|id)[\W_]?(name|id|no|path)?"
)
_VALUE = re.compile(r"(?i)_?(value|val|reading|pv|state|wert|valeur)\s*([(\[].*)?")
_QUALITY = re.compile(r"(?i)quality|status")
_GOOD = re.compile(r"(?i)(is)?_?(good|valid)")
_NO_TAG = re.compile(r"(?i)run|exp|batch|trial|test|case|units?$|einheit|uom|quality|status")
_SUFFIX = re.compile(r"[\s._]*[0-9]+$")
# Clocks that differ by a multiple of this many seconds are one clock in two time zones.
_ZONE = 900


@attrs.frozen(eq=False)
class LoggedTable:
    """Signals as they were logged, their stamps, and a sample time that the file states."""

    signals: dict[str, Array]
    stamps: Array | None = None
    label: str = ""
    lines: Indices | None = None
    dt: float | None = None

    def row(self, index: int) -> str:
        """A row of data, counted from 0, as a user would find it."""
        return f"row {index}" + ("" if self.lines is None else f" (line {self.lines[index]})")

    def taken(self, rows: Indices | Mask | slice) -> "LoggedTable":
        """With only some of its rows."""
        return attrs.evolve(
            self,
            signals={name: values[rows] for name, values in self.signals.items()},
            stamps=None if self.stamps is None else self.stamps[rows],
            lines=None if self.lines is None else self.lines[rows],
        )


@attrs.frozen(eq=False)
class Reader:
    """The columns of one file, and how to read their times."""

    columns: Sequence[Column]
    options: ReadOptions
    lines: Indices | None = None
    minutes: bool = False
    """Whether a time such as 12:30 is minutes and seconds."""

    def tables(self) -> list[LoggedTable]:
        """Those of the file. Columns of text are left out."""
        if self.columns[0].name == SAMPLE_COLUMN:
            return [self._table(self.columns[1:])]
        if (clock := self._clock()) is None:
            return [self._table(self.columns)]
        others = [one for one in self.columns if one is not clock and one.values is not None]
        return self._by_tag(clock, others) or self._by_column(clock)

    def _clock(self) -> Column | None:
        """The first time column."""
        time, names = self.options.time, [one.name for one in self.columns]
        if time is False:
            return None
        if time is not None:
            if time not in (found := matched([time], names)):
                raise unknown_name(time, names, "column", "Correct time=.")
            return self.columns[names.index(found[time])]
        dated = [one for one in self.columns if one.values is None]
        named = [one for one in self.columns if one.values is not None and _is_clock(one)]
        first = next(filter(_is_signal, self.columns), None)
        if named and (not dated or (named[0] is first and dated[0] is not self.columns[0])):
            return named[0]
        if dated:
            # Another date, such as that of the batch, hardly ever changes.
            counts = [len(set(self._stamps(one))) for one in dated] if dated[1:] else [1]
            return next(one for one, n in zip(dated, counts, strict=True) if 2 * n > max(counts))
        # pandas writes its index without a name.
        index = self.columns[0].values
        if not names[0] and index is not None and rises_evenly(index) and np.any(index % 1):
            return self.columns[0]
        return None

    def _stamps(self, clock: Column) -> list[str] | pd.Index:
        """Those of a dated column, with the time of day if that stands in the next."""
        own = clock.cells() if clock.dates is None else clock.dates
        for other in self.columns[self.columns.index(clock) + 1 :][:1]:
            if other.values is None and (joined := with_times(own, other.cells())):
                return joined
        return own

    def _has_time(self, clock: Column) -> Mask:
        if clock.values is not None:
            if clock.words:
                raise DataError(
                    f"The time column {clock.name!r} holds {self._word(clock, clock.words[0])}, "
                    "which cannot be read. Correct it, or pass time=False and dt."
                )
            return np.asarray(~np.isnan(clock.values))
        if clock.dates is not None:
            return np.asarray(clock.dates.notna())
        return np.array([bool(text.strip()) for text in clock.cells()])

    def _seconds(self, parts: Sequence[tuple[Column, Indices]]) -> list[Array]:
        """The stamps in some rows of some time columns, from one origin."""
        if parts[0][0].values is not None:
            return [np.asarray(clock.values)[rows] for clock, rows in parts]
        stamps = {clock: self._stamps(clock) for clock in {clock for clock, _ in parts}}
        spans = spans_of(len(rows) for _, rows in parts)
        if isinstance(first := stamps[parts[0][0]], pd.Index):
            whole = first[parts[0][1]].append([pd.Index(stamps[c])[rows] for c, rows in parts[1:]])
            seconds = index_seconds(whole)
        else:
            places = np.concatenate([rows for _, rows in parts])
            seconds = seconds_of(
                [stamps[clock][row] for clock, rows in parts for row in rows.tolist()],
                self.options.dayfirst,
                lambda place: self._row(places[place]),
                self.minutes,
                [np.arange(span.start, span.stop) for span in spans],
            )
        return [seconds[span] for span in spans]

    def _by_column(self, first: Column) -> list[LoggedTable]:
        """A table for the `first` time column, and for each like it that has signals after it."""
        groups: dict[Column, list[Column]] = {first: []}
        current, after = first, False
        for place, column in enumerate(self.columns):
            follows = self.columns[place + 1 : place + 3]
            if column is first:
                after = True
            elif after and groups[current] and self._is_another_clock(column, first, follows):
                groups[current := column] = []
            elif _is_signal(column):
                groups[current].append(column)
        tables = [self._table(own) for own in groups.values()]
        rows = [self._logged(*pair) for pair in zip(groups, tables, strict=True)]
        if not all(map(len, rows)):
            raise DataError(f"The time column {first.name!r} has no time. Pass time=False and dt.")
        stamps = self._seconds(list(zip(groups, rows, strict=True)))
        for own in stamps[1:] if first.values is None else ():
            if len(own) == len(stamps[0]) and not np.ptp(shift := own - stamps[0]):
                own -= shift * (shift[0] % _ZONE == 0)
        return [
            attrs.evolve(table.taken(own), stamps=times, label=f"The time column {clock.name!r}")
            for clock, table, own, times in zip(groups, tables, rows, stamps, strict=True)
        ]

    def _is_another_clock(self, column: Column, first: Column, follows: Iterable[Column]) -> bool:
        if self.options.time is not None or not any(map(_is_signal, follows)):
            return False
        if column.values is not None or first.values is not None:
            alike = _SUFFIX.sub("", column.name) == _SUFFIX.sub("", first.name)
            return alike and column.values is not None and first.values is not None
        alike = (column.dates is None) == (first.dates is None)
        return alike and 2 * len(set(self._stamps(column))) > self._has_time(column).sum()

    def _logged(self, clock: Column, table: LoggedTable) -> Indices:
        """The rows that are not blank, and do not just note an event."""
        timed = self._has_time(clock)
        read, noted = np.zeros((2, len(timed)), dtype=bool)
        for values in table.signals.values():
            # A logger numbers its events too.
            if not np.all(np.diff(values) == 1) or len(table.signals) == 1:
                read |= ~np.isnan(values)
        for column in self.columns:
            noted[list(column.words)] |= column.is_text
        return np.flatnonzero(read | (timed & ~noted))

    def _by_tag(self, clock: Column, others: Sequence[Column]) -> list[LoggedTable]:
        """A table for each tag of a long file; none if the file is wide."""
        values = [one for one in others if _VALUE.fullmatch(one.name.strip())]
        labels = [one for one in others if one.is_text or _TAG.fullmatch(one.name.strip())]
        labels.sort(key=lambda one: (not _TAG.fullmatch(one.name.strip()), -len(set(one.cells()))))
        for tag in (one for one in labels if one not in values and not _NO_TAG.match(one.name)):
            own = values[:1] or [one for one in others if one not in labels and one.name]
            rows = np.flatnonzero(self._has_time(clock))
            texts = tag.cells() or [f"{one:.15g}" for one in np.asarray(tag.values)]
            codes, names = pd.factorize(pd.Series(texts).iloc[rows].str.strip())
            if not (own and 1 < len(names) <= len(rows) / 2 and all(names)):
                continue
            order = np.argsort(codes, kind="stable")
            series = np.split(rows[order], np.cumsum(np.bincount(codes))[:-1])
            stamps = self._seconds([(clock, one) for one in series])
            if _are_tags(tag, codes, stamps, bool(values)):
                bad = np.any([_is_bad(c) & (c not in (tag, *own)) for c in others], axis=0)
                own = [
                    attrs.evolve(c, values=np.where(bad, np.nan, np.asarray(c.values))) for c in own
                ]
                tables = map(self._of_tag, [own] * len(names), names, series, stamps)
                return [table for table in tables if table.signals]
        return []

    def _of_tag(
        self, columns: Sequence[Column], tag: str, rows: Indices, stamps: Array
    ) -> LoggedTable:
        """Its rows in order of time, and once each."""
        signals = {}
        for column in columns:
            values = np.asarray(column.values)[rows]
            words = rows[np.isin(rows, column.words)]
            if len(words) > np.count_nonzero(~np.isnan(values)):
                continue
            self._require_numbers(column, words)
            signals[tag if len(columns) == 1 else f"{tag}.{column.name}"] = values
        table = LoggedTable(signals, stamps, f"The time of {tag!r}", self._lines(rows))
        unique = ~pd.DataFrame([stamps, *signals.values()]).T.duplicated().to_numpy()
        return table.taken(np.flatnonzero(unique)[np.argsort(stamps[unique], kind="stable")])

    def _table(self, columns: Iterable[Column]) -> LoggedTable:
        signals: dict[str, Array] = {}
        for column in filter(_is_signal, columns):
            self._require_numbers(column, column.words)
            if column.name in signals:
                raise DataError(
                    f"Two columns are called {column.name!r}. Tell them apart with names=."
                )
            if column.name or column is not self.columns[0]:
                name = column.name or f"column {self.columns.index(column) + 1}"
                signals[name] = np.asarray(column.values)
        return LoggedTable(signals, lines=self.lines)

    def _require_numbers(self, column: Column, words: Sequence[int] | Indices) -> None:
        if len(words):
            raise DataError(
                f"Column {column.name!r} holds {self._word(column, words[0])}, which is no number. "
                "Correct it, empty the cell to make it a gap, or check decimal=."
            )

    def _word(self, column: Column, row: int) -> str:
        return f"{column.cells()[row].strip()!r} at {self._row(row)}"

    def _row(self, index: int) -> str:
        return LoggedTable({}, lines=self.lines).row(index)

    def _lines(self, rows: Indices) -> Indices | None:
        return None if self.lines is None else self.lines[rows]


def _is_signal(column: Column) -> bool:
    if column.values is None or column.is_text:
        return False
    return bool(column.name) or not np.isnan(column.values).all()


def _is_clock(column: Column) -> bool:
    """Whether a column of numbers is the time. One such as ``t`` must rise like a clock."""
    values = np.asarray(column.values)
    if not is_time(column.name) or (np.isnan(values).all() and not column.words):
        return False
    # In a long file, or at a simulator's events, the times repeat.
    return is_time(column.name, values if rises_evenly(values) else pd.unique(values))


def _are_tags(column: Column, codes: Indices, stamps: Sequence[Array], valued: bool) -> bool:
    """Whether the labels of a column name signals, and not the states of one record.

    Tags are logged over the same time. If all rows together make one even clock, the tags must take
    turns, and either their column or that of the values must be named so.
    """
    if any(len(np.unique(own)) < 0.9 * len(own) for own in stamps):
        return False
    times, owners = np.concatenate(stamps), np.sort(codes)
    turns = np.diff(owners[np.argsort(times, kind="stable")]) != 0
    steps, named = np.diff(np.sort(times)), bool(_TAG.fullmatch(column.name.strip()))
    if steps.min() > 0.5 * np.median(steps):
        return bool(turns.mean() > 0.9 and (named or valued))
    if named:
        return bool(turns.sum() > 2 * len(stamps) or not steps.all())
    return bool(
        np.mean(steps == 0) > 0.2
        or (turns.sum() > 2 * len(stamps) and valued and not rises_evenly(np.sort(times)))
    )


def _is_bad(column: Column) -> Mask:
    """The rows that a column of qualities, if it is one, marks as bad."""
    values = np.asarray(column.values)
    if column.words:
        return np.array([text.strip().lower().startswith("bad") for text in column.cells()])
    if _GOOD.fullmatch(column.name):
        return np.asarray(values == 0)
    # OPC's codes are good from 192, and bad below 64.
    return np.asarray((values < 64) & bool(_QUALITY.search(column.name) and np.any(values == 192)))
