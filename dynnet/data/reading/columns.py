"""The columns of a table as signals and time stamps."""

import re
from collections.abc import Sequence
from itertools import islice
from typing import Literal

import attrs
import numpy as np

from dynnet.data.clock import is_time, rises_evenly
from dynnet.data.dataset import SAMPLE_COLUMN
from dynnet.data.reading import cells
from dynnet.data.reading.layout import Grid
from dynnet.data.signal_input import matched
from dynnet.errors import DataError, unknown_name
from dynnet.numerics.arrays import Array

_PROBE = 200


@attrs.frozen
class Options:
    """The arguments of `read_data` that say how to read cells."""

    names: tuple[str, ...] | None
    time: str | Literal[False] | None
    decimal: str | None
    dayfirst: bool | None


@attrs.frozen(eq=False)
class Table:
    """Signals as they were logged, their stamps, and a sample time that the file states."""

    signals: dict[str, Array]
    stamps: Array | None = None
    time_name: str = ""
    lines: Sequence[int] | None = None
    dt: float | None = None

    def row(self, index: int) -> str:
        """A row of data, counted from 0, as a user would find it."""
        return f"row {index}" + (f" (line {self.lines[index]})" if self.lines else "")


def table_of(grid: Grid, options: Options, delimiter: str) -> Table:
    """Read each column as numbers, times or text, and leave out the text."""
    names = _names(grid, options.names)
    row = Table({}, lines=grid.lines).row
    probes = [list(islice(filter(str.strip, grid.column(i)), _PROBE)) for i in range(grid.width)]
    stamped = [i for i, own in enumerate(probes) if 2 * sum(map(cells.is_stamp, own)) > len(own)]
    others = [index for index in range(grid.width) if index not in stamped]
    marks = _decimal_marks(grid, others, options.decimal, delimiter)
    columns: list[tuple[str, Array]] = []
    for index in others:
        own = grid.column(index)
        values, text = cells.numbers_of(own, marks[index])
        count = np.count_nonzero(~np.isnan(values))
        if text and count >= len(text) and 5 * count >= len(own):
            raise DataError(
                f"Column {names[index]!r} holds {own[text[0]].strip()!r} at {row(text[0])}, which "
                "is no number. Correct it, empty the cell to make it a gap, or check decimal=."
            )
        if text and options.time is None and not stamped and is_time(names[index], values):
            raise DataError(
                f"The time column {names[index]!r} holds {own[text[0]].strip()!r} at "
                f"{row(text[0])}, which cannot be read. Pass time=False and dt."
            )
        if not text and (count or names[index]):
            columns.append((names[index], values))

    chosen = [i for i in stamped if options.time in (None, names[i])]
    by_number = options.time is None and stamped and stamped[0] and columns and is_time(*columns[0])
    if not chosen or by_number:
        return with_time(columns, options.time, grid.lines)
    texts = grid.column(chosen[0])
    if (pair := chosen[0] + 1) in stamped and re.match(r"\s*\d+:", probes[pair][0]):
        dates = [text.removesuffix(" 00:00:00") for text in texts]
        if not any(":" in text for text in dates):
            texts = list(map(" ".join, zip(dates, grid.column(pair), strict=True)))
    minutes = bool(re.search(r"(?i)(?<![h:])mm:ss", grid.preamble))
    keep = [
        i
        for i, text in enumerate(texts)
        if text.strip() or any(not np.isnan(v[i]) for _, v in columns)
    ]
    lines = [grid.lines[i] for i in keep]
    stamps = cells.seconds_of(
        [texts[i] for i in keep], options.dayfirst, Table({}, lines=lines).row, minutes
    )
    return Table(_distinct([(n, v[keep]) for n, v in columns]), stamps, names[chosen[0]], lines)


def with_time(
    columns: list[tuple[str, Array]], time: str | Literal[False] | None, lines: Sequence[int] | None
) -> Table:
    """A table of numeric columns, of which one may be the time."""
    names = [name for name, _ in columns]
    if names[:1] == [SAMPLE_COLUMN]:
        return Table(_distinct(columns[1:]), lines=lines)
    if isinstance(time, str):
        if time not in (found := matched([time], names)):
            raise unknown_name(time, names, "column", "Correct time=.")
        places = [names.index(found[time])]
    else:
        places = [i for i, column in enumerate(columns) if time is None and is_time(*column)]
        # pandas writes its index without a name.
        unnamed = names[:1] == [""] and time is None and not places
        if unnamed and rises_evenly(columns[0][1]) and np.any(columns[0][1] % 1):
            places = [0]
    if not places:
        return Table(_distinct(columns), lines=lines)
    name, stamps = columns[places[0]]
    signals = _distinct([*columns[: places[0]], *columns[places[0] + 1 :]])
    keep = ~np.all([np.isnan(values) for _, values in columns], axis=0)
    kept = None if lines is None else np.asarray(lines)[keep].tolist()
    return Table({key: values[keep] for key, values in signals.items()}, stamps[keep], name, kept)


def _names(grid: Grid, given: tuple[str, ...] | None) -> list[str]:
    if given is None and grid.header is None:
        raise DataError(
            f"It has no header that fits. Pass names= with one name for each of its {grid.width} "
            "columns or, if those are too many, delimiter= and decimal=."
        )
    if given is not None and len(given) != grid.width:
        raise DataError(
            f"names= has {len(given)} names, and the file has {grid.width} columns. Name each."
        )
    return list(given or grid.header or ())


def _distinct(columns: Sequence[tuple[str, Array]]) -> dict[str, Array]:
    signals: dict[str, Array] = {}
    for index, (name, values) in enumerate(columns):
        if name in signals:
            raise DataError(f"Two columns are called {name!r}. Tell them apart with names=.")
        if name or index:
            signals[name or f"column {index + 1}"] = values
    return signals


def _decimal_marks(
    grid: Grid, columns: Sequence[int], given: str | None, delimiter: str
) -> dict[int, str]:
    """For each column: the mark that its cells show or, failing that, the other columns'."""
    if given is not None or (delimiter != ";" and not any(grid.has(i, ",") for i in columns)):
        return dict.fromkeys(columns, given or ".")
    marked = [index for index in columns if grid.has(index, ",") or grid.has(index, ".")]
    possible = {index: cells.possible_decimals(grid.column(index)) for index in marked}
    shown = set().union(*(marks for marks in possible.values() if len(marks) == 1))
    result = dict.fromkeys(columns, ".")
    for index, marks in possible.items():
        own = grid.column(index)
        unclear = (
            p for p, cell in enumerate(own) if re.search("[.,]", cell) and cells.is_number(cell)
        )
        place = next(unclear, None)
        if not marks:
            raise DataError(f"Column {index + 1} mixes decimal points and commas. Make them alike.")
        if len(marks) == 2:
            # A column in which every cell would be in the thousands may well have another mark.
            apart = len(shown) == 1 and all(".,".replace(min(shown), "") in cell for cell in own)
            marks = marks if apart else shown
        if place is not None and len(marks) != 1:
            raise DataError(
                f"{own[place].strip()!r} on line {grid.lines[place]} is ambiguous: its comma or "
                "point may be the decimal mark or separate thousands. Pass decimal=',' or "
                "decimal='.'."
            )
        result[index] = min(marks, default=".")
    return result
